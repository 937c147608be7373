//! The search for deadlocks, which the first node of a view runs for all.
//!
//! Masters send it who waits for whom. Those lists are of different ages, so a cycle in them is
//! only a suspicion. It then asks each claim's own node whether the claim is still its latest.
//! Every claim was made before the question, so if all still stand after it, all stood at once.

use std::collections::{BTreeMap, BTreeSet};

use betroth_types::NodeId;
use serde::{Deserialize, Serialize};

use crate::message::ClaimId;

/// `waiter` cannot be granted while `on` stands.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Wait {
    pub waiter: ClaimId,
    pub on: ClaimId,
    /// Whether `on` is a holder. Otherwise it waits too, further up the queue.
    pub holds: bool,
}

/// A claim, and whether it must still be waiting to count.
pub(crate) type Suspect = (ClaimId, bool);

#[derive(Debug, Default)]
pub(crate) struct Search {
    waits: BTreeMap<NodeId, Vec<Wait>>,
    cycles: Vec<Cycle>,
    unanswered: BTreeSet<NodeId>,
}

#[derive(Debug)]
struct Cycle {
    suspects: Vec<Suspect>,
    victim: ClaimId,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Vertex {
    Waiter(ClaimId),
    /// It is taken to release nothing while any of its claims waits.
    Owner(NodeId, u64),
}

/// Each edge into an owner has the claim that it holds.
type Graph = BTreeMap<Vertex, Vec<(Vertex, Option<ClaimId>)>>;

impl Search {
    pub fn set_waits(&mut self, master: NodeId, waits: Vec<Wait>) {
        self.waits.insert(master, waits);
    }

    /// Looks for cycles, unless some are being checked. Returns what to ask of each node.
    pub fn start(&mut self) -> BTreeMap<NodeId, Vec<Suspect>> {
        let mut questions = BTreeMap::<NodeId, Vec<Suspect>>::new();
        if self.unanswered.is_empty() {
            self.cycles = cycles(&self.graph());
            for &suspect in self.cycles.iter().flat_map(|cycle| &cycle.suspects) {
                questions.entry(suspect.0.node).or_default().push(suspect);
            }
            self.unanswered = questions.keys().copied().collect();
        }
        questions
    }

    /// Takes a node's list of the suspects that no longer stand. The last answer gives the victims.
    pub fn answered(&mut self, from: NodeId, gone: &[Suspect]) -> Vec<ClaimId> {
        let mut victims = Vec::new();
        if !self.unanswered.remove(&from) {
            return victims;
        }
        let gone: BTreeSet<&Suspect> = gone.iter().collect();
        self.cycles.retain(|cycle| !cycle.suspects.iter().any(|suspect| gone.contains(suspect)));
        if self.unanswered.is_empty() {
            // A later cycle avoids the earlier victims, but its own may break an earlier cycle too.
            for cycle in self.cycles.drain(..).rev() {
                if !cycle.suspects.iter().any(|(id, waits)| *waits && victims.contains(id)) {
                    victims.push(cycle.victim);
                }
            }
        }
        victims
    }

    fn graph(&self) -> Graph {
        let owner = |id: ClaimId| Vertex::Owner(id.node, id.lock.owner);
        let mut graph = Graph::new();
        for &Wait { waiter, on, holds } in self.waits.values().flatten() {
            if !graph.contains_key(&Vertex::Waiter(waiter)) {
                graph.entry(owner(waiter)).or_default().push((Vertex::Waiter(waiter), None));
            }
            let edge = if holds { (owner(on), Some(on)) } else { (Vertex::Waiter(on), None) };
            graph.entry(Vertex::Waiter(waiter)).or_default().push(edge);
        }
        graph
    }
}

struct Step {
    at: Vertex,
    held: Option<ClaimId>,
    edges_tried: usize,
}

/// A depth-first search that takes each cycle's victim out of the graph, and goes on.
fn cycles(graph: &Graph) -> Vec<Cycle> {
    let (mut found, mut done) = (Vec::new(), BTreeSet::new());
    for &root in graph.keys() {
        if done.contains(&root) {
            continue;
        }
        let mut path = vec![Step { at: root, held: None, edges_tried: 0 }];
        let mut depths = BTreeMap::from([(root, 0)]);
        while let Some(step) = path.last_mut() {
            let edge = graph.get(&step.at).and_then(|edges| edges.get(step.edges_tried));
            step.edges_tried += 1;
            let Some(&(next, held)) = edge else {
                done.insert(step.at);
                depths.remove(&step.at);
                path.pop();
                continue;
            };
            if let Some(&start) = depths.get(&next) {
                let Some(cycle) = cycle(&path[start..], held) else { continue };
                let victim = Vertex::Waiter(cycle.victim);
                for step in path.drain(depths[&victim]..) {
                    depths.remove(&step.at);
                }
                done.insert(victim);
                found.push(cycle);
            } else if !done.contains(&next) {
                depths.insert(next, path.len());
                path.push(Step { at: next, held, edges_tried: 0 });
            }
        }
    }
    found
}

/// The victim's owner holds something in the cycle. Refusing one that merely stands in a queue
/// would seldom break it.
fn cycle(steps: &[Step], closing: Option<ClaimId>) -> Option<Cycle> {
    let held = steps[1..].iter().map(|step| step.held).chain([closing]).flatten();
    let mut suspects: Vec<Suspect> = held.map(|id| (id, false)).collect();
    let mut victim = None;
    for (before, step) in steps.iter().zip(steps.iter().cycle().skip(1)) {
        if let Vertex::Waiter(id) = step.at {
            suspects.push((id, true));
            if matches!(before.at, Vertex::Owner(..)) {
                victim = victim.max(Some(id));
            }
        }
    }
    Some(Cycle { suspects, victim: victim? })
}
