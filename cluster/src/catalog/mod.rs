//! The slow facts of a cluster, as a deterministic state machine.
//!
//! Invariants:
//! - An extent is free unless a tenure holds it or a queue keeps it. At most one tenure holds it,
//!   and only that tenure's log may keep it too.
//! - An extent that a tenure did not release itself is freed only when that tenure has drained
//!   and is not its log's active one.
//! - A refused command changes nothing, and `version` rises exactly when something changes.

mod command;
mod extents;
mod leaving;
mod logs;
mod nodes;
mod peers;
mod queues;
mod resources;
mod restoring;
mod services;
mod tokens;

use std::collections::BTreeMap;

use betroth_types::{ClusterId, Epoch, LogId, NodeId, WriterId};
use serde::{Deserialize, Serialize};

pub use command::{Base, Command, Refusal, Reply};
pub use extents::FreeExtents;
pub use leaving::Leaving;
pub use logs::{Grant, Holding, Log};
pub use nodes::{Node, Writer};
pub use peers::Peer;
pub use queues::{
    Forward, Queue, QueueChange, QueueLog, QueueSettings, Topics, check_queue_name,
    queue_of_resource, resource_of_queue,
};
pub use resources::{Resource, ResourceKind};
pub use restoring::{FORMER_WRITERS, FoundLog};
pub use services::*;
pub use tokens::*;

pub(crate) const MAX_VOTERS: usize = 5;
const MAX_NAME_CHARS: usize = 64;

/// What a volume's header says about it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct VolumeFacts {
    pub cluster: ClusterId,
    pub epoch: Epoch,
    pub extents: u32,
    /// Log ids are less than this.
    pub max_logs: u32,
    /// Node ids are at most this.
    pub max_nodes: u32,
}

impl VolumeFacts {
    /// The command that founds a cluster on this volume.
    pub fn found(self) -> Command {
        let VolumeFacts { cluster, epoch, extents, max_logs, max_nodes } = self;
        Command::Found { cluster, epoch, extents, max_logs, max_nodes }
    }
}

/// The state that every node agrees on.
///
/// It is stored whole as Raft's snapshot, without field names. So a new field, here or in any type
/// that it holds, needs a new format of the data directory.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Catalog {
    /// Rises with each change.
    pub version: u64,
    /// `None` until the cluster is founded.
    pub volume: Option<VolumeFacts>,
    /// Rises with each change to [`Catalog::members`].
    pub view: u64,
    pub nodes: BTreeMap<NodeId, Node>,
    /// The last id given out. One up to this that is not in `nodes` has been removed.
    pub last_node: NodeId,
    pub logs: BTreeMap<LogId, Log>,
    /// The writers that are up, or that have a tenure which has not drained.
    pub writers: BTreeMap<WriterId, Writer>,
    pub free: FreeExtents,
    pub resources: BTreeMap<String, Resource>,
    pub peers: BTreeMap<String, Peer>,
    pub lock_sessions: betroth_types::LockSessions,
    pub tokens: Tokens,
    pub services: Services,
    pub queues: BTreeMap<String, Queue>,
    pub topics: Topics,
}

impl Catalog {
    pub fn apply(&mut self, command: &Command) -> Result<Reply, Refusal> {
        let volume = || self.volume.ok_or(Refusal::NotFounded);
        match *command {
            Command::Found { cluster, epoch, extents, max_logs, max_nodes } => {
                self.found(VolumeFacts { cluster, epoch, extents, max_logs, max_nodes })
            }
            Command::Register { ref name, ref address, ref peer_address, data_dir_id } => {
                self.register(volume()?, name, [address, peer_address], data_dir_id, false)
            }
            Command::Enter { node, after, ref address, ref peer_address, writer, ref site } => {
                self.enter(node, after, [address, peer_address], writer, site)
            }
            Command::MarkDown { member } => Ok(self.mark_down(member)),
            Command::Grant { log, holder, after } => {
                self.grant(volume()?.epoch, log, holder, after)
            }
            Command::Activate { log, tenure } => self.activate(log, tenure),
            Command::Claim { log, tenure, upto_ordinal, urgent } => {
                self.claim(log, tenure, upto_ordinal, urgent)
            }
            Command::Release { log, tenure, below_ordinal } => {
                self.release(log, tenure, below_ordinal)
            }
            Command::Drained { log, tenure } => Ok(self.drain(|l, t, _| (l, t) == (log, tenure))),
            Command::WriterDrained { writer } => Ok(self.drain(|_, _, w| w == writer)),
            Command::AddResource { ref name, ref kind } => self.add_resource(name, kind),
            Command::UpdateResource { ref name, ref from, ref to } => {
                Ok(self.update_resource(name, from, to))
            }
            Command::RemoveResource { ref name, added } => Ok(self.remove_resource(name, added)),
            Command::AddPeer { ref name, ref peer } => self.add_peer(name, peer),
            Command::LockSession(change) => {
                let up = self.members();
                self.version +=
                    u64::from(change.apply(&mut self.lock_sessions, &mut self.view, &up));
                Ok(Reply::Done)
            }
            Command::Token(ref change) => self.change_tokens(change),
            Command::Service(ref change) => self.change_services(change),
            Command::Queue(ref change) => self.change_queues(volume()?, change),
            Command::Keep { log, tenure, serial, ref extents, below_ordinal, snapshot_extents } => {
                self.keep((log, tenure, serial), extents, below_ordinal, snapshot_extents)
            }
            Command::RemovePeer { cluster } => Ok(self.remove_peer(cluster)),
            Command::Drain { member } => Ok(self.ask_to_drain(member)),
            Command::Remove { node } => self.remove(node),
            Command::RegisterWitness { ref name, ref peer_address, data_dir_id } => {
                self.register(volume()?, name, ["", peer_address], data_dir_id, true)
            }
            Command::ReleaseQuarantine { writer } => self.release_quarantine(writer),
            Command::Grow { extents } => Ok(self.grow(volume()?, extents)),
            Command::Restore { ref logs } => self.restore(volume()?, logs),
        }
    }

    fn grow(&mut self, volume: VolumeFacts, extents: u32) -> Reply {
        if extents > volume.extents {
            self.volume = Some(VolumeFacts { extents, ..volume });
            self.free.grow(extents);
            self.version += 1;
        }
        Reply::Done
    }

    fn found(&mut self, volume: VolumeFacts) -> Result<Reply, Refusal> {
        match self.volume {
            Some(founded) if founded == volume => {}
            Some(_) => return Err(Refusal::AlreadyFounded),
            None => {
                self.volume = Some(volume);
                self.free = FreeExtents::all(volume.extents);
                self.logs.insert(LogId::CATALOG, Log::default());
                self.version += 1;
            }
        }
        Ok(Reply::Done)
    }
}

/// Checks the name of a node, a resource or a peer.
pub fn check_name(name: &str) -> Result<(), Refusal> {
    let allowed = |c: char| !c.is_control() && !c.is_whitespace() && c != ',';
    if (1..=MAX_NAME_CHARS).contains(&name.chars().count()) && name.chars().all(allowed) {
        Ok(())
    } else {
        Err(Refusal::BadName { name: name.chars().take(2 * MAX_NAME_CHARS).collect() })
    }
}
