//! The deliberate bugs that are in the dealings between the parts of a tree.

use std::collections::BTreeSet;

use betroth_commit::{Envelope, Message, Record, Reply, Response, Tid, Vote};
use betroth_sharedlog::format::{Batch, Kind};
use betroth_sharedlog::{Buffer, Layout};

use super::{Bug, Plant};
use crate::node::Replied;

/// The parts that a bug has seen attach, or write an early prepare record.
pub(super) type Parts = BTreeSet<Tid>;

/// An answer that a manager gets at once.
pub enum Forgery {
    /// The call is not made.
    Instead(Response),
    /// The call is made, and its answer dropped.
    Ahead(Response),
}

impl Plant {
    pub fn answer_call(&self, call: &Envelope) -> Option<Forgery> {
        match (self.bug?, &call.message) {
            (Bug::EarlyAcknowledgement, Message::Attach { .. }) => {
                self.parts.borrow_mut().insert(call.from);
                None
            }
            (Bug::EarlyAcknowledgement, Message::Commit) => {
                let is_intermediate = self.parts.borrow().contains(&call.from);
                is_intermediate.then_some(Forgery::Ahead(Response::Acknowledged))
            }
            (Bug::NoCanvass, Message::Canvass) => Some(Forgery::Instead(Response::Noted)),
            _ => None,
        }
    }

    /// What a part answers to a prepare.
    pub fn vote(&self, tid: Tid, reply: Replied) -> Replied {
        let is_lost = matches!(&reply, Ok(Reply::Response(Response::Vote(Vote::No(why))))
            if why.starts_with("its vote is lost"));
        if self.bug == Some(Bug::EarlyRecordIsYes) && is_lost && self.parts.borrow().contains(&tid)
        {
            return Ok(Response::Vote(Vote::Yes(None)).into());
        }
        reply
    }

    pub(super) fn tamper_with_records(&self, bug: Bug, layout: &Layout, data: &mut Buffer) {
        let Some(mut batch) = Batch::decode(layout, data) else { return };
        let whole = batch.fragments.iter_mut().filter(|it| it.first && it.last);
        for fragment in whole.filter(|fragment| fragment.kind != Kind::Snapshot) {
            match (bug, Record::decode(&fragment.bytes)) {
                (Bug::EarlyRecordIsYes, Ok(Record::Prepare { promise, .. })) if promise.early => {
                    self.parts.borrow_mut().insert(promise.part.tid);
                }
                (Bug::AcknowledgeUnlogged, Ok(Record::Prepare { promise, .. })) => {
                    let part = promise.part;
                    if part.ancestors.last().is_some_and(|it| it.cluster != part.tid.cluster) {
                        self.parts.borrow_mut().insert(part.tid);
                    }
                }
                (Bug::AcknowledgeUnlogged, Ok(Record::Commit(part)))
                    if self.parts.borrow().contains(&part.tid) =>
                {
                    fragment.bytes = Record::Settled(Vec::new()).encode();
                }
                _ => {}
            }
        }
        let forged = batch.encode(layout);
        if forged.len() == data.len() {
            *data = forged;
        }
    }
}
