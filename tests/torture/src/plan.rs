//! Which faults come when. The seed alone decides.

use std::fmt;

use clap::ValueEnum;
use fastrand::Rng;

use crate::app::APPS;
use crate::ledger::RESOURCES;
use crate::network::NODES;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, ValueEnum)]
pub enum Kind {
    Kill,
    Pause,
    Isolate,
    CutOneWay,
    CutPair,
    CutDatabase,
    HoldWrites,
    HoldAndKill,
    FailWrites,
    CrashDatabase,
    KillApp,
    PauseApp,
    CrashEverything,
    Drain,
    Replace,
}

impl fmt::Display for Kind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.to_possible_value().expect("no kind is hidden").get_name())
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Fault {
    pub kind: Kind,
    pub node: usize,
    pub database: usize,
    pub app: usize,
    /// Picks among the forms of its kind.
    pub form: usize,
    /// From the start of its round.
    pub start_ms: u64,
    pub length_ms: u64,
}

/// What only one fault of a round may have, so that each can undo what it did.
#[derive(PartialEq)]
enum Claim {
    Process(usize),
    Disk(usize),
    Database(usize),
    App(usize),
}

impl Fault {
    /// A node rightly refuses to start on a failing disk, so whoever restarts it has its disk too.
    fn claims(&self) -> Vec<Claim> {
        let restart = |node| [Claim::Process(node), Claim::Disk(node)];
        match self.kind {
            Kind::Kill | Kind::HoldAndKill | Kind::Drain | Kind::Replace => {
                restart(self.node).into()
            }
            Kind::Pause => vec![Claim::Process(self.node)],
            Kind::HoldWrites | Kind::FailWrites => vec![Claim::Disk(self.node)],
            Kind::Isolate | Kind::CutOneWay | Kind::CutPair | Kind::CutDatabase => Vec::new(),
            Kind::CrashDatabase => vec![Claim::Database(self.database)],
            Kind::KillApp | Kind::PauseApp => vec![Claim::App(self.app)],
            Kind::CrashEverything => (0..NODES)
                .flat_map(restart)
                .chain((0..RESOURCES.len()).map(Claim::Database))
                .chain((0..APPS).map(Claim::App))
                .collect(),
        }
    }
}

#[derive(Debug, PartialEq)]
pub struct Round {
    pub faults: Vec<Fault>,
    /// Whether the cluster gets to recover before the next round.
    pub rest: bool,
}

/// Deals the kinds from a shuffled deck, so that each comes once before any comes again.
pub struct Plan {
    rng: Rng,
    kinds: Vec<Kind>,
    deck: Vec<Kind>,
}

impl Plan {
    pub fn new(seed: u64, kinds: &[Kind]) -> Plan {
        Plan { rng: Rng::with_seed(seed), kinds: kinds.to_vec(), deck: Vec::new() }
    }

    pub fn next_round(&mut self) -> Round {
        let mut faults = Vec::<Fault>::new();
        for _ in 0..[1, 1, 2, 2, 3, 4][self.rng.usize(..6)] {
            let fault = self.deal();
            // A replacement cannot end without a quorum, which another fault might withhold.
            let crowded =
                faults.iter().any(|other| [other.kind, fault.kind].contains(&Kind::Replace));
            if crowded
                || faults
                    .iter()
                    .flat_map(Fault::claims)
                    .any(|claim| fault.claims().contains(&claim))
            {
                self.deck.push(fault.kind);
            } else {
                faults.push(fault);
            }
        }
        Round { faults, rest: self.rng.u32(..4) > 0 }
    }

    fn deal(&mut self) -> Fault {
        let rng = &mut self.rng;
        if self.deck.is_empty() {
            self.deck.clone_from(&self.kinds);
            rng.shuffle(&mut self.deck);
        }
        Fault {
            kind: self.deck.pop().expect("there is a kind"),
            node: rng.usize(..NODES),
            database: rng.usize(..RESOURCES.len()),
            app: rng.usize(..APPS),
            form: rng.usize(..12),
            start_ms: rng.u64(..1000),
            // Too short to be noticed, near the nodes' 1 s of silence, or past a transaction's 3 s.
            length_ms: match rng.u32(..4) {
                0 => rng.u64(..700),
                1 => rng.u64(900..1300),
                _ => rng.u64(1300..4000),
            },
        }
    }
}
