//! Enqueues and dequeues that commit by themselves.

use betroth_queue::{
    Config, Limits, MAX_BODY_BYTES, Message, MessageId, Refusal, Reply, Request, Room, Selector,
    State,
};

use crate::bench::*;

fn correlated(id: &str) -> Message {
    Message { correlation_id: Some(id.to_owned()), ..text(id) }
}

fn peek(max: u32) -> Request {
    Request::Peek { max, selector: Selector::Any, after: None }
}

fn watch(selector: Selector) -> Request {
    Request::Watch { selector, wait_ms: 1000 }
}

#[test]
fn the_highest_priority_goes_first_and_each_is_first_in_first_out() {
    let mut bench = Bench::new();
    for (body, priority) in [("a", 0), ("b", 9), ("c", 0), ("d", 255), ("e", 9)] {
        bench.ask(Request::enqueue(vec![Message { priority, ..text(body) }])).unwrap();
    }
    bench.take_over();
    assert_eq!(bench.drain(), ["d", "b", "e", "a", "c"]);
    assert_eq!(bench.fetches, 2, "each extent is read once");
}

#[test]
fn nothing_is_offered_or_answered_before_it_is_durable() {
    let mut bench = Bench::new();
    let call = bench.send(put("a"));
    let early = bench.send(take(1));
    assert_eq!(
        (bench.answer(call), bench.answer(early)),
        (None, Some(Ok(Reply::Dequeued(vec![]))))
    );
    bench.sync();
    assert_eq!(bench.answer(call), Some(Ok(Reply::Enqueued(vec![MessageId(1)]))));

    let call = bench.send(take(1));
    bench.take_over();
    assert_eq!(bench.answer(call), Some(Err(Refusal::Unknown)));
    assert_eq!(bench.drain(), ["a"]);
}

#[test]
fn a_batch_that_reached_the_disk_only_in_part_is_gone_and_its_ids_are_not_used_again() {
    let mut bench = Bench::new();
    bench.send(Request::enqueue(vec![text("a"), text("b")]));
    bench.take_over_with(2);
    assert_eq!(bench.stats().bytes, 0);
    assert_eq!(bench.ask(put("c")), Ok(Reply::Enqueued(vec![MessageId(1_000_001)])));
}

#[test]
fn a_delay_outlasts_a_takeover_and_its_end_wakes_a_watcher() {
    let mut bench = Bench::new();
    bench.ask(Request::enqueue(vec![Message { delay_ms: 500, ..text("a") }])).unwrap();
    bench.checkpoint();
    bench.sync();
    bench.take_over();
    let call = bench.send(watch(Selector::Any));
    bench.pass(499);
    assert_eq!((bench.answer(call), bench.stats().delayed), (None, 1));
    bench.pass(1);
    assert_eq!(bench.answer(call), Some(Ok(Reply::Watched(true))));
    assert_eq!(bench.drain(), ["a"]);
}

#[test]
fn a_clock_that_goes_back_holds_up_no_message_without_a_delay() {
    let mut bench = Bench::new();
    bench.ask(put("a")).unwrap();
    bench.now.wall_ms = 0;
    bench.take_over();
    assert_eq!(bench.drain(), ["a"]);
}

#[test]
fn a_message_wakes_one_watcher_and_the_rest_if_that_one_does_not_come() {
    let mut bench = Bench::new();
    let [first, second] = [(); 2].map(|()| bench.send(watch(Selector::Any)));
    let picky = bench.send(watch(Selector::Correlation("x".to_owned())));
    bench.send(watch(Selector::Exhausted));
    assert_eq!(bench.stats().waiting, 3);
    bench.ask(put("a")).unwrap();
    assert_eq!((bench.answer(first), bench.answer(second)), (Some(Ok(Reply::Watched(true))), None));
    bench.pass(25);
    assert_eq!((bench.answer(second), bench.answer(picky)), (Some(Ok(Reply::Watched(true))), None));
    bench.pass(1000);
    assert_eq!(bench.answer(picky), Some(Ok(Reply::Watched(false))));
}

#[test]
fn a_selector_takes_only_its_message() {
    let mut bench = Bench::new();
    bench.ask(Request::enqueue(vec![text("a"), correlated("x"), correlated("y")])).unwrap();
    bench.checkpoint();
    bench.sync();
    bench.take_over();
    let mut take = |selector| bodies(bench.ask(Request::dequeue(9, selector)));
    assert_eq!(take(Selector::Correlation("y".to_owned())), ["y"]);
    assert_eq!(take(Selector::Id(MessageId(2))), ["x"]);
    assert!(take(Selector::Id(MessageId(u64::MAX))).is_empty());
    assert_eq!(take(Selector::Any), ["a"]);
}

#[test]
fn a_unique_enqueue_sees_messages_in_every_state() {
    let unique = |id| Request::Enqueue { messages: vec![correlated(id)], unique: true, step: None };
    let mut bench = Bench::new();
    bench.ask(unique("x").at(step(1, 0))).unwrap();
    assert_eq!(bench.ask(Request::Prepare(xid(1))), YES);
    bench.ask(unique("y")).unwrap();
    bench.take_over();
    assert_eq!(bodies(bench.ask(take(1).at(step(2, 0)))), ["y"]);
    assert_eq!(bench.ask(unique("x")), Err(Refusal::Duplicate { settled: false }));
    assert_eq!(bench.ask(unique("y")), Err(Refusal::Duplicate { settled: true }));
    assert_eq!(bench.ask(Request::Find("x".to_owned())), Ok(Reply::Found(Some(false))));
    assert_eq!(bench.ask(Request::Find("z".to_owned())), Ok(Reply::Found(None)));
}

#[test]
fn a_peek_pages_through_the_ready_messages_and_then_the_others() {
    let mut bench = Bench::new();
    let late = Message { delay_ms: 9, ..text("late") };
    let urgent = Message { priority: 1, ..text("urgent") };
    bench.ask(Request::enqueue(vec![text("held"), late, text("plain")])).unwrap();
    bench.ask(take(1).at(step(1, 0))).unwrap();
    bench.ask(Request::enqueue(vec![urgent])).unwrap();
    let (mut seen, mut after) = (Vec::new(), None);
    loop {
        let page = bench.ask(Request::Peek { max: 1, selector: Selector::Any, after });
        let Ok(Reply::Peeked { messages, next }) = page else { panic!("{page:?}") };
        seen.extend(messages.iter().map(|it| (it.id.0, it.state)));
        after = next;
        if after.is_none() {
            break;
        }
    }
    assert_eq!(seen, [(4, State::Ready), (3, State::Ready), (1, State::Held), (2, State::Delayed)]);
    assert_eq!(bench.drain(), ["urgent", "plain"]);
}

#[test]
fn a_full_queue_or_volume_refuses_until_there_is_room() {
    let mut bench = Bench::with(Limits { quota_bytes: 130, ..LIMITS }, Config::default());
    bench.ask(Request::enqueue(vec![text("a"), text("b")])).unwrap();
    assert!(matches!(bench.ask(put("c")), Err(Refusal::QueueFull(why)) if why.contains("130")));
    bench.queue.set_room(Room::default());
    assert_eq!(bench.drain(), ["a", "b"]);
    assert_eq!(bench.ask(put("c")), Err(Refusal::VolumeFull));
}

#[test]
fn what_is_too_big_is_refused_and_a_dequeue_stays_within_a_batch() {
    let big = |extra: usize| Message::new(vec![7; MAX_BODY_BYTES + extra]);
    let mut bench = Bench::new();
    let bad = [vec![], vec![big(1)], vec![big(0); 3], vec![text("a"); 1001], vec![correlated("")]];
    for request in bad.map(Request::enqueue).into_iter().chain([take(0), take(1001), peek(0)]) {
        assert!(matches!(bench.ask(request), Err(Refusal::Invalid(_))));
    }
    (0..3).for_each(|_| drop(bench.ask(Request::enqueue(vec![big(0)])).unwrap()));
    assert_eq!([(); 2].map(|()| deliveries(bench.ask(take(9))).len()), [2, 1]);
}

#[test]
fn an_unreadable_message_is_set_aside_and_comes_back_with_its_disk() {
    let mut bench = Bench::new();
    bench.ask(put("a")).unwrap();
    bench.take_over();
    bench.ask(put("b")).unwrap();
    bench.is_unreadable = true;
    assert_eq!(bodies(bench.ask(take(1))), ["b"]);
    assert_eq!(deliveries(bench.ask(peek(9)))[0].state, State::Unreadable);
    bench.pass(10_000);
    assert_eq!(bench.stats().unreadable, 1);
    bench.is_unreadable = false;
    bench.pass(10_000);
    assert_eq!(bench.drain(), ["a"]);
}

#[test]
fn an_extent_is_let_go_only_once_what_emptied_it_is_durable() {
    let mut bench = Bench::new();
    bench.ask(put("a")).unwrap();
    bench.take_over();
    bench.pass(25);
    assert_eq!(bench.kept.extents.len(), 1);
    bench.send(take(1));
    bench.pass(25);
    assert_eq!(bench.kept.extents.len(), 1);
    bench.sync();
    assert_eq!(bench.kept.extents.len(), 0);
}
