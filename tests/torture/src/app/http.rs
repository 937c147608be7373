//! Transactions over HTTP.

use betroth_harness::http::{Answer, Http};
use serde_json::{Value, json};

use super::{Attempt, Branch, Intent, TIMEOUT, Worker};
use crate::journal::{Event, Style, Word};
use crate::ledger::{self, RESOURCES};
use crate::mail;
use crate::network::{NODES, client_address};

pub struct Door(Vec<Http>);

impl super::Door for Door {
    const STYLES: &[Style] = &Style::HTTP;

    fn transact(&mut self, worker: &mut Worker, attempt: &Attempt) {
        let one_phase = attempt.style == Style::HttpOnePhase;
        let mut body = json!({ "timeout_ms": TIMEOUT.as_millis() as u64, "one_phase": one_phase });
        if attempt.style == Style::HttpWhole {
            body["steps"] = attempt.branches.iter().flat_map(steps).collect();
            worker.note(attempt, Event::Committing);
            let answer = self.node(worker).post("/v1/execute", body);
            if let Some(tid) = answer.body["tid"].as_str() {
                worker.name(attempt, tid);
            }
            // Only a 504, or no answer at all, leaves the outcome open.
            if matches!(answer.status, 409 | 503 | 507) {
                worker.note(attempt, Event::Told(Word::Aborted, answer.text));
            } else {
                hear(worker, attempt, &answer);
            }
            return;
        }
        let answer = self.node(worker).post("/v1/transactions", body);
        match answer.body["tid"].as_str() {
            Some(tid) => self.carry_out(worker, attempt, tid, &answer.field("context")),
            None => _ = hear(worker, attempt, &answer),
        }
    }

    fn post(&mut self, worker: &mut Worker, name: &str) -> Word {
        match mail::enqueue(self.node(worker), name, None).status {
            200 => Word::Committed,
            0 | 504 => Word::Unsure,
            _ => Word::Aborted,
        }
    }

    fn inquire(&mut self, worker: &mut Worker, attempt: &str, tid: &str) -> String {
        let answer = self.0[worker.rng.usize(..NODES)].get(&format!("/v1/transactions/{tid}"));
        if is_inexcusable(&answer) {
            worker.app.journal.note(attempt, Event::Wronged(answer.text.clone()));
        }
        answer.body["state"].as_str().unwrap_or(&answer.text).to_owned()
    }
}

impl Door {
    pub fn new() -> Door {
        Door((0..NODES).map(|node| Http::with_timeout(client_address(node), TIMEOUT)).collect())
    }

    /// Any node answers for any transaction.
    fn node(&self, worker: &mut Worker) -> &Http {
        &self.0[if worker.rng.u32(..5) == 0 { worker.rng.usize(..NODES) } else { worker.home }]
    }

    fn carry_out(&self, worker: &mut Worker, attempt: &Attempt, tid: &str, context: &str) {
        worker.name(attempt, tid);
        let worked = match attempt.style {
            Style::HttpTree => self.spread(worker, attempt, (tid, context)),
            Style::HttpPrepared => self.prepare(worker, attempt, tid, &attempt.branches),
            _ => (self.use_queue(worker, attempt, tid))
                .and_then(|()| self.execute(worker, attempt, tid, &attempt.branches)),
        };
        let abort = ("abort", json!({}));
        let first = match (worked, attempt.intent) {
            (_, Intent::WalkAway) => return,
            (Some(prepared), Intent::Commit) => {
                worker.note(attempt, Event::Committing);
                ("commit", json!({ "prepared": prepared }))
            }
            _ => abort.clone(),
        };
        let answer = self.node(worker).call(tid, first.0, first.1.clone());
        // Whoever is left in doubt asks again, or gives up. Some ask again anyway.
        if hear(worker, attempt, &answer) == Word::Unsure || worker.rng.u32(..10) == 0 {
            let (verb, body) = if worker.rng.bool() { first } else { abort };
            let answer = self.0[worker.rng.usize(..NODES)].call(tid, verb, body);
            hear(worker, attempt, &answer);
        }
    }

    fn call(
        &self,
        worker: &mut Worker,
        attempt: &Attempt,
        (tid, verb): (&str, &str),
        body: Value,
    ) -> Option<Answer> {
        let answer = self.node(worker).call(tid, verb, body);
        if !matches!(answer.status, 200 | 202) {
            hear(worker, attempt, &answer);
            return None;
        }
        Some(answer)
    }

    fn use_queue(&self, worker: &mut Worker, attempt: &Attempt, tid: &str) -> Option<()> {
        let failure = match attempt.style {
            Style::HttpSend => match mail::enqueue(self.node(worker), &attempt.id, Some(tid)) {
                Answer { status: 200, .. } => return Some(()),
                failure => failure,
            },
            Style::HttpMove => match mail::dequeue(self.node(worker), tid, worker.rng.u32(1..=3)) {
                Ok(steps) if steps.is_empty() => return Some(()),
                Ok(steps) => {
                    let body = json!({ "steps": steps });
                    return self.call(worker, attempt, (tid, "execute"), body).map(drop);
                }
                Err(failure) => failure,
            },
            _ => return Some(()),
        };
        hear(worker, attempt, &failure);
        None
    }

    /// Makes a chain or a fan. Returns the XIDs that the caller prepared for the root.
    fn spread(
        &self,
        worker: &mut Worker,
        attempt: &Attempt,
        (root, context): (&str, &str),
    ) -> Option<Vec<String>> {
        let mut parts = vec![(root.to_owned(), context.to_owned())];
        for _ in 1..attempt.branches.len() {
            let (_, context) = &parts[if worker.rng.u32(..3) > 0 { parts.len() - 1 } else { 0 }];
            let node = &self.0[worker.rng.usize(..NODES)];
            let answer = node.post("/v1/transactions", json!({ "superior": context }));
            if answer.status != 200 {
                hear(worker, attempt, &answer);
                return None;
            }
            worker.name(attempt, &answer.field("tid"));
            parts.push((answer.field("tid"), answer.field("context")));
        }
        let mut prepared = Vec::new();
        for ((tid, _), branch) in parts.iter().zip(attempt.branches.chunks(1)).rev() {
            let run = if worker.rng.bool() { Door::prepare } else { Door::execute };
            prepared = run(self, worker, attempt, tid, branch)?;
            if tid != root {
                self.call(worker, attempt, (tid, "commit"), json!({ "prepared": prepared }))?;
            }
        }
        Some(prepared)
    }

    /// The node prepares these branches, so there is no XID to return.
    fn execute(
        &self,
        worker: &mut Worker,
        attempt: &Attempt,
        tid: &str,
        branches: &[Branch],
    ) -> Option<Vec<String>> {
        for step in branches.iter().flat_map(steps) {
            self.call(worker, attempt, (tid, "execute"), json!({ "steps": [step] }))?;
        }
        Some(Vec::new())
    }

    /// Lists a branch even if it failed to prepare, since the node must look for itself.
    fn prepare(
        &self,
        worker: &mut Worker,
        attempt: &Attempt,
        tid: &str,
        branches: &[Branch],
    ) -> Option<Vec<String>> {
        let (app, mut xids) = (worker.app, Vec::new());
        for branch in branches {
            let body = json!({ "resource": RESOURCES[branch.resource] });
            let xid = self.call(worker, attempt, (tid, "branches"), body)?.field("xid");
            // With no mark, a crash just after the node's XA COMMIT would be a hazard.
            let sql = ledger::prepare(branch.resource, &branch.statements, &xid, true);
            app.runtime.block_on(async {
                if let Ok(connection) = worker.connection(branch.resource).await
                    && connection.run(&sql).await.is_err()
                {
                    worker.connections[branch.resource] = None;
                }
            });
            xids.push(xid);
        }
        Some(xids)
    }
}

fn steps(branch: &Branch) -> impl Iterator<Item = Value> {
    let step = |sql| json!({ "resource": RESOURCES[branch.resource], "sql": sql });
    branch.statements.iter().map(step)
}

/// Every request is well formed, and about a transaction and a resource that exist.
fn is_inexcusable(answer: &Answer) -> bool {
    !matches!(answer.status, 0 | 200 | 409 | 503 | 504 | 507)
}

fn hear(worker: &mut Worker, attempt: &Attempt, answer: &Answer) -> Word {
    if is_inexcusable(answer) {
        worker.note(attempt, Event::Wronged(answer.text.clone()));
    }
    let body = &answer.body;
    let word = Word::of(body["outcome"].as_str().or(body["error"]["code"].as_str()).unwrap_or(""));
    let detail = match word {
        Word::Committed => format!("pending {}", body["pending"]),
        _ => answer.text.clone(),
    };
    worker.note(attempt, Event::Told(word, detail));
    if word == Word::Committed && body["pending"] == json!([]) {
        let app = worker.app;
        app.runtime.block_on(worker.read_back(attempt));
    }
    word
}
