use betroth_cluster::catalog::{Base, FORMER_WRITERS, FoundLog, Refusal, Reply};
use betroth_types::{ExtentId, LogId};

use super::*;

#[test]
fn a_node_that_is_up_is_removed_once_it_is_down_and_its_log_is_inherited() {
    let mut catalog = three_nodes();
    catalog.apply(&Command::Remove { node: NodeId(2) }).unwrap();
    catalog.apply(&enter(member(2, 2))).unwrap();
    assert!(catalog.is_retiring(NodeId(2)) && !catalog.was_removed(NodeId(2)));
    catalog.apply(&Command::MarkDown { member: member(2, 2) }).unwrap();
    assert_eq!(catalog.apply(&enter(member(2, 3))), Err(Refusal::UnknownNode { node: NodeId(2) }));
    assert_eq!(
        catalog.apply(&register(7)),
        Ok(Reply::Registered { node: NodeId(4), log: LogId(2) })
    );
}

#[test]
fn a_late_drain_spares_the_next_incarnation() {
    let mut catalog = three_nodes();
    let drain = Command::Drain { member: member(1, 1) };
    for command in [&drain, &enter(member(1, 2)), &drain] {
        catalog.apply(command).unwrap();
    }
    assert_eq!(catalog.nodes[&NodeId(1)].leaving, None);
}

#[test]
fn a_running_writer_cannot_be_released() {
    let release = Command::ReleaseQuarantine { writer: writer(member(1, 1)) };
    assert_eq!(three_nodes().apply(&release), Err(Refusal::WriterIsUp { name: "n1".into() }));
}

#[test]
fn a_rebuild_frees_no_stamped_extent_and_no_base() {
    let ids = |ids: &[u32]| ids.iter().copied().map(ExtentId).collect::<Vec<_>>();
    let base = Some(Base { tenure: tenure(6), first_ordinal: 3, extents: ids(&[4, 1]) });
    let found =
        FoundLog { log: LogId(2), owner: "n1".into(), base: base.clone(), stamped: ids(&[2]) };
    let mut catalog = Catalog::default();
    let volume = VolumeFacts { epoch: Epoch(2), extents: 6, ..VOLUME };
    for command in
        [volume.found(), Command::Restore { logs: vec![found] }, register(1), enter(member(1, 1))]
    {
        catalog.apply(&command).unwrap();
    }
    assert_eq!(catalog.free.iter().collect::<Vec<_>>(), ids(&[0, 3, 5]));
    let grant = Command::Grant { log: LogId(2), holder: member(1, 1), after: Some(tenure(6)) };
    let next = Tenure { epoch: Epoch(2), number: 7 };
    assert_eq!(catalog.apply(&grant), Ok(Reply::Granted { tenure: next, base }));

    catalog.apply(&Command::ReleaseQuarantine { writer: FORMER_WRITERS }).unwrap();
    for extents in [8, 7] {
        catalog.apply(&Command::Grow { extents }).unwrap();
    }
    assert_eq!(catalog.free.iter().collect::<Vec<_>>(), ids(&[0, 2, 3, 5, 6, 7]));
}
