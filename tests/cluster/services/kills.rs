//! Direct calls whose server, or whose server's node, goes away.

use betroth_client::{Client, Error};
use betroth_harness::relay::Relay;
use betroth_harness::wait_until;
use nix::sys::signal::Signal;

use super::calls::half;
use super::server::{self, Process, SERVICE, connect, serve, wait_until_listed};
use crate::bank::{Bank, Fault};
use crate::sdk_app::assert_aborted;

#[tokio::test(flavor = "multi_thread")]
async fn a_server_that_dies_aborts_its_caller() {
    if server::is_child() {
        return server::serve_as_child().await;
    }
    let bank = Bank::open(2);
    let client = connect(&bank.cluster, 0).await;
    let relay = Relay::to(bank.cluster.nodes[1].address);
    let start = || {
        wait_until("the last server has gone", || {
            server::listed(&bank.cluster, SERVICE)["servers"] != 1
        });
        let server = Process::server(&[relay.address.to_string()]);
        wait_until_listed(&bank.cluster, "servers", 1);
        server
    };

    // Before it attaches, so that the transaction has never heard of it.
    let (server, tx) = (start(), half(&client, "early").await);
    let attach = relay.hold_requests(tx.context().await.unwrap());
    drop(tx.start_call(SERVICE, "early").unwrap());
    let commit = tokio::spawn(tx.commit());
    attach.wait();
    drop(server);
    attach.cut();
    assert_aborted(commit.await.unwrap(), "its server went away");

    let (_server, tx) = (start(), half(&client, "die").await);
    assert!(matches!(tx.call(SERVICE, "die").await, Err(Error::Aborted { .. })));
    assert_aborted(tx.commit().await, "");

    // Once it has replied, it is needed no more.
    let (server, tx) = (start(), half(&client, "late").await);
    tx.call(SERVICE, "late").await.unwrap();
    drop(server);
    wait_until_listed(&bank.cluster, "servers", 0);
    tx.commit().await.unwrap();

    bank.wait_until_idle();
    assert_eq!(["early", "die", "late"].map(|id| bank.settled(id)), [false, false, true]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_server_moves_on_when_its_node_fails() {
    let mut bank = Bank::open(3);
    let client = connect(&bank.cluster, 0).await;
    let server = Client::connect(&bank.cluster.endpoints()[1..]).await.unwrap();
    serve(server.clone(), 2).await;
    for fault in [Fault::Kill, Fault::Pause] {
        let (hang, next) = (format!("hang {fault:?}"), format!("next {fault:?}"));
        let tx = half(&client, &hang).await;
        let call = tx.start_call(SERVICE, hang.as_str()).unwrap();
        let working = "SELECT count(*) FROM pg_stat_activity \
                       WHERE datname = current_database() AND backend_xid IS NOT NULL";
        wait_until("the server has written", || bank.databases[1].number(working) == 1);
        let at =
            bank.cluster.endpoints().iter().position(|at| Some(at) == server.endpoint().as_ref());
        fault.strike(&mut bank.cluster.nodes[at.unwrap()]);
        assert_aborted(call.await, "service ledger failed");
        assert_aborted(tx.commit().await, "");

        let tx = half(&client, &next).await;
        tx.call(SERVICE, next.as_str()).await.unwrap();
        tx.commit().await.unwrap();
        fault.undo(&mut bank.cluster, at.unwrap());
        bank.wait_until_idle();
        wait_until("nothing is open", || bank.is_quiet());
        assert_eq!([hang, next].map(|id| bank.settled(&id)), [false, true]);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn no_call_fails_while_its_servers_node_drains() {
    let mut bank = Bank::open(3);
    let client = connect(&bank.cluster, 0).await;
    serve(Client::connect(&bank.cluster.endpoints()[1..]).await.unwrap(), 2).await;
    let mut count = 0;
    while count < 20 || bank.cluster.nodes[1].exit_code().is_none() {
        if count == 10 {
            bank.cluster.nodes[1].signal(Signal::SIGTERM);
        }
        client.call(SERVICE, count.to_string()).await.unwrap();
        count += 1;
    }
    wait_until("all show", || bank.databases[1].number("SELECT count(*) FROM moves") == count);
}
