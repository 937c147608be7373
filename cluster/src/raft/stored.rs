//! Raft's state as it is stored, in types that no upgrade of openraft can change.

use std::collections::BTreeSet;

use openraft::impls::leader_id_adv::LeaderId;
use openraft::{EmptyNode, EntryPayload, Membership, StoredMembership};
use serde::{Deserialize, Serialize};

use super::{Entry, EntryId, Proposal, Snapshot, SnapshotMeta, Vote};
use crate::{Catalog, Command};

/// One step in the life of the log.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) enum Change {
    Vote {
        term: u64,
        node: u64,
        committed: bool,
    },
    Append(Id, Payload),
    /// Drops the entries from this index on.
    Truncate(u64),
    /// Drops the entries up to and including this one.
    Purge(Id),
    Committed(Option<Id>),
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Id {
    pub term: u64,
    pub node: u64,
    pub index: u64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) enum Payload {
    Blank,
    Command(Command),
    Roster(Roster),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Roster {
    /// Two sets while the voters are changing.
    pub voters: Vec<BTreeSet<u64>>,
    pub nodes: BTreeSet<u64>,
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Image {
    pub last: Option<Id>,
    pub roster_id: Option<Id>,
    pub roster: Roster,
    pub catalog: std::sync::Arc<Catalog>,
}

impl Change {
    pub fn vote(vote: &Vote) -> Self {
        let LeaderId { term, node_id } = vote.leader_id;
        Change::Vote { term, node: node_id, committed: vote.committed }
    }

    pub fn append(entry: &Entry) -> Self {
        let payload = match &entry.payload {
            EntryPayload::Blank => Payload::Blank,
            EntryPayload::Normal(proposal) => Payload::Command(proposal.0.clone()),
            EntryPayload::Membership(membership) => Payload::Roster(membership.into()),
        };
        Change::Append(entry.log_id.into(), payload)
    }
}

impl Payload {
    pub fn into_entry(self, id: Id) -> Entry {
        let payload = match self {
            Payload::Blank => EntryPayload::Blank,
            Payload::Command(command) => EntryPayload::Normal(Proposal(command)),
            Payload::Roster(roster) => EntryPayload::Membership(roster.into()),
        };
        Entry { log_id: id.into(), payload }
    }
}

impl From<EntryId> for Id {
    fn from(id: EntryId) -> Self {
        Id { term: id.leader_id.term, node: id.leader_id.node_id, index: id.index }
    }
}

impl From<Id> for EntryId {
    fn from(id: Id) -> Self {
        EntryId::new(LeaderId { term: id.term, node_id: id.node }, id.index)
    }
}

impl From<&Membership<u64, EmptyNode>> for Roster {
    fn from(membership: &Membership<u64, EmptyNode>) -> Self {
        let nodes = membership.nodes().map(|(&id, _)| id).collect();
        Roster { voters: membership.get_joint_config().clone(), nodes }
    }
}

impl From<Roster> for Membership<u64, EmptyNode> {
    fn from(roster: Roster) -> Self {
        Membership::new_with_defaults(roster.voters, roster.nodes)
    }
}

impl From<&Snapshot> for Image {
    fn from(Snapshot { meta, snapshot }: &Snapshot) -> Self {
        Image {
            last: meta.last_log_id.map(Id::from),
            roster_id: meta.last_membership.log_id().map(Id::from),
            roster: meta.last_membership.membership().into(),
            catalog: snapshot.clone(),
        }
    }
}

impl From<Image> for Snapshot {
    fn from(image: Image) -> Self {
        let last_membership =
            StoredMembership::new(image.roster_id.map(Into::into), image.roster.into());
        let meta = SnapshotMeta { last_log_id: image.last.map(Into::into), last_membership };
        Snapshot { meta, snapshot: image.catalog }
    }
}
