//! Transactions through the Rust SDK.

use std::time::Duration;

use anyhow::Result;
use betroth_client::locks::Mode;
use betroth_client::queues::{Message, QueueError};
use betroth_client::{Client, Error, Subordinate, Transaction};

use super::{Attempt, Branch, Intent, TIMEOUT, Worker};
use crate::journal::{Event, Style, Word};
use crate::ledger::{self, RESOURCES};
use crate::mail::{self, Letter, QUEUE};
use crate::network::{NODES, client_address};

/// A client for each node.
#[derive(Default)]
pub struct Door([Option<Client>; NODES]);

impl super::Door for Door {
    const STYLES: &[Style] = &Style::SDK;

    fn transact(&mut self, worker: &mut Worker, attempt: &Attempt) {
        // A session stays where a fault has driven it, so now and then it goes home.
        if worker.rng.u32(..100) == 0 {
            *self = Door::default();
        }
        let app = worker.app;
        if let Err(error) = app.runtime.block_on(self.run(worker, attempt)) {
            let event = match error {
                Error::Aborted { .. } => Event::Told(Word::Aborted, error.to_string()),
                Error::Unknown { .. } | Error::Unavailable(_) => {
                    Event::Told(Word::Unsure, error.to_string())
                }
                _ => Event::Wronged(error.to_string()),
            };
            worker.note(attempt, event);
        }
    }

    fn post(&mut self, worker: &mut Worker, name: &str) -> Word {
        let post =
            async { self.client(worker.home).await?.queue(QUEUE).enqueue(message(name)).await };
        match worker.app.runtime.block_on(post) {
            Ok(_) => Word::Committed,
            Err(QueueError::Unknown(_)) => Word::Unsure,
            Err(_) => Word::Aborted,
        }
    }

    fn inquire(&mut self, worker: &mut Worker, _: &str, tid: &str) -> String {
        let tid = tid.parse().expect("the cluster gave this TID");
        let ask = async { self.client(worker.home).await?.state(tid).await };
        let state = worker.app.runtime.block_on(ask);
        state.map_or_else(|error| error.to_string(), |state| state.to_string())
    }
}

impl Door {
    async fn client(&mut self, home: usize) -> Result<Client, Error> {
        if let Some(client) = &self.0[home] {
            return Ok(client.clone());
        }
        let endpoints = (0..NODES).map(|turn| client_address((home + turn) % NODES).to_string());
        let builder = Client::builder(endpoints).timeout(TIMEOUT).search_timeout(TIMEOUT);
        Ok(self.0[home].insert(builder.connect().await?).clone())
    }

    async fn run(&mut self, worker: &mut Worker<'_>, attempt: &Attempt) -> Result<(), Error> {
        let mut tx = self.client(worker.home).await?.begin().await?;
        // Asking for the TID takes the commit through the node, so both paths need their share.
        let announced = worker.rng.u32(..3) == 0;
        if announced {
            worker.name(attempt, &tx.tid().to_string());
        }
        let worked = match attempt.style {
            Style::SdkTree => self.spread(worker, attempt, &mut tx).await,
            _ => work(worker, attempt, &mut tx).await,
        };
        if attempt.intent == Intent::WalkAway {
            return Ok(());
        }
        if worked.is_err() || attempt.intent == Intent::Abort {
            tx.abort().await?;
            let why = worked.map_or_else(|error| error.to_string(), |()| "as asked".into());
            worker.note(attempt, Event::Told(Word::Aborted, why));
            return Ok(());
        }
        worker.note(attempt, Event::Committing);
        let result = tx.commit().await;
        let tid = match &result {
            Ok(committed) => Some(committed.tid),
            Err(Error::Aborted { tid, .. } | Error::Unknown { tid, .. }) => Some(*tid),
            Err(_) => None,
        };
        if let Some(tid) = tid.filter(|_| !announced) {
            worker.name(attempt, &tid.to_string());
        }
        let pending = result?.pending;
        worker.note(attempt, Event::Told(Word::Committed, format!("{} pending", pending.len())));
        if pending.is_empty() {
            worker.read_back(attempt).await;
        }
        Ok(())
    }

    /// Makes a chain or a fan.
    async fn spread(
        &mut self,
        worker: &mut Worker<'_>,
        attempt: &Attempt,
        root: &mut Transaction,
    ) -> Result<()> {
        run_branch(worker, &attempt.branches[0], root, false).await?;
        let mut parts: Vec<Subordinate> = Vec::new();
        for branch in &attempt.branches[1..] {
            let superior = parts.last().filter(|_| worker.rng.u32(..3) > 0);
            let context = superior.map_or(&*root, |part| part).context().await?;
            let mut part = self.client(worker.rng.usize(..NODES)).await?.attach(&context).await?;
            worker.name(attempt, &part.tid().to_string());
            let by_node = worker.rng.bool();
            run_branch(worker, branch, &mut part, by_node).await?;
            parts.push(part);
        }
        for part in parts {
            part.done().await?;
        }
        Ok(())
    }
}

async fn run_branch(
    worker: &mut Worker<'_>,
    branch: &Branch,
    tx: &mut Transaction,
    by_node: bool,
) -> Result<()> {
    if by_node {
        for sql in &branch.statements {
            tx.execute(RESOURCES[branch.resource], sql, &[]).await?;
        }
        return Ok(());
    }
    let connection = worker.connection(branch.resource).await?;
    connection.enlist(tx, false).await?;
    connection.run(&branch.statements.join("; ")).await
}

fn message(name: &str) -> Message {
    let Letter { body, priority, delay_ms } = mail::letter(name);
    Message::new(body).priority(priority).delay(Duration::from_millis(delay_ms))
}

async fn work(worker: &mut Worker<'_>, attempt: &Attempt, tx: &mut Transaction) -> Result<()> {
    match attempt.style {
        Style::SdkSend => _ = tx.queue(QUEUE).enqueue(message(&attempt.id)).await?,
        Style::SdkMove => {
            let (max, wait) = (worker.rng.u32(1..=3), Duration::from_millis(50));
            for taken in tx.queue(QUEUE).dequeue_batch(max, wait).await? {
                tx.execute(RESOURCES[0], &mail::arrival(&taken.message.body), &[]).await?;
            }
        }
        Style::SdkLocked => {
            tx.lock(&["count"], Mode::EX).await?;
            tx.execute(RESOURCES[0], ledger::COUNT, &[]).await?;
        }
        _ => {}
    }
    for (index, branch) in attempt.branches.iter().enumerate() {
        run_branch(worker, branch, tx, attempt.style == Style::SdkMixed && index > 0).await?;
    }
    if attempt.style == Style::SdkOnePhase && worker.rng.bool() {
        let other = (attempt.branches[0].resource + 1) % RESOURCES.len();
        let connection = worker.connection(other).await?;
        connection.enlist(tx, true).await?;
        connection.run(&ledger::select(&attempt.id)).await?;
    }
    Ok(())
}
