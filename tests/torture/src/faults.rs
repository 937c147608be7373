//! Makes each kind of fault, and undoes it.

use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::Result;
use nix::sys::signal::Signal;

use crate::app::APPS;
use crate::disk::Writes;
use crate::ledger::RESOURCES;
use crate::network::{Cut, Flow, Host, NODES};
use crate::plan::{Fault, Kind};
use crate::world::World;

/// How long a disk fault waits for a write. A node that other faults have idled makes none.
const CATCH: Duration = Duration::from_secs(1);
/// How long a dead node's writes stay held after its restart.
const OVERTAKE: Duration = Duration::from_secs(1);

/// A fault in force.
pub struct Active {
    fault: Fault,
    cut: Option<Cut>,
    pub description: String,
}

/// Whether the cluster must go on without this node while the fault lasts.
pub fn removes_node(kind: Kind) -> bool {
    matches!(
        kind,
        Kind::Kill | Kind::Pause | Kind::Isolate | Kind::HoldAndKill | Kind::Drain | Kind::Replace
    )
}

pub fn inject(world: &mut World, fault: Fault, number: usize) -> Result<Active> {
    let Fault { kind, node, database, app, form, .. } = fault;
    let (name, resource) = (format!("n{}", node + 1), RESOURCES[database]);
    let mut cut = None;
    let description = match kind {
        Kind::Kill | Kind::Replace => {
            world.kill_node(node)?;
            name
        }
        Kind::Drain => {
            world.stop_node(node, Signal::SIGTERM)?;
            name
        }
        Kind::Pause => {
            world.cluster.nodes[node].signal(Signal::SIGSTOP);
            name
        }
        Kind::Isolate | Kind::CutOneWay | Kind::CutPair | Kind::CutDatabase => {
            let (flows, how) = flows(fault);
            cut = Some(Cut::make(&format!("fault{number}"), &flows)?);
            format!("{name} {how}")
        }
        Kind::HoldWrites | Kind::HoldAndKill | Kind::FailWrites => {
            let forms: &[_] = match kind {
                Kind::FailWrites => &[Writes::Fail, Writes::LandAndFail, Writes::TearAndFail],
                _ => &[Writes::Wait, Writes::LandUnanswered],
            };
            let (disk, writes) = (&mut world.disks[node], forms[form % forms.len()]);
            disk.treat(writes)?;
            let deadline = Instant::now() + CATCH;
            while disk.caught()? == 0 && Instant::now() < deadline {
                sleep(Duration::from_millis(10));
            }
            if kind == Kind::HoldAndKill {
                world.kill_node(node)?;
            }
            format!("{name} {writes:?}")
        }
        Kind::CrashDatabase => {
            world.ledgers[database].server.crash();
            resource.to_owned()
        }
        Kind::KillApp => {
            world.kill_app(app)?;
            format!("a{}", app + 1)
        }
        Kind::PauseApp => {
            world.signal_app(app, Signal::SIGSTOP)?;
            format!("a{}", app + 1)
        }
        Kind::CrashEverything => {
            (0..NODES).try_for_each(|node| world.kill_node(node))?;
            (0..APPS).try_for_each(|app| world.kill_app(app))?;
            world.ledgers.iter_mut().for_each(|ledger| ledger.server.crash());
            String::new()
        }
    };
    Ok(Active { fault, cut, description: format!("{kind} {description}") })
}

fn flows(Fault { kind, node, database, form, .. }: Fault) -> (Vec<Flow>, String) {
    let victim = Host::Node(node);
    let peers: Vec<_> = (0..NODES).filter(|&peer| peer != node).map(Host::Node).collect();
    let apart = |hosts: &[Host]| hosts.iter().flat_map(|&h| Flow::both_ways(victim, h)).collect();
    match kind {
        Kind::CutOneWay => {
            let (outward, dialed_only) = (form % 2 == 0, form / 2 % 2 == 0);
            let flow = |peer| {
                let (from, to) = if outward { (victim, peer) } else { (peer, victim) };
                Flow { from, to, dialed_only }
            };
            let verb = match (outward, dialed_only) {
                (true, true) => "cannot dial",
                (false, true) => "cannot be dialed",
                (true, false) => "is not heard",
                (false, false) => "does not hear",
            };
            (peers.into_iter().map(flow).collect(), verb.to_owned())
        }
        Kind::CutPair => {
            let other = (node + 1) % NODES;
            (apart(&[Host::Node(other)]), format!("from n{}", other + 1))
        }
        Kind::CutDatabase => {
            (apart(&[Host::Database(database)]), format!("from {}", RESOURCES[database]))
        }
        _ if form % 3 == 0 => {
            let others = (0..RESOURCES.len()).map(Host::Database).chain([Host::Applications]);
            (apart(&others.chain(peers).collect::<Vec<_>>()), "from all but the disk".to_owned())
        }
        _ => (apart(&peers), "from its peers".to_owned()),
    }
}

impl Active {
    /// Tells whether the fault struck: a cut that lost no packet did not, nor a disk fault that
    /// met no write.
    pub fn heal(self, world: &mut World) -> Result<bool> {
        let Fault { kind, node, database, app, form, .. } = self.fault;
        if let Some(cut) = self.cut {
            return Ok(cut.heal()? > 0);
        }
        match kind {
            Kind::Kill | Kind::Drain => world.start_node(node),
            Kind::Replace => world.replace_node(node)?,
            Kind::Pause => world.cluster.nodes[node].resume(),
            Kind::HoldWrites | Kind::HoldAndKill | Kind::FailWrites => {
                world.disks[node].treat(Writes::Land)?;
                // Where the process has gone without its writes, they land after its successor's.
                let killed = kind == Kind::HoldAndKill;
                let gone = killed && world.cluster.nodes[node].exit_code().is_some();
                if gone {
                    world.start_node(node);
                    sleep(OVERTAKE);
                }
                world.disks[node].release()?;
                if killed && !gone {
                    world.start_node(node);
                }
                return Ok(world.disks[node].caught()? > 0);
            }
            Kind::CrashDatabase => world.ledgers[database].server.restart(),
            Kind::KillApp => world.start_app(app)?,
            Kind::PauseApp => world.signal_app(app, Signal::SIGCONT)?,
            Kind::CrashEverything => {
                let early = form % (RESOURCES.len() + 1);
                world.ledgers[..early].iter_mut().for_each(|ledger| ledger.server.restart());
                (0..NODES).for_each(|turn| world.start_node((node + turn) % NODES));
                (0..APPS).try_for_each(|app| world.start_app(app))?;
                world.ledgers[early..].iter_mut().for_each(|ledger| ledger.server.restart());
            }
            Kind::Isolate | Kind::CutOneWay | Kind::CutPair | Kind::CutDatabase => {}
        }
        Ok(true)
    }
}
