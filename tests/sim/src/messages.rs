//! Keeps each message's fate, from what clients are told.
//!
//! A tenure that has been sealed may hand out a message that is long gone, since that dequeue can
//! never commit. So takes are only noted as they come, and counted when all is over.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};

use betroth_commit::{Outcome, Tid};
use betroth_queue::{Delivery, Message, MessageId, Record, State};
use betroth_sharedlog::format::{Batch, Kind};
use betroth_types::LogId;

use crate::journal::{self, Invariant, detail};
use crate::oracle::Witness;
use crate::tally::Sight;
use crate::world::world;

const NUMBER: &str = "number";

#[derive(Default)]
pub struct Messages {
    /// By number.
    sent: RefCell<Vec<Sent>>,
    ids: RefCell<BTreeMap<(String, MessageId), usize>>,
    /// The queues that an operator has tried to delete by force.
    doomed: RefCell<BTreeSet<String>>,
    /// The deleted queues that a rebuild has brought back. They may repeat ids and messages.
    returned: RefCell<BTreeSet<String>>,
    /// Each body that has been seen on its way to the disk, by log, id and time of enqueue.
    written: RefCell<BTreeSet<(LogId, u64, u64)>>,
}

struct Sent {
    queue: String,
    message: Message,
    id: Option<MessageId>,
    put: Deed,
    takes: Vec<Deed>,
}

/// An enqueue or a dequeue of one message.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Deed {
    Done,
    Refused,
    Unanswered,
    Within(Tid),
}

impl Deed {
    /// `None` if nobody can tell.
    fn stands(self) -> Option<bool> {
        match self {
            Deed::Done => Some(true),
            Deed::Refused => Some(false),
            Deed::Unanswered => None,
            Deed::Within(tid) => world().oracle.fate(tid).map(|it| it == Outcome::Committed),
        }
    }

    fn tid(self) -> Option<Tid> {
        if let Deed::Within(tid) = self { Some(tid) } else { None }
    }
}

fn violate(about: Option<Tid>, what: String) {
    journal::violate(Invariant::ExactlyOnce, about, what);
}

impl Messages {
    /// Gives a message that is about to be sent its number, which it carries in a header.
    pub fn label(&self, queue: &str, message: &mut Message, put: Deed) -> usize {
        let mut sent = self.sent.borrow_mut();
        let number = sent.len();
        message.headers.insert(NUMBER.to_owned(), number.to_string());
        message.correlation_id = Some(number.to_string());
        detail!("m{number}, of {} bytes, goes to {queue}: {}", message.body.len(), show(put));
        let (queue, message) = (queue.to_owned(), message.clone());
        sent.push(Sent { queue, message, id: None, put, takes: Vec::new() });
        number
    }

    pub fn count(&self) -> usize {
        self.sent.borrow().len()
    }

    pub fn queue_of(&self, number: usize) -> String {
        self.sent.borrow()[number].queue.clone()
    }

    pub fn put(&self, number: usize, deed: Deed, id: Option<MessageId>) {
        detail!("m{number} is enqueued as {id:?}: {}", show(deed));
        let sent = &mut self.sent.borrow_mut()[number];
        if deed == Deed::Refused && sent.id.is_some() {
            violate(sent.put.tid(), format!("m{number} was refused after it had been delivered"));
        }
        sent.put = deed;
        if let Some(id) = id {
            self.identify(number, sent, id);
        }
    }

    fn identify(&self, number: usize, sent: &mut Sent, id: MessageId) {
        if self.returned.borrow().contains(&sent.queue) {
            return;
        }
        let earlier = self.ids.borrow_mut().insert((sent.queue.clone(), id), number);
        if let Some(other) = earlier.filter(|other| *other != number) {
            violate(sent.put.tid(), format!("m{number} and m{other} both have id {id}"));
        }
        if let Some(other) = sent.id.replace(id).filter(|other| *other != id) {
            violate(sent.put.tid(), format!("m{number} is in its queue as {other} and as {id}"));
        }
    }

    /// A dequeue or a peek has shown a message. Gives its number.
    pub fn shown(&self, queue: &str, delivery: &Delivery) -> Option<usize> {
        let (Delivery { id, state, message, .. }, mut all) = (delivery, self.sent.borrow_mut());
        let number = message.headers.get(NUMBER).and_then(|number| number.parse().ok());
        let found = number.and_then(|number| Some((number, all.get_mut::<usize>(number)?)));
        let is_as_sent = |sent: &Sent| {
            sent.queue == queue
                && Message { delay_ms: message.delay_ms, ..sent.message.clone() } == *message
        };
        let Some((number, sent)) = found.filter(|(_, sent)| is_as_sent(sent)) else {
            if *state != State::Unreadable {
                violate(
                    None,
                    format!("{id} in {queue}, which says it is {number:?}, is not as sent"),
                );
            }
            return None;
        };
        self.identify(number, sent, *id);
        match sent.put {
            Deed::Within(tid) => {
                world().oracle.witness(tid, Outcome::Committed, Witness::Resource("a queue"));
            }
            Deed::Refused => violate(None, format!("m{number} was refused, and is in {queue}")),
            Deed::Done | Deed::Unanswered => sent.put = Deed::Done,
        }
        Some(number)
    }

    pub fn taken(&self, number: usize, deed: Deed) {
        detail!("m{number} is dequeued: {}", show(deed));
        self.sent.borrow_mut()[number].takes.push(deed);
    }

    /// Counts the bodies that are written for a second time, which only a compaction does.
    pub fn notice_moves(&self, batch: &Batch) {
        for fragment in batch.fragments.iter().filter(|it| it.kind != Kind::Snapshot && it.first) {
            if let Ok(Record::Body(body)) = Record::decode(&fragment.bytes)
                && !self.written.borrow_mut().insert((batch.owner.log, body.id, body.enqueued_ms))
            {
                journal::saw(Sight::Compacted);
            }
        }
    }

    pub fn doom(&self, queue: &str) {
        self.doomed.borrow_mut().insert(queue.to_owned());
    }

    pub fn excuse_returned(&self, queue: &str) {
        self.returned.borrow_mut().insert(queue.to_owned());
    }

    /// With every outcome known that can be: each message was taken once, or is still there.
    pub fn account(&self, left: &BTreeSet<usize>) {
        for (number, Sent { queue, put, takes, .. }) in self.sent.borrow().iter().enumerate() {
            if self.returned.borrow().contains(queue) {
                continue;
            }
            let sure: Vec<_> = takes.iter().filter(|take| take.stands() == Some(true)).collect();
            let may_be_gone = takes.iter().any(|take| take.stands() != Some(false))
                || self.doomed.borrow().contains(queue);
            match (&sure[..], left.contains(&number)) {
                ([first, second, ..], _) => {
                    let (once, again) = (show(**first), show(**second));
                    violate(second.tid(), format!("m{number} left {queue} twice: {once}; {again}"));
                }
                ([take], true) => {
                    violate(take.tid(), format!("m{number} is still in {queue}: {}", show(**take)));
                }
                ([Deed::Within(_)], false) => journal::saw(Sight::Moved),
                ([], false) if put.stands() == Some(true) && !may_be_gone => {
                    let about = takes.last().unwrap_or(put).tid();
                    violate(about, format!("m{number} is lost from {queue}: {}", show(*put)));
                }
                _ => {}
            }
        }
    }
}

fn show(deed: Deed) -> String {
    deed.tid().map_or_else(|| format!("alone, {deed:?}"), |tid| format!("in {tid}"))
}
