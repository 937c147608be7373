//! Serves an SDK's session.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use betroth_api::v1::request::Kind;
use betroth_api::v1::transactions_server::Transactions;
use betroth_api::v1::{self, reply};
use betroth_commit::{Committer, Refusal, Reply, Request, SessionId, Tid};
use betroth_hosting::TenureId;
use betroth_resources::Error as DatabaseError;
use futures::StreamExt;
use futures::stream::BoxStream;
use prost::Message;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tonic::{Response, Status, Streaming};

use super::link::{Link, slack_ms};
use super::load::Share;
use super::proto::{self, parse_tid};
use crate::access::{Caller, Need};
use crate::managers;
use crate::node::Node;

/// With this many requests unanswered, the node stops reading a session.
const MAX_IN_FLIGHT: usize = 16_384;
/// About what a request costs while it waits, beside its own bytes.
const REQUEST_BYTES: usize = 2048;
/// While the node is flooded, a session with this many in flight is read at a trickle. To stop
/// reading could keep back the very commit that the others wait for.
const FLOODING: usize = 64;
const TRICKLE: Duration = Duration::from_millis(50);
/// Short, since the SDK has other nodes to try.
const READY_PATIENCE: Duration = Duration::from_millis(100);

pub(super) struct Sessions {
    node: Arc<Node>,
    last_id: AtomicU64,
    /// Each session holds a clone.
    count: Arc<()>,
}

impl Sessions {
    pub fn new(node: Arc<Node>) -> Sessions {
        Sessions { node, last_id: AtomicU64::new(0), count: Arc::default() }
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
        let (engine, counted) = (self.node.engine.clone(), self.count.clone());
        let (link, frames) = Link::new(move || {
            let draining = engine.is_draining();
            let slack_ms = if draining { 0 } else { slack_ms(Arc::strong_count(&counted) - 1) };
            v1::NodeFrame { draining, slack_ms, ..Default::default() }
        });
        let (node, name, caller) = (self.node.clone(), OnceLock::new(), Caller::of(&request));
        let session = Session { node, id, tenure, link, name, caller, queues: Default::default() };
        tokio::spawn(Arc::new(session).run(request.into_inner()));
        Ok(Response::new(frames.boxed()))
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
    share: Share,
}

type Answer = Result<Option<reply::Kind>, Refusal>;

impl Ticket {
    pub fn answer(self, answer: Answer) {
        if self.id != 0 {
            let kind =
                answer.unwrap_or_else(|refusal| Some(reply::Kind::Error(proto::error_of(refusal))));
            self.link.reply(v1::Reply { id: self.id, kind }, self.permit, self.share);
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
        self.change_leases(Request::CloseSession { session: self.id }, drop);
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
                let load = &self.node.load;
                if load.is_flooded() && MAX_IN_FLIGHT - in_flight.available_permits() > FLOODING {
                    tokio::time::sleep(TRICKLE).await;
                }
                let share = load.add_to_backlog(REQUEST_BYTES + 2 * request.encoded_len());
                let ticket = Ticket { id: request.id, link: self.link.clone(), permit, share };
                if adds_work(&request.kind)
                    && let Err(overloaded) = load.check_backlog()
                {
                    // A refusal that nobody hears would let the transaction commit without that
                    // work. Ending the session aborts it.
                    if ticket.id == 0 {
                        return Err(Status::unavailable(overloaded.to_string()));
                    }
                    ticket.answer(Err(Refusal::Unavailable(overloaded.to_string())));
                } else {
                    self.dispatch(request.kind, ticket);
                }
                // One frame can hold enough requests to keep the thread from the log.
                tokio::task::coop::consume_budget().await;
            }
        }
        Ok(())
    }

    fn change_leases(
        &self,
        request: Request,
        replier: impl FnOnce(Result<Reply, Refusal>) + Send + 'static,
    ) {
        let (owners, caller) = (self.node.access.owners.clone(), self.caller.clone());
        self.node.engine.submit(self.tenure.log, request.clone(), move |reply| {
            owners.follow(&caller, &request, &reply);
            replier(reply);
        });
    }

    fn announce(self: &Arc<Session>, announce: v1::Announce, ticket: Ticket) {
        let tid = match self.parse_own(&announce.tid) {
            Ok(tid) => tid,
            Err(refusal) => return ticket.answer(Err(refusal)),
        };
        let timeout_ms = Some(announce.timeout_ms).filter(|ms| *ms != 0);
        let request = Request::Announce { session: self.id, tid, timeout_ms };
        if ticket.id == 0 {
            return self.node.engine.submit(self.tenure.log, request, |_| drop(ticket));
        }
        let session = self.clone();
        self.node.engine.submit(self.tenure.log, request, move |reply| {
            let Session { node, caller, .. } = &*session;
            ticket.answer(reply.and_then(|_| match node.access.owners.admits(caller, tid) {
                true => {
                    Ok(Some(reply::Kind::Announced(v1::Announced { context: node.context(tid) })))
                }
                false => Err(Refusal::Denied(format!("{tid} was not leased to this token"))),
            }));
        });
    }

    /// The manager checks the session too, but only after it has started the TID's timeout.
    fn parse_own(&self, text: &str) -> Result<Tid, Refusal> {
        let tid = parse_tid(text)?;
        self.node.access.owners.check_not_others(&self.caller, tid).map(|()| tid)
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
            Some(Kind::Announce(announce)) => return self.announce(announce, ticket),
            Some(Kind::Commit(commit)) => self.parse_own(&commit.tid).and_then(|tid| {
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
            Ok(request) => {
                let replier = move |reply: Result<Reply, Refusal>| {
                    ticket.answer(reply.map(|reply| proto::reply(reply, count)));
                };
                match request {
                    Request::Lease { .. } | Request::Release { .. } => {
                        self.change_leases(request, replier)
                    }
                    _ => self.node.engine.submit(self.tenure.log, request, replier),
                }
            }
            Err(refusal) => ticket.answer(Err(refusal)),
        }
    }

    /// An SDK remembers that a connection was admitted, and the resource may have been replaced.
    fn check_database(&self, branch: &v1::PreparedBranch) -> Result<(), Refusal> {
        let v1::PreparedBranch { resource, database, address, .. } = branch;
        self.caller.may(Need::Resource(resource))?;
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
        let (node, caller) = (&self.node, &self.caller);
        let reply = match kind {
            Some(Kind::Admit(admit)) => return self.admit(admit).await,
            Some(Kind::Declare(declare)) => return self.declare(declare).await.map(|()| None),
            Some(Kind::Attach(v1::Attach { tid, context, read_only })) => {
                let (log, leased) = (self.tenure.log, Some((self.id, parse_tid(&tid)?)));
                let attached = node.attach_as(caller, log, &context, None, read_only, leased);
                let (tid, time_left_ms) = attached.await?;
                let (above, context) = (Vec::new(), node.context(tid));
                return Ok(Some(reply::Kind::Attached(v1::Attached {
                    time_left_ms,
                    above,
                    context,
                })));
            }
            Some(Kind::Execute(v1::Execute { tid, steps })) => {
                let results = node.execute_as(caller, parse_tid(&tid)?, steps).await?;
                return Ok(Some(reply::Kind::Results(results)));
            }
            Some(Kind::Abort(v1::Abort { tid, prepared })) => {
                let tid = parse_tid(&tid)?;
                node.ask_as(caller, tid, Request::Abort { tid, prepared }).await?
            }
            Some(Kind::Inquire(v1::Inquire { tid, prepared })) => {
                node.inquire_as(caller, parse_tid(&tid)?, prepared).await?
            }
            Some(Kind::Join(join)) => {
                let undeclared = || Refusal::Refused("declare a name before joining".to_owned());
                let resource = self.name.get().ok_or_else(undeclared)?.clone();
                let (caller, tid) = node.invited(caller, &join.tid)?;
                Reply::Branches(vec![node.join(&caller, tid, resource).await?])
            }
            _ => return Err(Refusal::Invalid("this node does not know that request".to_owned())),
        };
        Ok(proto::reply(reply, 0))
    }

    async fn admit(&self, admit: v1::Admit) -> Answer {
        self.caller.may(Need::Resource(&admit.resource))?;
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
        self.caller.may(Need::Resource(&name))?;
        let is_new = !self.node.cluster.state().catalog.resources.contains_key(&name);
        managers::declare(&self.node, name.clone(), instance, self.link.clone()).await?;
        if is_new {
            // Apart, since the SDK gives a declaration little time.
            let (node, caller) = (self.node.clone(), self.caller.clone());
            let subject = format!("{name}, a resource manager");
            tokio::spawn(async move { node.audit(&caller, "resource add", &subject).await });
        }
        self.name.get_or_init(|| name);
        Ok(())
    }
}

/// An overloaded node refuses these, and goes on taking what ends transactions. A service's call
/// is not among them, since a commit may be on its way behind one.
fn adds_work(kind: &Option<Kind>) -> bool {
    use Kind::{Admit, Attach, Execute, Join, Lease, Lock, Queue};
    match kind {
        Some(Queue(call)) => !matches!(call.kind, Some(v1::queue_call::Kind::Cancel(_))),
        Some(Admit(_) | Attach(_) | Execute(_) | Join(_) | Lease(_) | Lock(_)) => true,
        _ => false,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_request_that_waits_takes_about_what_the_backlog_counts() {
        fn size<'a, F>(_: impl Fn(&'a Session, Option<Kind>) -> F) -> usize {
            size_of::<F>()
        }
        let bytes = size(Session::serve);
        assert!(bytes <= REQUEST_BYTES * 5 / 4, "{bytes} bytes");
    }
}
