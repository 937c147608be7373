//! The drill on two PostgreSQL databases.

use anyhow::{Context, anyhow, bail, ensure};
use betroth_api::v1::transactions_client::TransactionsClient;
use betroth_api::v1::{self, AddResourceRequest, reply, request};
use betroth_client::postgres::Connection;
use betroth_client::{Client, Tid, Xid};
use betroth_commit::BranchNumber;
use betroth_resources::postgres::application::{self, explain};
use tokio::sync::mpsc;
use tokio_stream::wrappers::UnboundedReceiverStream;
use tonic::Streaming;

use super::{ACCOUNTS, Balances, Bank, OPENING_BALANCE, SIDES, Transfer};
use crate::cli::accounts::{Accounts, scratch_name};
use crate::cli::local_cluster::LocalCluster;
use crate::cli::{admin, resource};

pub struct Databases {
    sides: Vec<Accounts>,
    allow_sql: bool,
    /// While it is open, the coordinator leaves phase two to it for a time.
    session: Option<Session>,
}

impl Databases {
    /// Connects, and makes nothing yet.
    pub async fn at(urls: &[String], purpose: &str, allow_sql: bool) -> anyhow::Result<Databases> {
        let (name, mut sides) = (scratch_name(purpose), Vec::new());
        for (url, side) in urls.iter().zip(SIDES) {
            sides.push(Accounts::at(url, format!("{name}_{side}")).await?);
        }
        Ok(Databases { sides, allow_sql, session: None })
    }

    async fn update(
        &self,
        on: &tokio_postgres::Client,
        side: usize,
        transfer: Transfer,
    ) -> anyhow::Result<()> {
        let (amount, account) = (transfer.change_on(side), i32::try_from(transfer.account)?);
        on.execute(&self.sides[side].update_sql(), &[&amount, &account]).await.map_err(explain)?;
        Ok(())
    }

    /// Phase one, as the SDK runs it.
    async fn prepare(&self, tid: Tid, transfer: Transfer) -> anyhow::Result<v1::Commit> {
        let mut prepared = Vec::new();
        for (side, accounts) in self.sides.iter().enumerate() {
            let connection = accounts.connect().await?;
            let role = application::identify(&connection).await?.role;
            let xid = Xid { tid, branch: BranchNumber(side.try_into()?) };
            application::begin(&connection, xid, false).await?;
            self.update(&connection, side, transfer).await?;
            prepared.push(v1::PreparedBranch {
                address: String::new(),
                database: String::new(),
                number: xid.branch.0.into(),
                resource: SIDES[side].to_owned(),
                local_id: application::prepare(&connection, xid, &role).await?.map(|id| id.0),
            });
        }
        Ok(v1::Commit { tid: tid.to_string(), prepared })
    }
}

impl Bank for Databases {
    const KIND: &str = "PostgreSQL databases";

    async fn open(&mut self, cluster: &LocalCluster) -> anyhow::Result<()> {
        for (accounts, name) in self.sides.iter().zip(SIDES) {
            let (name, url) = (name.to_owned(), accounts.url.clone());
            let request = AddResourceRequest { name, url, allow_sql: self.allow_sql };
            let added = resource::add(&cluster.admin(), request).await;
            added.with_context(|| format!("cannot use {}", accounts.place))?;
            accounts.create(ACCOUNTS.len(), OPENING_BALANCE).await?;
        }
        Ok(())
    }

    async fn transfer(&self, client: &Client, transfer: Transfer) -> anyhow::Result<()> {
        let tx = client.begin().await?;
        for (side, accounts) in self.sides.iter().enumerate() {
            let connection = Connection::new(accounts.connect().await?);
            tx.enlist(SIDES[side], &connection).await?;
            self.update(&connection, side, transfer).await?;
        }
        tx.commit().await?;
        Ok(())
    }

    async fn strand(
        &mut self,
        coordinator: &str,
        decided: Transfer,
        undecided: Transfer,
    ) -> anyhow::Result<Tid> {
        let mut session = Session::open(coordinator).await?;
        let (first, second) = (session.lease().await?, session.lease().await?);
        self.prepare(second, undecided).await?;
        let commit = self.prepare(first, decided).await?;
        let reply::Kind::Standing(standing) = session.call(request::Kind::Commit(commit)).await?
        else {
            bail!("the node's reply to a commit makes no sense");
        };
        ensure!(standing.state() == v1::State::Committed, "no commit: {}", standing.reason);
        self.session = Some(session);
        Ok(first)
    }

    async fn turn_to(&mut self, _: &[String]) -> anyhow::Result<()> {
        self.session = None;
        Ok(())
    }

    async fn prepared(&self) -> anyhow::Result<usize> {
        let lists = futures::future::try_join_all(self.sides.iter().map(Accounts::prepared));
        Ok(lists.await?.iter().map(Vec::len).sum())
    }

    async fn balances(&self) -> anyhow::Result<Balances> {
        let mut balances = Balances::default();
        for (accounts, balances) in self.sides.iter().zip(&mut balances) {
            let found = accounts.balances().await?.try_into();
            *balances = found.map_err(|_| anyhow!("someone has changed {}", accounts.table))?;
        }
        Ok(balances)
    }

    async fn keep(&mut self, _: &LocalCluster) -> anyhow::Result<Vec<String>> {
        Ok(self.sides.iter().map(|accounts| accounts.table.clone()).collect())
    }

    /// The cluster is gone for good, so whatever it left prepared on our tables is an orphan.
    async fn remove(self) -> anyhow::Result<()> {
        Accounts::remove_all(&self.sides, |_| true).await
    }
}

/// A session without the SDK, which would run phase two as soon as it heard the decision.
struct Session {
    requests: mpsc::UnboundedSender<v1::ClientFrame>,
    replies: Streaming<v1::NodeFrame>,
}

impl Session {
    async fn open(endpoint: &str) -> anyhow::Result<Session> {
        let (requests, outgoing) = mpsc::unbounded_channel();
        let mut node = TransactionsClient::new(admin::connect(endpoint).await?);
        let replies = node.session(UnboundedReceiverStream::new(outgoing)).await?.into_inner();
        Ok(Session { requests, replies })
    }

    async fn lease(&mut self) -> anyhow::Result<Tid> {
        match self.call(request::Kind::Lease(v1::Lease { count: 1 })).await? {
            reply::Kind::Leased(leased) => Ok(leased.first_tid.parse()?),
            _ => bail!("the node's reply to a lease makes no sense"),
        }
    }

    async fn call(&mut self, kind: request::Kind) -> anyhow::Result<reply::Kind> {
        let requests = vec![v1::Request { id: 1, kind: Some(kind) }];
        self.requests.send(v1::ClientFrame { requests, answers: Vec::new() })?;
        loop {
            let mut frame = self.replies.message().await?.context("the node ended the session")?;
            match frame.replies.pop().and_then(|reply| reply.kind) {
                Some(reply::Kind::Error(error)) => bail!(error.message),
                Some(reply) => return Ok(reply),
                None => {}
            }
        }
    }
}
