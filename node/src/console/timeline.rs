//! Events, found by comparing what is true of the cluster with what was.

use std::collections::{BTreeMap, VecDeque};

use betroth_cluster::catalog::AuditEntry;
use betroth_cluster::{Catalog, State};
use betroth_hosting::Report;
use betroth_types::NodeId;
use serde::{Deserialize, Serialize};

use crate::server::status;

const EVENTS_KEPT: usize = 300;
const MAX_TEXT_CHARS: usize = 300;
/// How long after another node this one may hear of the same thing.
const LAG_MS: u64 = 5000;

#[derive(Clone, Copy, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Tone {
    Good,
    Plain,
    Warn,
    Bad,
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Event {
    at_ms: u64,
    tone: Tone,
    text: String,
    /// Events with the same one tell of one count, so the last of a burst is enough.
    #[serde(skip)]
    tally: Option<String>,
}

impl Event {
    pub fn beginning(node: &str, at_ms: u64) -> Event {
        Event {
            at_ms,
            tone: Tone::Plain,
            text: format!("{node} started, and the timeline with it"),
            tally: None,
        }
    }
}

#[derive(Default, Serialize, Deserialize)]
pub(super) struct Timeline {
    /// Oldest first.
    pub events: VecDeque<Event>,
    /// The last events of the node that this was copied from, which this one has yet to see itself.
    #[serde(skip)]
    foreseen: Vec<(u64, String)>,
}

/// Something that is true of a subject.
pub(super) struct Fact {
    /// It is news when this changes.
    version: String,
    told: (Tone, String),
    /// What to tell when nothing is true of the subject any more.
    ended: Option<(Tone, String)>,
}

/// By the kind of subject, in the order of cause and effect, and then by its name.
pub(super) type Facts = BTreeMap<(Kind, String), Fact>;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Kind {
    Quorum,
    Leader,
    Node,
    Log,
    Queues,
    Resource,
    Peer,
    Volume,
    Damage,
}

impl Timeline {
    /// Its events, with who did what among them.
    pub fn with_audit<'a>(
        &self,
        audit: impl DoubleEndedIterator<Item = &'a AuditEntry>,
    ) -> Vec<Event> {
        let since_ms = self.events.front().map_or(0, |first| first.at_ms);
        let deeds = audit.rev().take(EVENTS_KEPT).filter(|it| it.wall_ms >= since_ms).map(|it| {
            let text = format!("{}: {} {}", it.by, it.action, it.subject);
            Event { at_ms: it.wall_ms, tone: Tone::Plain, text, tally: None }
        });
        let mut events: Vec<_> = self.events.iter().cloned().chain(deeds).collect();
        events.sort_by_key(|event| event.at_ms);
        events
    }

    pub fn note_inheritance(&mut self) {
        self.foreseen = self.events.iter().map(|it| (it.at_ms, it.text.clone())).collect();
        self.foreseen.drain(..self.foreseen.len().saturating_sub(16));
    }

    pub fn add(&mut self, event: Event) {
        self.foreseen.retain(|(at_ms, _)| at_ms + LAG_MS > event.at_ms);
        if let Some(index) = self.foreseen.iter().position(|(_, text)| *text == event.text) {
            self.foreseen.remove(index);
            return;
        }
        self.events.push_back(event);
        self.events.drain(..self.events.len().saturating_sub(EVENTS_KEPT));
    }

    pub fn add_changes(&mut self, before: &Facts, now: &Facts, at_ms: u64) {
        let ended = before.iter().filter(|(subject, _)| !now.contains_key(subject));
        let is_new =
            |subject, fact: &Fact| before.get(subject).is_none_or(|it| it.version != fact.version);
        let new = now.iter().filter(|(subject, fact)| is_new(*subject, fact));
        let ended = ended.filter_map(|(subject, it)| Some((subject, it.ended.as_ref()?)));
        for ((kind, name), (tone, text)) in
            ended.chain(new.map(|(subject, it)| (subject, &it.told)))
        {
            // A takeover moves queues one by one, and there may be hundreds.
            let tally = (*kind == Kind::Queues).then(|| name.clone());
            self.events
                .retain(|it| tally.is_none() || it.tally != tally || it.at_ms + LAG_MS < at_ms);
            let text = text.chars().take(MAX_TEXT_CHARS).collect();
            self.add(Event { at_ms, tone: *tone, text, tally });
        }
    }
}

fn fact(version: impl ToString, tone: Tone, text: String) -> Fact {
    Fact { version: version.to_string(), told: (tone, text), ended: None }
}

impl Fact {
    fn until(self, tone: Tone, text: String) -> Fact {
        Fact { ended: Some((tone, text)), ..self }
    }
}

pub(super) fn of_cluster(state: &State, here: &str) -> Facts {
    let (catalog, mut facts) = (&*state.catalog, Facts::new());
    let mut add = |kind, name: &str, fact| facts.insert((kind, name.to_owned()), fact);
    if !state.quorate {
        let lost = fact("", Tone::Bad, format!("{here} lost touch with the majority"));
        add(Kind::Quorum, "", lost.until(Tone::Good, format!("{here} hears a majority again")));
    }
    if let Some(leader) = state.leader {
        let name = status::name(catalog, Some(leader));
        add(Kind::Leader, "", fact(leader, Tone::Plain, format!("{name} leads Raft")));
    }
    for (id, node) in &catalog.nodes {
        let (tone, how) =
            match (node.up || (node.witness && state.heard.contains(id)), node.leaving) {
                (true, None) => (Tone::Good, "is up"),
                (true, Some(_)) => (Tone::Warn, "is draining"),
                (false, _) if node.incarnation.0 == 0 && !node.witness => {
                    (Tone::Plain, "is joining")
                }
                (false, _) => (Tone::Bad, "is down"),
            };
        let (name, version) = (&node.name, format!("{} {how}", node.incarnation.0));
        let standing = fact(version, tone, format!("{name} {how}"));
        add(Kind::Node, name, standing.until(Tone::Warn, format!("{name} was removed")));
    }
    let mut queues = BTreeMap::<NodeId, usize>::new();
    for host in catalog.queues.values().filter_map(|queue| catalog.host_of(queue.log)) {
        *queues.entry(host.node).or_default() += 1;
    }
    for (host, count) in queues {
        let (name, noun) =
            (status::name(catalog, Some(host)), if count == 1 { "queue" } else { "queues" });
        add(Kind::Queues, &name, fact(count, Tone::Plain, format!("{name} hosts {count} {noun}")));
    }
    for (id, log) in catalog.logs.iter().filter(|(_, log)| log.queue.is_none()) {
        let (Some(host), Some(tenure)) = (catalog.host_of(*id), log.active_tenure()) else {
            continue;
        };
        let name = status::name(catalog, Some(host.node));
        let holds = status::holds(catalog, id.0.into());
        let (tone, text) = match log.owner {
            Some(owner) if owner == host.node => (Tone::Good, format!("{name} has its own log")),
            Some(_) => (Tone::Warn, format!("{name} took over {holds}")),
            None => (Tone::Plain, format!("{name} hosts {holds}")),
        };
        add(Kind::Log, &id.to_string(), fact(tenure, tone, text));
    }
    let resources = catalog.resources.keys().map(|name| (Kind::Resource, "Resource", name));
    for (kind, noun, name) in
        resources.chain(catalog.peers.keys().map(|name| (Kind::Peer, "Peer", name)))
    {
        let added = fact("", Tone::Plain, format!("{noun} {name} was added"));
        add(kind, name, added.until(Tone::Plain, format!("{noun} {name} was removed")));
    }
    if let Some(extents) = catalog.volume.map(|volume| volume.extents) {
        add(
            Kind::Volume,
            "",
            fact(extents, Tone::Good, format!("The volume grew to {extents} extents")),
        );
    }
    facts
}

pub(super) fn of_problems<'a>(
    catalog: &Catalog,
    reports: impl Iterator<Item = (NodeId, &'a Report)>,
) -> Facts {
    let (mut facts, mut damaged) = (Facts::new(), 0);
    for (at, report) in reports {
        let host = status::name(catalog, Some(at));
        for (name, why) in &report.resource_problems {
            let trouble = fact("", Tone::Bad, format!("Resource {name} is in trouble: {why}"));
            let over = format!("Resource {name} is out of trouble");
            facts.insert((Kind::Resource, name.clone()), trouble.until(Tone::Good, over));
        }
        for (log, why) in &report.log_problems {
            let trouble = fact("", Tone::Bad, format!("{host} has trouble with log {log}: {why}"));
            facts.insert((Kind::Log, format!("{log} {host}")), trouble);
        }
        damaged += report.census.damaged;
    }
    if damaged > 0 {
        let found = fact(damaged, Tone::Bad, format!("Damaged transactions: {damaged}"));
        let over = "No transaction is damaged any more".to_owned();
        facts.insert((Kind::Damage, String::new()), found.until(Tone::Good, over));
    }
    facts
}
