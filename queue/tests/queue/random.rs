//! Random work, with writes that linger and takeovers that cut them, against a ledger of what
//! became of each message.

use std::collections::{BTreeMap, BTreeSet};

use betroth_commit::{CallId, Outcome, Vote};
use betroth_queue::{Answer, Config, Message, Refusal, Reply, Request};
use fastrand::Rng;

use crate::bench::*;

#[derive(Clone, Default)]
struct Branch {
    steps: u32,
    puts: Vec<String>,
    takes: Vec<String>,
    is_prepared: bool,
    is_busy: bool,
}

enum Asked {
    Put(Option<u64>, Vec<String>),
    Take(Option<u64>),
    Prepare(u64),
    Finish(u64, Outcome),
}

#[derive(Default)]
struct Ledger {
    branches: BTreeMap<u64, Branch>,
    calls: Vec<(CallId, Asked)>,
    put: BTreeSet<String>,
    maybe_put: BTreeSet<String>,
    taken: BTreeSet<String>,
    /// Dequeues whose outcomes are unknown, each of one message at most.
    maybe_taken: usize,
}

impl Ledger {
    fn send(&mut self, bench: &mut Bench, request: Request, asked: Asked) {
        self.calls.push((bench.send(request), asked));
    }

    fn hear(&mut self, bench: &mut Bench) {
        for (call, asked) in std::mem::take(&mut self.calls) {
            match bench.answer(call) {
                Some(answer) => self.note(bench, asked, answer),
                None => self.calls.push((call, asked)),
            }
        }
    }

    fn note(&mut self, bench: &mut Bench, asked: Asked, answer: Answer) {
        match (asked, answer) {
            (Asked::Put(None, bodies), Ok(_)) => self.put.extend(bodies),
            (Asked::Put(None, bodies), Err(Refusal::Unknown)) => self.maybe_put.extend(bodies),
            (Asked::Take(None), answer @ Ok(_)) => self.take(bodies(answer)),
            (Asked::Take(None), Err(Refusal::Unknown)) => self.maybe_taken += 1,
            (Asked::Put(None, _) | Asked::Take(None), other) => {
                assert_eq!(other, Err(Refusal::NotHere));
            }
            (Asked::Put(Some(n), bodies), Ok(_)) => self.rest(n).puts.extend(bodies),
            (Asked::Take(Some(n)), answer @ Ok(_)) => self.rest(n).takes.extend(bodies(answer)),
            (Asked::Prepare(n), Ok(Reply::Voted(Vote::Yes(_)))) => self.rest(n).is_prepared = true,
            (Asked::Put(Some(n), _) | Asked::Take(Some(n)) | Asked::Prepare(n), _) => {
                self.end(bench, n, Outcome::Aborted);
            }
            (Asked::Finish(_, _), Ok(_)) => {}
            (Asked::Finish(n, outcome), Err(_)) => {
                self.send(bench, finish(n, outcome), Asked::Finish(n, outcome));
            }
        }
    }

    fn rest(&mut self, n: u64) -> &mut Branch {
        let branch = self.branches.get_mut(&n).unwrap();
        branch.is_busy = false;
        branch
    }

    fn take(&mut self, bodies: Vec<String>) {
        for body in bodies {
            assert!(self.taken.insert(body.clone()), "{body} was taken twice");
        }
    }

    fn end(&mut self, bench: &mut Bench, n: u64, outcome: Outcome) {
        let branch = self.branches.remove(&n).unwrap();
        if outcome == Outcome::Committed {
            self.put.extend(branch.puts);
            self.take(branch.takes);
        }
        self.send(bench, finish(n, outcome), Asked::Finish(n, outcome));
    }

    fn act(&mut self, bench: &mut Bench, rng: &mut Rng, serial: u64) {
        let idle = self.branches.iter().filter(|(_, branch)| !branch.is_busy).map(|(n, _)| *n);
        let n = match rng.u8(..4) {
            0 => None,
            _ => Some(rng.choice(idle.chain([serial]).collect::<Vec<_>>()).unwrap()),
        };
        let (mut place, mut is_prepared) = (None, false);
        if let Some(n) = n {
            let branch = self.branches.entry(n).or_default();
            (place, is_prepared) = (Some(step(n, branch.steps)), branch.is_prepared);
            (branch.steps, branch.is_busy) = (branch.steps + 1, true);
        }
        let placed = |request: Request| place.into_iter().fold(request, Request::at);
        match (n, rng.u8(..8)) {
            (Some(n), 0) => self.end(bench, n, Outcome::Aborted),
            (Some(n), _) if is_prepared => self.end(bench, n, Outcome::Committed),
            (Some(n), 1..=3) => self.send(bench, Request::Prepare(xid(n)), Asked::Prepare(n)),
            (_, 0..=5) => {
                let bodies: Vec<_> = (0..rng.u8(1..3)).map(|k| format!("{serial}.{k}")).collect();
                let message = |body: &String| Message {
                    priority: rng.u8(..3),
                    delay_ms: rng.u64(..2) * 300,
                    ..text(body)
                };
                let request = placed(Request::enqueue(bodies.iter().map(message).collect()));
                self.send(bench, request, Asked::Put(n, bodies));
            }
            _ => self.send(bench, placed(take(n.map_or(1, |_| 3))), Asked::Take(n)),
        }
    }
}

fn run(seed: u64) -> usize {
    let mut rng = Rng::with_seed(seed);
    let config = Config {
        cache_bytes: rng.usize(..3000),
        read_ahead_bytes: rng.usize(..8000),
        max_unwritten_bytes: rng.usize(..1000),
        compact_after_ms: rng.u64(..500),
        ..Config::default()
    };
    let (mut bench, mut ledger) = (Bench::with(LIMITS, config), Ledger::default());
    for serial in 1..600 {
        match rng.u8(..40) {
            0 => bench.take_over_with(rng.usize(..=bench.unsynced())),
            1..=2 => bench.checkpoint(),
            3..=7 => bench.pass(rng.u64(..300)),
            8..=17 => bench.sync_some(rng.usize(..=bench.unsynced())),
            _ => ledger.act(&mut bench, &mut rng, serial),
        }
        ledger.hear(&mut bench);
    }
    while !ledger.calls.is_empty() || !ledger.branches.is_empty() {
        bench.sync();
        ledger.hear(&mut bench);
        if let Some((&n, _)) = ledger.branches.iter().find(|(_, branch)| !branch.is_busy) {
            ledger.end(&mut bench, n, Outcome::Aborted);
        }
    }
    bench.pass(1000);
    let rest = bench.drain();
    ledger.take(rest);
    bench.pass(25);
    bench.sync();

    let unknown: Vec<_> =
        ledger.taken.difference(&(&ledger.put | &ledger.maybe_put)).cloned().collect();
    assert!(unknown.is_empty(), "seed {seed}: {unknown:?} were never committed");
    let lost = ledger.put.difference(&ledger.taken).count();
    assert!(lost <= ledger.maybe_taken, "seed {seed}: {lost} messages are lost");
    let stats = bench.stats();
    assert_eq!((stats.bytes, stats.extents, bench.kept.extents.len()), (0, 0, 0), "seed {seed}");
    ledger.taken.len()
}

#[test]
fn every_committed_message_is_taken_once_and_no_other_ever() {
    assert!((0..150).map(run).sum::<usize>() > 10_000);
}
