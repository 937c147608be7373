//! Founding, joining, and all that a start refuses.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use betroth_cluster::{Cluster, Config, FirstStart, Probe, Refusal, StartError, Unavailable};
use betroth_types::{ClusterId, NodeId};

use crate::rig::*;

#[tokio::test]
async fn three_nodes_join_and_any_of_them_proposes() {
    let rig = Rig::new();
    let nodes = rig.cluster(3).await;
    for (n, node) in nodes.iter().enumerate() {
        assert_eq!(node.state().voters, [1, 2, 3].map(NodeId));
        commit(node, &format!("r{n}")).await;
        let other = &nodes[(n + 1) % 3];
        soon(async { while other.catch_up().await.is_err() {} }).await;
        assert_eq!(other.state().catalog.resources.len(), n + 1);
    }
    let refusal = soon(async {
        loop {
            if let Ok(answer) = nodes[2].propose(add_resource("a b")).await {
                break answer;
            }
        }
    });
    assert!(matches!(refusal.await, Err(Refusal::BadName { .. })));
}

#[tokio::test]
async fn of_six_nodes_five_vote() {
    let rig = Rig::new();
    let mut nodes = rig.cluster(6).await;
    let voters = nodes[5].state().voters;
    assert_eq!(voters.len(), 5);
    let at = nodes.iter().position(|node| !voters.contains(&node.node())).unwrap();
    let learner = nodes.remove(at);

    take_leader(&mut nodes).await.shutdown().await;
    nodes.remove(0).shutdown().await;
    commit(&learner, "after").await;
    nodes.push(learner);
    settled(&nodes).await;
}

#[tokio::test]
async fn a_refused_joiner_leaves_no_trace_and_can_be_corrected() {
    let rig = Rig::new();
    let nodes = rig.cluster(2).await;
    let right = rig.joiner("n3", &nodes[1]);
    let refusal = async |config| rig.start(config).await.err().unwrap();

    let error = refusal(Config { name: "n1".into(), ..right.clone() }).await;
    assert!(matches!(error, StartError::Refused(Refusal::NodeExists { .. })), "{error}");
    let error = refusal(Config { address: "n1:7401".into(), ..right.clone() }).await;
    assert!(matches!(error, StartError::Refused(Refusal::AddressInUse { .. })), "{error}");
    let error = refusal(Config { first_start: FirstStart::Neither, ..right.clone() }).await;
    assert!(matches!(error, StartError::NoCluster(_)), "{error}");
    let error = refusal(Config { first_start: FirstStart::Bootstrap, ..right.clone() }).await;
    assert!(matches!(error, StartError::VolumeTaken), "{error}");
    let mut foreign = right.clone();
    foreign.volume.cluster = ClusterId(2);
    assert!(refusal(foreign).await.to_string().contains("another volume"));
    let error = rig.start_on(rig.sectors.copy(), right.clone()).await.err().unwrap();
    assert!(error.to_string().contains("a copy of the volume"), "{error}");

    assert!(!Cluster::is_initialized(&right.data_dir));
    assert_eq!(rig.start(right.clone()).await.unwrap().node(), NodeId(3));
    assert!(Cluster::is_initialized(&right.data_dir));
}

/// Reads the real volume, but its writes go nowhere.
struct Mirror(Arc<Sectors>);

impl Probe for Mirror {
    fn write(&self, _: NodeId, _: u128) -> io::Result<()> {
        Ok(())
    }

    fn read(&self, node: NodeId) -> io::Result<Option<u128>> {
        self.0.read(node)
    }
}

#[tokio::test]
async fn a_joiner_on_a_one_way_mirror_is_refused() {
    let rig = Rig::new();
    let nodes = rig.cluster(1).await;
    let mirror = Arc::new(Mirror(rig.sectors.clone()));
    let error = rig.start_on(mirror, rig.joiner("n2", &nodes[0])).await.err().unwrap();
    assert!(error.to_string().contains("a copy of the volume"), "{error}");
    assert_eq!(nodes[0].state().catalog.nodes.len(), 1);
}

#[tokio::test]
async fn a_node_restarted_on_a_copy_makes_no_quorum() {
    let rig = Rig::new();
    let nodes = rig.cluster(2).await;
    nodes[1].shutdown().await;
    let config = rig.config("n2", FirstStart::Neither);
    let stray = rig.start_on(rig.sectors.copy(), config).await.unwrap();
    let (a, b) =
        tokio::join!(nodes[0].propose(add_resource("a")), stray.propose(add_resource("b")));
    assert_eq!((a, b), (Err(Unavailable), Err(Unavailable)));
    assert!(!stray.state().quorate && stray.state().me.is_none() && !nodes[0].state().quorate);

    stray.shutdown().await;
    settled(&[nodes[0].clone(), rig.restart(&stray, false).await]).await;
}

#[tokio::test]
async fn a_late_write_to_a_nodes_sector_does_not_shut_it_out() {
    let rig = Rig::new();
    let nodes = rig.cluster(2).await;
    nodes[1].shutdown().await;
    rig.sectors.write(NodeId(1), 5).unwrap();
    settled(&[nodes[0].clone(), rig.restart(&nodes[1], false).await]).await;
}

#[tokio::test]
async fn a_data_directory_serves_one_process_one_name_and_one_volume() {
    let rig = Rig::new();
    let nodes = rig.cluster(1).await;
    let again = rig.config("n1", FirstStart::Bootstrap);
    assert!(matches!(rig.start(again.clone()).await, Err(StartError::DataDirInUse(_))));
    nodes[0].shutdown().await;

    let renamed = Config { name: "other".into(), ..again.clone() };
    assert!(matches!(rig.start(renamed).await, Err(StartError::OtherName { .. })));
    let mut moved = again.clone();
    moved.volume.cluster = ClusterId(2);
    assert!(matches!(rig.start(moved).await, Err(StartError::OtherVolume { .. })));
    settled(&[rig.start(again).await.unwrap()]).await;
}

/// Fails every access from the given one on. A failing write still lands.
struct Failing(Arc<Sectors>, AtomicUsize);

impl Failing {
    fn spend(&self) -> io::Result<()> {
        let left = self.1.fetch_update(Ordering::Relaxed, Ordering::Relaxed, |n| n.checked_sub(1));
        left.map(drop).map_err(|_| io::Error::other("the disk is gone"))
    }
}

impl Probe for Failing {
    fn write(&self, node: NodeId, nonce: u128) -> io::Result<()> {
        self.0.write(node, nonce).and_then(|()| self.spend())
    }

    fn read(&self, node: NodeId) -> io::Result<Option<u128>> {
        self.spend().and_then(|()| self.0.read(node))
    }
}

#[tokio::test]
async fn a_bootstrap_cut_short_at_any_step_can_be_run_again() {
    for steps in 0.. {
        let rig = Rig::new();
        let failing = Arc::new(Failing(rig.sectors.clone(), steps.into()));
        if rig.start_on(failing, rig.config("n1", FirstStart::Bootstrap)).await.is_ok() {
            assert!(steps > 3);
            break;
        }
        rig.cluster(1).await;
    }
}

#[tokio::test]
async fn a_joiner_that_was_registered_but_never_heard_so_gets_the_same_id() {
    let rig = Rig::new();
    let nodes = rig.cluster(1).await;
    let config = rig.joiner("n2", &nodes[0]);
    assert!(rig.start(rig.config("n2", FirstStart::Neither)).await.is_err());
    let obstacle = config.data_dir.join("raft-log.new");
    std::fs::create_dir(&obstacle).unwrap();
    assert!(matches!(rig.start(config.clone()).await, Err(StartError::Io { .. })));
    assert_eq!(nodes[0].state().catalog.nodes.len(), 2);

    std::fs::remove_dir(obstacle).unwrap();
    let joined = rig.start(config).await.unwrap();
    assert_eq!(joined.node(), NodeId(2));
    settled(&[nodes[0].clone(), joined]).await;
}

/// Stalls before each access, for longer than a bootstrap's own pause or not at all.
struct Stalling(Arc<Sectors>);

impl Stalling {
    fn stall(&self) -> &Sectors {
        std::thread::sleep(Duration::from_millis(40) * (getrandom::u32().unwrap() % 2));
        &self.0
    }
}

impl Probe for Stalling {
    fn write(&self, node: NodeId, nonce: u128) -> io::Result<()> {
        self.stall().write(node, nonce)
    }

    fn read(&self, node: NodeId) -> io::Result<Option<u128>> {
        self.stall().read(node)
    }
}

#[tokio::test]
async fn of_racing_bootstraps_at_most_one_wins_even_when_run_again() {
    let race = async |_| {
        let rig = Rig::new();
        let contend = async |name| {
            let probe = Arc::new(Stalling(rig.sectors.clone()));
            let start = || rig.start_on(probe.clone(), rig.config(name, FirstStart::Bootstrap));
            start().await.is_ok() || start().await.is_ok()
        };
        let won = futures::future::join_all(["a", "b", "c"].map(contend)).await;
        won.into_iter().filter(|&won| won).count()
    };
    let winners = futures::future::join_all((0..12).map(race)).await;
    assert_eq!(winners.into_iter().max(), Some(1));
}
