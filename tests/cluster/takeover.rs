//! The coordinator is killed or paused at each step of the protocol, and a survivor hosts its log.

use std::thread;

use betroth_client::postgres::Connection;
use betroth_client::{Client, Error};
use betroth_harness::http::Answer;
use betroth_harness::relay::{Hold, Relay};
use betroth_harness::{PATIENCE, wait_until};
use serde_json::json;

use crate::bank::{Bank, Fault, RESOURCES, steps};

/// How far a commit that the node runs has got.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
enum Step {
    NonePrepared,
    OnePrepared,
    LastVoteOnItsWay,
    Decided,
    OneCommitted,
    LastAcknowledgementOnItsWay,
}

/// A commit that has been stopped, with the messages that it is waiting for.
struct Stopped {
    id: String,
    tid: String,
    holds: Vec<Hold>,
    told: thread::JoinHandle<Answer>,
}

fn stop_at(bank: &Bank, step: Step, coordinator: usize, asked: usize, id: String) -> Stopped {
    let [a, b] = &bank.relays;
    let (prepare, commit) = ("PREPARE TRANSACTION", "COMMIT PREPARED");
    let node = bank.cluster.nodes[coordinator].http();
    let tid = node.begin();
    assert_eq!(node.call(&tid, "execute", steps(&id)).status, 200);
    let holds = match step {
        Step::NonePrepared => vec![a.hold_requests(prepare), b.hold_requests(prepare)],
        Step::OnePrepared => vec![b.hold_requests(prepare)],
        Step::LastVoteOnItsWay => vec![b.hold_answers_to(prepare)],
        Step::Decided => vec![a.hold_requests(commit), b.hold_requests(commit)],
        Step::OneCommitted => vec![b.hold_requests(commit)],
        Step::LastAcknowledgementOnItsWay => vec![b.hold_answers_to(commit)],
    };
    let (asked, committed) = (bank.cluster.nodes[asked].http(), tid.clone());
    let told = thread::spawn(move || asked.call(&committed, "commit", json!({})));
    holds.iter().for_each(Hold::wait);
    holds.iter().for_each(Hold::stop_catching);
    wait_until("the other branch has got there too", || match step {
        Step::OnePrepared | Step::LastVoteOnItsWay => !bank.databases[0].prepared().is_empty(),
        Step::OneCommitted | Step::LastAcknowledgementOnItsWay => bank.has(&id)[0],
        Step::NonePrepared | Step::Decided => true,
    });
    Stopped { id, tid, holds, told }
}

/// No node, and no answer that the caller got, says anything but what the databases show.
#[track_caller]
fn expect(bank: &Bank, stopped: Stopped, committed: bool) {
    let Stopped { id, tid, holds, told } = stopped;
    drop(holds);
    let outcome = if committed { "committed" } else { "aborted" };
    let told = told.join().unwrap();
    assert!(told.status != 200 || told.body["outcome"] == outcome, "{id}: {told:?}");
    wait_until("every session has left its transaction", || bank.is_quiet());
    assert_eq!(bank.settled(&id), committed, "{id}");
    for node in bank.cluster.nodes.iter().filter(|node| node.is_responsive()) {
        assert_eq!(node.http().state(&tid), outcome, "{id}, at {}", node.name);
    }
}

fn strike_at_each_step_of_the_node(fault: Fault) {
    let mut bank = Bank::open(3);
    let all = [
        Step::NonePrepared,
        Step::OnePrepared,
        Step::LastVoteOnItsWay,
        Step::Decided,
        Step::OneCommitted,
        Step::LastAcknowledgementOnItsWay,
    ];
    for (step, leads) in all.into_iter().flat_map(|step| [(step, true), (step, false)]) {
        let victim = (bank.cluster.leader() + usize::from(!leads)) % 3;
        // A follower's caller goes through another node, which has to find the new host.
        let asked = (victim + usize::from(!leads)) % 3;
        let mut stopped = stop_at(&bank, step, victim, asked, format!("{step:?} {leads}"));
        let committed = step >= Step::Decided;

        fault.strike(&mut bank.cluster.nodes[victim]);
        let host = bank.cluster.host_of(victim);
        assert_eq!(bank.settled(&stopped.id), committed, "{}", stopped.id);
        let state = bank.cluster.nodes[host].http().state(&stopped.tid);
        assert_eq!(state == "committed", committed, "{}: {state}", stopped.id);

        // What the victim had sent arrives now, long after the takeover.
        stopped.holds.clear();
        fault.undo(&mut bank.cluster, victim);
        expect(&bank, stopped, committed);
    }
}

#[test]
fn a_coordinator_is_killed_at_each_step() {
    strike_at_each_step_of_the_node(Fault::Kill);
}

#[test]
fn a_coordinator_is_paused_past_a_takeover_at_each_step() {
    strike_at_each_step_of_the_node(Fault::Pause);
}

/// How far a commit that the SDK runs has got.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
enum SdkStep {
    Working,
    Preparing,
    Asking,
    ReplyOnItsWay,
    /// The application never gets any further, as if it had died with the coordinator.
    Committing,
}

async fn strike_at_each_step_of_the_sdk(fault: Fault) {
    use SdkStep::*;

    let mut bank = Bank::open(3);
    for (round, step) in [Working, Preparing, Asking, ReplyOnItsWay, Committing].iter().enumerate()
    {
        let (id, victim) = (format!("{step:?}"), (bank.cluster.leader() + round) % 3);
        let to_node = Relay::to(bank.cluster.nodes[victim].address);
        let other = bank.cluster.nodes[(victim + 1) % 3].address;
        let client = Client::builder([to_node.address, other].map(|at| at.to_string()));
        let client = client.timeout(PATIENCE).search_timeout(PATIENCE).connect().await.unwrap();
        let relays = bank.databases.each_ref().map(|database| Relay::to(database.address));
        let tx = client.begin().await.unwrap();
        let mut connections = Vec::new();
        for ((name, database), relay) in RESOURCES.iter().zip(&bank.databases).zip(&relays) {
            let connection = Connection::connect(&database.via(relay.address).url()).await.unwrap();
            tx.enlist(name, &connection).await.unwrap();
            connection.execute("INSERT INTO moves VALUES ($1)", &[&id]).await.unwrap();
            connections.push(connection);
        }

        let commits = bank.cluster.nodes[victim].http().records("commit");
        let holds = match step {
            Working => Vec::new(),
            Preparing => vec![relays[1].hold_requests("PREPARE TRANSACTION")],
            Asking => vec![to_node.hold_requests("bt1-")],
            ReplyOnItsWay => vec![to_node.hold_answers_to("bt1-")],
            Committing => relays.iter().map(|to| to.hold_requests("COMMIT PREPARED")).collect(),
        };
        let (go, gone) = tokio::sync::oneshot::channel::<()>();
        let waits = *step == Working;
        let told = tokio::spawn(async move {
            if waits {
                _ = gone.await;
            }
            tx.commit().await
        });
        holds.iter().for_each(Hold::wait);
        let committed = *step >= ReplyOnItsWay;
        if committed {
            let node = bank.cluster.nodes[victim].http();
            let tid = bank.databases[0].prepared()[0].rsplit_once('-').unwrap().0.to_owned();
            wait_until("the decision is durable", || node.state(&tid) == "committed");
            assert_eq!(node.records("commit"), commits + 1);
        }

        fault.strike(&mut bank.cluster.nodes[victim]);
        bank.cluster.host_of(victim);
        assert_eq!(bank.settled(&id), committed, "{id}");
        drop((holds, go));
        fault.undo(&mut bank.cluster, victim);
        match told.await.unwrap() {
            Ok(_) => assert!(committed, "{id}"),
            Err(Error::Aborted { .. }) => assert!(!committed, "{id}"),
            Err(other) => panic!("{id}: {other}"),
        }
        assert_eq!(bank.settled(&id), committed, "{id}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn an_sdks_coordinator_is_killed_at_each_step() {
    strike_at_each_step_of_the_sdk(Fault::Kill).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn an_sdks_coordinator_is_paused_past_a_takeover_at_each_step() {
    strike_at_each_step_of_the_sdk(Fault::Pause).await;
}

#[test]
fn a_host_that_dies_halfway_is_followed_by_another() {
    let mut bank = Bank::open(5);
    let stopped = stop_at(&bank, Step::Decided, 0, 0, "twice".into());
    let second = bank.relays[1].hold_requests("COMMIT PREPARED");
    bank.cluster.nodes[0].kill();
    let host = bank.cluster.host_of(0);
    second.wait();
    wait_until("the host has committed one branch", || bank.has("twice") == [true, false]);
    bank.cluster.nodes[host].kill();
    second.stop_catching();

    assert!(bank.settled("twice"));
    assert_ne!(bank.cluster.host_of(0), host);
    drop(second);
    expect(&bank, stopped, true);
}

#[test]
fn a_restart_of_all_nodes_finishes_what_was_logged_and_remembers_what_was_finished() {
    let mut bank = Bank::open(3);
    let finished = bank.cluster.nodes[2].http().post("/v1/execute", steps("finished")).field("tid");
    let undecided = stop_at(&bank, Step::LastVoteOnItsWay, 2, 2, "undecided".into());
    let decided = stop_at(&bank, Step::Decided, 1, 1, "decided".into());
    bank.cluster.nodes.iter_mut().for_each(|node| node.kill());
    assert_eq!(bank.databases.each_ref().map(|database| database.prepared().len()), [2, 2]);

    // Both coordinators' logs are read, though only one of the two is back.
    bank.cluster.nodes[0].start();
    bank.cluster.nodes[2].start();
    assert!(bank.settled("decided"));
    bank.cluster.start_all();
    expect(&bank, decided, true);
    expect(&bank, undecided, false);
    assert_eq!(bank.cluster.nodes[0].http().state(&finished), "committed");
}

#[test]
fn a_minority_takes_no_work_and_guesses_no_outcome() {
    let mut bank = Bank::open(3);
    let stopped = stop_at(&bank, Step::Decided, 1, 1, "waiting".into());
    bank.cluster.nodes[1..].iter_mut().for_each(|node| node.kill());
    let alone = bank.cluster.nodes[0].http();
    wait_until("the last node stops taking work", || !alone.is_ready());
    assert_eq!(alone.get("/healthz").status, 200);
    assert_eq!(alone.post("/v1/transactions", json!({})).status, 503);
    let asked = alone.get(&format!("/v1/transactions/{}", stopped.tid));
    assert!(asked.status == 503 || asked.body["state"] == "committed", "{asked:?}");

    bank.cluster.nodes[2].start();
    assert!(bank.settled("waiting"));
    expect(&bank, stopped, true);
}
