//! What the SDK does, and says, when it loses a node, a message or a database.

use std::time::Duration;

use betroth_client::{Client, Error, State};
use betroth_harness::relay::Relay;
use betroth_harness::{PATIENCE, fresh_address, wait_until};

use crate::bank::{Bank, Fault};
use crate::sdk_app::{App, assert_aborted, assert_refused, commit_records, execute};

/// In every TID. Of a transaction that keeps its TID to itself, only the commit holds one.
const COMMIT: &str = "bt1-";
/// For a test that waits a search out.
const SHORT_SEARCH: Duration = Duration::from_secs(3);

/// An application that reaches the first node through a relay.
async fn behind_relay(bank: &Bank, search: Duration) -> (App, Relay) {
    let relay = Relay::to(bank.cluster.nodes[0].address);
    let builder = Client::builder([relay.address.to_string()]);
    let client = builder.timeout(10 * PATIENCE).search_timeout(search).connect().await.unwrap();
    (App::with(bank, client).await, relay)
}

#[tokio::test(flavor = "multi_thread")]
async fn the_session_moves_on_from_a_node_that_is_absent_dead_or_paused() {
    let mut bank = Bank::open(3);
    let nodes = bank.cluster.endpoints();
    let endpoints = [vec![fresh_address().to_string()], nodes.clone()].concat();
    let client = Client::builder(endpoints).search_timeout(PATIENCE).connect().await.unwrap();
    let app = App::with(&bank, client).await;

    for fault in [Fault::Kill, Fault::Pause] {
        let [before, during, after] = [1, 2, 3].map(|n| format!("{fault:?} {n}"));
        let earlier = app.transfer(&before).await.commit().await.unwrap().tid;
        let attached = app.client.endpoint().unwrap();
        let node = nodes.iter().position(|node| *node == attached).unwrap();
        let tx = app.transfer(&during).await;
        fault.strike(&mut bank.cluster.nodes[node]);

        assert_aborted(tx.commit().await, &attached);
        app.transfer(&after).await.commit().await.unwrap();
        assert_ne!(app.client.endpoint().unwrap(), attached);
        assert_eq!(app.client.state(earlier).await, Ok(State::Committed));
        fault.undo(&mut bank.cluster, node);
        assert_eq!([before, during, after].map(|id| bank.settled(&id)), [true, false, true]);
    }

    app.client.close().await;
    assert_refused(app.client.begin().await, "closed");
    let nowhere = fresh_address().to_string();
    let none = Client::builder([&nowhere]).search_timeout(Duration::from_millis(200));
    assert!(matches!(none.connect().await, Err(Error::Unavailable(why)) if why.contains(&nowhere)));
}

#[tokio::test(flavor = "multi_thread")]
async fn the_outcome_of_a_commit_is_found_out_when_a_message_is_lost() {
    let bank = Bank::open(1);
    let (app, relay) = behind_relay(&bank, PATIENCE).await;

    let tx = app.transfer("reply").await;
    let reply = relay.hold_answers_to(COMMIT);
    let commit = tokio::spawn(tx.commit());
    wait_until("the node has decided", || commit_records(&bank) == 1);
    reply.wait();
    reply.cut();
    assert_eq!(commit.await.unwrap().map(drop), Ok(()));
    assert!(bank.settled("reply"));

    let tx = app.transfer("request").await;
    let request = relay.hold_requests(COMMIT);
    let commit = tokio::spawn(tx.commit());
    request.wait();
    request.cut();
    assert_aborted(commit.await.unwrap(), "ended");
    assert!(!bank.settled("request"));

    // The node's own commit in one phase leaves no record, but the node remembers it.
    let mut tx = app.begin().await;
    execute(&mut tx, 0, "one phase").await;
    let reply = relay.hold_answers_to(COMMIT);
    let commit = tokio::spawn(tx.commit());
    wait_until("the node has committed", || bank.has("one phase")[0]);
    reply.wait();
    reply.cut();
    assert_eq!(commit.await.unwrap().map(drop), Ok(()));
}

#[tokio::test(flavor = "multi_thread")]
async fn with_no_node_to_ask_the_outcome_is_unknown_until_there_is_one() {
    let bank = Bank::open(1);
    let (decided, decided_relay) = behind_relay(&bank, SHORT_SEARCH).await;
    let (unheard, unheard_relay) = behind_relay(&bank, SHORT_SEARCH).await;
    let (first, second) = (decided.transfer("decided").await, unheard.transfer("unheard").await);
    let holds = [decided_relay.hold_answers_to(COMMIT), unheard_relay.hold_requests(COMMIT)];
    let commits = [first, second].map(|tx| tokio::spawn(tx.commit()));
    wait_until("the node has decided one", || commit_records(&bank) == 1);
    for (hold, relay) in holds.into_iter().zip([&decided_relay, &unheard_relay]) {
        hold.wait();
        relay.cut();
        hold.cut();
    }

    let mut tids = Vec::new();
    for commit in commits {
        match commit.await.unwrap() {
            Err(Error::Unknown { tid, .. }) => tids.push(tid),
            other => panic!("{other:?}"),
        }
    }
    assert!(bank.settled("decided") && !bank.settled("unheard"));
    decided_relay.mend();
    unheard_relay.mend();
    assert_eq!(decided.client.state(tids[0]).await, Ok(State::Committed));
    assert_eq!(unheard.client.state(tids[1]).await, Ok(State::Aborted));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_commit_in_one_phase_whose_answer_is_lost_is_plainly_unknown() {
    let bank = Bank::open(1);
    for (id, by_node, arrives) in [
        ("own", false, true),
        ("own, lost", false, false),
        ("by node", true, true),
        ("by node, lost", true, false),
    ] {
        let app = App::start(&bank).await;
        let mut tx = app.begin().await;
        match by_node {
            true => execute(&mut tx, 0, id).await,
            false => app.write(&tx, 0, id).await,
        }
        let relay = if by_node { &bank.relays[0] } else { &app.relays[0] };
        let hold =
            if arrives { relay.hold_answers_to("COMMIT") } else { relay.hold_requests("COMMIT") };
        let commit = tokio::spawn(tx.commit());
        hold.wait();
        hold.cut();
        let result = commit.await.unwrap();
        let Err(Error::Unknown { tid, .. }) = result else { panic!("{id}: {result:?}") };
        assert_eq!(app.client.state(tid).await, Ok(State::Unknown));
        wait_until("the database is done with it", || bank.is_quiet());
        assert_eq!(bank.has(id), [arrives, false]);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn the_node_clears_up_after_an_application_that_goes_away_at_any_step() {
    let bank = Bank::open(1);
    bank.databases[0].sql("BEGIN; PREPARE TRANSACTION 'not ours, beside the SDK'");
    let ours = || {
        let gids = bank.databases.iter().flat_map(|database| database.prepared());
        gids.filter(|gid| gid.starts_with("bt1-")).count()
    };
    for step in ["working", "preparing", "prepared", "decided"] {
        let (app, relay) = behind_relay(&bank, PATIENCE).await;
        let mut tx = app.begin().await;
        app.write(&tx, 0, step).await;
        match step {
            "working" => execute(&mut tx, 1, step).await,
            _ => app.write(&tx, 1, step).await,
        }
        let hold = match step {
            "working" | "preparing" => app.relays[0].hold_requests("PREPARE TRANSACTION"),
            "prepared" => relay.hold_requests(COMMIT),
            _ => app.relays[0].hold_requests("COMMIT PREPARED"),
        };
        let commit = tokio::spawn(tx.commit());
        hold.wait();
        if step == "preparing" {
            wait_until("the other side is prepared", || ours() == 1);
        }
        // To the node and the databases, this is what the death of its process looks like.
        [&app.relays[1], &relay, &app.relays[0]].into_iter().for_each(Relay::cut);
        hold.cut();

        wait_until("its branches are finished", || ours() == 0 && bank.is_quiet());
        assert_eq!(bank.has(step), [step == "decided"; 2]);
        if step == "decided" {
            assert!(!commit.await.unwrap().unwrap().pending.is_empty());
        }
    }
    assert_eq!(bank.databases[0].prepared(), ["not ours, beside the SDK"]);
    bank.databases[0].sql("ROLLBACK PREPARED 'not ours, beside the SDK'");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_branch_whose_connection_breaks_is_finished_by_the_node() {
    let bank = Bank::open(1);
    for (lost, commits) in [("PREPARE TRANSACTION", false), ("COMMIT PREPARED", true)] {
        let app = App::start(&bank).await;
        let tx = app.transfer(lost).await;
        let relay = &app.relays[1];
        let hold = if commits { relay.hold_requests(lost) } else { relay.hold_answers_to(lost) };
        let commit = tokio::spawn(tx.commit());
        hold.wait();
        hold.cut();
        match commit.await.unwrap() {
            Ok(committed) if commits => assert_eq!(committed.pending.len(), 1),
            result => assert_aborted(result, "b: "),
        }
        assert_eq!(bank.settled(lost), commits);
    }
}
