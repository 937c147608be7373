//! A model of consensus, around the shipped [`Catalog`].
//!
//! There is one true catalog, and commands apply to it in one order, while some node hears a
//! majority. Nodes see it late, and only through that leader.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::Arc;

use betroth_cluster::catalog::{Catalog, Command, Peer, Refusal, Reply, ResourceKind, VolumeFacts};
use betroth_hosting::Answer;
use betroth_sharedlog::Layout;
use betroth_types::{ClusterId, Epoch};
use futures::channel::oneshot;

use crate::ambush;
use crate::cluster::{Cluster, Machine, Place};
use crate::dice::{chance, spread};
use crate::journal::{self, detail, headline};
use crate::network::hop_us;
use crate::resource::{Kind, Resource};
use crate::tally::{Fault, Sight};
use crate::tasks::{MS, now_us, serial, sleep, spawn, within};
use crate::world::world;

const HEARTBEAT_US: u64 = 40 * MS;
const PROPOSAL_PATIENCE_US: u64 = 300 * MS;

pub struct Raft {
    catalog: RefCell<Arc<Catalog>>,
    epoch: Cell<Epoch>,
    leader: Cell<Option<Place>>,
    /// What an operator registers in a new cluster, and in a rebuilt one that lacks it.
    setup: Vec<Command>,
}

/// What an empty data directory on `machine` asks for.
pub fn registration(machine: &Machine) -> Command {
    Command::Register {
        name: machine.name.clone(),
        address: machine.name.clone(),
        peer_address: machine.name.clone(),
        data_dir_id: serial().into(),
    }
}

impl Raft {
    pub fn found(
        layout: &Layout,
        peer: Option<ClusterId>,
        founders: &[Rc<Machine>],
        resources: &[Rc<Resource>],
    ) -> Raft {
        let resources = resources.iter().map(|resource| Command::AddResource {
            name: resource.name.to_owned(),
            kind: match resource.kind {
                Kind::Manager => ResourceKind::Manager,
                Kind::Database => ResourceKind::Database {
                    url: String::new(),
                    identity: String::new(),
                    allow_sql: true,
                },
            },
        });
        let peer = peer.map(|cluster| Command::AddPeer {
            name: "peer".to_owned(),
            peer: Peer { cluster, endpoints: vec![format!("c{}n1:7401", cluster.0)] },
        });
        let raft = Raft {
            catalog: RefCell::default(),
            epoch: Epoch(1).into(),
            leader: None.into(),
            setup: resources.chain(peer).collect(),
        };
        raft.begin(layout, Vec::new(), founders);
        raft
    }

    /// No command of the old epoch applies from now on. Gives the next epoch.
    pub fn abandon(&self) -> Epoch {
        self.epoch.update(|epoch| Epoch(epoch.0 + 1));
        self.epoch()
    }

    pub fn found_again(&self, layout: &Layout, contents: Vec<Command>, founder: &Rc<Machine>) {
        self.begin(layout, contents, std::slice::from_ref(founder));
    }

    fn begin(&self, layout: &Layout, contents: Vec<Command>, founders: &[Rc<Machine>]) {
        let (Layout { cluster, extents, max_logs, max_nodes, .. }, epoch) = (*layout, self.epoch());
        let volume = VolumeFacts { cluster, epoch, extents, max_logs, max_nodes };
        let mut catalog = Catalog::default();
        for command in [volume.found()].iter().chain(&contents).chain(&self.setup) {
            catalog.apply(command).expect("the plan fits its volume");
        }
        for machine in founders {
            catalog.apply(&registration(machine)).expect("the plan fits its volume");
            machine.place.set(Some(Place { epoch, node: catalog.last_node }));
        }
        self.catalog.replace(catalog.into());
    }

    pub fn epoch(&self) -> Epoch {
        self.epoch.get()
    }

    /// The truth, which no node may look at.
    pub fn catalog(&self) -> Arc<Catalog> {
        self.catalog.borrow().clone()
    }
}

impl Cluster {
    fn votes(&self, machine: &Machine) -> bool {
        machine.place.get().is_some_and(|Place { epoch, node }| {
            epoch == self.raft.epoch() && self.raft.catalog.borrow().nodes.contains_key(&node)
        })
    }

    fn hears_majority(&self, machine: &Machine) -> bool {
        let heard = self.machines.iter().filter(|peer| self.votes(peer) && machine.hears(peer));
        self.votes(machine) && 2 * heard.count() > self.raft.catalog.borrow().nodes.len()
    }

    fn leader(&self) -> Option<&Rc<Machine>> {
        let leader = self.machine_at(self.raft.leader.get()?)?;
        (leader.is_running() && self.hears_majority(leader)).then_some(leader)
    }

    fn has_leader(&self, machine: &Machine) -> bool {
        self.votes(machine) && self.leader().is_some_and(|leader| leader.hears(machine))
    }

    /// Elects leaders, marks silent members down, and tells each node whether it has a quorum.
    pub async fn keep_watch(self: Rc<Cluster>) {
        let silence_us = world().plan.silence_us;
        loop {
            for machine in self.machines.iter().filter(|machine| machine.is_running()) {
                if self.hears_majority(machine) {
                    machine.majority_us.set(now_us());
                }
                let quorate = now_us() < machine.majority_us.get() + silence_us;
                machine.process().inspect(|process| process.set_quorate(quorate));
            }
            match self.leader() {
                Some(leader) => self.mark_failures_down(leader, silence_us),
                None => self.elect(),
            }
            self.publish();
            sleep(HEARTBEAT_US).await;
        }
    }

    fn elect(&self) {
        let fit = |machine: &&Rc<Machine>| machine.is_running() && self.hears_majority(machine);
        let candidates: Vec<_> = self.machines.iter().filter(fit).collect();
        self.raft.leader.set(fastrand::choice(candidates).and_then(|it| it.place.get()));
    }

    fn mark_failures_down(self: &Rc<Cluster>, leader: &Machine, silence_us: u64) {
        let heard = self.machines.iter().filter(|machine| leader.hears(machine));
        heard.for_each(|machine| machine.heard_us.set(now_us()));
        for member in self.raft.catalog().members() {
            let has_failed = |machine: &Rc<Machine>| {
                let refuses_calls = machine.process().is_none() && leader.reaches(machine);
                refuses_calls || now_us() >= machine.heard_us.get() + silence_us
            };
            if self.machine(member.node).is_none_or(has_failed) {
                self.apply(&Command::MarkDown { member });
            }
        }
    }

    /// `None` while there is no leader.
    pub fn apply(self: &Rc<Cluster>, command: &Command) -> Answer {
        self.leader()?;
        let before = self.raft.catalog();
        let mut after = Catalog::clone(&before);
        let answer = world().plant.apply(&mut after, command);
        self.record(command, &answer, &before, &after);
        if after.version != before.version {
            self.raft.catalog.replace(after.into());
            self.publish();
        }
        Some(answer)
    }

    fn record(
        &self,
        command: &Command,
        answer: &Result<Reply, Refusal>,
        before: &Catalog,
        after: &Catalog,
    ) {
        let id = self.id().0;
        detail!("c{id} raft: {command:?} -> {answer:?}");
        journal::digest(after.version);
        match (command, answer) {
            _ if after.version == before.version => {}
            (Command::Enter { .. }, Ok(Reply::Entered { member })) => {
                headline!("c{id} raft: member {member} enters");
            }
            (Command::MarkDown { member }, _) => headline!("c{id} raft: member {member} is down"),
            (Command::Grant { log, holder, .. }, Ok(Reply::Granted { tenure, .. })) => {
                headline!("c{id} raft: log {log} tenure {tenure} is granted to {holder}");
                if before.logs[log].newest != before.logs[log].active {
                    journal::saw(Sight::TakeoverAbandoned);
                }
            }
            (Command::Activate { log, tenure }, _) => {
                headline!("c{id} raft: log {log} tenure {tenure} is active");
            }
            (Command::Keep { extents, .. }, _) if !extents.is_empty() => {
                journal::saw(Sight::Inherited);
            }
            _ => {}
        }
        if after.quarantined_extents() > before.quarantined_extents() {
            journal::saw(Sight::Quarantine);
        }
    }

    /// Whether a later tenure has been granted, which is the worst time for `command` to apply.
    fn has_overtaken(&self, command: &Command) -> bool {
        match *command {
            Command::Activate { log, tenure }
            | Command::Claim { log, tenure, .. }
            | Command::Keep { log, tenure, .. }
            | Command::Release { log, tenure, .. } => self
                .raft
                .catalog()
                .logs
                .get(&log)
                .is_some_and(|it| it.newest_tenure() > Some(tenure)),
            _ => false,
        }
    }

    fn is_fed(&self, machine: &Machine) -> bool {
        machine.stale_until_us.get() <= now_us() && self.has_leader(machine)
    }

    fn publish(&self) {
        let catalog = self.raft.catalog();
        for machine in &self.machines {
            if machine.catalog.borrow().version < catalog.version && self.is_fed(machine) {
                let (machine, catalog) = (machine.clone(), catalog.clone());
                spawn(async move {
                    sleep(hop_us()).await;
                    install(&machine, catalog);
                });
            }
        }
    }

    /// Returns whether `machine` now has all that was applied before the call.
    pub async fn catch_up(&self, machine: &Machine) -> bool {
        sleep(hop_us()).await;
        let fed = self.is_fed(machine);
        if fed {
            install(machine, self.raft.catalog());
        }
        fed
    }

    /// A proposal that has left its node applies whether or not that node lives.
    pub fn propose(
        self: &Rc<Cluster>,
        from: &Machine,
        command: Command,
        held: bool,
    ) -> impl Future<Output = Answer> + use<> {
        let (sender, answer) = oneshot::channel();
        let (cluster, sent) = (self.clone(), self.has_leader(from));
        let epoch = self.raft.epoch();
        let apply = move |cluster: &Rc<Cluster>, command: &Command| {
            (cluster.raft.epoch() == epoch).then(|| cluster.apply(command))?
        };
        spawn(async move {
            let world = world();
            sleep(hop_us() + hop_us()).await;
            if !sent || world.befalls(Fault::ProposalLost, 0.15) {
                return sleep(10 * MS).await;
            }
            if held || world.befalls(Fault::ProposalDelayed, 0.05) {
                let until_us = world.fault_end_us(if held { 150 * MS } else { 10 * MS });
                while now_us() < until_us && !cluster.has_overtaken(&command) {
                    sleep(20 * MS).await;
                }
            }
            if let Command::Enter { node, .. } = command {
                ambush::before_return(&cluster, node);
            }
            let mut answer = apply(&cluster, &command);
            if world.befalls(Fault::ProposalRepeated, 0.2) {
                if chance(0.3) {
                    answer = apply(&cluster, &command);
                } else {
                    spawn(async move {
                        sleep(spread(20 * MS, 1280 * MS)).await;
                        apply(&cluster, &command);
                    });
                }
            }
            sleep(hop_us()).await;
            if !world.befalls(Fault::AnswerLost, 0.15) {
                _ = sender.send(answer);
            }
        });
        async move { within(PROPOSAL_PATIENCE_US, answer).await.flatten() }
    }
}

fn install(machine: &Machine, catalog: Arc<Catalog>) {
    let epoch = catalog.volume.map(|volume| volume.epoch);
    let is_its_own = machine.place.get().map(|place| place.epoch) == epoch;
    if is_its_own && machine.catalog.borrow().version < catalog.version {
        machine.catalog.replace(catalog);
        machine.process().inspect(|process| process.follow());
    }
}
