//! Transfers that go on in the background, through every node and whatever is killed.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicI64, Ordering::Relaxed};

use anyhow::ensure;
use betroth_client::postgres::Connection;
use betroth_client::{Client, Error};
use betroth_harness::wait_until;
use tokio::task::JoinSet;

use crate::site::{SIDES, Site, moved};

pub struct Tellers {
    tasks: JoinSet<anyhow::Result<()>>,
    tally: Arc<Tally>,
}

#[derive(Default)]
struct Tally {
    committed: AtomicI64,
    unknown: AtomicI64,
    stop: AtomicBool,
}

impl Tellers {
    pub async fn start(site: &Site, count: u32) -> anyhow::Result<Tellers> {
        let mut tellers = Tellers { tasks: JoinSet::new(), tally: Arc::default() };
        let (mut endpoints, mut clients) = (site.cluster.endpoints(), Vec::new());
        for _ in 0..endpoints.len() {
            clients.push(Client::connect(&endpoints).await?);
            endpoints.rotate_left(1);
        }
        for (account, client) in (0..count.cast_signed()).zip(clients.into_iter().cycle()) {
            let [east, west] = site.databases.each_ref().map(|database| database.url());
            let sides = [Connection::connect(&east).await?, Connection::connect(&west).await?];
            let tally = tellers.tally.clone();
            tellers.tasks.spawn(async move {
                while !tally.stop.load(Relaxed) {
                    match transfer(&client, &sides, account).await {
                        Ok(()) => _ = tally.committed.fetch_add(1, Relaxed),
                        Err(error) => match error.downcast_ref() {
                            Some(Error::Unknown { .. }) => _ = tally.unknown.fetch_add(1, Relaxed),
                            Some(Error::Aborted { .. } | Error::Unavailable(_)) => {}
                            _ => return Err(error),
                        },
                    }
                }
                Ok(())
            });
        }
        Ok(tellers)
    }

    pub fn committed(&self) -> i64 {
        self.tally.committed.load(Relaxed)
    }

    /// Checks that the books show what the tellers were told.
    pub async fn stop(self, site: &Site) -> anyhow::Result<()> {
        self.tally.stop.store(true, Relaxed);
        self.tasks.join_all().await.into_iter().collect::<anyhow::Result<()>>()?;
        wait_until("all is finished", || site.databases.iter().all(|it| it.prepared().is_empty()));
        let (told, unknown) =
            (self.tally.committed.load(Relaxed), self.tally.unknown.load(Relaxed));
        let moved = moved(&site.databases)?;
        ensure!(
            told > 0 && (told..=told + unknown).contains(&moved),
            "THE BOOKS ARE WRONG: {moved} moved, with {told} committed and {unknown} unknown"
        );
        Ok(())
    }
}

async fn transfer(client: &Client, sides: &[Connection; 2], account: i32) -> anyhow::Result<()> {
    let tx = client.begin().await?;
    let add = async |side: usize, amount: i64| {
        tx.enlist(SIDES[side], &sides[side]).await?;
        let sql = format!("UPDATE accounts SET balance = balance + {amount} WHERE id = {account}");
        anyhow::Ok(sides[side].batch_execute(&sql).await?)
    };
    let (east, west) = tokio::join!(add(0, -1), add(1, 1));
    if let Err(error) = east.and(west) {
        tx.abort().await?;
        return Err(error);
    }
    tx.commit().await?;
    Ok(())
}
