//! A takeover on cue, for `demo` and `bench takeover`.
//!
//! Two transfers are stranded between the phases at one coordinator, one with its commit logged
//! and one undecided. Then the coordinator is struck. No branch has learned an outcome by then,
//! and the application does not help, so only a survivor that hosts the log can release them.

mod databases;
mod ledgers;

use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use betroth_api::v1::{State, StatusRequest};
use betroth_client::{Client, Tid};
use nix::sys::signal::Signal;

pub use self::databases::Databases;
pub use self::ledgers::Ledgers;
use super::local_cluster::LocalCluster;
use super::txn;

/// The two resources. Money moves from the first to the second.
pub const SIDES: [&str; 2] = ["east", "west"];
/// Each side has both.
pub const ACCOUNTS: [&str; 2] = ["checking", "savings"];
pub const OPENING_BALANCE: i64 = 1000;

const PATIENCE: Duration = Duration::from_secs(15);
const POLL_INTERVAL: Duration = Duration::from_millis(5);

/// By side, and then by account.
pub type Balances = [[i64; 2]; 2];

#[derive(Clone, Copy)]
pub struct Transfer {
    /// An index into [`ACCOUNTS`].
    pub account: usize,
    pub amount: i64,
}

impl Transfer {
    fn change_on(self, side: usize) -> i64 {
        [-self.amount, self.amount][side]
    }
}

/// Two resources with accounts in them.
pub trait Bank {
    /// What the two are, in a few words.
    const KIND: &str;

    /// Makes the accounts, and registers the resources.
    async fn open(&mut self, cluster: &LocalCluster) -> anyhow::Result<()>;

    /// An ordinary transfer, through the SDK.
    async fn transfer(&self, client: &Client, transfer: Transfer) -> anyhow::Result<()>;

    /// Leaves both transfers prepared on both sides, and returns the id of `decided` once the node
    /// at `coordinator` has logged its commit.
    async fn strand(
        &mut self,
        coordinator: &str,
        decided: Transfer,
        undecided: Transfer,
    ) -> anyhow::Result<Tid>;

    /// Lets go of the coordinator that was struck.
    async fn turn_to(&mut self, survivors: &[String]) -> anyhow::Result<()>;

    /// How many branches are prepared.
    async fn prepared(&self) -> anyhow::Result<usize>;

    async fn balances(&self) -> anyhow::Result<Balances>;

    /// Readies the cluster to outlive this process. Returns the table of each side, if any stay.
    async fn keep(&mut self, cluster: &LocalCluster) -> anyhow::Result<Vec<String>>;

    /// Removes whatever `open` made outside the cluster's directory, even if it was cut short.
    async fn remove(self) -> anyhow::Result<()>;
}

pub struct Drill<'a, B> {
    pub cluster: &'a mut LocalCluster,
    bank: &'a mut B,
    expected: Balances,
}

/// Two transfers that wait for their coordinator.
pub struct Stranded {
    coordinator: usize,
    pub decided: Tid,
}

pub struct Takeover {
    /// The survivor that has the log.
    pub host: String,
    /// From just before the signal until no branch was seen prepared.
    pub released_after: Duration,
}

impl<'a, B: Bank> Drill<'a, B> {
    pub async fn open(cluster: &'a mut LocalCluster, bank: &'a mut B) -> anyhow::Result<Self> {
        bank.open(cluster).await?;
        Ok(Drill { cluster, bank, expected: [[OPENING_BALANCE; 2]; 2] })
    }

    fn expect(&mut self, transfer: Transfer) {
        for (side, balances) in self.expected.iter_mut().enumerate() {
            balances[transfer.account] += transfer.change_on(side);
        }
    }

    pub async fn transfer(&mut self, coordinator: usize, transfer: Transfer) -> anyhow::Result<()> {
        let client = Client::connect([&self.cluster.nodes[coordinator].address]).await?;
        self.bank.transfer(&client, transfer).await?;
        client.close().await;
        self.expect(transfer);
        self.until_released().await
    }

    pub async fn strand(
        &mut self,
        coordinator: usize,
        decided: Transfer,
        undecided: Transfer,
    ) -> anyhow::Result<Stranded> {
        let strand = self.bank.strand(&self.cluster.nodes[coordinator].address, decided, undecided);
        let tid = tokio::time::timeout(PATIENCE, strand).await;
        let tid = tid.with_context(|| format!("no commit was logged in {PATIENCE:?}"))??;
        self.expect(decided);
        Ok(Stranded { coordinator, decided: tid })
    }

    /// Signals the coordinator, and waits for the others to finish its work.
    pub async fn strike(&mut self, work: &Stranded, signal: Signal) -> anyhow::Result<Takeover> {
        let victim = &self.cluster.nodes[work.coordinator];
        let prepared = self.bank.prepared().await?;
        ensure!(prepared == 4, "only {prepared} of 4 branches were still prepared; run it again");
        let struck = Instant::now();
        victim.signal(signal)?;
        self.bank.turn_to(&self.cluster.endpoints(work.coordinator)[1..]).await?;
        self.until_released().await?;
        let released_after = struck.elapsed();

        let survivors = self.cluster.survivors(work.coordinator);
        let host = until("no survivor has the log", async || {
            let status = survivors.call(async |mut at| at.status(StatusRequest {}).await).await?;
            let log = status.logs.into_iter().find(|log| log.owner == victim.name);
            Ok(log.map(|log| log.host).filter(|host| !host.is_empty() && *host != victim.name))
        });
        let host = host.await?;
        let state = txn::look_up(&survivors, work.decided).await?.state();
        let said = txn::state_name(state);
        ensure!(state == State::Committed, "{host} calls {} {said}, not committed", work.decided);
        Ok(Takeover { host, released_after })
    }

    async fn until_released(&self) -> anyhow::Result<()> {
        let released = async || Ok((self.bank.prepared().await? == 0).then_some(()));
        until("branches are still prepared", released).await
    }

    /// Fails unless each account shows the committed transfers, and no other.
    pub async fn check_books(&self) -> anyhow::Result<Balances> {
        let (found, expected) = (self.bank.balances().await?, self.expected);
        ensure!(found == expected, "THE BOOKS ARE WRONG: they show {found:?}, not {expected:?}");
        Ok(found)
    }
}

async fn until<T>(
    trouble: &str,
    look: impl AsyncFn() -> anyhow::Result<Option<T>>,
) -> anyhow::Result<T> {
    let poll = async {
        loop {
            match look().await? {
                Some(found) => return Ok(found),
                None => tokio::time::sleep(POLL_INTERVAL).await,
            }
        }
    };
    let found = tokio::time::timeout(PATIENCE, poll).await;
    found.map_err(|_| anyhow::anyhow!("{trouble} after {PATIENCE:?}"))?
}
