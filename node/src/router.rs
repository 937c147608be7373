//! Takes a request to the node that answers for its transaction, waiting out a takeover.

use std::sync::Arc;
use std::time::Duration;

use betroth_api::v1;
use betroth_cluster::catalog::Peer;
use betroth_cluster::{Command, Unavailable};
use betroth_commit::{
    ContextProblem, Envelope, Message, Outcome, Refusal, Reply, Request, Response, SessionId,
    State, Tid,
};
use betroth_hosting::{TenureId, route};
use betroth_types::{ClusterId, LogId, NodeId};
use bytes::Bytes;
use prost::Message as _;
use tokio::time::{Instant, timeout};

use crate::access::{Caller, Need};
use crate::node::Node;
use crate::peers::PeerCall;
use crate::server::envelopes;
use crate::sql;

/// How long a request waits for its log to find a host.
const PATIENCE: Duration = Duration::from_secs(5);
const RETRY: Duration = Duration::from_millis(20);

impl Node {
    /// Waits a little for this node to take work.
    pub async fn own_tenure(&self, patience: Duration) -> Result<TenureId, Refusal> {
        if self.engine.is_draining() {
            let why = format!("node {} is draining; use another node", self.name);
            return Err(Refusal::Unavailable(why));
        }
        let mut ready = self.engine.ready();
        let own = timeout(patience, ready.wait_for(Option::is_some)).await;
        own.ok().and_then(|own| *own.ok()?).ok_or_else(|| {
            Refusal::Unavailable(format!(
                "node {} takes no work now: it is starting, has no quorum, or cannot write its \
                 log; try another node, and see `betroth status`",
                self.name
            ))
        })
    }

    pub async fn propose(&self, command: Command) -> Result<(), Refusal> {
        let answer = self.cluster.propose(command).await.map_err(unavailable)?;
        answer.map(drop).map_err(|refusal| Refusal::Refused(refusal.to_string()))
    }

    /// Brings the catalog up to date, for a name or a tenure that another node may have just added.
    pub async fn catch_up(&self) -> Result<(), Refusal> {
        self.cluster.catch_up().await.map_err(unavailable)
    }

    /// Asks a log that is hosted here.
    pub async fn ask_here(&self, log: LogId, request: Request) -> Result<Reply, Refusal> {
        let rests_on_catalog = matches!(
            request,
            Request::Enlist { .. }
                | Request::Join { .. }
                | Request::StartWork { .. }
                | Request::Call(Envelope { message: Message::Attach { .. }, .. })
        );
        let again = rests_on_catalog.then(|| request.clone());
        match (self.engine.ask(log, request).await, again) {
            (
                Err(
                    Refusal::NoSuchResource(_)
                    | Refusal::Context(ContextProblem::UnknownCluster, _),
                ),
                Some(request),
            ) => {
                self.catch_up().await?;
                self.engine.ask(log, request).await
            }
            (reply, _) => reply,
        }
    }

    pub async fn peer(&self, cluster: ClusterId) -> Result<Peer, Refusal> {
        let find = || self.cluster.state().catalog.peer(cluster).map(|(_, peer)| peer.clone());
        if find().is_none() {
            self.catch_up().await?;
        }
        find().ok_or_else(|| {
            let own = self.layout.cluster;
            Refusal::Refused(format!("cluster {cluster} is not a peer of cluster {own}"))
        })
    }

    /// Begins a subordinate on one of this node's logs. Gives its TID and the time that it has.
    pub async fn attach(
        &self,
        log: LogId,
        context: &str,
        timeout_ms: Option<u64>,
        read_only: bool,
        leased: Option<(SessionId, Tid)>,
    ) -> Result<(Tid, u64), Refusal> {
        let superior = Node::tid_in(context)?;
        if superior.cluster != self.layout.cluster {
            // Only to catch up. The manager says what is wrong with a stranger's context.
            _ = self.peer(superior.cluster).await;
        }
        let request = Request::Attach { superior, timeout_ms, read_only, leased };
        match self.engine.ask(log, request).await? {
            Reply::Attached { tid, time_left_ms } => Ok((tid, time_left_ms)),
            _ => Err(Refusal::NotHere),
        }
    }

    /// Takes a manager's call to another, in this cluster or in a peer.
    pub async fn send(&self, call: Envelope) -> Result<Response, Refusal> {
        let to = call.to;
        if to.cluster == self.layout.cluster {
            return match self.ask(to, Request::Call(call)).await? {
                Reply::Response(response) => Ok(response),
                _ => Err(Refusal::NotHere),
            };
        }
        let (peer, call) = (self.peer(to.cluster).await?, envelopes::encode_call(&call));
        let response = self.links.call(&peer, |mut at| {
            let call = call.clone();
            async move { at.call(call).await }
        });
        let unreachable = |why| Refusal::Unavailable(format!("its cluster is out of reach: {why}"));
        envelopes::decode_response(response.await.map_err(unreachable)?, to)
    }

    /// Asks one node, once. A request that may have been lost gets [`Refusal::NotHere`].
    pub async fn ask_at(&self, at: NodeId, log: LogId, request: Request) -> Result<Reply, Refusal> {
        if at == self.cluster.node() {
            return self.ask_here(log, request).await;
        }
        self.call(at, &PeerCall::Request { log, request }).await.unwrap_or(Err(Refusal::NotHere))
    }

    /// Asks whoever has the transaction's log. Repeating any request is safe: at worst it adds a
    /// branch that never prepares, and the transaction aborts.
    pub async fn ask(&self, tid: Tid, request: Request) -> Result<Reply, Refusal> {
        self.with_host(tid, |host| self.ask_at(host, tid.log, request.clone())).await
    }

    /// As [`Node::execute`], if the transaction and the resources are the caller's.
    pub async fn execute_as(
        self: &Arc<Node>,
        caller: &Caller,
        tid: Tid,
        steps: Vec<v1::Step>,
    ) -> Result<v1::Results, Refusal> {
        steps.iter().try_for_each(|step| caller.may(Need::Resource(&step.resource)))?;
        self.check_owner(caller, tid).await?;
        self.execute(tid, steps).await
    }

    /// Runs SQL where the transaction is coordinated, whether or not the caller keeps waiting.
    pub async fn execute(
        self: &Arc<Node>,
        tid: Tid,
        steps: Vec<v1::Step>,
    ) -> Result<v1::Results, Refusal> {
        sql::vet(self, &steps)?;
        let node = self.clone();
        let task = tokio::spawn(async move {
            node.with_host(tid, |host| node.execute_at(host, tid, steps.clone())).await
        });
        task.await.unwrap_or_else(|error| Err(Refusal::Unavailable(error.to_string())))
    }

    async fn execute_at(
        &self,
        host: NodeId,
        tid: Tid,
        steps: Vec<v1::Step>,
    ) -> Result<v1::Results, Refusal> {
        if host == self.cluster.node() {
            return sql::execute(self, tid, steps).await;
        }
        let steps = v1::Execute { steps, ..Default::default() }.encode_to_vec().into();
        match self.call::<Result<Bytes, Refusal>>(host, &PeerCall::Execute { tid, steps }).await {
            Err(error) if !error.may_have_been_sent() => return Err(Refusal::NotHere),
            Ok(Err(refusal)) => return Err(refusal),
            Ok(Ok(bytes)) if let Ok(results) = v1::Results::decode(&*bytes) => return Ok(results),
            _ => {}
        }
        // The steps may have run, and running them again would do their work twice.
        let lost = "the node that was running its SQL stopped answering";
        match self.ask(tid, Request::Abort { tid, prepared: false }).await {
            Ok(Reply::Standing(standing)) if standing.state == State::Decided(Outcome::Aborted) => {
                Err(Refusal::Aborted(lost.to_owned()))
            }
            _ => Err(Refusal::Refused(format!("{lost}, and the SQL may have run; do not commit"))),
        }
    }

    pub async fn with_host<T, F: Future<Output = Result<T, Refusal>>>(
        &self,
        tid: Tid,
        attempt: impl Fn(NodeId) -> F,
    ) -> Result<T, Refusal> {
        let (mut states, mut deadline, mut caught_up) = (self.cluster.watch(), None, false);
        loop {
            let routed = route(&states.borrow_and_update().catalog, tid);
            match routed {
                Err(refusal) if caught_up || tid.cluster != self.layout.cluster => {
                    return Err(refusal);
                }
                Err(_) => {
                    self.catch_up().await?;
                    caught_up = true;
                    continue;
                }
                Ok(Some(host)) => match attempt(host).await {
                    Err(Refusal::NotHere) => {}
                    result => return result,
                },
                Ok(None) => {}
            }
            if Instant::now() >= *deadline.get_or_insert_with(|| Instant::now() + PATIENCE) {
                let why = "no node that this one can reach has the transaction's log; try again";
                return Err(Refusal::Unavailable(why.to_owned()));
            }
            let _ = timeout(RETRY, states.changed()).await;
        }
    }
}

fn unavailable(error: Unavailable) -> Refusal {
    Refusal::Unavailable(error.to_string())
}
