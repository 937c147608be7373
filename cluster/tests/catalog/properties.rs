use std::collections::{BTreeMap, BTreeSet};

use betroth_types::{ExtentId, LogId, codec};
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};

use super::*;

/// Turns dice into a command that fits the present catalog, or into a repeat of an old one.
fn choose(catalog: &Catalog, past: &[Command], (kind, a, b): (u8, u8, u8)) -> Command {
    let log = LogId(u16::from(a % 4));
    let node = u32::from(b % 3) + 1;
    let holder = member(node, catalog.nodes[&NodeId(node)].incarnation.0);
    let after = catalog.logs[&log].newest_tenure();
    let newest = after.unwrap_or(tenure(1));
    let back = u32::from(a % 3);
    match kind {
        0 => enter(member(node, holder.incarnation.0 + 1)),
        1 if a < 64 => Command::MarkDown { member: holder },
        1 | 2 => Command::Grant { log, holder, after },
        3 | 4 => Command::Activate { log, tenure: newest },
        5..=7 => {
            Command::Claim { log, tenure: newest, upto_ordinal: (b % 9).into(), urgent: a > 128 }
        }
        8 => Command::Release { log, tenure: newest, below_ordinal: (b % 9).into() },
        9 => Command::Drained { log, tenure: tenure(newest.number.saturating_sub(back)) },
        10 => {
            let old = member(node, holder.incarnation.0.saturating_sub(back + 1));
            Command::WriterDrained { writer: writer(old) }
        }
        _ => past[(usize::from(a) << 8 | usize::from(b)) % past.len()].clone(),
    }
}

fn owners(catalog: &Catalog) -> BTreeMap<ExtentId, (LogId, Tenure)> {
    let mut owners = BTreeMap::new();
    for (&id, log) in &catalog.logs {
        for (&tenure, held) in &log.tenures {
            for &extent in &held.extents {
                assert_eq!(owners.insert(extent, (id, tenure)), None, "{extent} is held twice");
            }
        }
    }
    owners
}

fn check_step(before: &Catalog, command: &Command, after: &Catalog) {
    let now = owners(after);
    let mut all: Vec<_> = now.keys().copied().chain(after.free.iter()).collect();
    all.sort();
    assert_eq!(all, (0..VOLUME.extents).map(ExtentId).collect::<Vec<_>>());

    for (extent, (log, tenure)) in owners(before) {
        let held = &before.logs[&log].tenures[&tenure];
        let drained = held.drained
            || *command == Command::Drained { log, tenure }
            || *command == Command::WriterDrained { writer: held.writer };
        let retired = drained && after.logs[&log].active_tenure() != Some(tenure);
        let released = before.logs[&log].newest_tenure() == Some(tenure)
            && matches!(*command, Command::Release { log: l, tenure: t, .. } if (l, t) == (log, tenure));
        let kept = now.get(&extent) == Some(&(log, tenure));
        assert!(kept || released || retired, "{command:?} took {extent}");
    }

    let up = after.members().into_iter().map(writer);
    let needed: BTreeSet<_> = after.undrained_writers().into_iter().chain(up).collect();
    assert_eq!(after.writers.keys().copied().collect::<BTreeSet<_>>(), needed);
    assert_eq!(after.version > before.version, after != before);
    assert_eq!(after.view > before.view, after.members() != before.members());
}

proptest! {
    #![proptest_config(Config {
        cases: 100,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..Config::default()
    })]

    #[test]
    fn extents_are_conserved_and_repeats_change_nothing(
        dice in prop::collection::vec((0..13_u8, any::<u8>(), any::<u8>()), 1..200),
    ) {
        let mut catalog = three_nodes();
        let mut past = vec![VOLUME.found(), register(1)];
        for dice in dice {
            let (before, command) = (catalog.clone(), choose(&catalog, &past, dice));
            if catalog.apply(&command).is_err() {
                prop_assert_eq!(&catalog, &before);
            }
            check_step(&before, &command, &catalog);
            let mut again = catalog.clone();
            let _ = again.apply(&command);
            prop_assert_eq!(&again, &catalog);
            past.push(command);
        }
        prop_assert_eq!(&codec::decode::<Catalog>(&codec::encode(&catalog)).unwrap(), &catalog);

        for writer in catalog.undrained_writers() {
            catalog.apply(&Command::WriterDrained { writer }).unwrap();
        }
        let bases = catalog.logs.values().filter_map(|log| log.base());
        let live: u32 = bases.map(|base| base.extents.len() as u32).sum();
        prop_assert_eq!(catalog.free_extents() + live, VOLUME.extents);
    }
}
