//! The catalog's rules, as stories and as properties.

mod life;
mod properties;
mod queues;
mod stories;

use betroth_cluster::catalog::{Catalog, Command, VolumeFacts};
use betroth_types::{ClusterId, Epoch, Incarnation, Member, NodeId, Tenure, WriterId};

const VOLUME: VolumeFacts =
    VolumeFacts { cluster: ClusterId(7), epoch: Epoch(1), extents: 30, max_logs: 8, max_nodes: 4 };

fn register(n: u32) -> Command {
    Command::Register {
        name: format!("n{n}"),
        address: format!("client{n}"),
        peer_address: format!("peer{n}"),
        data_dir_id: n.into(),
    }
}

fn member(node: u32, incarnation: u32) -> Member {
    Member { node: NodeId(node), incarnation: Incarnation(incarnation) }
}

fn writer(member: Member) -> WriterId {
    WriterId(u64::from(member.node.0) << 32 | u64::from(member.incarnation.0))
}

fn enter(member: Member) -> Command {
    Command::Enter {
        node: member.node,
        after: Incarnation(member.incarnation.0 - 1),
        address: format!("client{}", member.node),
        peer_address: format!("peer{}", member.node),
        writer: writer(member),
        site: vec![1],
    }
}

fn tenure(number: u32) -> Tenure {
    Tenure { epoch: VOLUME.epoch, number }
}

fn three_nodes() -> Catalog {
    let mut catalog = Catalog::default();
    catalog.apply(&VOLUME.found()).unwrap();
    for n in 1..=3 {
        catalog.apply(&register(n)).unwrap();
        catalog.apply(&enter(member(n, 1))).unwrap();
    }
    catalog
}
