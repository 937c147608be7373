//! The other clusters that transactions may span.

use betroth_types::ClusterId;
use serde::{Deserialize, Serialize};

use super::{Catalog, Refusal, Reply, check_name};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Peer {
    pub cluster: ClusterId,
    /// The client addresses of some of its nodes.
    pub endpoints: Vec<String>,
}

impl Catalog {
    pub fn peer(&self, cluster: ClusterId) -> Option<(&str, &Peer)> {
        let mut peers = self.peers.iter().map(|(name, peer)| (name.as_str(), peer));
        peers.find(|(_, peer)| peer.cluster == cluster)
    }

    pub(super) fn add_peer(&mut self, name: &str, peer: &Peer) -> Result<Reply, Refusal> {
        check_name(name)?;
        if let Some((known, _)) = self.peer(peer.cluster).filter(|(known, _)| *known != name) {
            return Err(Refusal::AlreadyPeer { name: known.to_owned() });
        }
        match self.peers.get(name) {
            Some(known) if known == peer => {}
            Some(known) if known.cluster != peer.cluster => {
                return Err(Refusal::NameInUse { name: name.to_owned() });
            }
            _ => {
                self.peers.insert(name.to_owned(), peer.clone());
                self.version += 1;
            }
        }
        Ok(Reply::Done)
    }

    pub(super) fn remove_peer(&mut self, cluster: ClusterId) -> Reply {
        let before = self.peers.len();
        self.peers.retain(|_, peer| peer.cluster != cluster);
        self.version += (before - self.peers.len()) as u64;
        Reply::Done
    }
}
