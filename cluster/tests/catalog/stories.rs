use betroth_cluster::catalog::{Base, Refusal, Reply, ResourceKind};
use betroth_types::{ExtentId, LogId};

use super::*;

const LOG: LogId = LogId(1);

fn grant(catalog: &mut Catalog, holder: Member) -> (Tenure, Option<Base>) {
    let after = catalog.logs[&LOG].newest_tenure();
    match catalog.apply(&Command::Grant { log: LOG, holder, after }) {
        Ok(Reply::Granted { tenure, base }) => (tenure, base),
        other => panic!("{other:?}"),
    }
}

fn claim(tenure: Tenure, upto_ordinal: u32, urgent: bool) -> Command {
    Command::Claim { log: LOG, tenure, upto_ordinal, urgent }
}

fn claimed(first_ordinal: u32, extents: impl IntoIterator<Item = u32>) -> Result<Reply, Refusal> {
    Ok(Reply::Claimed { first_ordinal, extents: extents.into_iter().map(ExtentId).collect() })
}

/// Takes the log over, with two extents.
fn take_over(catalog: &mut Catalog, holder: Member) -> Tenure {
    let (tenure, _) = grant(catalog, holder);
    catalog.apply(&claim(tenure, 1, true)).unwrap();
    catalog.apply(&Command::Activate { log: LOG, tenure }).unwrap();
    tenure
}

#[test]
fn a_cluster_is_founded_once() {
    let mut catalog = Catalog::default();
    assert_eq!(catalog.apply(&register(1)), Err(Refusal::NotFounded));
    assert_eq!(catalog.apply(&VOLUME.found()), Ok(Reply::Done));
    assert_eq!(catalog.apply(&VOLUME.found()), Ok(Reply::Done));
    let other = VolumeFacts { cluster: ClusterId(8), ..VOLUME };
    assert_eq!(catalog.apply(&other.found()), Err(Refusal::AlreadyFounded));
    assert_eq!((catalog.version, catalog.logs[&LogId::CATALOG].owner), (1, None));
}

#[test]
fn registering_guards_names_addresses_and_room() {
    let mut catalog = three_nodes();
    let mut try_as = |name: &str, address: &str, data_dir_id| {
        let (name, address, peer_address) = (name.into(), address.into(), format!("{address}p"));
        catalog.apply(&Command::Register { name, address, peer_address, data_dir_id })
    };
    assert_eq!(try_as("n2", "x", 2), Ok(Reply::Registered { node: NodeId(2), log: LogId(2) }));
    assert!(matches!(try_as("n2", "x", 9), Err(Refusal::NodeExists { .. })));
    assert!(matches!(try_as("new", "x", 2), Err(Refusal::RegisteredAs { .. })));
    assert!(matches!(try_as("new", "peer1", 9), Err(Refusal::AddressInUse { .. })));
    for bad in ["", "a b", "a,b", "a\n", &"x".repeat(65)] {
        assert!(matches!(try_as(bad, "x", 9), Err(Refusal::BadName { .. })), "{bad:?}");
    }
    assert_eq!(try_as("new", "x", 9), Ok(Reply::Registered { node: NodeId(4), log: LogId(4) }));
    assert_eq!(try_as("more", "y", 10), Err(Refusal::TooManyNodes { max: 4 }));

    let mut catalog = Catalog::default();
    catalog.apply(&VolumeFacts { max_logs: 2, ..VOLUME }.found()).unwrap();
    catalog.apply(&register(1)).unwrap();
    assert_eq!(catalog.apply(&register(2)), Err(Refusal::TooManyLogs { max: 2 }));
}

#[test]
fn late_commands_about_an_old_incarnation_do_not_touch_the_new() {
    let mut catalog = three_nodes();
    catalog.apply(&enter(member(2, 2))).unwrap();
    let before = catalog.clone();
    assert_eq!(catalog.apply(&enter(member(2, 2))), Ok(Reply::Entered { member: member(2, 2) }));
    assert!(matches!(catalog.apply(&enter(member(2, 1))), Err(Refusal::StaleIncarnation { .. })));
    catalog.apply(&Command::MarkDown { member: member(2, 1) }).unwrap();
    assert_eq!(catalog, before);

    catalog.apply(&Command::MarkDown { member: member(2, 2) }).unwrap();
    assert!(catalog.apply(&enter(member(2, 2))).is_err());
    assert_eq!((catalog.view, catalog.members()), (5, vec![member(1, 1), member(3, 1)]));
}

#[test]
fn a_takeover_freezes_its_base_and_then_quarantines_it() {
    let mut catalog = three_nodes();
    let old = take_over(&mut catalog, member(1, 1));
    let release = Command::Release { log: LOG, tenure: old, below_ordinal: 1 };
    catalog.apply(&release).unwrap();
    assert_eq!(catalog.apply(&claim(old, 2, false)), claimed(1, [1, 0]));
    assert_eq!(catalog.host_of(LOG), Some(member(1, 1)));

    catalog.apply(&Command::MarkDown { member: member(1, 1) }).unwrap();
    let (new, base) = grant(&mut catalog, member(2, 1));
    let extents = vec![ExtentId(1), ExtentId(0)];
    assert_eq!(base, Some(Base { tenure: old, first_ordinal: 1, extents }));
    for late in [claim(old, 9, true), release, Command::Activate { log: LOG, tenure: old }] {
        assert_eq!(catalog.apply(&late), Err(Refusal::Stale { newest: Some(new) }));
    }
    assert_eq!((catalog.host_of(LOG), catalog.quarantined_extents()), (None, 0));

    catalog.apply(&Command::Activate { log: LOG, tenure: new }).unwrap();
    assert_eq!((catalog.host_of(LOG), catalog.quarantined_extents()), (Some(member(2, 1)), 2));
    let dead = writer(member(1, 1));
    assert!(catalog.writers.contains_key(&dead));
    catalog.apply(&Command::WriterDrained { writer: dead }).unwrap();
    assert_eq!((catalog.free_extents(), catalog.quarantined_extents()), (30, 0));
    assert!(!catalog.writers.contains_key(&dead));
}

#[test]
fn a_grant_needs_a_live_holder_and_the_newest_tenure() {
    let mut catalog = three_nodes();
    let first = Command::Grant { log: LOG, holder: member(1, 1), after: None };
    catalog.apply(&first).unwrap();
    assert_eq!(catalog.apply(&first), Err(Refusal::Stale { newest: Some(tenure(1)) }));
    catalog.apply(&enter(member(1, 2))).unwrap();
    let not_up = Err(Refusal::NotUp { member: member(1, 1) });
    assert_eq!(catalog.apply(&Command::Activate { log: LOG, tenure: tenure(1) }), not_up);
    assert_eq!(catalog.apply(&first), not_up);
}

#[test]
fn a_drained_base_keeps_its_extents_until_a_successor_is_active() {
    let mut catalog = three_nodes();
    let old = take_over(&mut catalog, member(1, 1));
    catalog.apply(&Command::Drained { log: LOG, tenure: old }).unwrap();
    assert_eq!((catalog.host_of(LOG), catalog.free_extents()), (None, 28));
    let (new, _) = grant(&mut catalog, member(2, 1));
    assert_eq!(catalog.free_extents(), 28);
    catalog.apply(&Command::Activate { log: LOG, tenure: new }).unwrap();
    assert_eq!(catalog.free_extents(), 30);
}

#[test]
fn an_abandoned_tenure_cannot_be_activated_late() {
    let mut catalog = three_nodes();
    let (tenure, _) = grant(&mut catalog, member(1, 1));
    catalog.apply(&claim(tenure, 0, true)).unwrap();
    catalog.apply(&Command::Drained { log: LOG, tenure }).unwrap();
    let late = Command::Activate { log: LOG, tenure };
    assert_eq!(catalog.apply(&late), Err(Refusal::Drained { tenure }));
    assert_eq!(catalog.free_extents(), 30);
}

#[test]
fn a_crash_loop_does_not_fill_the_volume() {
    let mut catalog = three_nodes();
    let active = take_over(&mut catalog, member(1, 1));
    let free = catalog.free_extents();
    for incarnation in 2..100 {
        catalog.apply(&enter(member(1, incarnation))).unwrap();
        let proof = Command::WriterDrained { writer: writer(member(1, incarnation - 1)) };
        catalog.apply(&proof).unwrap();
        let (tenure, base) = grant(&mut catalog, member(1, incarnation));
        assert_eq!(base.unwrap().tenure, active);
        catalog.apply(&claim(tenure, 1, true)).unwrap();
        assert_eq!(catalog.free_extents(), free - 2);
    }
    assert_eq!((catalog.writers.len(), catalog.logs[&LOG].tenures.len()), (3, 2));
}

#[test]
fn a_full_volume_keeps_a_reserve_for_takeovers() {
    let mut catalog = three_nodes();
    let hog = take_over(&mut catalog, member(1, 1));
    assert_eq!(catalog.apply(&claim(hog, u32::MAX, false)), claimed(0, 0..20));
    let (new, _) = grant(&mut catalog, member(2, 1));
    assert_eq!(catalog.apply(&claim(new, 1, false)), claimed(0, []));
    assert_eq!(catalog.apply(&claim(new, 1, true)), claimed(0, [20, 21]));
}

#[test]
fn an_active_tenure_leaves_space_for_its_successor_to_open() {
    let mut catalog = three_nodes();
    let hog = take_over(&mut catalog, member(1, 1));
    assert_eq!(catalog.apply(&claim(hog, u32::MAX, true)), claimed(0, 0..25));
    let (new, _) = grant(&mut catalog, member(2, 1));
    assert_eq!(catalog.apply(&claim(new, u32::MAX, true)), claimed(0, 25..30));
}

#[test]
fn a_late_removal_spares_a_later_resource_of_the_same_name() {
    let mut catalog = three_nodes();
    let add = |kind| Command::AddResource { name: "orders".into(), kind };
    let url = "postgres://u:secret@h/db".into();
    let postgres = add(ResourceKind::Database { url, identity: "id".into(), allow_sql: false });
    catalog.apply(&postgres).unwrap();
    assert_eq!(catalog.apply(&postgres), Ok(Reply::Done));
    assert!(matches!(catalog.apply(&add(ResourceKind::Manager)), Err(Refusal::NameInUse { .. })));
    assert!(!format!("{catalog:?} {postgres:?}").contains("secret"));

    let added = catalog.resources["orders"].added;
    let remove = Command::RemoveResource { name: "orders".into(), added };
    catalog.apply(&remove).unwrap();
    catalog.apply(&add(ResourceKind::Manager)).unwrap();
    catalog.apply(&remove).unwrap();
    assert_eq!(catalog.resources["orders"].kind, ResourceKind::Manager);
}
