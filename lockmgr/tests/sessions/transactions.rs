//! Transactions' locks, and the guards that carry them through a takeover.

use betroth_commit::{CallId, Lock, LockOrder, LockResult, Tid};
use betroth_lockmgr::Mode::{self, *};
use betroth_lockmgr::sessions::Refusal;
use betroth_types::{ClusterId, Epoch, LogId, Tenure};

use crate::rig::{Client, Rig, Ticket, acquire};

/// Enough that each of three nodes masters some.
const NAMES: [&str; 12] = ["a", "b", "c", "d", "e", "f", "g", "h", "i", "j", "k", "l"];

/// A tenure of log 1, and its node.
#[derive(Clone, Copy)]
struct Host(u32, Tenure);

fn lock(name: &str, mode: Mode) -> Lock {
    Lock { path: vec![name.into()], mode }
}

fn tid(sequence: u64) -> Tid {
    let tenure = Tenure { epoch: Epoch(1), number: 1 };
    Tid { cluster: ClusterId(1), log: LogId(1), tenure, sequence, one_phase: false }
}

impl Rig {
    fn order(&mut self, Host(node, tenure): Host, order: LockOrder) {
        self.node(node).obey(LogId(1), tenure, order);
        self.poll(node);
        self.settle();
    }

    fn take_over(&mut self, node: u32, number: u32, inherited: &[&str]) -> Host {
        let host = Host(node, Tenure { epoch: Epoch(1), number });
        let locks = Vec::from_iter(inherited.iter().map(|name| lock(name, EX)));
        let holders = Vec::from_iter((!locks.is_empty()).then_some((tid(1), locks)));
        self.order(host, LockOrder::Restore(holders));
        host
    }

    fn lock(&mut self, host: Host, n: u64, lock: Lock, wait_ms: Option<u64>) -> Ticket {
        let call = CallId(self.ticket());
        self.order(host, LockOrder::Acquire { call, tid: tid(n), lock, wait_ms });
        call.0
    }

    fn mode_granted(&self, ticket: Ticket) -> Option<Mode> {
        match self.locked.get(&ticket)? {
            LockResult::Granted(grant) => Some(grant.mode),
            other => panic!("not granted: {other:?}"),
        }
    }

    /// Transaction 1 holds every name on node 1, and a session on node 3 waits for each.
    fn with_rivals() -> (Rig, Client, Vec<Ticket>) {
        let mut rig = Rig::of(3);
        let (host, rival) = (rig.take_over(1, 1, &[]), rig.open(3));
        let waits = (1..).zip(NAMES).map(|(number, name)| {
            let ticket = rig.lock(host, 1, lock(name, EX), None);
            assert_eq!(rig.mode_granted(ticket), Some(EX));
            rig.call(rival, acquire(number, name, PR))
        });
        let waits = waits.collect();
        (rig, rival, waits)
    }

    fn guards(&self) -> usize {
        self.catalog.values().filter(|entry| entry.guards.is_some()).count()
    }
}

#[test]
fn nobody_gets_a_prepared_transactions_locks_however_long_its_takeovers_take() {
    let (mut rig, _, waits) = Rig::with_rivals();
    rig.kill(1);
    rig.pass(70_000);
    assert!(rig.answers.is_empty());

    rig.held_up.insert((2, 3));
    rig.take_over(2, 2, &NAMES[1..]);
    assert_eq!(rig.guards(), 2, "a master has yet to hear of the locks");
    rig.held_up.clear();
    rig.pass(500);
    rig.granted(waits[0]);
    assert!(rig.answers.is_empty());

    rig.kill(2);
    rig.pass(500);
    let host = rig.take_over(3, 3, &NAMES[1..]);
    assert!(rig.answers.is_empty());
    rig.order(host, LockOrder::Release(tid(1)));
    waits[1..].iter().for_each(|wait| drop(rig.granted(*wait)));
}

#[test]
fn a_host_that_hands_its_log_back_lets_go_only_of_what_the_owner_has_restored_or_dropped() {
    let (mut rig, _, waits) = Rig::with_rivals();
    let owner = rig.take_over(2, 2, &NAMES[1..]);
    rig.granted(waits[0]);
    assert!(rig.answers.is_empty());
    let late = rig.lock(Host(1, tid(1).tenure), 2, lock("z", EX), None);
    assert!(matches!(rig.locked[&late], LockResult::Failed(_)));
    rig.order(owner, LockOrder::Release(tid(1)));
    waits[1..].iter().for_each(|wait| drop(rig.granted(*wait)));
}

#[test]
fn a_guard_is_no_clients_to_reclaim_and_is_closed_only_while_unused() {
    let mut rig = Rig::of(2);
    let host = rig.take_over(1, 1, &[]);
    assert_eq!(rig.guards(), 0);
    rig.lock(host, 1, lock("a", EX), None);
    let mut thief = Client { id: *rig.catalog.keys().next().unwrap(), node: 1 };
    let reclaim = rig.reclaim(&mut thief, 2, 1, Vec::new());
    assert_eq!(rig.answer(reclaim), Some(Err(Refusal::Expired)));
    rig.pass(70_000);
    assert_eq!(rig.guards(), 1);
    rig.order(host, LockOrder::Release(tid(1)));
    rig.pass(70_000);
    assert_eq!(rig.guards(), 0);
    let again = rig.lock(host, 2, lock("a", EX), None);
    assert_eq!((rig.mode_granted(again), rig.guards()), (Some(EX), 1));
}

#[test]
fn asking_again_raises_the_mode_and_two_that_do_so_are_a_deadlock() {
    let mut rig = Rig::of(3);
    let host = rig.take_over(1, 1, &[]);
    rig.lock(host, 1, lock("a", PR), None);
    rig.lock(host, 2, lock("a", PR), None);
    let lower = rig.lock(host, 1, lock("a", CR), None);
    assert_eq!(rig.mode_granted(lower), Some(PR));
    let busy = rig.lock(host, 1, lock("a", CW), Some(0));
    assert_eq!(rig.locked[&busy], LockResult::NotFree);
    let unnamed = rig.lock(host, 1, Lock { path: vec![], mode: EX }, None);
    assert!(matches!(rig.locked[&unnamed], LockResult::Invalid(_)));

    let waits = [1, 2].map(|n| (n, rig.lock(host, n, lock("a", CW), None)));
    rig.pass(500);
    let (victims, others): (Vec<_>, Vec<_>) =
        waits.into_iter().partition(|(_, wait)| rig.locked.contains_key(wait));
    assert_eq!(victims.len(), 1);
    assert!(matches!(rig.locked[&victims[0].1], LockResult::Failed(_)));
    rig.order(host, LockOrder::Release(tid(victims[0].0)));
    assert_eq!(rig.mode_granted(others[0].1), Some(PW));
}
