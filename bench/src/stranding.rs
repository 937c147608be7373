//! Leaves transactions between the phases at one node: prepared on both sides, half of them with
//! their commit logged. It speaks the session protocol itself, since an SDK would finish them.

use anyhow::{Context, bail, ensure};
use betroth_api::v1::transactions_client::TransactionsClient;
use betroth_api::v1::{self, reply, request};
use betroth_commit::{BranchNumber, Tid, Xid};
use betroth_resources::postgres::application;
use tokio::sync::mpsc;
use tokio_postgres::Client;
use tokio_stream::wrappers::UnboundedReceiverStream;
use tonic::Streaming;

use crate::site::{SIDES, Site};

const TIMEOUT_MS: u64 = 600_000;

pub struct Stranded {
    /// While it is open, the node leaves phase two to it for a time.
    _session: Session,
    connections: [Client; 2],
    /// In order. Those at even places have committed.
    tids: Vec<Tid>,
}

impl Stranded {
    pub async fn at(site: &Site, node: usize, count: u32) -> anyhow::Result<Stranded> {
        let mut session = Session::open(&site.cluster.endpoints()[node]).await?;
        let leased = session.call([request::Kind::Lease(v1::Lease { count })]).await?;
        let [Some(reply::Kind::Leased(leased))] = &leased[..] else { bail!("no lease") };
        let first: Tid = leased.first_tid.parse()?;
        let nth = |n| Tid { sequence: first.sequence + n, ..first };
        let tids = Vec::from_iter((0..count.into()).map(nth));
        let announce = |tid: &Tid| v1::Announce { tid: tid.to_string(), timeout_ms: TIMEOUT_MS };
        session.call(tids.iter().map(announce).map(request::Kind::Announce)).await?;

        let [east, west] = &site.databases;
        let connections = [east.connect().await?, west.connect().await?];
        let (east, west) =
            tokio::try_join!(prepare(&connections, 0, &tids), prepare(&connections, 1, &tids))?;
        let commits = tids.iter().zip(east.into_iter().zip(west)).step_by(2).map(|(tid, sides)| {
            request::Kind::Commit(v1::Commit {
                tid: tid.to_string(),
                prepared: <[_; 2]>::from(sides).into(),
            })
        });
        for reply in session.call(commits).await? {
            let committed = |it: &v1::Standing| it.state() == v1::State::Committed;
            ensure!(
                matches!(&reply, Some(reply::Kind::Standing(it)) if committed(it)),
                "{reply:?}"
            );
        }
        Ok(Stranded { _session: session, connections, tids })
    }

    async fn count(&self, side: usize, table: &str, column: &str) -> anyhow::Result<i64> {
        let (first, last) = (self.tids[0], self.tids[self.tids.len() - 1]);
        let sql =
            format!("SELECT count(*) FROM {table} WHERE {column} BETWEEN '{first}' AND '{last}.'");
        Ok(self.connections[side].query_typed(&sql, &[]).await?.first().context("no row")?.get(0))
    }

    /// How many of their branches are prepared.
    pub async fn prepared(&self) -> anyhow::Result<i64> {
        let on = |side| self.count(side, "pg_prepared_xacts", "gid");
        tokio::try_join!(on(0), on(1)).map(|(east, west)| east + west)
    }

    /// Fails unless each side has the work of those that committed, and of no other.
    pub async fn check(&self) -> anyhow::Result<()> {
        let committed = Vec::from_iter(self.tids.iter().step_by(2).map(Tid::to_string));
        for (side, connection) in self.connections.iter().enumerate() {
            let sql = "SELECT count(*) FROM moves WHERE id = ANY($1)";
            let kept: i64 = connection.query_one(sql, &[&committed]).await?.get(0);
            let all = self.count(side, "moves", "id").await?;
            let expected = committed.len() as i64;
            ensure!(
                (kept, all) == (expected, expected),
                "SPLIT: {kept} of {expected}, {all} in all"
            );
        }
        Ok(())
    }
}

async fn prepare(
    connections: &[Client; 2],
    side: usize,
    tids: &[Tid],
) -> anyhow::Result<Vec<v1::PreparedBranch>> {
    let (connection, mut branches) = (&connections[side], Vec::new());
    let role = application::identify(connection).await?.role;
    for &tid in tids {
        let xid = Xid { tid, branch: BranchNumber(side as u16) };
        application::begin(connection, xid, false).await?;
        connection.batch_execute(&format!("INSERT INTO moves VALUES ('{tid}')")).await?;
        branches.push(v1::PreparedBranch {
            number: side as u32,
            resource: SIDES[side].to_owned(),
            local_id: application::prepare(connection, xid, &role).await?.map(|id| id.0),
            ..Default::default()
        });
    }
    Ok(branches)
}

struct Session {
    requests: mpsc::UnboundedSender<v1::ClientFrame>,
    replies: Streaming<v1::NodeFrame>,
}

impl Session {
    async fn open(endpoint: &str) -> anyhow::Result<Session> {
        let (requests, outgoing) = mpsc::unbounded_channel();
        let mut node = TransactionsClient::connect(format!("http://{endpoint}")).await?;
        let replies = node.session(UnboundedReceiverStream::new(outgoing)).await?.into_inner();
        Ok(Session { requests, replies })
    }

    /// Sends them together, and gives their replies in any order.
    async fn call(
        &mut self,
        kinds: impl IntoIterator<Item = request::Kind>,
    ) -> anyhow::Result<Vec<Option<reply::Kind>>> {
        let numbered = (1..).zip(kinds).map(|(id, kind)| v1::Request { id, kind: Some(kind) });
        let (requests, mut replies) = (Vec::from_iter(numbered), Vec::new());
        let count = requests.len();
        self.requests.send(v1::ClientFrame { requests, ..Default::default() })?;
        while replies.len() < count {
            let frame = self.replies.message().await?.context("the node ended the session")?;
            for reply in frame.replies {
                match reply.kind {
                    Some(reply::Kind::Error(error)) => bail!(error.message),
                    kind => replies.push(kind),
                }
            }
        }
        Ok(replies)
    }
}
