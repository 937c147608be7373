//! Transfers between PostgreSQL and MariaDB, by an application that is killed again and again.
//!
//! `BETROTH_TRANSFERS=20000` makes the full run of it.

use std::collections::BTreeSet;
use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use betroth_client::Client;
use betroth_harness::{PATIENCE, wait_until};

use crate::databases_app::{App, NAMES, Shop, insert};

const TEST: &str = "mariadb_kills::no_transfer_is_split_and_no_row_stays_locked";
/// Makes this test the application. Holds its life's number, a node, and the two URLs.
const AS_APPLICATION: &str = "BETROTH_TEST_APPLICATION";
const WORKERS: usize = 4;
const MOST_COMMITS_IN_A_LIFE: usize = 80;

/// Each worker needs its account's rows, so it goes on only once its last life's are free.
#[tokio::main(flavor = "current_thread")]
async fn application(orders: &str) {
    let [life, node, pg, my] = orders.split(' ').collect::<Vec<_>>()[..] else {
        panic!("{orders}")
    };
    let client = Client::builder([node]).timeout(PATIENCE).connect().await.unwrap();
    let work = async |worker: usize| {
        let app = App::new(client.clone(), &[pg.into(), my.into()]).await;
        for number in 0_usize.. {
            let (id, mut tx) = (format!("{life}-{worker}-{number}"), app.begin().await);
            for (side, amount) in [-1, 1].into_iter().enumerate() {
                let pay = format!("UPDATE accounts SET n = n + {amount} WHERE id = {worker}");
                for sql in [pay, insert(&id)] {
                    if number % 8 == side {
                        tx.execute(NAMES[side], &sql, &[]).await.unwrap();
                    } else {
                        app.enlist(&tx, side).await.unwrap();
                        app.run(side, &sql).await.unwrap();
                    }
                }
            }
            println!("\nasked {id}");
            tx.commit().await.unwrap();
            println!("\ntold {id}");
        }
    };
    futures::future::join_all((0..WORKERS).map(work)).await;
}

#[test]
fn no_transfer_is_split_and_no_row_stays_locked() {
    if let Ok(orders) = std::env::var(AS_APPLICATION) {
        return application(&orders);
    }
    let wanted = std::env::var("BETROTH_TRANSFERS").map_or(400, |count| count.parse().unwrap());
    let (shop, began) = (Shop::open(), Instant::now());
    for (side, name) in NAMES.into_iter().enumerate() {
        shop.cluster.json(&["resource", "update", name, &shop.urls()[side]]);
        shop.sql(side, "CREATE TABLE accounts (id int PRIMARY KEY, n int)");
        (0..WORKERS)
            .for_each(|id| drop(shop.sql(side, &format!("INSERT INTO accounts VALUES ({id}, 0)"))));
    }

    let (mut asked, mut told) = (BTreeSet::new(), BTreeSet::new());
    let (mut kills, mut mid_commit) = (0, 0);
    while told.len() < wanted {
        let orders = format!("{kills} {} {}", shop.cluster.endpoints()[0], shop.urls().join(" "));
        let mut command = Command::new(std::env::current_exe().unwrap());
        command.args(["--exact", TEST, "--nocapture"]).env(AS_APPLICATION, orders);
        let mut process = command.stdout(Stdio::piped()).spawn().unwrap();
        let (last, in_doubt) =
            (asked.len() + fastrand::usize(1..=MOST_COMMITS_IN_A_LIFE), asked.len() - told.len());
        for line in BufReader::new(process.stdout.take().unwrap()).lines() {
            match line.unwrap().split_once(' ') {
                Some(("told", id)) => drop(told.insert(id.to_owned())),
                Some(("asked", id)) if asked.insert(id.to_owned()) && asked.len() == last => {
                    // Anywhere from the prepares to the last commit.
                    std::thread::sleep(Duration::from_micros(fastrand::u64(..8000)));
                    process.kill().unwrap();
                }
                _ => {}
            }
        }
        assert_eq!(process.wait().unwrap().code(), None, "the application ended by itself");
        kills += 1;
        mid_commit += usize::from(asked.len() - told.len() > in_doubt);
    }

    shop.wait_until_free();
    wait_until("no account is locked", || !shop.my.is_locked("accounts"));
    shop.pg.sql("SET lock_timeout = '60s'; SELECT * FROM accounts FOR UPDATE");
    wait_until("nothing is unfinished or damaged", || shop.unfinished().is_empty());
    let [pg, my] = [0, 1].map(|side| BTreeSet::from_iter(shop.sql(side, "SELECT id FROM moves")));
    let split: Vec<_> = pg.symmetric_difference(&my).collect();
    assert!(split.is_empty(), "{split:?} are split");
    assert!(told.is_subset(&pg) && pg.is_subset(&asked) && mid_commit > 0);
    let sums = [0, 1].map(|side| shop.sql(side, "SELECT sum(n) FROM accounts").concat());
    assert_eq!(sums, [format!("-{}", pg.len()), my.len().to_string()]);
    println!(
        "{} committed in {:.0?}; {kills} kills, {mid_commit} of them within a commit; of the \
         commits cut short, {} committed and {} aborted",
        pg.len(),
        began.elapsed(),
        pg.len() - told.len(),
        asked.len() - pg.len()
    );
}
