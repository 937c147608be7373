//! What can be asked of the catalog, and what it answers.
//!
//! These types are stored in the Raft log, so an enum may only gain variants at its end.

use std::collections::BTreeSet;

use betroth_types::{
    ClusterId, Epoch, ExtentId, Incarnation, LogId, Member, NodeId, Tenure, WriterId,
};
use serde::{Deserialize, Serialize};

use super::{Peer, ResourceKind};

/// A change to the catalog. Each one may be delayed, or applied twice.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Command {
    /// Binds the catalog to a volume, once, and creates [`LogId::CATALOG`].
    Found { cluster: ClusterId, epoch: Epoch, extents: u32, max_logs: u32, max_nodes: u32 },
    /// Gives a node its id and its log. Answered with [`Reply::Registered`].
    Register { name: String, address: String, peer_address: String, data_dir_id: u128 },
    /// Starts the incarnation that follows `after`, which is 0 for a node's first. Answered with
    /// [`Reply::Entered`].
    Enter {
        node: NodeId,
        after: Incarnation,
        address: String,
        peer_address: String,
        writer: WriterId,
        site: Vec<u8>,
    },
    /// Ends an incarnation, if it is still up.
    MarkDown { member: Member },
    /// Starts the tenure that follows `after`. Answered with [`Reply::Granted`] once only: a
    /// repeat is [`Refusal::Stale`], so that two takeovers never share a tenure.
    Grant { log: LogId, holder: Member, after: Option<Tenure> },
    /// Makes the newest tenure the active one, and retires its base.
    Activate { log: LogId, tenure: Tenure },
    /// Asks for an extent for each ordinal up to **and including** `upto_ordinal`. Answered with
    /// [`Reply::Claimed`], which falls short when the volume does. Only an urgent claim may draw
    /// on the reserve, and an active tenure's only on half of it.
    Claim { log: LogId, tenure: Tenure, upto_ordinal: u32, urgent: bool },
    /// Frees a tenure's extents with ordinals less than `below_ordinal`.
    Release { log: LogId, tenure: Tenure, below_ordinal: u32 },
    /// The writer's own word that this tenure has no I/O in flight and will issue no more.
    Drained { log: LogId, tenure: Tenure },
    /// Proof that none of a writer's I/O can still land.
    WriterDrained { writer: WriterId },
    /// Registers a resource, unless the very same one is registered already.
    AddResource { name: String, kind: ResourceKind },
    /// Removes a resource, if it is still the one whose [`super::Resource::added`] is `added`.
    RemoveResource { name: String, added: u64 },
    /// Registers another cluster, or replaces its endpoints.
    AddPeer { name: String, peer: Peer },
    /// Removes another cluster, under whatever name.
    RemovePeer { cluster: ClusterId },
    /// Changes a resource, if it is still exactly `from`.
    UpdateResource { name: String, from: super::Resource, to: ResourceKind },
    /// Asks an incarnation, if it is still up, to hand its work over and stop.
    Drain { member: Member },
    /// Retires a node for good: at once if it is down, and otherwise when it has drained.
    Remove { node: NodeId },
    /// Gives an id to a node that only votes. Answered with [`Reply::Registered`].
    RegisterWitness { name: String, peer_address: String, data_dir_id: u128 },
    /// An operator's word, in place of [`Command::WriterDrained`]'s proof.
    ReleaseQuarantine { writer: WriterId },
    /// Adds the extents that the volume has gained. It never takes any away.
    Grow { extents: u32 },
    /// Takes in what a rebuild found on the volume. It must directly follow [`Command::Found`].
    Restore { logs: Vec<super::FoundLog> },
    /// Opens, moves or closes an application's lock session.
    LockSession(betroth_types::SessionChange),
    /// Makes or revokes a token.
    Token(super::TokenChange),
    /// Changes what is known of a service.
    Service(super::ServiceChange),
    /// Makes, changes or deletes a queue or a topic.
    Queue(super::QueueChange),
    /// A queue's [`Command::Release`]. Of what the log has, `extents` hold live bodies, and are
    /// kept in place of those that were. Of two from one tenure, the higher `serial` stands.
    Keep {
        log: LogId,
        tenure: Tenure,
        serial: u64,
        extents: BTreeSet<ExtentId>,
        below_ordinal: u32,
        snapshot_extents: u32,
    },
}

/// The answer to a command that was carried out, now or earlier.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Reply {
    Done,
    Registered {
        node: NodeId,
        log: LogId,
    },
    Entered {
        member: Member,
    },
    Granted {
        tenure: Tenure,
        base: Option<Base>,
    },
    /// All that the tenure now holds, in order of ordinal.
    Claimed {
        first_ordinal: u32,
        extents: Vec<ExtentId>,
    },
}

/// The last active tenure of a log, which its successor must seal and read.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Base {
    pub tenure: Tenure,
    /// The ordinal of `extents[0]`.
    pub first_ordinal: u32,
    pub extents: Vec<ExtentId>,
}

/// Why a command changed nothing.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
pub enum Refusal {
    #[error("the cluster has not been founded yet; start its first node with --bootstrap")]
    NotFounded,
    #[error("the cluster was already founded, on another volume")]
    AlreadyFounded,
    #[error("{name:?} is not a valid name; use 1 to 64 printable characters, no comma or space")]
    BadName { name: String },
    #[error("the name {name} is already in use; choose another")]
    NameInUse { name: String },
    #[error("this data directory is already registered as node {name}; start it under that name")]
    RegisteredAs { name: String },
    #[error("the address {address} is already in use by node {name}; choose another")]
    AddressInUse { address: String, name: String },
    #[error("the volume has room for only {max} nodes")]
    TooManyNodes { max: u32 },
    #[error("the volume has room for only {max} logs")]
    TooManyLogs { max: u32 },
    #[error("there is no node {node}")]
    UnknownNode { node: NodeId },
    #[error("there is no log {log}")]
    UnknownLog { log: LogId },
    #[error("the node has since reached incarnation {incarnation}")]
    StaleIncarnation { incarnation: Incarnation },
    #[error("member {member} is not up")]
    NotUp { member: Member },
    /// The command named another tenure than the newest granted.
    #[error("another tenure of the log has been granted")]
    Stale { newest: Option<Tenure> },
    #[error("tenure {tenure} has ended, and its I/O has drained")]
    Drained { tenure: Tenure },
    #[error("a counter of incarnations or tenures has run out")]
    Exhausted,
    #[error("that cluster is already the peer {name}")]
    AlreadyPeer { name: String },
    #[error(
        "the name {name} is already in use; choose another, or, to replace that node, first run \
         `betroth node remove {name}`"
    )]
    NodeExists { name: String },
    #[error("{name} is the last node with the volume; join another first")]
    LastNode { name: String },
    #[error(
        "without {name}, too few nodes would be up for a quorum; first start or remove those that \
         are down"
    )]
    NeededForQuorum { name: String },
    #[error("that writer is node {name}, which is up and may still write; stop it first")]
    WriterIsUp { name: String },
    #[error("writer {writer} holds no extents; see `betroth volume quarantine`")]
    UnknownWriter { writer: WriterId },
    #[error("{why}")]
    Other { why: String },
}
