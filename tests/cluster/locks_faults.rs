//! Applications' locks while nodes and clients are killed and paused.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use betroth_client::locks::{LockError, LockSession, Mode, Wait};
use betroth_harness::nodes::Cluster;
use betroth_harness::wait_until;
use nix::sys::signal::Signal;

use crate::BETROTH;
use crate::locks::{LONG_TTL, queue, run_script, session, signal, soon};

/// A store that refuses a token lower than one it has seen.
#[derive(Default)]
struct Counter {
    token_and_count: Mutex<(u64, u64)>,
    acknowledged: AtomicU64,
    fenced: AtomicU64,
    stop: AtomicBool,
}

impl Counter {
    fn access(&self, token: u64, write: Option<u64>) -> Option<u64> {
        let mut stored = self.token_and_count.lock().unwrap();
        if token < stored.0 {
            self.fenced.fetch_add(1, SeqCst);
            return None;
        }
        *stored = (token, write.unwrap_or(stored.1));
        Some(stored.1)
    }

    async fn count(self: Arc<Self>, session: LockSession) -> Result<(), LockError> {
        while !self.stop.load(SeqCst) {
            let lock = session.lock("counter", Mode::EX, Wait::Forever).await?;
            if let Some(count) = self.access(lock.token(), None) {
                tokio::time::sleep(Duration::from_millis(2)).await;
                if self.access(lock.token(), Some(count + 1)).is_some() {
                    self.acknowledged.fetch_add(1, SeqCst);
                }
            }
            lock.release().await?;
        }
        Ok(())
    }

    fn wait_for_progress(&self) {
        let before = self.acknowledged.load(SeqCst);
        wait_until("the counter rises", || self.acknowledged.load(SeqCst) > before + 20);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_guarded_counter_loses_no_update_under_kills_pauses_and_a_whole_restart() {
    let mut cluster = Cluster::start(BETROTH, 3);
    let (counter, mut workers) = (Arc::new(Counter::default()), Vec::new());
    for n in 0..6 {
        workers.push(tokio::spawn(counter.clone().count(session(&cluster, n % 3, LONG_TTL).await)));
    }
    let keeper = session(&cluster, 0, LONG_TTL).await;
    let mut kept = Vec::new();
    for n in 0..12 {
        kept.push(keeper.lock(&format!("kept {n}"), Mode::EX, Wait::Forever).await.unwrap());
    }
    counter.wait_for_progress();

    for node in 0..3 {
        cluster.nodes[node].kill();
        counter.wait_for_progress();
        cluster.nodes[node].start();
        cluster.settle();
    }
    for node in [0, 1] {
        cluster.nodes[node].pause();
        counter.wait_for_progress();
        cluster.nodes[node].resume();
        cluster.settle();
    }
    cluster.nodes.iter_mut().for_each(|node| node.kill());
    cluster.nodes.iter_mut().for_each(|node| node.start());
    cluster.settle();
    counter.wait_for_progress();

    counter.stop.store(true, SeqCst);
    for worker in workers {
        assert_eq!(soon(worker).await.unwrap(), Ok(()));
    }
    assert_eq!(counter.token_and_count.lock().unwrap().1, counter.acknowledged.load(SeqCst));
    // No session expired, so no two holders can have overlapped.
    assert_eq!(counter.fenced.load(SeqCst), 0);
    let rival = session(&cluster, 1, LONG_TTL).await;
    for (n, lock) in kept.into_iter().enumerate() {
        let name = format!("kept {n}");
        assert_eq!(rival.lock(&name, Mode::CR, Wait::No).await.unwrap_err(), LockError::Busy);
        let token = lock.token();
        lock.release().await.unwrap();
        assert!(soon(rival.lock(&name, Mode::EX, Wait::Forever)).await.unwrap().token() > token);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_paused_holder_is_outranked_and_then_stops_its_command() {
    let cluster = Cluster::start(BETROTH, 1);
    let script = "echo $BETROTH_FENCING_TOKEN; sleep 60 & wait";
    let (holder, token) = run_script(&cluster, &["job", "--ttl", "3s"], script);
    signal(&holder, Signal::SIGSTOP);
    let rival = session(&cluster, 0, LONG_TTL).await;
    let lock = soon(rival.lock("job", Mode::EX, Wait::Forever)).await;
    signal(&holder, Signal::SIGCONT);
    let lock = lock.unwrap();
    assert!(lock.token() > token.parse().unwrap());
    assert_eq!(lock.value(), None);

    // Its pipes close only when `sleep` has gone too.
    let output = soon(tokio::task::spawn_blocking(|| holder.wait_with_output())).await;
    let output = output.unwrap().unwrap();
    assert_eq!(output.status.code(), Some(1));
    assert!(String::from_utf8_lossy(&output.stderr).contains("lost"), "{output:?}");
    assert_eq!(queue(&cluster, "job"), "ex/-");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_session_with_more_locks_than_fit_a_frame_keeps_them_when_its_node_drains() {
    let mut cluster = Cluster::start(BETROTH, 3);
    let (keeper, rival) =
        (session(&cluster, 0, LONG_TTL).await, session(&cluster, 1, LONG_TTL).await);
    let names = Vec::from_iter((0..5000).map(|n| n.to_string()));
    let take = names.iter().map(|name| keeper.lock(name, Mode::EX, Wait::Forever));
    let mut kept = soon(futures::future::try_join_all(take)).await.unwrap();

    cluster.nodes[0].signal(Signal::SIGTERM);
    assert_eq!(cluster.nodes[0].wait(), 0);
    // A grant shows that the grace period is over.
    drop(soon(rival.lock("free", Mode::EX, Wait::Forever)).await.unwrap());
    assert_eq!(cluster.json(&["lock", "list", "--limit", "10000"])["locks"][4999]["held"], "ex");
    for name in ["0", "4999"] {
        assert_eq!(rival.lock(name, Mode::CR, Wait::No).await.unwrap_err(), LockError::Busy);
    }
    kept.pop().unwrap().release().await.unwrap();
    drop(soon(rival.lock("4999", Mode::EX, Wait::Forever)).await.unwrap());
}
