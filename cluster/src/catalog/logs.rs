//! Logs, their tenures, and the extents that those hold.

use std::collections::{BTreeMap, BTreeSet};

use betroth_types::{Epoch, ExtentId, LogId, Member, NodeId, Tenure, WriterId};
use serde::{Deserialize, Serialize};

use super::{Base, Catalog, QueueLog, Refusal, Reply};

/// Enough for a takeover's opening record, a checkpoint, and the records that follow it.
const RESERVED_EXTENTS_PER_LOG: u32 = 3;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Log {
    /// The node whose transactions it records.
    pub owner: Option<NodeId>,
    /// The name that the owner had, if it is gone and the log waits for a new node to inherit it.
    pub left_by: Option<String>,
    /// The last tenure granted.
    pub newest: Option<Grant>,
    /// The last tenure activated.
    pub active: Option<Grant>,
    /// The active tenure and all that have not drained. Those that are neither active nor the
    /// newest are the quarantine.
    pub tenures: BTreeMap<Tenure, Holding>,
    pub queue: Option<QueueLog>,
}

/// A tenure, and who it was given to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Grant {
    pub tenure: Tenure,
    pub holder: Member,
    pub writer: WriterId,
}

/// The extents of one tenure.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Holding {
    pub writer: WriterId,
    /// The ordinal of `extents[0]`.
    pub first_ordinal: u32,
    pub extents: Vec<ExtentId>,
    /// None of the tenure's I/O can still land.
    pub drained: bool,
}

impl Log {
    pub fn newest_tenure(&self) -> Option<Tenure> {
        self.newest.map(|grant| grant.tenure)
    }

    pub fn active_tenure(&self) -> Option<Tenure> {
        self.active.map(|grant| grant.tenure)
    }

    /// What a tenure granted now would build on.
    pub fn base(&self) -> Option<Base> {
        let tenure = self.active_tenure()?;
        let held = self.tenures.get(&tenure)?;
        Some(Base { tenure, first_ordinal: held.first_ordinal, extents: held.extents.clone() })
    }

    /// The superseded tenures whose writers might still write.
    pub fn quarantine(&self) -> impl Iterator<Item = (Tenure, &Holding)> {
        let current = [self.newest_tenure(), self.active_tenure()];
        let all = self.tenures.iter().map(|(&tenure, held)| (tenure, held));
        all.filter(move |(tenure, _)| !current.contains(&Some(*tenure)) || self.is_deleted(*tenure))
    }

    /// The holding of `tenure`, if it may still change.
    pub(super) fn open_holding(&mut self, tenure: Tenure) -> Result<&mut Holding, Refusal> {
        let newest = self.newest_tenure();
        if newest != Some(tenure) || self.is_deleted(tenure) {
            return Err(Refusal::Stale { newest });
        }
        let held = self.tenures.get_mut(&tenure).filter(|held| !held.drained);
        held.ok_or(Refusal::Drained { tenure })
    }
}

impl Catalog {
    /// Who answers for a log: the holder of its active tenure, if that is up, has not drained,
    /// and is not being taken over.
    pub fn host_of(&self, log: LogId) -> Option<Member> {
        let log = self.logs.get(&log)?;
        let active = log.active.filter(|&active| log.newest == Some(active))?;
        let writing = !log.tenures.get(&active.tenure)?.drained;
        (writing && self.is_up(active.holder)).then_some(active.holder)
    }

    /// Counts the free extents, the reserve among them.
    pub fn free_extents(&self) -> u32 {
        self.free.count()
    }

    pub fn quarantined_extents(&self) -> u32 {
        let quarantine = self.logs.values().flat_map(Log::quarantine);
        quarantine.map(|(_, held)| held.extents.len() as u32).sum()
    }

    /// How many free extents only an urgent claim may take.
    pub fn reserved_extents(&self) -> u32 {
        let extents = self.volume.map_or(0, |volume| volume.extents);
        let logs = self.logs.values().filter(|log| !log.is_vacant()).count();
        (RESERVED_EXTENTS_PER_LOG * logs as u32).min(extents / 3)
    }

    /// How many extents a claim could get.
    ///
    /// Half the reserve is for opening records alone. A takeover frees its base only once it has
    /// opened, so a volume that active tenures had filled could never be taken over again.
    pub fn claimable_extents(&self, log: LogId, tenure: Tenure, urgent: bool) -> u32 {
        let is_active = self.logs.get(&log).and_then(Log::active_tenure) == Some(tenure);
        let is_queue = self.logs.get(&log).is_some_and(|log| log.queue.is_some());
        self.free_extents().saturating_sub(match (urgent, is_active) {
            (false, _) => self.reserved_extents(),
            (true, true) => self.reserved_extents() / 2,
            (true, false) if is_queue => self.extents_kept_from_queues(),
            (true, false) => 0,
        })
    }

    /// The last of the reserve, in which only the other logs may open. A node that dies may leave
    /// enough queues to use up all the rest.
    pub fn extents_kept_from_queues(&self) -> u32 {
        let others = self.logs.values().filter(|log| log.queue.is_none()).count() as u32;
        others.min(self.reserved_extents() / 4)
    }

    /// The writers with a tenure that has not drained.
    pub fn undrained_writers(&self) -> BTreeSet<WriterId> {
        let holdings = self.logs.values().flat_map(|log| log.tenures.values());
        holdings.filter(|held| !held.drained).map(|held| held.writer).collect()
    }

    pub(super) fn grant(
        &mut self,
        epoch: Epoch,
        log: LogId,
        holder: Member,
        after: Option<Tenure>,
    ) -> Result<Reply, Refusal> {
        let writer = self.is_up(holder).then(|| self.nodes[&holder.node].writer).flatten();
        let log = (self.logs.get_mut(&log).filter(|found| !found.is_vacant()))
            .ok_or(Refusal::UnknownLog { log })?;
        let writer = writer.ok_or(Refusal::NotUp { member: holder })?;
        if log.newest_tenure() != after {
            return Err(Refusal::Stale { newest: log.newest_tenure() });
        }
        let number = after.map_or(0, |after| after.number).checked_add(1);
        let tenure = Tenure { epoch, number: number.ok_or(Refusal::Exhausted)? };

        log.newest = Some(Grant { tenure, holder, writer });
        let held = Holding { writer, first_ordinal: 0, extents: Vec::new(), drained: false };
        log.tenures.insert(tenure, held);
        let base = log.base();
        self.retire_tenures();
        Ok(Reply::Granted { tenure, base })
    }

    pub(super) fn activate(&mut self, log: LogId, tenure: Tenure) -> Result<Reply, Refusal> {
        let members = self.members();
        let log = find(&mut self.logs, log)?;
        log.open_holding(tenure)?;
        if let Some(newest) = log.newest
            && !members.contains(&newest.holder)
        {
            return Err(Refusal::NotUp { member: newest.holder });
        }
        if log.active != log.newest {
            // The opening record may point into any of them. The new tenure soon says which.
            if let (Some(base), Some(queue)) = (log.base(), &mut log.queue) {
                queue.kept.extend(base.extents);
            }
            log.active = log.newest;
            self.retire_tenures();
        }
        Ok(Reply::Done)
    }

    pub(super) fn claim(
        &mut self,
        log: LogId,
        tenure: Tenure,
        upto_ordinal: u32,
        urgent: bool,
    ) -> Result<Reply, Refusal> {
        let claimable = self.claimable_extents(log, tenure, urgent);
        let held = find(&mut self.logs, log)?.open_holding(tenure)?;
        let next_ordinal = held.first_ordinal + held.extents.len() as u32;
        let wanted = upto_ordinal.saturating_add(1).saturating_sub(next_ordinal);
        let count = wanted.min(claimable);
        held.extents.extend((0..count).map_while(|_| self.free.take()));
        self.version += u64::from(count > 0);
        Ok(Reply::Claimed { first_ordinal: held.first_ordinal, extents: held.extents.clone() })
    }

    pub(super) fn release(
        &mut self,
        log: LogId,
        tenure: Tenure,
        below_ordinal: u32,
    ) -> Result<Reply, Refusal> {
        let log = find(&mut self.logs, log)?;
        let held = log.open_holding(tenure)?;
        let count = below_ordinal.saturating_sub(held.first_ordinal).min(held.extents.len() as u32);
        let released: Vec<ExtentId> = held.extents.drain(..count as usize).collect();
        held.first_ordinal += count;
        self.free.put_back(released.into_iter().filter(|&extent| !log.keeps(extent)));
        self.version += u64::from(count > 0);
        Ok(Reply::Done)
    }

    pub(super) fn release_quarantine(&mut self, writer: WriterId) -> Result<Reply, Refusal> {
        if let Some(node) = self.nodes.values().find(|n| n.up && n.writer == Some(writer)) {
            return Err(Refusal::WriterIsUp { name: node.name.clone() });
        }
        if !self.undrained_writers().contains(&writer) {
            return Err(Refusal::UnknownWriter { writer });
        }
        Ok(self.drain(|_, _, w| w == writer))
    }

    pub(super) fn drain(&mut self, chosen: impl Fn(LogId, Tenure, WriterId) -> bool) -> Reply {
        let mut changed = false;
        for (&id, log) in &mut self.logs {
            for (&tenure, held) in &mut log.tenures {
                if !held.drained && chosen(id, tenure, held.writer) {
                    held.drained = true;
                    changed = true;
                }
            }
        }
        if changed {
            self.retire_tenures();
        }
        Reply::Done
    }

    /// Ends a change to the tenures by dropping those that nobody will read or write again.
    pub(super) fn retire_tenures(&mut self) {
        for log in self.logs.values_mut() {
            let active = log.active_tenure();
            let newest = log.newest_tenure().filter(|&newest| !log.is_deleted(newest));
            let is_over = |&tenure: &Tenure, held: &mut Holding| {
                let may_write =
                    !held.drained && (Some(tenure) == newest || !held.extents.is_empty());
                !may_write && Some(tenure) != active
            };
            for (tenure, held) in log.tenures.extract_if(.., is_over).collect::<Vec<_>>() {
                let freed = held.extents.into_iter().filter(|&extent| !log.keeps(extent));
                if Some(tenure) > active && !log.is_deleted(tenure) {
                    self.free.put_last(freed);
                } else {
                    self.free.put_back(freed);
                }
            }
        }
        self.forget_idle_writers();
        self.version += 1;
    }
}

fn find(logs: &mut BTreeMap<LogId, Log>, log: LogId) -> Result<&mut Log, Refusal> {
    logs.get_mut(&log).ok_or(Refusal::UnknownLog { log })
}
