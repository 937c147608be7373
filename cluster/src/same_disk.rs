//! Proof, by writing and reading sectors, that nodes share one live volume.
//!
//! A nonce has three parts. Its top 48 bits name a data directory, so that a bootstrap can know
//! its own earlier attempt. The next 48 are each process's own: 24 that count the directory's
//! starts, and 24 drawn at random. The low 32 change when a joiner is challenged;
//! peers ignore them, so a join disturbs no other handshake.

use std::collections::BTreeMap;
use std::io;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use betroth_types::NodeId;
use tokio::sync::Semaphore;

use crate::StartError;

const DIRECTORY_BITS: u128 = !0 << 80;
const STARTS_SHIFT: u32 = 56;
pub(crate) const MAX_STARTS: u32 = (1 << 24) - 1;
/// What a member leaves in the sector of a witness, which cannot write its own. Its starts are
/// counted down from this, in the challenge bits.
const WITNESS: u128 = u128::MAX;
const CHALLENGE_BITS: u128 = u32::MAX as u128;

/// Bounds the threads that a hung volume can hold.
const MAX_PROBES_IN_FLIGHT: usize = 8;

/// Lets the earlier of two racing bootstraps withdraw before it can spoil the later one's claim.
const BOOTSTRAP_PAUSE: Duration = Duration::from_millis(30);

/// One sector of the volume for each node id from 1 to `max_nodes`. Both calls may block, and
/// must bypass every cache of this host.
pub trait Probe: Send + Sync + 'static {
    /// Returns once the write is durable.
    fn write(&self, node: NodeId, nonce: u128) -> io::Result<()>;
    /// `None` if the sector has not been written since the volume was formatted.
    fn read(&self, node: NodeId) -> io::Result<Option<u128>>;
}

pub(crate) fn random() -> io::Result<u128> {
    let mut bytes = [0; 16];
    getrandom::fill(&mut bytes).map_err(|error| io::Error::other(error.to_string()))?;
    Ok(u128::from_le_bytes(bytes))
}

/// A [`Probe`] for async callers.
#[derive(Clone)]
pub(crate) struct Disk {
    probe: Arc<dyn Probe>,
    slots: Arc<Semaphore>,
}

impl Disk {
    pub fn new(probe: Arc<dyn Probe>) -> Self {
        Disk { probe, slots: Arc::new(Semaphore::new(MAX_PROBES_IN_FLIGHT)) }
    }

    async fn run<T: Send + 'static>(
        &self,
        io: impl FnOnce(&dyn Probe) -> io::Result<T> + Send + 'static,
    ) -> io::Result<T> {
        let slot = self.slots.clone().acquire_owned().await.map_err(io::Error::other)?;
        let probe = self.probe.clone();
        tokio::task::spawn_blocking(move || {
            let _slot = slot;
            io(&*probe)
        })
        .await?
    }

    pub async fn read(&self, node: NodeId) -> io::Result<Option<u128>> {
        self.run(move |probe| probe.read(node)).await
    }

    async fn write(&self, node: NodeId, nonce: u128) -> io::Result<()> {
        self.run(move |probe| probe.write(node, nonce)).await
    }

    /// How often the data directory has been started, as far as the volume knows.
    pub async fn starts(&self, node: NodeId, data_dir_id: u128) -> io::Result<u32> {
        let own =
            self.read(node).await?.filter(|nonce| (nonce ^ data_dir_id) & DIRECTORY_BITS == 0);
        Ok(own.map_or(0, |nonce| (nonce >> STARTS_SHIFT) as u32 & MAX_STARTS))
    }

    /// A joiner's side of a challenge: `None` unless it sees what `member` has just written, or
    /// else what it wrote there in turn.
    pub async fn answer(&self, member: NodeId, challenge: u128) -> io::Result<Option<u128>> {
        if self.read(member).await? != Some(challenge) {
            return Ok(None);
        }
        let answer = vary(challenge)?;
        self.write(member, answer).await?;
        Ok(Some(answer))
    }

    /// Wins the volume for one data directory, for good.
    ///
    /// This is Lamport's splitter: sign the register, pass the door if it is open, shut it, and
    /// win if the register is unchanged. Whoever signs after a winner has looked finds the door
    /// shut, so there is at most one winner, however long anyone is paused. A second attempt from
    /// the same directory must not sign again once it has shut the door.
    pub async fn claim_volume(&self, data_dir_id: u128) -> Result<(), StartError> {
        const DOOR: NodeId = NodeId(1);
        const REGISTER: NodeId = NodeId(2);
        let mine = data_dir_id & DIRECTORY_BITS;
        let failed = || StartError::io("claim the volume");
        let owner = async |sector| {
            let nonce = self.read(sector).await.map_err(failed())?;
            Ok::<_, StartError>(nonce.map(|nonce| nonce & DIRECTORY_BITS))
        };
        match owner(DOOR).await? {
            Some(owner) if owner == mine => {}
            Some(_) => return Err(StartError::VolumeTaken),
            None => {
                self.write(REGISTER, mine).await.map_err(failed())?;
                tokio::time::sleep(BOOTSTRAP_PAUSE).await;
                if owner(REGISTER).await? != Some(mine) || owner(DOOR).await?.is_some() {
                    return Err(StartError::BootstrapRace);
                }
                self.write(DOOR, mine).await.map_err(failed())?;
            }
        }
        if owner(REGISTER).await? == Some(mine) { Ok(()) } else { Err(StartError::BootstrapRace) }
    }
}

/// The same process's nonce, with other challenge bits.
fn vary(nonce: u128) -> io::Result<u128> {
    Ok(nonce ^ (random()? & CHALLENGE_BITS).max(1))
}

fn same_process(sector: Option<u128>, nonce: u128) -> bool {
    sector.is_some_and(|sector| (sector ^ nonce) & !CHALLENGE_BITS == 0)
}

/// This process's nonce, and the peers' that it has seen on the volume.
pub(crate) struct SameDisk {
    disk: Disk,
    node: NodeId,
    pub nonce: u128,
    verified: Arc<Mutex<BTreeMap<NodeId, u128>>>,
    own_sector: tokio::sync::Mutex<()>,
}

impl SameDisk {
    pub async fn announce(
        disk: Disk,
        node: NodeId,
        data_dir_id: u128,
        starts: u32,
    ) -> io::Result<Self> {
        let drawn = random()? & !(!0 << STARTS_SHIFT);
        let nonce = (data_dir_id & DIRECTORY_BITS) | u128::from(starts) << STARTS_SHIFT | drawn;
        disk.write(node, nonce).await?;
        Ok(SameDisk { disk, node, nonce, verified: Arc::default(), own_sector: Default::default() })
    }

    /// Whether the process that claims `nonce` wrote it to the volume that this one reads.
    pub async fn verify(&self, node: NodeId, nonce: u128) -> io::Result<bool> {
        if self.verified.lock().unwrap().get(&node) == Some(&nonce) {
            return Ok(true);
        }
        // Remembered by the reading thread, so a read that outlasts its handshake serves the next.
        let verified = self.verified.clone();
        let read = move |probe: &dyn Probe| {
            let same = same_process(probe.read(node)?, nonce);
            if same {
                verified.lock().unwrap().insert(node, nonce);
            }
            Ok(same)
        };
        self.disk.run(read).await
    }

    pub async fn vouch_for_witness(&self, node: NodeId) -> io::Result<()> {
        self.disk.write(node, WITNESS).await
    }

    /// Gives the count as it then stands. `None` if the sector is not a witness's.
    pub async fn raise_witness_starts(&self, node: NodeId, count: u32) -> io::Result<Option<u32>> {
        let sector = self.disk.read(node).await?;
        // One that has rotted is written anew, since the handshake's proof may be remembered.
        let is_vouched_for = self.verified.lock().unwrap().get(&node) == Some(&WITNESS);
        let recorded = match sector {
            Some(found) if same_process(sector, WITNESS) => (WITNESS - found) as u32,
            _ if is_vouched_for => 0,
            _ => return Ok(None),
        };
        if count > recorded {
            self.disk.write(node, WITNESS - u128::from(count)).await?;
        }
        Ok(Some(count.max(recorded)))
    }

    /// Remembered like any proof, so that a node which has lost the disk keeps its witness.
    pub async fn is_witness(&self, node: NodeId) -> io::Result<bool> {
        self.verify(node, WITNESS).await
    }

    /// Writes the nonce again if a late write, such as a killed predecessor's, has replaced it.
    pub async fn restore(&self) -> io::Result<()> {
        let _own = self.own_sector.lock().await;
        if !same_process(self.disk.read(self.node).await?, self.nonce) {
            self.disk.write(self.node, self.nonce).await?;
        }
        Ok(())
    }

    /// A member's side of a challenge. `ask` gives it to the joiner, and returns the answer.
    pub async fn challenge<F: Future<Output = io::Result<Option<u128>>>>(
        &self,
        ask: impl FnOnce(u128) -> F,
    ) -> io::Result<bool> {
        let _own = self.own_sector.lock().await;
        let challenge = vary(self.nonce)?;
        self.disk.write(self.node, challenge).await?;
        let answer = ask(challenge).await?.filter(|&answer| answer != challenge);
        Ok(answer.is_some() && self.disk.read(self.node).await? == answer)
    }
}
