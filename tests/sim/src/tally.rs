//! The faults that a run can inflict, the states worth reaching, and how often each came.

macro_rules! counted {
    ($(#[$doc:meta])* $name:ident { $($variant:ident = $text:literal,)* }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum $name { $($variant,)* }

        impl $name {
            pub const ALL: &[$name] = &[$($name::$variant,)*];

            pub fn text(self) -> &'static str {
                match self { $($name::$variant => $text,)* }
            }
        }
    };
}

pub(crate) use counted;

counted! {
    Fault {
        Kill = "node killed",
        Reboot = "host rebooted",
        PowerCut = "power cut to the disk and every host",
        Absence = "node stayed down while the rest recovered",
        Drain = "node drained",
        Pause = "node paused",
        Isolation = "node cut off from its peers",
        OneWayCut = "node cut off in one direction",
        PartialCut = "one link cut",
        Suspicion = "live node marked down",
        StaleCatalog = "catalog withheld from a node",
        ClockJump = "clock jumped",
        MessageLost = "message lost",
        MessageRepeated = "message repeated",
        MessageDelayed = "message delayed past later ones",
        LinkCut = "link between clusters cut",
        LinkOneWay = "link between clusters cut in one direction",
        LinkLoss = "message between clusters lost",
        LinkDelay = "message between clusters delayed past later ones",
        CallRepeated = "call between parts repeated",
        ProposalLost = "proposal lost",
        ProposalRepeated = "proposal applied twice",
        ProposalDelayed = "proposal delayed",
        AnswerLost = "proposal applied, answer lost",
        HeldIo = "disk request held",
        IoError = "disk request failed",
        PathHung = "path to the disk hung",
        PathFailed = "path to the disk failed",
        Rot = "one copy damaged",
        BadSector = "one copy unreadable",
        DoubleRot = "both copies damaged",
        ResourceAway = "resource crashed",
        ResourceLate = "resource call delayed",
        ResourceAnswerLost = "resource's answer lost",
        BranchFailed = "branch refused to commit",
        ClientKilled = "client killed",
        ClientPaused = "client paused",
        ServiceKilled = "subordinate's service killed",
        Forcing = "part forced by an operator",
        HandEnding = "logged branch ended by hand",
        CatalogChange = "resource added or removed",
        Joining = "node joined late",
        LiveRemoval = "running node removed",
        DeadRemoval = "node removed with its data directory lost",
        Replacement = "node replaced under its name",
        Growth = "volume grown",
        Rebuild = "cluster rebuilt from its volume",
        Ambush = "fault aimed at a dangerous step",
    }
}

counted! {
    Sight {
        Committed = "transaction committed",
        Aborted = "transaction aborted",
        Unknown = "outcome answered as unknown",
        OnePhase = "commit in one phase",
        ReadOnly = "read-only vote",
        FinishedByHost = "branch finished by a later tenure",
        LatePrepare = "branch prepared after its abort",
        BeyondHistory = "branch outlived the history",
        Near = "subordinate in its superior's cluster",
        Far = "subordinate in the other cluster",
        Deep = "subordinate three or more levels down",
        TreeCommitted = "tree committed",
        HandOver = "decision handed over",
        DroppedOut = "read-only part dropped out",
        RollbackOnly = "part marked rollback-only",
        InheritedPart = "subordinate taken up by a later tenure",
        Canvass = "log canvassed",
        Damage = "damage reached the root",
        Takeover = "tenure activated",
        Hosting = "log hosted by another node",
        TakeoverAbandoned = "takeover superseded half way",
        Overlap = "superseded tenure still at work",
        LogInherited = "log inherited by a new node",
        OldEpoch = "write of an old epoch landed after a rebuild",
        SealSeen = "writer found its mark gone",
        LockOverlap = "lock held in two views at once",
        ApplicationGrant = "application granted a lock",
        Reclaimed = "application reclaimed a held lock",
        CounterRaised = "counter raised under a transaction's lock",
        Moved = "message taken once, in a transaction",
        QueueFull = "enqueue refused for lack of room",
        QueueDeleted = "queue deleted",
        QueueReturned = "deleted queue brought back by a rebuild",
        Inherited = "extent with bodies kept past its tenure's use",
        Compacted = "body moved out of a sparse extent",
        Checkpoint = "checkpoint written",
        ExtentReused = "extent reused",
        Quarantine = "extents quarantined",
        ReleasedByHand = "quarantine released by an operator",
        Full = "work refused on a full volume",
        Starved = "volume used up by an absent node's quarantine",
        TornWrite = "write torn",
        CacheLost = "unflushed sector lost",
        LateWrite = "write landed after its writer died",
        DamageReported = "log stopped and reported damage",
    }
}

#[derive(Clone)]
pub struct Tally {
    pub faults: [u64; Fault::ALL.len()],
    pub sights: [u64; Sight::ALL.len()],
    /// The longest wait for everything to finish.
    pub recovery_us: u64,
}

impl Default for Tally {
    fn default() -> Tally {
        Tally { faults: [0; _], sights: [0; _], recovery_us: 0 }
    }
}

impl Tally {
    pub fn rows(&self) -> impl Iterator<Item = (&'static str, u64)> {
        let faults = Fault::ALL.iter().map(|fault| fault.text()).zip(self.faults);
        faults.chain(Sight::ALL.iter().map(|sight| sight.text()).zip(self.sights))
    }
}
