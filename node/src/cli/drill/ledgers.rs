//! The drill on two file-backed ledgers.

use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Context, anyhow, bail};
use betroth_client::{Client, Manager, ResourceManager, StoreError, Tid, Transaction, Vote, Xid};
use tokio::sync::mpsc;
use tokio::task::JoinSet;

use super::{ACCOUNTS, Balances, Bank, OPENING_BALANCE, SIDES, Transfer};
use crate::cli::ledger::{Books, Ledger};
use crate::cli::local_cluster::LocalCluster;
use crate::cli::resource;

#[derive(Default)]
pub struct Ledgers {
    sides: Vec<Side>,
    /// The one that has stranded transfers.
    application: Option<Client>,
}

struct Side {
    name: &'static str,
    dir: PathBuf,
    ledger: Arc<Ledger>,
    manager: Manager,
}

impl Side {
    async fn add(&self, tx: &Transaction, account: &str, amount: i64) -> anyhow::Result<()> {
        let xid = self.manager.join(tx.tid()).await?;
        Ok(self.manager.stage(xid, self.ledger.add(xid, account, amount)).await??)
    }
}

impl Ledgers {
    async fn stage(&self, tx: &Transaction, transfer: Transfer) -> anyhow::Result<()> {
        for (index, side) in self.sides.iter().enumerate() {
            side.add(tx, ACCOUNTS[transfer.account], transfer.change_on(index)).await?;
        }
        Ok(())
    }
}

impl Bank for Ledgers {
    const KIND: &str = "file-backed ledgers";

    async fn open(&mut self, cluster: &LocalCluster) -> anyhow::Result<()> {
        let client = Client::connect(cluster.endpoints(0)).await?;
        let tx = client.begin().await?;
        for name in SIDES {
            let dir = cluster.dir().join(name);
            let ledger = Arc::new(Ledger::open(&dir).context("cannot open a ledger")?);
            let manager = client.declare(name, ledger.clone()).await?;
            let side = Side { name, dir, ledger, manager };
            for account in ACCOUNTS {
                side.add(&tx, account, OPENING_BALANCE).await?;
            }
            self.sides.push(side);
        }
        tx.commit().await?;
        super::until("the ledgers are not open", async || {
            Ok((self.prepared().await? == 0).then_some(()))
        })
        .await
    }

    async fn transfer(&self, client: &Client, transfer: Transfer) -> anyhow::Result<()> {
        let tx = client.begin().await?;
        self.stage(&tx, transfer).await?;
        tx.commit().await?;
        Ok(())
    }

    async fn strand(
        &mut self,
        coordinator: &str,
        decided: Transfer,
        undecided: Transfer,
    ) -> anyhow::Result<Tid> {
        let client = self.application.insert(Client::connect([coordinator]).await?).clone();
        let (first, second) = (client.begin().await?, client.begin().await?);
        let tid = first.tid();
        let (stalled, mut stalls) = mpsc::unbounded_channel();
        for side in &mut self.sides {
            side.manager.close().await;
            let (ledger, stalled) = (side.ledger.clone(), stalled.clone());
            let stall = Stall { ledger, undecided: second.tid(), stalled };
            side.manager = client.declare(side.name, Arc::new(stall)).await?;
        }
        self.stage(&first, decided).await?;
        self.stage(&second, undecided).await?;

        let mut commits = JoinSet::from_iter([first.commit(), second.commit()]);
        for _ in 0..4 {
            tokio::select! {
                _ = stalls.recv() => {}
                // The commit that is logged may be answered, with its branches pending.
                Some(Ok(Err(error))) = commits.join_next() => bail!(error),
            }
        }
        Ok(tid)
    }

    /// Each ledger is declared anew, as after a restart, and knows only what it has prepared.
    async fn turn_to(&mut self, survivors: &[String]) -> anyhow::Result<()> {
        // Closing waits for an answer, which a paused node does not give.
        if let Some(application) = self.application.take() {
            tokio::spawn(async move { application.close().await });
        }
        let client = &Client::connect(survivors).await?;
        let declare = async |side: &mut Side| {
            side.manager = client.declare(side.name, side.ledger.clone()).await?;
            anyhow::Ok(())
        };
        futures::future::try_join_all(self.sides.iter_mut().map(declare)).await.map(drop)
    }

    async fn prepared(&self) -> anyhow::Result<usize> {
        let mut count = 0;
        for side in &self.sides {
            count += side.ledger.recover().await.map_err(|error| anyhow!(error))?.len();
        }
        Ok(count)
    }

    async fn balances(&self) -> anyhow::Result<Balances> {
        let mut balances = Balances::default();
        for (side, balances) in self.sides.iter().zip(&mut balances) {
            let books = Books::read(&side.dir).context("cannot read a ledger")?;
            *balances = ACCOUNTS.map(|account| books.balances.get(account).copied().unwrap_or(0));
        }
        Ok(balances)
    }

    /// The ledgers are served by this process, so they cannot stay.
    async fn keep(&mut self, cluster: &LocalCluster) -> anyhow::Result<Vec<String>> {
        for side in &self.sides {
            resource::remove_when_idle(&cluster.admin(), side.name).await?;
        }
        Ok(Vec::new())
    }

    async fn remove(self) -> anyhow::Result<()> {
        Ok(())
    }
}

/// Stands between the SDK and a ledger, and loses two kinds of message for good: every order to
/// commit, and the votes of one transaction.
struct Stall {
    ledger: Arc<Ledger>,
    undecided: Tid,
    stalled: mpsc::UnboundedSender<()>,
}

impl Stall {
    async fn forever<T>(&self) -> T {
        let _ = self.stalled.send(());
        std::future::pending().await
    }
}

impl ResourceManager for Stall {
    async fn prepare(&self, xid: Xid) -> Vote {
        match self.ledger.prepare(xid).await {
            Vote::Yes if xid.tid == self.undecided => self.forever().await,
            vote => vote,
        }
    }

    async fn commit(&self, _: Xid) -> Result<(), StoreError> {
        self.forever().await
    }

    async fn abort(&self, xid: Xid) -> Result<(), StoreError> {
        self.ledger.abort(xid).await
    }

    async fn recover(&self) -> Result<Vec<Xid>, StoreError> {
        self.ledger.recover().await
    }
}
