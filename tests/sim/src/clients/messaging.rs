//! Producers, consumers that move messages into a database, and an operator who keeps the queues.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::rc::Rc;

use betroth_cluster::catalog::{Command, QueueChange, QueueSettings, resource_of_queue};
use betroth_commit::{self as commit, Tid};
use betroth_queue::{Answer, Message, Refusal, Reply, Request, Selector, State, Step};

use super::{Client, http, think};
use crate::cluster::Cluster;
use crate::dice::{chance, pick, spread};
use crate::journal::{self, Invariant, headline};
use crate::messages::Deed;
use crate::network::{self, Lost};
use crate::tally::Sight;
use crate::tasks::{MS, sleep, spawn};
use crate::world::world;

const INBOX: &str = "inbox";
const RELAY: &str = "relay";
/// Longer than any run, so that a few old messages hold on to their extents.
const LINGER_MS: u64 = 3_600_000;

pub fn start_messaging(cluster: &Rc<Cluster>) {
    spawn(keep_queues(Client::of(cluster)));
    for _ in 0..2 {
        let (producer, consumer) = (Client::of(cluster), Client::of(cluster));
        spawn(async move {
            while producer.pace().await {
                let client = producer.clone();
                producer.launch(async move { act_alone(&client).await });
            }
        });
        spawn(async move {
            while consumer.pace().await {
                let client = Client::of(&consumer.cluster);
                let (queue, selector) = (a_queue(&client), a_selector());
                consumer.launch(async move { move_some(&client, &queue, selector).await });
            }
        });
    }
}

/// Two queues stand. A third is deleted again and again, so that its log is reused.
async fn keep_queues(client: Rc<Client>) {
    let (world, cluster) = (world(), &client.cluster);
    let limit = chance(0.3).then(|| (fastrand::u32(1..=3), RELAY.to_owned()));
    let inbox = QueueSettings {
        quota_bytes: *pick(&[8 << 10, 1 << 20, 1 << 20]),
        backoff_ms: *pick(&[0, 0, 20]),
        max_backoff_ms: 100,
        max_attempts: limit.as_ref().map(|limit| limit.0),
        dead_letter: limit.map(|limit| limit.1),
        ..QueueSettings::default()
    };
    let (has_scratch, mut generation) = (chance(0.4), 0);
    let mut lacks_scratch = has_scratch;
    while world.is_stormy() {
        let scratch = format!("scratch{generation}");
        let wanted = [RELAY, INBOX, &scratch].into_iter().take(2 + usize::from(lacks_scratch));
        for name in wanted.filter(|name| !cluster.raft.catalog().queues.contains_key(*name)) {
            let settings = if name == INBOX { inbox.clone() } else { QueueSettings::default() };
            cluster.apply(&Command::Queue(QueueChange::Create { name: name.into(), settings }));
        }
        // Under its old name, a new queue could not be told from one whose deletion was slow.
        lacks_scratch &= !cluster.raft.catalog().queues.contains_key(&scratch);
        sleep(25 * MS).await;
        if has_scratch && !lacks_scratch && chance(0.04) {
            let force = chance(0.7);
            if force {
                world.messages.doom(&scratch);
            }
            let answer = client.ask_queue(&scratch, Request::Close { force }).await;
            if matches!(answer, Ok(_) | Err(Refusal::Unknown | Refusal::NoSuchQueue(_))) {
                headline!("queue {scratch} is closed: {answer:?}");
                journal::saw(Sight::QueueDeleted);
                (generation, lacks_scratch) = (generation + 1, true);
            }
        }
    }
}

fn a_queue(client: &Client) -> String {
    let catalog = client.cluster.raft.catalog();
    let any = fastrand::choice(catalog.queues.keys()).filter(|_| chance(0.6));
    any.map_or(INBOX, |name| name).to_owned()
}

fn a_selector() -> Selector {
    if chance(0.1) { Selector::Exhausted } else { Selector::Any }
}

fn a_message() -> Message {
    let bytes = if chance(0.05) { spread(2000, 16_000) } else { spread(1, 1024) };
    // Its letters differ from place to place, so a body read at the wrong offset shows.
    let mut letters = fastrand::Rng::with_seed(fastrand::u64(..));
    let body: Vec<u8> = (0..bytes).map(|_| letters.u8(b'a'..=b'z')).collect();
    let delay_ms = if chance(0.04) { LINGER_MS } else { *pick(&[0, 0, 0, 0, 0, 0, 0, 80]) };
    Message { priority: *pick(&[0, 0, 0, 1, 9]), delay_ms, ..Message::new(body) }
}

impl Client {
    pub async fn ask_queue(&self, name: &str, request: Request) -> Answer {
        let name = name.to_owned();
        let serve =
            async move |node: Rc<crate::node::Process>| node.ask_queue(&name, request).await;
        let answer = network::call(None, self.home(), serve).await.unwrap_or_else(Lost::for_queue);
        if answer.is_err() || chance(0.05) {
            self.move_on();
        }
        answer
    }
}

async fn act_alone(client: &Client) {
    let (world, queue) = (world(), a_queue(client));
    let messages = &world.messages;
    match fastrand::u8(..10) {
        0 if messages.count() > 0 => {
            // It names its message, so that a lost answer leaves only that one in doubt.
            let number = messages.count() - (spread(1, 32) as usize).min(messages.count());
            let (queue, selector) =
                (messages.queue_of(number), Selector::Correlation(number.to_string()));
            match client.ask_queue(&queue, Request::dequeue(1, selector)).await {
                Err(Refusal::Unknown) => messages.taken(number, Deed::Unanswered),
                answer => drop(note_deliveries(&queue, &answer, Some(Deed::Done))),
            }
        }
        1 => {
            let peek = Request::Peek { max: 4, selector: Selector::Any, after: None };
            note_deliveries(&queue, &client.ask_queue(&queue, peek).await, None);
        }
        2 => {
            let watch = Request::Watch { selector: a_selector(), wait_ms: spread(1, 256) };
            _ = client.ask_queue(&queue, watch).await;
        }
        _ => drop(
            enqueue(&queue, None, async |request| client.ask_queue(&queue, request).await).await,
        ),
    }
}

/// Gives the numbers of the messages in an answer.
pub fn note_deliveries(queue: &str, answer: &Answer, take: Option<Deed>) -> Vec<usize> {
    let (Ok(Reply::Dequeued(messages)) | Ok(Reply::Peeked { messages, .. })) = answer else {
        return Vec::new();
    };
    let world = world();
    let numbers: Vec<_> =
        messages.iter().filter_map(|it| world.messages.shown(queue, it)).collect();
    if let Some(deed) = take {
        let ready = messages.iter().filter(|it| it.state == State::Ready);
        if !ready.is_sorted_by_key(|it| (Reverse(it.message.priority), it.id)) {
            let what = format!("one dequeue from {queue} gives {numbers:?}, out of order");
            journal::violate(Invariant::ExactlyOnce, None, what);
        }
        numbers.iter().for_each(|&number| world.messages.taken(number, deed));
    }
    numbers
}

async fn enqueue(
    queue: &str,
    tid: Option<Tid>,
    ask: impl AsyncFnOnce(Request) -> Answer,
) -> Answer {
    let world = world();
    let mut batch: Vec<_> = (0..*pick(&[1, 1, 1, 2, 4])).map(|_| a_message()).collect();
    let label =
        |message| world.messages.label(queue, message, tid.map_or(Deed::Unanswered, Deed::Within));
    let numbers: Vec<_> = batch.iter_mut().map(label).collect();
    let answer = ask(Request::enqueue(batch)).await;
    if matches!(answer, Err(Refusal::QueueFull(_) | Refusal::VolumeFull)) {
        journal::saw(Sight::QueueFull);
    }
    for (index, number) in numbers.into_iter().enumerate() {
        match &answer {
            Ok(Reply::Enqueued(ids)) => {
                world.messages.put(number, tid.map_or(Deed::Done, Deed::Within), Some(ids[index]));
            }
            Err(Refusal::Unknown) => {}
            _ => world.messages.put(number, Deed::Refused, None),
        }
    }
    answer
}

/// One transaction's branches in queues.
struct Branches<'a> {
    client: &'a Client,
    tid: Tid,
    next: BTreeMap<String, Step>,
    /// The transaction must not commit.
    is_in_doubt: bool,
}

impl Branches<'_> {
    fn of(client: &Client, tid: Tid) -> Branches<'_> {
        Branches { client, tid, next: BTreeMap::new(), is_in_doubt: false }
    }

    async fn ask(&mut self, queue: &str, request: Request) -> Answer {
        let (tid, resource) = (self.tid, resource_of_queue(queue));
        // A call through another node gets a branch of its own.
        let step = match self.next.remove(queue).filter(|_| chance(0.9)) {
            Some(step) => step,
            None => match self.client.ask(tid, commit::Request::Join { tid, resource }).await {
                Ok(commit::Reply::Branches(xids)) => Step { xid: xids[0], number: 0 },
                _ => {
                    self.is_in_doubt = true;
                    return Err(Refusal::NotHere);
                }
            },
        };
        let answer = self.client.ask_queue(queue, request.at(step)).await;
        self.is_in_doubt |=
            !matches!(answer, Ok(_) | Err(Refusal::QueueFull(_) | Refusal::VolumeFull));
        self.next.insert(queue.to_owned(), Step { number: step.number + 1, ..step });
        answer
    }

    async fn enqueue(&mut self, queue: &str) {
        _ = enqueue(queue, Some(self.tid), async |request| self.ask(queue, request).await).await;
    }

    /// Gives how many it took.
    async fn dequeue(&mut self, queue: &str, max: u32, selector: Selector) -> usize {
        let answer = self.ask(queue, Request::dequeue(max, selector)).await;
        note_deliveries(queue, &answer, Some(Deed::Within(self.tid))).len()
    }
}

/// Whether the client's cluster has queues, and this transaction is to use them.
pub(super) fn is_wanted(client: &Client) -> bool {
    let world = world();
    world.plan.has_queues && client.cluster.id() == world.clusters[0].id() && chance(0.3)
}

/// Puts some messaging into any transaction. Returns whether it may go on.
pub(super) async fn work(client: &Client, tid: Tid) -> bool {
    let mut branches = Branches::of(client, tid);
    for _ in 0..fastrand::u8(1..=3) {
        if fastrand::bool() {
            branches.enqueue(&a_queue(client)).await;
        } else {
            branches.dequeue(&a_queue(client), fastrand::u32(1..=2), a_selector()).await;
        }
        if branches.is_in_doubt {
            return false;
        }
    }
    true
}

pub async fn send_and_move(client: &Client) {
    _ = enqueue(RELAY, None, async |request| client.ask_queue(RELAY, request).await).await;
    move_some(client, RELAY, Selector::Any).await;
}

/// One transaction that takes messages and writes them in a database. It may send others on.
pub async fn move_some(client: &Client, queue: &str, selector: Selector) {
    let is_stormy = world().is_stormy();
    let begin = commit::Request::Begin { timeout_ms: Some(1500), one_phase: false };
    let Some(tid) = http::begin(client, begin).await else { return };
    let mut branches = Branches::of(client, tid);
    let max = if is_stormy || world().trap.get().is_some() { fastrand::u32(1..=3) } else { 32 };
    let mut taken = branches.dequeue(queue, max, selector.clone()).await;
    if taken > 0 && is_stormy {
        think().await;
        match fastrand::u8(..4) {
            0 => taken += branches.dequeue(queue, 1, selector).await,
            1 => branches.enqueue(RELAY).await,
            _ => {}
        }
    }
    let gives_up = branches.is_in_doubt || is_stormy && chance(0.08);
    if taken > 0 && !gives_up && client.execute(tid, 1.0).await {
        http::commit(client, tid, Vec::new()).await;
    } else if !is_stormy || chance(0.8) {
        _ = client.ask(tid, commit::Request::Abort { tid, prepared: false }).await;
    }
}
