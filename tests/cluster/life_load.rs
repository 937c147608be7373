//! Callers that know every endpoint, and move money while a test changes the cluster.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use betroth_harness::http::Http;
use betroth_harness::nodes::Cluster;
use betroth_harness::wait_until;
use serde_json::json;

use crate::bank::{Bank, steps};

const CALLERS: usize = 3;
/// Leaves the machine to the nodes.
const PACE: Duration = Duration::from_millis(10);

#[derive(Default)]
struct Book {
    stop: AtomicBool,
    /// Each move's id is its TID.
    committed: Mutex<Vec<String>>,
    failed: Mutex<Vec<String>>,
}

pub struct Load {
    book: Arc<Book>,
    callers: Vec<JoinHandle<()>>,
}

impl Load {
    pub fn start(bank: &Bank) -> Load {
        let book = Arc::<Book>::default();
        let caller = |first| {
            let nodes: Vec<_> = bank.cluster.nodes.iter().map(|node| node.http()).collect();
            let book = book.clone();
            thread::spawn(move || {
                let turns = nodes.iter().cycle().skip(first);
                for node in turns.take_while(|_| !book.stop.load(Ordering::SeqCst)) {
                    transfer(node, &book);
                    thread::sleep(PACE);
                }
            })
        };
        Load { callers: (0..CALLERS).map(caller).collect(), book }
    }

    #[track_caller]
    pub fn goes_on(&self) {
        let count = || self.book.committed.lock().unwrap().len();
        let enough = count() + 3 * CALLERS;
        wait_until("more moves are committed", || count() >= enough);
    }

    /// Stops, and checks that no move is split and none that was acknowledged is lost. Gives the
    /// transactions that were begun and not acknowledged.
    #[track_caller]
    pub fn audit(mut self, bank: &Bank) -> Vec<String> {
        self.book.stop.store(true, Ordering::SeqCst);
        self.callers.drain(..).for_each(|caller| caller.join().unwrap());
        wait_until("all work is over", || {
            bank.is_quiet() && bank.databases.iter().all(|database| database.prepared().is_empty())
        });
        let committed = self.book.committed.lock().unwrap();
        let count = format!("SELECT count(*) FROM moves WHERE id IN ('{}')", committed.join("','"));
        let sum = "SELECT coalesce(sum(hashtext(id)::bigint + 2147483648), 0)::bigint FROM moves";
        let [a, b] = &bank.databases;
        assert_eq!([a.number(&count), b.number(&count)].map(|n| n as usize), [committed.len(); 2]);
        assert_eq!(a.number(sum), b.number(sum), "a move is split");
        let node = bank.cluster.nodes[0].http();
        for tid in committed.iter().step_by(committed.len().div_ceil(200)) {
            assert_eq!(node.state(tid), "committed", "{tid}");
        }
        self.book.failed.lock().unwrap().clone()
    }
}

impl Drop for Load {
    fn drop(&mut self) {
        self.book.stop.store(true, Ordering::SeqCst);
    }
}

/// A node that does not begin it is passed over, as any client with several endpoints would do.
fn transfer(node: &Http, book: &Book) {
    let begun = node.post("/v1/transactions", json!({ "timeout_ms": 10_000 }));
    let Some(tid) = begun.body["tid"].as_str().filter(|_| begun.status == 200) else { return };
    let mut answer = node.call(tid, "execute", steps(tid));
    if answer.status == 200 {
        answer = node.call(tid, "commit", json!({}));
    }
    if answer.body["outcome"] == "committed" {
        book.committed.lock().unwrap().push(tid.to_owned());
    } else {
        book.failed.lock().unwrap().push(format!("{tid}: {answer:?}"));
    }
}

/// What a command that must fail says.
#[track_caller]
pub fn refusal(cluster: &Cluster, arguments: &[&str]) -> String {
    let output = cluster.run(arguments);
    assert!(!output.status.success(), "betroth {arguments:?}: {output:?}");
    String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned()
}
