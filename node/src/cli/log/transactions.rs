//! What a transaction log holds, in words or as JSON.

use std::collections::BTreeMap;
use std::time::{Duration, UNIX_EPOCH};

use betroth_commit::{Damage, LogState, Outcome, Part, Promise, Record, Runner, Tid, Xid};
use betroth_types::{ClusterId, LogId};
use serde_json::{Value, json};

use crate::cli::output::{Output, counted, printable};

/// The logs that could be read. A subordinate's outcome is in its superior's.
pub struct Logs<'a> {
    pub cluster: ClusterId,
    pub states: BTreeMap<LogId, &'a LogState>,
}

impl Logs<'_> {
    /// What the volume says that a subordinate must do. `None` if it is in doubt.
    fn outcome(&self, part: &Part) -> Option<Outcome> {
        for ancestor in part.ancestors.iter().rev() {
            let state =
                self.states.get(&ancestor.log).filter(|_| ancestor.cluster == self.cluster)?;
            match state.promise(*ancestor) {
                Some(Promise { forced: Some(outcome), .. }) => return Some(*outcome),
                Some(_) => {}
                None if state.has_committed(*ancestor) => return Some(Outcome::Committed),
                None => return state.remembers(*ancestor).then_some(Outcome::Aborted),
            }
        }
        None
    }

    pub fn print(&self, state: &LogState, records: &[Record], out: Output) {
        out.text(format_args!("  History: {}", counted(state.commits_remembered(), "commit")));
        out.text(format_args!("  Records since the last checkpoint: {}", records.len()));
        for (kind, tid, note) in records.iter().map(summary) {
            let tid = tid.map(|tid| format!("{tid} ")).unwrap_or_default();
            out.text(format!("    {kind:8}{tid}{note}").trim_end());
        }
        out.text(format_args!("  Commits with no end record: {}", state.unfinished().count()));
        state.unfinished().for_each(|part| print_part(part, "committed", out));
        out.text(format_args!("  Prepare records with no outcome: {}", state.promises().count()));
        for Promise { part, forced, .. } in state.promises() {
            let standing = match (forced, self.outcome(part)) {
                (Some(outcome), _) => format!("{outcome} (forced)"),
                (None, Some(Outcome::Committed)) => "committed, as the logs above it say".into(),
                (None, Some(Outcome::Aborted)) => "no commit is logged above it".into(),
                (None, None) => "IN DOUBT".into(),
            };
            print_part(part, &standing, out);
        }
        for Damage { tid, findings, .. } in state.damage() {
            out.text(format_args!("  DAMAGED transaction {tid}"));
            findings
                .iter()
                .for_each(|f| out.text(format_args!("    {}", printable(&f.to_string()))));
        }
    }

    pub fn add_to(&self, log: &mut Value, state: &LogState, records: &[Record]) {
        let record = |record: &Record| {
            let (kind, tid, _) = summary(record);
            let mut object = match record {
                Record::Commit(part) | Record::Prepare { promise: Promise { part, .. }, .. } => {
                    part_object(part)
                }
                _ => json!({ "tid": tid.map(|tid| tid.to_string()) }),
            };
            object["kind"] = kind.into();
            object
        };
        let promise = |Promise { part, early, forced }: &Promise| {
            let mut object = part_object(part);
            object["early"] = (*early).into();
            object["forced"] = forced.map(|outcome| outcome.to_string()).into();
            object["outcome_above"] = self.outcome(part).map(|outcome| outcome.to_string()).into();
            object
        };
        let damage = |Damage { tid, findings, .. }: &Damage| {
            let findings = findings.iter();
            let findings = findings
                .map(|f| json!({ "tid": f.at.to_string(), "hazard": f.hazard, "text": f.text }));
            json!({ "tid": tid.to_string(), "damage": findings.collect::<Value>() })
        };
        log["history_commits"] = state.commits_remembered().into();
        log["records"] = records.iter().map(record).collect();
        log["unfinished"] = state.unfinished().map(part_object).collect();
        log["prepared"] = state.promises().map(promise).collect();
        log["damaged"] = state.damage().map(damage).collect();
    }
}

fn summary(record: &Record) -> (&'static str, Option<Tid>, String) {
    let names = |part: &Part| {
        let names = part.branches.iter().map(|branch| match branch.runner {
            Runner::Subordinate(_) => "(subordinate)",
            _ => &branch.resource,
        });
        names.collect::<Vec<_>>().join(" ")
    };
    match record {
        Record::Commit(part) => ("commit", Some(part.tid), names(part)),
        Record::End(tid) => ("end", Some(*tid), String::new()),
        Record::Prepare { promise, .. } => {
            ("prepare", Some(promise.part.tid), names(&promise.part))
        }
        Record::Settled(tids) => ("settled", None, counted(tids.len() as u64, "subordinate")),
        Record::Resolve { tid, outcome } => ("resolve", Some(*tid), outcome.to_string()),
        Record::Damage(damage) => ("damage", Some(damage.tid), String::new()),
        Record::Abandon(tid) => ("abandon", Some(*tid), String::new()),
        Record::Forget(tid) => ("forget", Some(*tid), String::new()),
    }
}

fn print_part(part: &Part, standing: &str, out: Output) {
    out.text(format_args!("    {}: {standing}, begun {}", part.tid, begun(part)));
    if let Some(superior) = part.ancestors.last() {
        out.text(format_args!("      superior {superior}"));
    }
    for branch in &part.branches {
        let xid = Xid { tid: part.tid, branch: branch.number };
        let local_id = branch.local_id.map(|id| format!(", local id {}", id.0)).unwrap_or_default();
        out.text(match branch.runner {
            Runner::Subordinate(tid) => format!("      subordinate {tid}"),
            runner => format!("      {xid} on {}, run by the {runner}{local_id}", branch.resource),
        });
    }
    for lock in &part.locks {
        out.text(format_args!("      lock {} in {}", printable(&lock.path.join("/")), lock.mode));
    }
}

fn part_object(part: &Part) -> Value {
    let branches = part.branches.iter().map(|branch| {
        let subordinate = match branch.runner {
            Runner::Subordinate(tid) => Some(tid.to_string()),
            _ => None,
        };
        json!({
            "xid": Xid { tid: part.tid, branch: branch.number }.to_string(),
            "resource": subordinate.is_none().then_some(&branch.resource),
            "run_by": branch.runner.to_string(),
            "local_id": branch.local_id.map(|id| id.0),
            "subordinate": subordinate,
        })
    });
    let locks = part.locks.iter().map(|it| json!({ "path": it.path, "mode": it.mode.to_string() }));
    json!({
        "tid": part.tid.to_string(),
        "begun": begun(part),
        "ancestors": part.ancestors.iter().map(Tid::to_string).collect::<Value>(),
        "branches": branches.collect::<Value>(),
        "locks": locks.collect::<Value>(),
    })
}

fn begun(part: &Part) -> String {
    // The end of the year 9999, past which the formatter fails. A wall clock can say anything.
    const LATEST_MS: u64 = 253_402_300_799_999;
    let time = UNIX_EPOCH + Duration::from_millis(part.begun_wall_ms.min(LATEST_MS));
    humantime::format_rfc3339_millis(time).to_string()
}
