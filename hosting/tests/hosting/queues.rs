//! Queues on the volume: what a takeover costs, and how space comes back.

use betroth_cluster::catalog::{Command, FORMER_WRITERS, QueueChange, QueueSettings};
use betroth_hosting::{TenureId, route_queue};
use betroth_queue::{Answer, Message, Refusal, Reply, Request, Selector};

use crate::rig::*;

pub fn numbered(n: usize, len: usize) -> Message {
    Message::new(format!("<{n:06}>").bytes().cycle().take(len).collect::<Vec<u8>>())
}

impl Rig {
    pub fn create(&mut self, name: &str) {
        let (name, settings) = (name.to_owned(), QueueSettings::default());
        self.apply(Command::Queue(QueueChange::Create { name, settings }));
        self.pass(200);
    }

    pub fn route(&self, name: &str) -> Option<(u32, TenureId)> {
        route_queue(&self.catalog, name).unwrap().map(|(node, id)| (node.0, id))
    }

    pub fn ask_queue(&mut self, name: &str, request: Request) -> Answer {
        let (node, id) = self.route(name).unwrap();
        let call = self.send(node, id, request);
        self.settle();
        self.answers.remove(&call).unwrap()
    }

    pub fn put(&mut self, name: &str, message: Message) -> Answer {
        self.ask_queue(name, Request::enqueue(vec![message]))
    }

    pub fn take(&mut self, name: &str, max: u32) -> Vec<Message> {
        match self.ask_queue(name, Request::dequeue(max, Selector::Any)) {
            Ok(Reply::Dequeued(taken)) => taken.into_iter().map(|it| it.message).collect(),
            other => panic!("{other:?}"),
        }
    }

    /// Kills the queue's host, lets its I/O drain, and starts it again.
    pub fn move_queue(&mut self, name: &str) {
        let (node, _) = self.route(name).unwrap();
        let writer = self.kill(node);
        self.apply(Command::WriterDrained { writer });
        self.start(node);
    }

    /// As later owners of the free extents might.
    pub fn scribble_on_free_extents(&mut self) {
        for extent in self.catalog.free.iter() {
            let start = self.layout.extent_offset(extent) as usize;
            self.disk[start..][..self.layout.extent_bytes as usize].fill(0xee);
        }
    }

    fn used_extents(&self) -> u32 {
        self.layout.extents - self.catalog.free_extents()
    }
}

#[test]
fn a_successor_inherits_the_bodies_without_reading_or_copying_them() {
    let mut rig = Rig::with_extents_of(64 << 10, 2, 400);
    rig.create("q");
    let messages: Vec<_> = (0..8000).map(|n| numbered(n, 1024)).collect();
    for batch in messages.chunks(100) {
        rig.ask_queue("q", Request::enqueue(batch.to_vec())).unwrap();
    }
    let stored = rig.bytes_written;
    assert!(stored < 2 * 8000 * 1024 * 5 / 4, "{stored}: checkpoints take too much");
    (rig.bytes_read, rig.bytes_written) = (0, 0);
    rig.move_queue("q");
    assert!(rig.bytes_read < stored / 10, "{} of {stored}", rig.bytes_read);
    assert!(rig.bytes_written < stored / 100, "{} of {stored}", rig.bytes_written);

    rig.move_queue("q");
    rig.scribble_on_free_extents();
    rig.bytes_read = 0;
    assert_eq!((0..800).flat_map(|_| rig.take("q", 10)).collect::<Vec<_>>(), messages);
    assert!(rig.bytes_read < 2 * stored, "{} of {stored}", rig.bytes_read);
    rig.pass(200);
    assert!(rig.used_extents() <= 12, "{}", rig.used_extents());
}

#[test]
fn a_body_of_many_extents_is_whole_after_a_takeover_and_is_left_where_it_is() {
    let mut rig = Rig::new(2, 500);
    rig.create("q");
    rig.put("q", numbered(1, 1 << 20)).unwrap();
    rig.move_queue("q");
    rig.scribble_on_free_extents();
    rig.bytes_written = 0;
    rig.pass(5000);
    assert_eq!(rig.bytes_written, 0);
    assert_eq!(rig.take("q", 1), [numbered(1, 1 << 20)]);
}

#[test]
fn old_messages_do_not_pin_the_extents_of_those_that_went() {
    let mut rig = Rig::with_extents_of(32 << 10, 2, 60);
    rig.create("q");
    let stuck = |n| Message { delay_ms: 100_000, ..numbered(n, 100) };
    for n in 0..2000 {
        rig.put("q", if n % 20 == 0 { stuck(n) } else { numbered(n, 100) }).unwrap();
        rig.take("q", 1);
        rig.pass(25);
    }
    rig.pass(5000);
    assert!(rig.used_extents() <= 12, "{}", rig.used_extents());
    rig.bytes_written = 0;
    rig.pass(5000);
    assert_eq!(rig.bytes_written, 0, "an idle queue writes nothing");

    rig.move_queue("q");
    rig.scribble_on_free_extents();
    rig.pass(100_000);
    assert_eq!(rig.take("q", 1000), (0..2000).step_by(20).map(stuck).collect::<Vec<_>>());
}

#[test]
fn queues_that_fill_the_volume_leave_room_for_commits_and_takeovers() {
    let mut rig = Rig::new(2, 120);
    ["a", "b"].into_iter().for_each(|name| rig.create(name));
    let mut count = 0;
    while rig.put("a", numbered(count, 2000)).is_ok() {
        count += 1;
    }
    assert!(count > 50, "{count}");
    assert_eq!(rig.put("b", numbered(0, 1)), Err(Refusal::VolumeFull));
    let (name, settings) = ("c".to_owned(), QueueSettings::default());
    assert!(rig.catalog.apply(&Command::Queue(QueueChange::Create { name, settings })).is_err());

    for _ in 0..3 {
        (0..30).for_each(|n| assert_eq!(rig.transact(1 + n % 2), Ok(COMMITTED)));
        rig.move_queue("a");
    }
    (0..count).for_each(|n| assert_eq!(rig.take("a", 1), [numbered(n, 2000)]));
    rig.pass(200);
    rig.put("b", numbered(0, 1)).unwrap();
}

#[test]
fn a_deleted_queue_gives_everything_back_and_its_successor_starts_empty() {
    let mut rig = Rig::new(2, 100);
    let free = rig.catalog.free_extents();
    rig.create("old");
    (0..30).for_each(|n| drop(rig.put("old", numbered(n, 2000)).unwrap()));
    let (node, old) = rig.route("old").unwrap();
    assert_eq!(rig.ask_queue("old", Request::Close { force: true }), Ok(Reply::Done));
    rig.pass(200);
    assert_eq!((rig.catalog.queues.len(), rig.catalog.free_extents()), (0, free));
    assert!(rig.host(node).locks().all(|(log, _)| log != old.log));

    rig.create("new");
    let (node, new) = rig.route("new").unwrap();
    assert!(new.log == old.log && new.tenure > old.tenure);
    let late = rig.send(node, old, Request::enqueue(vec![numbered(0, 1)]));
    assert_eq!(rig.take("new", 9), []);
    assert_eq!(rig.answers[&late], Err(Refusal::NotHere));
}

#[test]
fn a_rebuild_brings_back_queues_and_topics_and_no_deleted_one() {
    let mut rig = Rig::new(2, 300);
    ["kept", "gone"].into_iter().for_each(|name| rig.create(name));
    let (name, queues) = ("t".to_owned(), ["kept".to_owned(), "gone".to_owned()].into());
    rig.apply(Command::Queue(QueueChange::SetTopic { name, queues }));
    for n in 0..40 {
        rig.put("kept", numbered(n, 2000)).unwrap();
        rig.put("gone", numbered(n, 2000)).unwrap();
        if n % 15 == 14 {
            rig.move_queue("kept");
        }
    }
    rig.ask_queue("gone", Request::Close { force: true }).unwrap();
    rig.pass(200);
    let topics = rig.catalog.topics.clone();

    for _ in 0..2 {
        rig.rebuild();
        rig.apply(Command::WriterDrained { writer: FORMER_WRITERS });
        rig.pass(1000);
        assert!(rig.catalog.queues.keys().eq(["kept"]) && rig.catalog.topics == topics);
    }
    rig.scribble_on_free_extents();
    assert_eq!(rig.take("kept", 99), (0..40).map(|n| numbered(n, 2000)).collect::<Vec<_>>());
    rig.create("gone");
    assert_eq!(rig.take("gone", 9), []);
}
