//! Nodes that stop, fall silent, and come back.

use std::fs;

use betroth_cluster::{CallError, Cluster, FirstStart, Unavailable};
use futures::future::join_all;

use crate::relay::Relay;
use crate::rig::*;

#[tokio::test]
async fn a_lost_leader_is_replaced_and_returns_as_a_new_incarnation() {
    let rig = Rig::new();
    let mut nodes = rig.cluster(3).await;
    for round in 0..4 {
        let leader = take_leader(&mut nodes).await;
        let was = until(&leader, |state| state.me.is_some()).await.me;
        leader.shutdown().await;
        assert_eq!(leader.stopped().await, Ok(()));
        assert_eq!((leader.state().me, leader.catch_up().await), (None, Err(Unavailable)));
        commit(&nodes[0], &format!("r{round}")).await;
        settled(&nodes).await;

        let back = rig.restart(&leader, round % 2 == 0).await;
        assert!(until(&back, |state| state.me.is_some()).await.me > was);
        sees(&back, &format!("r{round}")).await;
        nodes.push(back);
        settled(&nodes).await;
    }
}

#[tokio::test]
async fn all_nodes_restart_and_none_takes_its_old_incarnation_for_its_own() {
    let rig = Rig::new();
    let old = rig.cluster(3).await;
    commit(&old[1], "kept").await;
    join_all(old.iter().map(Cluster::shutdown)).await;

    let alone = rig.restart(&old[0], true).await;
    assert_eq!(alone.propose(add_resource("early")).await, Err(Unavailable));
    assert!(alone.state().me.is_none() && !alone.state().quorate);
    let nodes = [alone, rig.restart(&old[1], false).await];
    settled(&nodes).await;
    sees(&nodes[0], "kept").await;
}

#[tokio::test]
async fn a_node_left_alone_is_not_quorate_until_another_returns() {
    let rig = Rig::new();
    let mut nodes = rig.cluster(3).await;
    let leader = take_leader(&mut nodes).await;
    join_all(nodes.iter().map(Cluster::shutdown)).await;
    until(&leader, |state| !state.quorate).await;
    assert_eq!(leader.propose(add_resource("alone")).await, Err(Unavailable));
    settled(&[leader, rig.restart(&nodes[0], true).await]).await;
}

#[tokio::test]
async fn a_follower_restored_from_an_old_backup_catches_up_from_a_snapshot() {
    let rig = Rig::new();
    let mut nodes = rig.cluster(3).await;
    let leader = take_leader(&mut nodes).await;
    let follower = nodes.remove(0);
    let dir = rig.config(&format!("n{}", follower.node()), FirstStart::Neither).data_dir;
    let backup = fs::read(dir.join("raft-log")).unwrap();
    for batch in 0..8 {
        let names: Vec<_> = (0..100).map(|n| format!("r{batch}-{n}")).collect();
        join_all(names.iter().map(|name| commit(&leader, name))).await;
    }
    until(&follower, |state| state.catalog.resources.len() == 800).await;
    follower.shutdown().await;
    fs::write(dir.join("raft-log"), backup).unwrap();
    let _ = fs::remove_file(dir.join("raft-snapshot"));

    let restored = rig.restart(&follower, true).await;
    until(&restored, |state| state.me.is_some() && state.catalog.resources.len() == 800).await;
    restored.shutdown().await;
    assert!(dir.join("raft-snapshot").exists());
    nodes.extend([leader, rig.restart(&follower, true).await]);
    settled(&nodes).await;
    assert_eq!(nodes[2].state().catalog.resources.len(), 800);
}

#[tokio::test]
async fn a_node_that_cannot_write_its_data_directory_stops_and_says_why() {
    let rig = Rig::new();
    let node = rig.cluster(1).await.remove(0);
    let dir = rig.config("n1", FirstStart::Neither).data_dir;
    fs::create_dir(dir.join("raft-log.new")).unwrap();
    let busy = async {
        loop {
            let _ = join_all((0..50).map(|_| node.propose(add_resource("r")))).await;
            tokio::task::yield_now().await;
        }
    };
    tokio::select! {
        end = soon(node.stopped()) => assert!(end.unwrap_err().contains("raft-log")),
        () = busy => {}
    }
    assert_eq!(node.state().me, None);
}

/// Makes the node at `victim` undialable, and returns it to health.
async fn silence(victim: usize) {
    let rig = Rig::new();
    let (mut nodes, mut relays) = (Vec::new(), Vec::new());
    for name in ["n1", "n2", "n3"] {
        let founder = rig.config(name, FirstStart::Bootstrap);
        let mut config = nodes.first().map_or(founder, |member| rig.joiner(name, member));
        relays.push(Relay::before(&mut config).await);
        nodes.push(rig.start(config).await.unwrap());
    }
    settled(&nodes).await;
    let (relay, victim) = (&relays[victim], nodes.remove(victim));
    let was = until(&victim, |state| state.me.is_some()).await.me;

    relay.set_open(false);
    let call = soon(nodes[0].call(victim.node(), "hang".into())).await;
    assert!(call.is_err());
    commit(&nodes[0], "meanwhile").await;
    settled(&nodes).await;
    until(&victim, |state| !state.quorate).await;
    let down = nodes[0].state().catalog.nodes[&victim.node()].clone();
    assert_eq!(victim.propose(add_resource("cut-off")).await, Err(Unavailable));
    assert_eq!(nodes[0].state().catalog.nodes[&victim.node()], down);
    assert!(matches!(nodes[0].call(victim.node(), "x".into()).await, Err(CallError::NotSent(_))));

    relay.set_open(true);
    until(&victim, |state| state.me > was).await;
    nodes.push(victim);
    settled(&nodes).await;
}

#[tokio::test]
async fn a_silent_follower_stays_down_until_it_is_heard_again() {
    silence(2).await;
}

#[tokio::test]
async fn a_leader_that_nobody_can_dial_is_replaced() {
    silence(0).await;
}
