//! What an operator is shown.

use std::ops::AddAssign;

use serde::{Deserialize, Serialize};

use super::Manager;
use crate::transaction::Phase;
use crate::{Filter, Reply, Tid, TransactionView};

/// How many transactions a manager is keeping.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Census {
    pub unfinished: u64,
    pub in_doubt: u64,
    pub damaged: u64,
}

impl AddAssign for Census {
    fn add_assign(&mut self, other: Census) {
        self.unfinished += other.unfinished;
        self.in_doubt += other.in_doubt;
        self.damaged += other.damaged;
    }
}

impl Manager {
    pub fn census(&self) -> Census {
        let in_doubt = self.live.values().filter(|txn| matches!(txn.phase, Phase::InDoubt));
        Census {
            unfinished: self.live.len() as u64,
            in_doubt: in_doubt.count() as u64,
            damaged: self.log.damage.len() as u64,
        }
    }

    fn view(&self, tid: Tid) -> TransactionView {
        let mut view = match self.live.get(&tid) {
            Some(txn) => txn.view(self.now.wall_ms),
            None => TransactionView::finished(tid, self.fate(tid, false).ending().standing()),
        };
        view.standing = self.with_damage(tid, view.standing);
        if let Some(damage) = self.log.damage.get(&tid).filter(|_| view.age_ms.is_none()) {
            view.age_ms = Some(self.now.wall_ms.saturating_sub(damage.found_wall_ms));
            view.ancestors.clone_from(&damage.untold);
            let problem = self.reports.get(&tid).and_then(|retry| retry.problem.as_deref());
            view.waiting = Some(match (damage.untold.last(), problem) {
                (None, _) => "an operator, to repair the data and forget it".to_owned(),
                (Some(to), None) => format!("superior {to}, to hear of the damage"),
                (Some(to), Some(why)) => format!("superior {to}, to hear of the damage: {why}"),
            });
        }
        view
    }

    pub(super) fn show(&self, tid: Tid) -> Reply {
        Reply::Transactions { listed: vec![self.view(tid)], omitted: 0 }
    }

    pub(super) fn list(&self, filter: &Filter, limit: usize) -> Reply {
        let only_damaged = self.log.damage.keys().filter(|tid| !self.live.contains_key(tid));
        let views = only_damaged.chain(self.live.keys()).map(|tid| self.view(*tid));
        // TIDs rise with time, and only the leased ones stray from that.
        let mut matching = views.filter(|view| filter.passes(view));
        let listed = matching.by_ref().take(limit).collect();
        Reply::Transactions { listed, omitted: matching.count() as u64 }
    }
}
