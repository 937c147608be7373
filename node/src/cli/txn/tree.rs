//! A transaction and its subordinates, drawn.

use std::time::Duration;

use betroth_api::v1::{Branch, Finding, State, Transaction};

use crate::cli::output::{or_null, printable};

pub fn contains(tree: &Transaction, tid: &str) -> bool {
    let mut below = tree.branches.iter().filter_map(|branch| branch.subordinate.as_ref());
    tree.tid == tid || below.any(|subordinate| contains(subordinate, tid))
}

/// Marks `asked`, unless it is at the top of the whole tree.
pub fn draw(tree: &Transaction, asked: &str) -> String {
    let (mut lines, mut indent) = (Vec::new(), String::new());
    for ancestor in &tree.ancestors {
        lines.push(format!("{indent}{ancestor}  (not shown)"));
        indent = format!("{}└─ ", indent.replace("└─", "  "));
    }
    let asked = Some(asked).filter(|asked| *asked != tree.tid || !tree.ancestors.is_empty());
    draw_part(tree, asked, [&indent, &indent.replace("└─", "  ")], &mut lines);
    lines.iter().map(|line| printable(line)).collect::<Vec<_>>().join("\n")
}

/// `margins` go before its first line, and before the others.
fn draw_part(part: &Transaction, asked: Option<&str>, margins: [&str; 2], lines: &mut Vec<String>) {
    let mut facts = vec![standing(part)];
    facts.extend(or_null(&part.peer).map(|peer| format!("in peer {peer}")));
    facts.extend(or_null(&part.host).map(|host| format!("on {host}")));
    facts.extend(part.age_ms.map(|ms| format!("{} old", age(ms))));
    let mark = if asked == Some(&part.tid) { "  <-" } else { "" };
    lines.push(format!("{}{}  {}{mark}", margins[0], part.tid, facts.join(", ")));

    let rule = if part.branches.is_empty() { ' ' } else { '│' };
    let notes = [("reason:", &part.reason), ("waits for", &part.waiting)].into_iter();
    let notes =
        notes.filter(|(_, text)| !text.is_empty()).map(|(what, text)| format!("{what} {text}"));
    for note in notes.chain(part.damage.iter().map(finding)) {
        lines.push(format!("{}{rule}  {note}", margins[1]));
    }
    for (index, branch) in part.branches.iter().enumerate() {
        let last = index + 1 == part.branches.len();
        let joints = if last { ["└─ ", "   "] } else { ["├─ ", "│  "] };
        let [first, rest] = joints.map(|joint| format!("{}{joint}", margins[1]));
        match &branch.subordinate {
            Some(subordinate) => draw_part(subordinate, asked, [&first, &rest], lines),
            None => {
                let Branch { xid, resource, run_by, state, problem, .. } = branch;
                lines.push(format!("{first}{xid}  {state} in {resource}, run by the {run_by}"));
                lines.extend(or_null(problem).map(|problem| format!("{rest}   {problem}")));
            }
        }
    }
}

pub fn finding(Finding { tid, hazard, text }: &Finding) -> String {
    format!("{} at {tid}: {text}", if *hazard { "HAZARD" } else { "DAMAGE" })
}

/// The state, with what an operator must not overlook.
pub fn standing(part: &Transaction) -> String {
    let state = match part.state() {
        State::Unspecified => "out of reach",
        State::Prepared => "prepared (in doubt)",
        state => state_name(state),
    };
    let forced = if part.forced { " (forced)" } else { "" };
    let damaged = if part.damage.is_empty() { "" } else { " (damaged)" };
    format!("{state}{forced}{damaged}")
}

pub fn age(ms: u64) -> String {
    let rounded = if ms < 1000 { ms } else { ms - ms % 1000 };
    humantime::format_duration(Duration::from_millis(rounded)).to_string()
}

pub fn state_name(state: State) -> &'static str {
    match state {
        State::Active => "active",
        State::Preparing => "preparing",
        State::Prepared => "prepared",
        State::Committed => "committed",
        State::Aborted => "aborted",
        State::Unknown | State::Unspecified => "unknown",
    }
}
