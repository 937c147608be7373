//! What only the leader does: marking failed members down, and choosing the voters.

use std::collections::{BTreeMap, BTreeSet};
use std::convert::Infallible;
use std::time::Duration;

use futures::future::join_all;
use openraft::async_runtime::WatchReceiver;
use openraft::{ChangeMembers, EmptyNode};
use tokio::time::{sleep, timeout};

use super::Changes;
use crate::consensus::Consensus;
use crate::raft::{MAX_VOTERS, node_id, raft_id};
use crate::{Command, State};

const RETRY_PAUSE: Duration = Duration::from_millis(5);

/// A learner this close behind will not hold up a quorum that needs it.
const MAX_LAG_ENTRIES: u64 = 64;

pub(crate) async fn mark_failures_down(consensus: &Consensus) -> Infallible {
    let mut changes = Changes::of(consensus);
    let mut pause = RETRY_PAUSE;
    loop {
        let state = changes.state();
        let mut failed = state.catalog.members();
        failed.retain(|member| {
            let writer = state.catalog.nodes[&member.node].writer;
            let health = consensus.peers.health(member.node);
            member.node != consensus.node && writer.is_some_and(|writer| health.has_lost(writer))
        });
        // A leader that is cut off must not log verdicts, which could be committed once it is not.
        if failed.is_empty() || !leads(consensus, &state) {
            pause = RETRY_PAUSE;
            changes.next().await;
            continue;
        }
        // Never forwarded, since another leader may hear these nodes well.
        let verdicts =
            failed.iter().map(|&member| consensus.lead(Some(Command::MarkDown { member })));
        let _ = timeout(consensus.timing.propose, join_all(verdicts)).await;
        let _ = timeout(pause, changes.next()).await;
        pause = (pause + RETRY_PAUSE).min(consensus.timing.heartbeat);
    }
}

pub(crate) async fn seat_voters(consensus: &Consensus) -> Infallible {
    let mut changes = Changes::of(consensus);
    let mut pause = RETRY_PAUSE;
    loop {
        let state = changes.state();
        match if leads(consensus, &state) { next_step(consensus, &state) } else { Step::Rest } {
            Step::Rest => {
                pause = RETRY_PAUSE;
                changes.next().await;
                continue;
            }
            Step::AwaitLearner => {}
            Step::Change(change) => {
                let changing = consensus.raft.change_membership(change, true);
                if let Ok(Ok(_)) = timeout(consensus.timing.propose, changing).await {
                    pause = RETRY_PAUSE;
                }
            }
        }
        sleep(pause).await;
        pause = (pause + RETRY_PAUSE).min(consensus.timing.heartbeat);
    }
}

fn leads(consensus: &Consensus, state: &State) -> bool {
    state.quorate && state.leader == Some(consensus.node)
}

enum Step {
    Rest,
    AwaitLearner,
    Change(ChangeMembers<u64, EmptyNode>),
}

fn next_step(consensus: &Consensus, state: &State) -> Step {
    let metrics = consensus.raft.metrics();
    let metrics = metrics.borrow_watched();
    let membership = metrics.membership_config.membership();
    if let [_, goal] = &membership.get_joint_config()[..] {
        // A change of voters has two steps, and the last leader took only the first.
        return Step::Change(ChangeMembers::ReplaceAllVoters(goal.clone()));
    }
    let registered = state.catalog.nodes.keys().map(|&node| raft_id(node));
    let new: BTreeMap<_, _> = registered
        .filter(|id| membership.get_node(id).is_none())
        .map(|id| (id, EmptyNode {}))
        .collect();
    if !new.is_empty() {
        return Step::Change(ChangeMembers::AddNodes(new));
    }

    let catalog = &state.catalog;
    let voters: BTreeSet<u64> = membership.voter_ids().collect();
    let health = |id: u64| consensus.peers.health(node_id(id));
    let heard = |id: u64| node_id(id) == consensus.node || health(id).is_heard();
    let retiring = |id: u64| catalog.is_retiring(node_id(id));
    let gone: BTreeSet<u64> =
        membership.learner_ids().filter(|&id| catalog.was_removed(node_id(id))).collect();
    if !gone.is_empty() {
        return Step::Change(ChangeMembers::RemoveNodes(gone));
    }
    // A leader that is retiring hands the lead over, and its successor takes its seat away.
    for &id in voters.iter().filter(|&&id| retiring(id) && node_id(id) != consensus.node) {
        let rest = &voters - &BTreeSet::from([id]);
        // A change that the new voters cannot commit would stop the cluster.
        if 2 * rest.iter().filter(|&&id| heard(id)).count() > rest.len() {
            return Step::Change(ChangeMembers::ReplaceAllVoters(rest));
        }
    }

    let candidates: Vec<_> =
        membership.learner_ids().filter(|&id| heard(id) && !retiring(id)).collect();
    let failed = |&id: &u64| health(id).is_lost() && catalog.member(node_id(id)).is_none();
    let mut seated = voters.clone();
    if let Some(id) = voters.iter().copied().find(failed).filter(|_| voters.len() >= MAX_VOTERS) {
        seated.remove(&id);
    }
    if candidates.is_empty() || seated.len() >= MAX_VOTERS {
        return Step::Rest;
    }
    let caught_up = |id: &u64| {
        let matched = metrics.replication.as_ref().and_then(|progress| *progress.get(id)?);
        matched.is_some_and(|m| Some(m.index + MAX_LAG_ENTRIES) >= metrics.last_log_index)
    };
    match candidates.into_iter().find(caught_up) {
        Some(id) => {
            seated.insert(id);
            Step::Change(ChangeMembers::ReplaceAllVoters(seated))
        }
        None => Step::AwaitLearner,
    }
}
