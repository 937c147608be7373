//! The rate of enqueues and dequeues, beside that of a table.

use std::time::Duration;

use anyhow::{Context, ensure};
use betroth_client::Client;

use super::postgres::{Connection, Table};
use super::{body, create, serial};
use crate::cli::bench::load::{Ended, Load, Size, Tally, WARM_UP, Worker};
use crate::cli::local_cluster::LocalCluster;

const QUEUE: &str = "rate";
/// The ways take turns, so that a busy moment of the machine falls on all.
const ROUNDS: u32 = 4;
/// Each client enqueues before it dequeues, so there is always a message for it.
const PATIENCE: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Way {
    Direct,
    Relayed,
    Table,
}

impl Way {
    pub fn name(self) -> &'static str {
        match self {
            Way::Direct => "Betroth, at the queue's host",
            Way::Relayed => "Betroth, through another node",
            Way::Table => "PostgreSQL, SKIP LOCKED",
        }
    }

    pub fn prefix(self) -> &'static str {
        match self {
            Way::Direct => "",
            Way::Relayed => "relayed_",
            Way::Table => "postgres_",
        }
    }
}

struct Mover {
    direct: Client,
    relayed: Client,
    connection: Option<Connection>,
    serials: fastrand::Rng,
    /// The serials that it put, less those that it took. Over all clients this comes to 0.
    balance: u64,
}

impl Worker for Mover {
    type Way = Way;

    async fn transact(&mut self, way: Way) -> anyhow::Result<Ended> {
        let put = self.serials.u64(..);
        let taken = match self.connection.as_ref().filter(|_| way == Way::Table) {
            Some(connection) => connection.put_and_take(&body(put)).await?,
            None => {
                let queue =
                    if way == Way::Direct { &self.direct } else { &self.relayed }.queue(QUEUE);
                queue.enqueue(body(put)).await?;
                queue.dequeue(PATIENCE).await?.context("A MESSAGE WAS LOST")?.message.body
            }
        };
        self.balance = self.balance.wrapping_add(put).wrapping_sub(serial(&taken)?);
        Ok(Ended::Committed)
    }
}

pub async fn measure(
    cluster: &LocalCluster,
    table: Option<&Table>,
    size: Size,
) -> anyhow::Result<Vec<(Way, Tally)>> {
    let endpoints = cluster.endpoints(create(cluster, QUEUE).await?);
    let direct = Client::connect(&endpoints[..1]).await?;
    let relayed = Client::connect(&endpoints[1..2]).await?;
    if let Some(table) = table {
        table.create().await?;
    }
    let mut load = Load::new();
    for _ in 0..size.clients {
        let connection = match table {
            Some(table) => Some(table.connect().await?),
            None => None,
        };
        let (direct, relayed, serials) = (direct.clone(), relayed.clone(), fastrand::Rng::new());
        load.workers.push(Mover { direct, relayed, connection, serials, balance: 0 });
    }
    let ways = [Way::Direct, Way::Relayed].into_iter().chain(table.map(|_| Way::Table));
    let mut tallies: Vec<_> = ways.map(|way| (way, Tally::new())).collect();
    for round in 0..=ROUNDS {
        for (way, tally) in &mut tallies {
            match round {
                0 => load.round(*way, WARM_UP, &mut Tally::new()).await?,
                _ => load.round(*way, size.seconds / ROUNDS, tally).await?,
            }
            let balance = load.workers.iter().fold(0, |sum: u64, it| sum.wrapping_add(it.balance));
            ensure!(balance == 0, "{}: WHAT WAS TAKEN IS NOT WHAT WAS PUT", way.name());
        }
        if let Some(table) = table {
            table.clear().await?;
        }
    }
    ensure!(!direct.queue(QUEUE).watch(Duration::ZERO).await?, "A MESSAGE IS THERE TWICE");
    Ok(tallies)
}
