//! Compares the databases with what was said. It uses no code of the product.
//!
//! The databases are the truth: an attempt committed if its rows are there.

#[cfg(test)]
mod tests;

use std::collections::BTreeMap;

use crate::journal::{Entry, Event, Word};
use crate::ledger::{PARTS, Rows};
use crate::mail::lone_name;

#[derive(Default)]
pub struct Evidence {
    pub entries: Vec<Entry>,
    /// By resource.
    pub rows: BTreeMap<String, Rows>,
    /// What the cluster says of each TID, once all is over and every node has restarted.
    pub states: BTreeMap<String, String>,
    /// The messages in PostgreSQL, once the queue is empty.
    pub arrivals: Vec<String>,
    /// The numbers that were added under a transaction's lock.
    pub counts: Vec<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Offence {
    /// Some resources have the work, and some have not.
    Split,
    /// A resource has part of a branch's work, or has it twice.
    Mangled,
    /// Work stands that no one asked to commit.
    Unasked,
    /// An application was told the opposite of what happened.
    Lie,
    /// A commit with nothing pending did not show at once.
    Invisible,
    /// The cluster's last word is wrong, or it does not know what it must.
    Misremembered,
    /// One TID was given to two attempts.
    SharedTid,
    /// An error that no fault can excuse.
    BadAnswer,
    /// A message that was sent never arrived.
    Undelivered,
    /// A message arrived more than once.
    Repeated,
    /// A message arrived that was not sent, or not as it was sent.
    Unsent,
    /// Two transactions held one lock at once, and both committed.
    LostUpdate,
}

#[derive(Debug)]
pub struct Finding {
    pub offence: Offence,
    pub attempt: String,
    pub detail: String,
}

/// Of the attempts that were judged.
#[derive(Debug, Default)]
pub struct Verdict {
    pub findings: Vec<Finding>,
    pub committed: usize,
    pub aborted: usize,
    /// Those that asked to commit and were told no outcome, by whether they committed.
    pub in_doubt: [usize; 2],
    /// Status queries that gave an outcome.
    pub statuses: usize,
}

pub fn check(evidence: &Evidence) -> Verdict {
    let mut stories = BTreeMap::<&str, Vec<&Event>>::new();
    for attempt in evidence.rows.values().flat_map(Rows::keys) {
        stories.entry(attempt).or_default();
    }
    for Entry { attempt, event } in &evidence.entries {
        stories.entry(attempt).or_default().push(event);
    }
    let mut verdict = Verdict::default();
    let (mut holders, mut arrivals) = (BTreeMap::new(), tally(&evidence.arrivals));
    for (attempt, story) in stories {
        let mut offences = Vec::new();
        let fate = fate(evidence, attempt, &story, &mut offences);
        if let Some(committed) = fate {
            judge_words(evidence, &story, committed, &mut offences);
            verdict.count(&story, committed);
        }
        for (name, was_sent) in messages(attempt, &story, fate) {
            let times = arrivals.remove(&*name).unwrap_or(0);
            let offence = match (times, was_sent) {
                (0, Some(true)) => Offence::Undelivered,
                (1.., Some(false)) => Offence::Unsent,
                (2.., _) => Offence::Repeated,
                _ => continue,
            };
            offences.push((offence, format!("message {name} arrived {times} times")));
        }
        for event in &story {
            if let Event::Named(tid) = event
                && let Some(other) = holders.insert(tid, attempt).filter(|other| *other != attempt)
            {
                offences.push((Offence::SharedTid, format!("{other} had {tid} too")));
            }
        }
        verdict.findings.extend(offences.into_iter().map(|(offence, what)| Finding {
            offence,
            attempt: attempt.to_owned(),
            detail: format!("{what}; its journal: {story:?}"),
        }));
    }
    let strays = arrivals.into_iter().map(|it| (Offence::Unsent, it));
    let twice = tally(&evidence.counts).into_iter().filter(|(_, times)| *times > 1);
    for (offence, (row, times)) in strays.chain(twice.map(|it| (Offence::LostUpdate, it))) {
        let (attempt, detail) = (row.to_owned(), format!("it is in PostgreSQL {times} times"));
        verdict.findings.push(Finding { offence, attempt, detail });
    }
    verdict
}

fn tally(rows: &[String]) -> BTreeMap<&str, usize> {
    let mut times = BTreeMap::new();
    rows.iter().for_each(|row| *times.entry(&**row).or_default() += 1);
    times
}

/// The messages of an attempt, and whether each was sent, if that is known.
fn messages(attempt: &str, story: &[&Event], fate: Option<bool>) -> Vec<(String, Option<bool>)> {
    let sends =
        story.iter().any(|event| matches!(event, Event::Began { style, .. } if style.sends()));
    let alone = story.iter().rev().find_map(|event| match event {
        Event::Posted(word) => Some((*word != Word::Unsure).then_some(*word == Word::Committed)),
        _ => None,
    });
    let within = sends.then(|| (attempt.to_owned(), fate));
    within.into_iter().chain(alone.map(|was_sent| (lone_name(attempt), was_sent))).collect()
}

/// Whether it committed, unless the databases give no one answer.
fn fate(
    evidence: &Evidence,
    attempt: &str,
    story: &[&Event],
    offences: &mut Vec<(Offence, String)>,
) -> Option<bool> {
    let writes = story.iter().find_map(|event| match event {
        Event::Began { writes, .. } => Some(&writes[..]),
        _ => None,
    });
    let writes = writes.unwrap_or_default();
    let asked = story.iter().any(|event| matches!(event, Event::Committing));
    let mut holding = Vec::new();
    for (resource, rows) in &evidence.rows {
        let Some(parts) = rows.get(attempt) else { continue };
        if !parts.iter().copied().eq(0..PARTS) {
            offences.push((Offence::Mangled, format!("{resource} has parts {parts:?}")));
        }
        if !asked || !writes.contains(resource) {
            offences.push((Offence::Unasked, format!("{resource} has its rows")));
        }
        holding.push(resource);
    }
    if !holding.is_empty() && !writes.iter().all(|resource| holding.contains(&resource)) {
        offences.push((Offence::Split, format!("only {holding:?} of {writes:?} committed")));
        return None;
    }
    Some(!holding.is_empty())
}

fn judge_words(
    evidence: &Evidence,
    story: &[&Event],
    committed: bool,
    offences: &mut Vec<(Offence, String)>,
) {
    let (truth, untruth) =
        if committed { ("committed", Word::Aborted) } else { ("aborted", Word::Committed) };
    // Two branches that wrote cannot commit without a record, whatever the TID allows.
    let must_know = story.iter().any(|event| {
        matches!(event, Event::Began { style, writes, .. }
            if style.is_recorded() || committed && writes.len() > 1)
    });
    for event in story {
        offences.push(match event {
            Event::Told(word, _) | Event::Status(word, _) if *word == untruth => {
                (Offence::Lie, format!("it {truth}, and the cluster said {word:?}"))
            }
            Event::Saw { resource, rows } if *rows != PARTS => {
                (Offence::Invisible, format!("{resource} showed {rows} rows"))
            }
            Event::Wronged(answer) => (Offence::BadAnswer, answer.clone()),
            Event::Named(tid) => match evidence.states.get(tid).map(String::as_str) {
                Some(state) if state == truth || state == "unknown" && !must_know => continue,
                state => (Offence::Misremembered, format!("it {truth}, and {tid} is {state:?}")),
            },
            _ => continue,
        });
    }
}

impl Verdict {
    fn count(&mut self, story: &[&Event], committed: bool) {
        *if committed { &mut self.committed } else { &mut self.aborted } += 1;
        let (mut asked, mut told) = (false, false);
        for event in story {
            match event {
                Event::Committing => asked = true,
                Event::Told(word, _) => told |= *word != Word::Unsure,
                Event::Status(word, _) => self.statuses += usize::from(*word != Word::Unsure),
                _ => {}
            }
        }
        self.in_doubt[usize::from(committed)] += usize::from(asked && !told);
    }
}
