//! What a seed chooses before its run: sizes, timeouts, and which faults are on and how hard.

use betroth_sharedlog::Geometry;

use crate::clients::INQUIRE_EVERY_US;
use crate::dice::{chance, pick, spread};
use crate::tally::Fault;
use crate::tasks::MS;

const SHORT_HISTORY_MS: u64 = 800;
/// More than the longest storm has time for.
const MAX_JOINS: u32 = 48;

#[derive(Debug)]
pub struct Plan {
    pub clusters: Vec<Shape>,
    /// Faults and new work stop at this time.
    pub storm_us: u64,
    /// The mean time between the faults that strike by themselves.
    pub blow_gap_us: u64,
    pub clients: usize,
    /// The mean time between one client's transactions.
    pub work_gap_us: u64,
    /// The share of transactions that spread into trees.
    pub tree_share: f64,
    /// Whether an operator changes the clusters' members and volumes.
    pub has_changes: bool,
    /// Whether the first cluster has queues.
    pub has_queues: bool,
    /// The longest that a message, a disk request and a resource's call usually take.
    pub hop_us: u64,
    pub link_us: u64,
    pub disk_us: u64,
    pub resource_us: u64,
    /// How long a node may be silent before it is marked down.
    pub silence_us: u64,
    pub host: betroth_hosting::Config,
    /// From 0, which is off, to 1.
    strengths: [f64; Fault::ALL.len()],
}

#[derive(Clone, Copy, Debug)]
pub struct Shape {
    pub nodes: u32,
    /// The machines that may join later.
    pub spares: u32,
    /// Whether any node can see that another's I/O has drained.
    pub shares_locks: bool,
    /// The share of nodes that are set to the wide-area protocol.
    pub wide_share: f64,
    pub geometry: Geometry,
}

impl Plan {
    pub fn draw() -> Plan {
        // Under many faults little work gets done, so some runs are short, busy and mild.
        let is_busy = chance(0.2);
        let tree_share = if chance(0.45) { *pick(&[0.3, 0.6, 0.9]) } else { 0.0 };
        let has_trees = tree_share > 0.0;
        let has_changes = chance(0.25);
        let sizes = [1, 2, 3, 3, 3, 3, 3, 3, 3, 3, 3, 3, 3, 3, 4, 5];
        let mut clusters = vec![Shape::draw(&sizes, has_changes)];
        let has_queues = chance(0.4);
        if has_queues {
            let geometry = &mut clusters[0].geometry;
            geometry.max_logs += 6;
            geometry.extents += *pick(&[20, 30, 60]);
        }
        if has_trees && chance(0.55) {
            clusters.push(Shape::draw(&[1, 1, 2, 3, 3], has_changes));
        }
        let is_meddled_with = chance(if has_trees { 0.4 } else { 0.05 });
        let share_on = if is_busy { 0.3 } else { *pick(&[0.4, 0.6, 0.7, 0.9]) };
        let strengths = std::array::from_fn(|index| {
            let share_on = match Fault::ALL[index] {
                Fault::Ambush if has_trees || has_queues => 0.9,
                Fault::Ambush | Fault::HeldIo | Fault::Suspicion if !is_busy => 0.9,
                // It stops a log for the rest of the storm, which hides all else.
                Fault::DoubleRot => 0.1,
                Fault::Forcing | Fault::HandEnding if is_meddled_with => return 1.0,
                Fault::Forcing | Fault::HandEnding => 0.0,
                Fault::Joining
                | Fault::LiveRemoval
                | Fault::DeadRemoval
                | Fault::Replacement
                | Fault::Growth
                | Fault::Rebuild => return f64::from(has_changes),
                Fault::LinkCut | Fault::LinkOneWay if clusters.len() == 1 => 0.0,
                _ => share_on,
            };
            let weakest = if Fault::ALL[index] == Fault::Ambush { 0.7 } else { 0.1 };
            if chance(share_on) { *pick(&[weakest, 0.4, 1.0]) } else { 0.0 }
        });
        let mut host = betroth_hosting::Config::new(str::to_owned);
        host.io_timeout_ms = spread(200, 5000);
        let transactions = &mut host.transactions;
        transactions.default_timeout_ms = spread(100, 1600);
        transactions.sdk_grace_ms = spread(10, 640);
        transactions.answer_wait_ms = spread(10, 320);
        transactions.longest_retry_ms = spread(50, 400);
        transactions.sweep_interval_ms = spread(50, 400);
        transactions.longest_call_retry_ms = spread(50, 400);
        transactions.inquiry_grace_ms = 2 * INQUIRE_EVERY_US / MS;
        transactions.settle_ms = *pick(&[100, 60_000, 60_000, 60_000]);
        if has_trees && chance(0.4) {
            transactions.history_ms = spread(50, SHORT_HISTORY_MS);
        } else if chance(0.1) {
            transactions.history_ms = spread(500, 4000);
        }
        let queues = &mut host.queues;
        // Most bodies must come from the disk.
        queues.cache_bytes = *pick(&[0, 2 << 10, 64 << 10]);
        queues.read_ahead_bytes = *pick(&[0, 4 << 10, 64 << 10]);
        queues.max_unwritten_bytes = *pick(&[2 << 10, 16 << 10, 4 << 20]);
        queues.max_messages = *pick(&[40, 10_000, 10_000]);
        queues.compact_after_ms = spread(20, 640);
        queues.reread_ms = spread(100, 800);
        // With a history that outlasts the run, only sweeps may clear a branch.
        queues.abandoned_ms = host.transactions.history_ms.max(15_000);
        let clients = fastrand::usize(3..=6);
        let (storm_ms, gap_us) = if is_busy {
            (fastrand::u64(600..=1200), spread(2 * MS, 8 * MS))
        } else {
            (fastrand::u64(2000..=4000), spread(8 * MS, 32 * MS))
        };
        Plan {
            clusters,
            storm_us: storm_ms * MS,
            blow_gap_us: spread(100 * MS, 800 * MS),
            clients,
            work_gap_us: ((clients as u64 * gap_us) as f64 * (1.0 + 2.0 * tree_share)) as u64,
            tree_share,
            has_changes,
            has_queues,
            hop_us: spread(100, 3200),
            link_us: spread(MS, 32 * MS),
            disk_us: spread(200, 12_800),
            resource_us: spread(500, 16_000),
            silence_us: spread(100 * MS, 400 * MS),
            host,
            strengths,
        }
    }

    /// Whether the run can afford to wait until its trees have left the history.
    pub fn forgets_trees(&self) -> bool {
        self.tree_share > 0.0 && self.host.transactions.history_ms <= SHORT_HISTORY_MS
    }

    pub fn strength(&self, fault: Fault) -> f64 {
        self.strengths[fault as usize]
    }

    pub fn describe(&self) -> String {
        let shapes = self.clusters.iter().map(|Shape { nodes, geometry, .. }| {
            let Geometry { extents, extent_bytes, sector_bytes, .. } = geometry;
            let sectors = extent_bytes / sector_bytes;
            format!("{nodes} nodes on {extents} extents of {sectors} sectors")
        });
        let on = Fault::ALL.iter().filter(|&&fault| self.strength(fault) > 0.0);
        format!(
            "{}; {} clients; {}% trees; a history of {} ms; for {} ms: {:?}",
            shapes.collect::<Vec<_>>().join(", and "),
            self.clients,
            self.tree_share * 100.0,
            self.host.transactions.history_ms,
            self.storm_us / MS,
            on.collect::<Vec<_>>()
        )
    }
}

impl Shape {
    fn draw(sizes: &[u32], has_changes: bool) -> Shape {
        let nodes = *pick(sizes);
        let spares = if has_changes { fastrand::u32(1..=2) } else { 0 };
        let logs = nodes + spares + 1;
        // Small extents fill in a few commits, so checkpoints and reuse happen all the time.
        let (sector_bytes, sectors) =
            if chance(0.03) { (4096, 16) } else { (512, *pick(&[16, 16, 24, 32, 64])) };
        let geometry = Geometry {
            sector_bytes,
            extent_bytes: sector_bytes * sectors,
            extents: logs * *pick(&[4, 5, 7, 10]),
            max_logs: logs,
            max_nodes: if has_changes { MAX_JOINS } else { nodes },
        };
        Shape {
            nodes,
            spares,
            shares_locks: chance(0.3),
            wide_share: *pick(&[0.0, 0.0, 0.4]),
            geometry,
        }
    }
}
