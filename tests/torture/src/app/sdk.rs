//! Transactions through the Rust SDK.

use anyhow::Result;
use betroth_client::{Client, Error, Transaction};

use super::{Attempt, Intent, TIMEOUT, Worker};
use crate::journal::{Event, Style, Word};
use crate::ledger::{self, RESOURCES};
use crate::network::{NODES, client_address};

#[derive(Default)]
pub struct Door(Option<Client>);

impl super::Door for Door {
    const STYLES: &[Style] = &Style::SDK;

    fn transact(&mut self, worker: &mut Worker, attempt: &Attempt) {
        // A session stays where a fault has driven it, so now and then it goes home.
        if worker.rng.u32(..100) == 0 {
            self.0 = None;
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

    fn inquire(&mut self, worker: &mut Worker, _: &str, tid: &str) -> String {
        let tid = tid.parse().expect("the cluster gave this TID");
        let ask = async { self.client(worker.home).await?.state(tid).await };
        let state = worker.app.runtime.block_on(ask);
        state.map_or_else(|error| error.to_string(), |state| state.to_string())
    }
}

impl Door {
    async fn client(&mut self, home: usize) -> Result<Client, Error> {
        if let Some(client) = &self.0 {
            return Ok(client.clone());
        }
        let endpoints = (0..NODES).map(|turn| client_address((home + turn) % NODES).to_string());
        let builder = Client::builder(endpoints).timeout(TIMEOUT).search_timeout(TIMEOUT);
        Ok(self.0.insert(builder.connect().await?).clone())
    }

    async fn run(&mut self, worker: &mut Worker<'_>, attempt: &Attempt) -> Result<(), Error> {
        let mut tx = self.client(worker.home).await?.begin().await?;
        // Asking for the TID takes the commit through the node, so both paths need their share.
        let announced = worker.rng.u32(..3) == 0;
        if announced {
            worker.name(attempt, &tx.tid().to_string());
        }
        let worked = work(worker, attempt, &mut tx).await;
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
}

async fn work(worker: &mut Worker<'_>, attempt: &Attempt, tx: &mut Transaction) -> Result<()> {
    for (index, branch) in attempt.branches.iter().enumerate() {
        let name = RESOURCES[branch.resource];
        if attempt.style == Style::SdkMixed && index > 0 {
            for sql in &branch.statements {
                tx.execute(name, sql, &[]).await?;
            }
        } else {
            let connection = worker.connection(branch.resource).await?;
            connection.enlist(tx, false).await?;
            connection.run(&branch.statements.join("; ")).await?;
        }
    }
    if attempt.style == Style::SdkOnePhase && worker.rng.bool() {
        let other = (attempt.branches[0].resource + 1) % RESOURCES.len();
        let connection = worker.connection(other).await?;
        connection.enlist(tx, true).await?;
        connection.run(&ledger::select(&attempt.id)).await?;
    }
    Ok(())
}
