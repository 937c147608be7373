//! Serves an SDK's session.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use betroth_api::v1::request::Kind;
use betroth_api::v1::transactions_server::Transactions;
use betroth_api::v1::{self, reply};
use betroth_commit::{Committer, Refusal, Reply, Request, SessionId};
use betroth_hosting::TenureId;
use betroth_resources::Error as DatabaseError;
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tonic::{Response, Status, Streaming};

use super::link::Link;
use super::proto::{self, parse_tid};
use crate::access::Caller;
use crate::managers;
use crate::node::Node;

/// With this many requests unanswered, the node stops reading a session.
const MAX_IN_FLIGHT: usize = 16_384;
/// Short, since the SDK has other nodes to try.
const READY_PATIENCE: Duration = Duration::from_millis(100);

pub(super) struct Sessions {
    node: Arc<Node>,
    last_id: AtomicU64,
}

impl Sessions {
    pub fn new(node: Arc<Node>) -> Sessions {
        Sessions { node, last_id: AtomicU64::new(0) }
    }
}

#[tonic::async_trait]
impl Transactions for Sessions {
    type SessionStream = BoxStream<'static, Result<v1::NodeFrame, Status>>;

    async fn session(
        &self,
        request: tonic::Request<Streaming<v1::ClientFrame>>,
    ) -> Result<Response<Self::SessionStream>, Status> {
        let tenure = self.node.own_tenure(READY_PATIENCE).await.map_err(proto::status)?;
        let id = SessionId(self.last_id.fetch_add(1, Ordering::Relaxed));
        let (link, frames) = Link::new();
        let (node, name, caller) = (self.node.clone(), OnceLock::new(), Caller::of(&request));
        let session = Session { node, id, tenure, link, name, caller, queues: Default::default() };
        tokio::spawn(Arc::new(session).run(request.into_inner()));
        let engine = self.node.engine.clone();
        let mark = move |frame| v1::NodeFrame { draining: engine.is_draining(), ..frame };
        Ok(Response::new(frames.map_ok(mark).boxed()))
    }
}

/// A session lasts no longer than the tenure that its leases are from.
struct Session {
    node: Arc<Node>,
    id: SessionId,
    tenure: TenureId,
    link: Arc<Link>,
    /// The resource manager that it has declared itself to be.
    name: OnceLock<String>,
    caller: Caller,
    queues: super::queues::SessionCalls,
}

/// The right to answer one request.
pub(crate) struct Ticket {
    pub id: u64,
    pub link: Arc<Link>,
    permit: OwnedSemaphorePermit,
}

type Answer = Result<Option<reply::Kind>, Refusal>;

impl Ticket {
    pub fn answer(self, answer: Answer) {
        if self.id != 0 {
            let kind =
                answer.unwrap_or_else(|refusal| Some(reply::Kind::Error(proto::error_of(refusal))));
            self.link.reply(v1::Reply { id: self.id, kind }, self.permit);
        }
    }
}

impl Session {
    async fn run(self: Arc<Session>, frames: Streaming<v1::ClientFrame>) {
        let mut ready = self.node.engine.ready();
        let status = tokio::select! {
            result = self.read(frames) => result.err(),
            () = self.link.hung_up() => None,
            _ = ready.wait_for(|own| *own != Some(self.tenure)) => {
                Some(Status::unavailable(format!("node {} has stopped taking work", self.node.name)))
            }
        };
        self.link.close(status);
        self.node.managers.withdraw(&self.link);
        self.node.engine.tell(self.tenure.log, Request::CloseSession { session: self.id });
    }

    async fn read(
        self: &Arc<Session>,
        mut frames: Streaming<v1::ClientFrame>,
    ) -> Result<(), Status> {
        let in_flight = Arc::new(Semaphore::new(MAX_IN_FLIGHT));
        while let Some(frame) = frames.message().await? {
            frame.answers.into_iter().for_each(|answer| self.link.answered(answer));
            for request in frame.requests {
                let Ok(permit) = in_flight.clone().acquire_owned().await else { return Ok(()) };
                self.dispatch(
                    request.kind,
                    Ticket { id: request.id, link: self.link.clone(), permit },
                );
            }
        }
        Ok(())
    }

    /// What concerns the session's own leases goes straight to its log, in order and with no task.
    fn dispatch(self: &Arc<Session>, kind: Option<Kind>, ticket: Ticket) {
        let (session, mut count) = (self.id, 0);
        let request = match kind {
            Some(Kind::Lease(lease)) => {
                count = lease.count;
                Ok(Request::Lease { session, count })
            }
            Some(Kind::Release(release)) => {
                parse_tid(&release.first_tid).map(|first| Request::Release { session, first })
            }
            Some(Kind::Announce(v1::Announce { tid, timeout_ms })) => {
                let timeout_ms = (timeout_ms != 0).then_some(timeout_ms);
                parse_tid(&tid).map(|tid| Request::Announce { session, tid, timeout_ms })
            }
            Some(Kind::Commit(commit)) => parse_tid(&commit.tid).and_then(|tid| {
                commit.prepared.iter().try_for_each(|branch| self.check_database(branch))?;
                let prepared = proto::prepared_branches(commit.prepared)?;
                Ok(Request::Commit { tid, by: Committer::Session { session, prepared } })
            }),
            Some(Kind::Finished(finished)) => {
                parse_tid(&finished.tid).map(|tid| Request::Finished { session, tid })
            }
            Some(Kind::Queue(call)) => {
                return self.queues.dispatch(&self.node, &self.caller, call, ticket);
            }
            Some(Kind::Service(call)) => {
                return crate::services::dispatch(&self.node, &self.caller, call, ticket);
            }
            Some(Kind::Lock(call)) => {
                return crate::locks::dispatch(&self.node, &self.caller, call, ticket);
            }
            other => {
                let session = self.clone();
                tokio::spawn(async move { ticket.answer(session.serve(other).await) });
                return;
            }
        };
        match request {
            Ok(request) => self.node.engine.submit(self.tenure.log, request, move |reply| {
                ticket.answer(reply.map(|reply| proto::reply(reply, count)));
            }),
            Err(refusal) => ticket.answer(Err(refusal)),
        }
    }

    /// An SDK remembers that a connection was admitted, and the resource may have been replaced.
    fn check_database(&self, branch: &v1::PreparedBranch) -> Result<(), Refusal> {
        let v1::PreparedBranch { resource, database, address, .. } = branch;
        if !database.is_empty() && self.node.databases.is_another(resource, database) {
            return Err(Refusal::Refused(format!(
                "resource {resource:?} is no longer the database that its connection leads to; \
                 connect to the one in the resource's URL"
            )));
        }
        if !address.is_empty() && self.node.databases.has_moved(resource, address) {
            return Err(Refusal::Refused(format!(
                "the URL of resource {resource:?} has changed since its connection was checked; \
                 try again"
            )));
        }
        Ok(())
    }

    async fn serve(&self, kind: Option<Kind>) -> Answer {
        let (tid, request) = match kind {
            Some(Kind::Admit(admit)) => return self.admit(admit).await,
            Some(Kind::Declare(declare)) => return self.declare(declare).await.map(|()| None),
            Some(Kind::Attach(v1::Attach { tid, context, read_only })) => {
                let leased = Some((self.id, parse_tid(&tid)?));
                let attached = self.node.attach(self.tenure.log, &context, None, read_only, leased);
                let (tid, time_left_ms) = attached.await?;
                return Ok(proto::reply(Reply::Attached { tid, time_left_ms }, 0));
            }
            Some(Kind::Execute(execute)) => {
                let results = self.node.execute(parse_tid(&execute.tid)?, execute.steps).await?;
                return Ok(Some(reply::Kind::Results(results)));
            }
            Some(Kind::Abort(v1::Abort { tid, prepared })) => {
                parse_tid(&tid).map(|tid| (tid, Request::Abort { tid, prepared }))?
            }
            Some(Kind::Inquire(v1::Inquire { tid, prepared })) => {
                parse_tid(&tid).map(|tid| (tid, Request::Inquire { tid, prepared }))?
            }
            Some(Kind::Join(join)) => {
                let undeclared = || Refusal::Refused("declare a name before joining".to_owned());
                let resource = self.name.get().ok_or_else(undeclared)?.clone();
                parse_tid(&join.tid).map(|tid| (tid, Request::Join { tid, resource }))?
            }
            _ => return Err(Refusal::Invalid("this node does not know that request".to_owned())),
        };
        let reply: Reply = self.node.ask(tid, request).await?;
        Ok(proto::reply(reply, 0))
    }

    async fn admit(&self, admit: v1::Admit) -> Answer {
        let node = &self.node;
        if node.databases.get(&admit.resource).is_err() {
            node.catch_up().await?;
            node.databases.follow(&node.cluster.state().catalog);
        }
        // Read first, so that an update in between leaves the admission stale.
        let address = node.databases.address(&admit.resource).unwrap_or_default();
        let database = node.databases.get(&admit.resource);
        let database = database.map_err(|_| Refusal::NoSuchResource(admit.resource.clone()))?;
        database.admit(&admit.database, &admit.server, &admit.role).await.map_err(|error| {
            let why = format!("cannot enlist the connection as {:?}: {error}", admit.resource);
            match error {
                DatabaseError::Refused(_) => Refusal::Refused(why),
                _ => Refusal::Unavailable(why),
            }
        })?;
        Ok(Some(reply::Kind::Admitted(v1::Admitted { address })))
    }

    async fn declare(&self, v1::Declare { name, instance }: v1::Declare) -> Result<(), Refusal> {
        if let Some(declared) = self.name.get().filter(|declared| **declared != name) {
            return Err(Refusal::Refused(format!("this session is already {declared:?}")));
        }
        managers::declare(&self.node, name.clone(), instance, self.link.clone()).await?;
        self.name.get_or_init(|| name);
        Ok(())
    }
}
