//! Waits for proof that the cluster works. A cluster that did nothing would pass every other check.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::Result;

use crate::app::{APPS, WORKERS, worker_name};
use crate::journal::{Entry, Event, Reader, Style, Word};
use crate::network::NODES;
use crate::world::{World, items, unless};

pub struct Progress(Reader);

impl Progress {
    pub fn new(world: &World) -> Progress {
        Progress(Reader::new(&world.journals))
    }

    /// With no fault in force, the cluster becomes whole, and every worker and every style commits.
    pub fn recovery(&mut self, world: &mut World) -> Result<()> {
        let workers = (0..APPS).flat_map(|app| (0..WORKERS).map(move |at| worker_name(app, at)));
        let styles = Style::SDK.into_iter().chain(Style::HTTP).collect();
        self.commits(world, workers.collect(), styles)?;
        world.wait(|world| Ok(world.is_whole()))
    }

    /// While one node is away, a survivor hosts its log and finishes its branches, and work goes on.
    pub fn takeover(&mut self, world: &mut World, node: usize) -> Result<()> {
        let prepared = world.prepared()?;
        let (name, mut id) = (world.cluster.nodes[node].name.clone(), 0);
        world.wait(|world| {
            Ok(world.status((node + 1) % NODES).and_then(|status| {
                let log = items(&status["logs"]).find(|log| log["owner"] == name);
                let log = log.filter(|log| !log["host"].is_null() && log["host"] != name);
                let found = log.and_then(|log| log["id"].as_u64());
                id = found.ok_or_else(|| format!("no survivor hosts {name}'s log: {status}"))?;
                Ok(())
            }))
        })?;
        let log = format!("{id:04x}");
        let is_orphan =
            |xid: &String| xid.split('-').nth(2) == Some(&log) && prepared.contains(xid);
        world.wait(|world| {
            let left: Vec<_> = world.prepared()?.into_iter().filter(is_orphan).collect();
            Ok(unless(!left.is_empty(), || format!("{name}'s branches are prepared: {left:?}")))
        })?;
        self.commits(world, BTreeSet::new(), [Style::Sdk].into())
    }

    /// Waits until each of these has committed something that it began after this call.
    fn commits(
        &mut self,
        world: &mut World,
        mut workers: BTreeSet<String>,
        mut styles: BTreeSet<Style>,
    ) -> Result<()> {
        self.0.read()?;
        let mut begun = BTreeMap::new();
        world.wait(|_| {
            for Entry { attempt, event } in self.0.read()? {
                match event {
                    Event::Began { worker, style, .. } => {
                        _ = begun.insert(attempt, (worker, style))
                    }
                    Event::Told(Word::Committed, _) => {
                        if let Some((worker, style)) = begun.get(&attempt) {
                            workers.remove(worker);
                            styles.remove(style);
                        }
                    }
                    _ => {}
                }
            }
            let idle = !workers.is_empty() || !styles.is_empty();
            Ok(unless(idle, || format!("these have committed nothing: {workers:?} {styles:?}")))
        })
    }
}
