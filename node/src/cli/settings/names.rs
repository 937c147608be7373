//! What each flag is called in the file and in the environment.

use std::collections::BTreeSet;

use clap::{Arg, ArgAction, Command};

use super::{CONFIG, SHOW};

const PREFIX: &str = "BETROTH_";
const NODE_START: [&str; 2] = ["node", "start"];
/// Each is an operator's word about one occasion, so it has to be typed each time.
const NEVER_SETTINGS: [&str; 5] = ["force", "yes", "stopped", "commit", "abort"];

/// The global flags and those of `node start` go by their own names, and the others come under
/// their command's, so that a node's `name` is not taken for a queue's.
pub(super) fn key(grammar: &Command, path: &[&str], arg: &Arg) -> Option<String> {
    let long = arg.get_long().filter(|long| !NEVER_SETTINGS.contains(long))?;
    let plain = matches!(arg.get_action(), ArgAction::Set | ArgAction::Append | ArgAction::SetTrue)
        && arg.get_num_args().is_none_or(|count| count.min_values() <= 1);
    if !plain || arg.is_hide_set() || [CONFIG, SHOW].contains(&long) {
        return None;
    }
    let of_a_node = || {
        let start = NODE_START.iter().try_fold(grammar, |at, name| at.find_subcommand(name));
        start.is_some_and(|start| start.get_arguments().any(|it| it.get_long() == Some(long)))
    };
    // The doctor examines the node that the settings describe.
    if arg.is_global_set() || path == NODE_START || (path == ["doctor"] && of_a_node()) {
        return Some(long.to_owned());
    }
    Some([path, &[long]].concat().join("."))
}

pub(super) fn all_keys(grammar: &Command) -> BTreeSet<String> {
    let (mut keys, mut ahead) = (BTreeSet::new(), vec![(Vec::new(), grammar)]);
    while let Some((path, command)) = ahead.pop() {
        keys.extend(command.get_arguments().filter_map(|arg| key(grammar, &path, arg)));
        let below = command.get_subcommands();
        ahead.extend(below.map(|it| ([&path[..], &[it.get_name()]].concat(), it)));
    }
    keys
}

pub(super) fn variable(key: &str) -> String {
    format!("{PREFIX}{}", key.to_uppercase().replace(['-', '.'], "_"))
}

/// Only near misses, since Kubernetes and others set `BETROTH_*` variables of their own.
pub(super) fn mistyped_variables(keys: &BTreeSet<String>) -> impl Iterator<Item = String> {
    let known: BTreeSet<_> =
        keys.iter().map(|key| variable(key)).chain([variable(CONFIG)]).collect();
    std::env::vars_os().filter_map(move |(name, _)| {
        let name = name.to_str().filter(|name| !known.contains(*name))?;
        let endings = known.iter().map(|it| &it[PREFIX.len()..]);
        let meant = nearest(name.strip_prefix(PREFIX)?, endings)?;
        Some(format!("{name} is not a setting; did you mean {PREFIX}{meant}?"))
    })
}

/// The name that is fewest slips of the finger away, if that is few.
pub(super) fn nearest<'a>(typed: &str, names: impl Iterator<Item = &'a str>) -> Option<&'a str> {
    let allowed = if typed.len() > 4 { 2 } else { 1 };
    let near = names.filter(|name| name.len().abs_diff(typed.len()) <= allowed);
    let (slips, name) =
        near.map(|name| (edits(typed.as_bytes(), name.as_bytes(), allowed), name)).min()?;
    (slips <= allowed).then_some(name)
}

/// How many letters must be added, dropped, changed or swapped, counting no further than `most` + 1.
fn edits(a: &[u8], b: &[u8], most: usize) -> usize {
    let alike = a.iter().zip(b).take_while(|(a, b)| a.eq_ignore_ascii_case(b)).count();
    let (a, b) = (&a[alike..], &b[alike..]);
    if a.is_empty() || b.is_empty() || most == 0 {
        return a.len().max(b.len()).min(most + 1);
    }
    let swapped = matches!((a, b), ([x, y, ..], [p, q, ..]) if (x, y) == (q, p)).then_some((2, 2));
    let skips = [(1, 0), (0, 1), (1, 1)].into_iter().chain(swapped);
    1 + skips.map(|(i, j)| edits(&a[i..], &b[j..], most - 1)).min().unwrap_or(most)
}
