use std::collections::BTreeMap;

use betroth_commit::{BranchNumber, CallId, Outcome, Tid, Vote, Xid};
use betroth_queue::{
    Action, Answer, Config, Delivery, Kept, Limits, Message, Queue, Record, Reply, Request, Room,
    Selector, Stats, Step, Store,
};
use betroth_sharedlog::{Geometry, Layout, Place, Position};
use betroth_types::{ClusterId, Epoch, ExtentId, LogId, Tenure, Time};

pub const YES: Answer = Ok(Reply::Voted(Vote::Yes(None)));
pub const DONE: Answer = Ok(Reply::Done);
pub const LIMITS: Limits =
    Limits { quota_bytes: 1 << 30, max_attempts: None, backoff_ms: 0, max_backoff_ms: 0 };
const ROOM: Room = Room { extents: 10_000, for_moves: true };

pub fn layout() -> Layout {
    let geometry =
        Geometry { sector_bytes: 512, extent_bytes: 8192, extents: 1, max_logs: 1, max_nodes: 1 };
    Layout::new(ClusterId(1), geometry).unwrap()
}

pub fn xid(sequence: u64) -> Xid {
    let (cluster, log) = (ClusterId(1), LogId(1));
    let tid = Tid { cluster, log, tenure: tenure(1), sequence, one_phase: false };
    Xid { tid, branch: BranchNumber(0x8000) }
}

fn tenure(number: u32) -> Tenure {
    Tenure { epoch: Epoch(1), number }
}

pub fn step(sequence: u64, number: u32) -> Step {
    Step { xid: xid(sequence), number }
}

pub fn text(body: &str) -> Message {
    Message::new(body.to_owned())
}

pub fn put(body: &str) -> Request {
    Request::enqueue(vec![text(body)])
}

pub fn take(max: u32) -> Request {
    Request::dequeue(max, Selector::Any)
}

pub fn finish(sequence: u64, outcome: Outcome) -> Request {
    Request::Finish { xid: xid(sequence), outcome }
}

pub fn deliveries(answer: Answer) -> Vec<Delivery> {
    match answer {
        Ok(Reply::Dequeued(messages) | Reply::Peeked { messages, .. }) => messages,
        other => panic!("{other:?}"),
    }
}

pub fn bodies(answer: Answer) -> Vec<String> {
    let body = |it: Delivery| String::from_utf8(it.message.body.into()).unwrap();
    deliveries(answer).into_iter().map(body).collect()
}

enum Written {
    Record(Record, Place),
    Snapshot(Vec<u8>, u32),
}

/// Each record takes two sectors, so seven fill an extent.
pub struct Bench {
    pub queue: Queue,
    pub limits: Limits,
    pub now: Time,
    pub kept: Kept,
    pub is_deleted: bool,
    pub fetches: usize,
    pub is_unreadable: bool,
    config: Config,
    tenure: u32,
    /// This tenure's, from its opening record on.
    log: Vec<Written>,
    /// How many of those the queue has been told are durable.
    synced: usize,
    records: u64,
    /// The records of every extent that has not been let go.
    disk: BTreeMap<ExtentId, Vec<(Position, Vec<u8>)>>,
    answers: BTreeMap<CallId, Answer>,
    calls: u64,
}

impl Bench {
    pub fn new() -> Bench {
        Bench::with(LIMITS, Config::default())
    }

    pub fn with(limits: Limits, config: Config) -> Bench {
        let (store, now) = (Store::new(&layout(), "q"), Time { steady_ms: 0, wall_ms: 1000 });
        let opening = store.snapshot();
        let mut queue = Queue::new(layout(), store, opening.len(), limits, config, now);
        queue.set_room(ROOM);
        Bench {
            queue,
            limits,
            now,
            kept: Kept::default(),
            is_deleted: false,
            fetches: 0,
            is_unreadable: false,
            config,
            tenure: 1,
            log: vec![Written::Snapshot(opening, 0)],
            synced: 1,
            records: 0,
            disk: BTreeMap::new(),
            answers: BTreeMap::new(),
            calls: 0,
        }
    }

    pub fn send(&mut self, request: Request) -> CallId {
        self.calls += 1;
        self.queue.request(CallId(self.calls), request, self.now);
        self.settle();
        CallId(self.calls)
    }

    pub fn answer(&mut self, call: CallId) -> Option<Answer> {
        self.answers.remove(&call)
    }

    pub fn ask(&mut self, request: Request) -> Answer {
        let call = self.send(request);
        self.sync();
        self.answer(call).unwrap()
    }

    pub fn drain(&mut self) -> Vec<String> {
        bodies(self.ask(take(1000)))
    }

    pub fn stats(&self) -> Stats {
        self.queue.stats()
    }

    pub fn pass(&mut self, ms: u64) {
        self.now = Time { steady_ms: self.now.steady_ms + ms, wall_ms: self.now.wall_ms + ms };
        self.queue.tick(self.now);
        self.settle();
    }

    pub fn checkpoint(&mut self) {
        self.queue.want_checkpoint();
        self.settle();
    }

    pub fn unsynced(&self) -> usize {
        self.log.len() - self.synced
    }

    pub fn sync(&mut self) {
        while self.unsynced() > 0 {
            self.sync_some(self.unsynced());
        }
    }

    pub fn sync_some(&mut self, count: usize) {
        self.synced += count;
        let (mut places, mut released) = (Vec::new(), None);
        for written in &self.log[self.synced - count..self.synced] {
            match written {
                Written::Record(Record::Body(_), place) => places.push(place.clone()),
                Written::Record(..) => {}
                Written::Snapshot(_, ordinal) => released = Some(*ordinal),
            }
        }
        let later = self.log[self.synced..].iter().filter(|it| matches!(it, Written::Record(..)));
        self.queue.durable(self.records - later.count() as u64, &places, self.now);
        released.into_iter().for_each(|ordinal| self.queue.released(ordinal));
        self.settle();
    }

    pub fn take_over(&mut self) {
        self.take_over_with(0);
    }

    /// `landed` of the writes that were not known to be durable survive.
    pub fn take_over_with(&mut self, landed: usize) {
        let (mut snapshot, mut records, mut places) = (&[][..], Vec::new(), Vec::new());
        for written in &self.log[..self.synced + landed] {
            match written {
                Written::Snapshot(bytes, _) => {
                    (snapshot, records, places) = (bytes, vec![], vec![])
                }
                Written::Record(record, place) => {
                    records.push(record.encode());
                    places.push(place.clone());
                }
            }
        }
        let store = Store::replay(&layout(), snapshot, &records, &places).unwrap();
        let opening = store.snapshot();
        let next = Queue::new(layout(), store, opening.len(), self.limits, self.config, self.now);
        self.answers.extend(std::mem::replace(&mut self.queue, next).into_answers());
        self.queue.set_room(ROOM);
        self.log = vec![Written::Snapshot(opening, 0)];
        (self.tenure, self.synced, self.records) = (self.tenure + 1, 1, 0);
        self.settle();
    }

    fn extent(&self, ordinal: u32) -> ExtentId {
        ExtentId(self.tenure * 10_000 + ordinal)
    }

    fn settle(&mut self) {
        while let Some(action) = self.queue.poll() {
            let ordinal = (self.records / 7) as u32;
            match action {
                Action::Reply(call, answer) => assert!(self.answers.insert(call, answer).is_none()),
                Action::Append(record, _) => {
                    let (start, extent) = (Position(2 * self.records), self.extent(ordinal));
                    self.records += 1;
                    self.disk.entry(extent).or_default().push((start, record.encode()));
                    let (tenure, end) = (tenure(self.tenure), Position(start.0 + 2));
                    let place = Place { tenure, start, end, extents: vec![extent] };
                    self.log.push(Written::Record(record, place));
                }
                Action::Flush => {}
                Action::Checkpoint(bytes) => self.log.push(Written::Snapshot(bytes, ordinal)),
                Action::Fetch(id, Place { start, end, extents, .. }) => {
                    self.fetches += 1;
                    let found = self.disk[&extents[0]].iter().filter(|_| !self.is_unreadable);
                    let found = found.filter(|(at, _)| (start..end).contains(at));
                    let records: Vec<_> = found.map(|(_, bytes)| bytes.clone()).collect();
                    self.queue.fetched(id, &records, self.now);
                }
                Action::Keep(kept) => {
                    let working = self.extent(kept.below_ordinal);
                    self.disk.retain(|id, _| *id >= working || kept.extents.contains(id));
                    self.kept = kept;
                }
                Action::Delete => self.is_deleted = true,
            }
        }
    }
}
