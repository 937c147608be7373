//! Whose each transaction is.
//!
//! Only the node that began a transaction knows, and only in memory: an undecided transaction does
//! not outlive that node's tenure, and nothing that a client asks can change a decided one. A
//! transaction with no known owner is nobody's, so a request that outruns the entry is refused.

use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, Mutex, MutexGuard};

use betroth_cluster::catalog::Token;
use betroth_commit::{Refusal, Reply, Request, SessionId, State, Tid, Xid};
use futures::future::join_all;

use super::{Caller, Need};
use crate::engine::Engine;
use crate::node::Node;
use crate::peers::PeerCall;

const SWEEP_BATCH: usize = 1024;

#[derive(Clone, Default)]
pub(crate) struct Owners(Arc<Mutex<Table>>);

#[derive(Default)]
struct Table {
    /// Those that belong to no lease, or may outlast it. Some are over.
    singles: HashMap<Tid, Arc<Token>>,
    /// By first TID.
    leases: BTreeMap<Tid, Lease>,
    /// How many singles the last sweep left.
    swept_to: usize,
    sweeping: bool,
}

struct Lease {
    count: u32,
    session: SessionId,
    token: Arc<Token>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Whose {
    Own,
    Others,
    /// In another token's lease, where it may yet be used.
    LeasedToOther,
    Nobodys,
}

impl Owners {
    fn table(&self) -> MutexGuard<'_, Table> {
        self.0.lock().expect("a panic ends the process")
    }

    pub fn add(&self, caller: &Caller, tid: Tid, engine: &Engine) {
        let Ok(Some(token)) = caller.token() else { return };
        let mut table = self.table();
        table.singles.insert(tid, token.clone());
        // Sweeping at each doubling costs a constant for each transaction.
        if !table.sweeping && table.singles.len() >= 2 * table.swept_to + SWEEP_BATCH {
            table.sweeping = true;
            tokio::spawn(self.clone().sweep(engine.clone()));
        }
    }

    async fn sweep(self, engine: Engine) {
        let (tids, mut left) = (Vec::from_iter(self.table().singles.keys().copied()), 0);
        for batch in tids.chunks(SWEEP_BATCH) {
            let states = join_all(batch.iter().map(|tid| state(&engine, *tid))).await;
            let mut table = self.table();
            for (tid, state) in batch.iter().zip(states) {
                match state {
                    Ok(State::Active | State::Preparing) => left += 1,
                    _ => drop(table.singles.remove(tid)),
                }
            }
        }
        let mut table = self.table();
        (table.swept_to, table.sweeping) = (left, false);
    }

    /// Keeps up with a session's `request`. Call it as the engine replies, before it does any more.
    pub fn follow(&self, caller: &Caller, request: &Request, reply: &Result<Reply, Refusal>) {
        let Ok(Some(token)) = caller.token() else { return };
        let leases = &mut self.table().leases;
        match (request, reply) {
            (&Request::Lease { session, count }, Ok(Reply::Begun(first))) => {
                leases.insert(*first, Lease { count, session, token: token.clone() });
            }
            (Request::Release { session, first }, _)
                if leases.get(first).is_some_and(|lease| lease.session == *session) =>
            {
                leases.remove(first);
            }
            (Request::CloseSession { session }, _) => {
                leases.retain(|_, lease| lease.session != *session);
            }
            _ => {}
        }
    }

    fn whose(&self, tid: Tid, asker: &str) -> Whose {
        let table = self.table();
        if let Some(token) = table.singles.get(&tid) {
            return if token.name == asker { Whose::Own } else { Whose::Others };
        }
        let covers = |(first, lease): &(&Tid, &Lease)| {
            Tid { sequence: tid.sequence, ..**first } == tid
                && tid.sequence - first.sequence < u64::from(lease.count)
        };
        match table.leases.range(..=tid).next_back().filter(covers) {
            Some((_, lease)) if lease.token.name == asker => Whose::Own,
            Some(_) => Whose::LeasedToOther,
            None => Whose::Nobodys,
        }
    }

    /// Whether this node knows, without asking, that the caller may add work to the transaction.
    pub fn admits(&self, caller: &Caller, tid: Tid) -> bool {
        let owns = |token: &Arc<Token>| self.whose(tid, &token.name) == Whose::Own;
        caller.token().is_ok_and(|token| caller.invited == Some(tid) || token.is_none_or(owns))
    }

    /// Refuses a transaction that is known to be another token's.
    pub fn check_not_others(&self, caller: &Caller, tid: Tid) -> Result<(), Refusal> {
        match caller.token()?.map(|token| self.whose(tid, &token.name)) {
            Some(Whose::Others | Whose::LeasedToOther) => Err(not_yours(tid)),
            _ => Ok(()),
        }
    }
}

fn not_yours(tid: Tid) -> Refusal {
    Refusal::Denied(format!(
        "transaction {tid} was begun by another token; only that one can finish it, and others \
         need its context to take part"
    ))
}

async fn state(engine: &Engine, tid: Tid) -> Result<State, Refusal> {
    match engine.ask(tid.log, Request::Inquire { tid, prepared: false }).await? {
        Reply::Standing(standing) => Ok(standing.state),
        _ => Err(Refusal::NotHere),
    }
}

impl Node {
    /// Refuses a caller who may not add work to the transaction. One that is past changing is let
    /// through, to get the manager's own answer.
    pub async fn check_owner(&self, caller: &Caller, tid: Tid) -> Result<(), Refusal> {
        if self.access.owners.admits(caller, tid) {
            return Ok(());
        }
        caller.token()?;
        let name = caller.name();
        self.with_host(tid, |host| async move {
            if host == self.cluster.node() {
                return self.check_owner_here(name, tid).await;
            }
            let call = PeerCall::CheckOwner { name: name.to_owned(), tid };
            self.call(host, &call).await.unwrap_or(Err(Refusal::NotHere))
        })
        .await
    }

    pub async fn check_owner_here(&self, name: &str, tid: Tid) -> Result<(), Refusal> {
        let whose = || self.access.owners.whose(tid, name);
        if whose() == Whose::Own {
            return Ok(());
        }
        // The table is read again, since the TID may have been leased in between.
        match (state(&self.engine, tid).await?, whose()) {
            (_, Whose::Own) | (State::Decided(_) | State::Prepared, _) => Ok(()),
            (State::Unknown, Whose::Others | Whose::Nobodys) => Ok(()),
            // Its session has gone, and its owner may be the one who asks how it ended.
            (State::Preparing, Whose::Nobodys) => {
                Err(Refusal::Unavailable("the transaction is being decided; try again".into()))
            }
            _ => Err(not_yours(tid)),
        }
    }

    /// As [`Node::ask`], if the transaction is the caller's. An operator may abort anyone's.
    pub async fn ask_as(
        &self,
        caller: &Caller,
        tid: Tid,
        request: Request,
    ) -> Result<Reply, Refusal> {
        let mut caller = caller.clone();
        let aborts = matches!(request, Request::Abort { .. });
        if aborts || matches!(request, Request::Commit { .. } | Request::MarkRollbackOnly { .. }) {
            caller.invited = None;
        }
        match self.check_owner(&caller, tid).await {
            Ok(()) => self.ask(tid, request).await,
            Err(Refusal::Denied(_)) if aborts && caller.may(Need::Operate).is_ok() => {
                let reply = self.ask(tid, request).await;
                self.audit(&caller, "txn abort", &tid.to_string()).await;
                reply
            }
            Err(refusal) => Err(refusal),
        }
    }

    /// Gives `resource` a new branch in a transaction of the caller's.
    pub async fn join(&self, caller: &Caller, tid: Tid, resource: String) -> Result<Xid, Refusal> {
        match self.ask_as(caller, tid, Request::Join { tid, resource }).await? {
            Reply::Branches(xids) if let [xid] = xids[..] => Ok(xid),
            _ => Err(Refusal::NotHere),
        }
    }

    /// Word of a prepared branch starts a leased TID's timeout, which is not for a stranger to do.
    pub async fn inquire_as(
        &self,
        caller: &Caller,
        tid: Tid,
        prepared: bool,
    ) -> Result<Reply, Refusal> {
        if !prepared || !matches!(self.check_owner(caller, tid).await, Err(Refusal::Denied(_))) {
            return self.ask(tid, Request::Inquire { tid, prepared }).await;
        }
        let mut reply = self.ask(tid, Request::Inquire { tid, prepared: false }).await?;
        if let Reply::Standing(standing) = &mut reply
            && standing.state == State::Unknown
        {
            (standing.state, standing.reason) = (State::Active, None);
        }
        Ok(reply)
    }
}
