//! Each peer is killed between the phases, and restarted at once on its default settings.

use std::time::{Duration, Instant};

use anyhow::ensure;
use betroth_harness::postgres::Database;

use crate::Options;
use crate::figures::{figure, print_table};
use crate::java::{COORDINATORS, Jvm, folder};
use crate::site::{Servers, cluster};

const PATIENCE: Duration = Duration::from_secs(600);

/// They recover side by side, since all that they do meanwhile is wait for their timers.
pub fn run(options: &Options, servers: &Servers) -> anyhow::Result<()> {
    let (scratch, in_doubt) = (cluster(options, 0, &[]), options.sized(100));
    let rows = std::thread::scope(|scope| {
        let mut recoveries = Vec::new();
        for &(peer, name) in &COORDINATORS[1..] {
            let (place, databases) = (folder(scratch.dir(), peer)?, servers.databases());
            let start = |at: &_| Jvm::start(options, peer, "default", &place, at);
            let mut jvm = start(&databases)?;
            jvm.send(&format!("strand {in_doubt} 0"))?;
            jvm.reply()?;
            ensure!(prepared(&databases) == 2 * in_doubt as usize, "{name} stranded too few");
            let struck = Instant::now();
            drop(jvm);
            let mut jvm = start(&databases)?;
            jvm.send("ready 0 0")?;
            jvm.reply()?;
            recoveries.push(scope.spawn(move || {
                let _restarted = jvm;
                recover(name, &databases, struck, in_doubt)
            }));
        }
        let join = |recovery: std::thread::ScopedJoinHandle<_>| recovery.join().ok();
        let rows = recoveries.into_iter().map(join);
        rows.map(|row| row.unwrap_or_else(|| anyhow::bail!("a thread panicked")))
            .collect::<anyhow::Result<Vec<_>>>()
    })?;
    print_table(
        &format!("kill -9 of a peer, with {in_doubt} transactions in doubt"),
        ["", "Until the decided half is free, s", "Until all is free, s"],
        &rows,
    );
    Ok(())
}

fn prepared(databases: &[Database; 2]) -> usize {
    databases.iter().map(|database| database.prepared().len()).sum()
}

fn recover(
    name: &str,
    databases: &[Database; 2],
    struck: Instant,
    in_doubt: u32,
) -> anyhow::Result<[String; 3]> {
    let (mut decided, mut all) = (None, None);
    let committed = || databases.each_ref().map(|it| it.number("SELECT count(*) FROM moves"));
    let expected = [i64::from(in_doubt.div_ceil(2)); 2];
    while all.is_none() && struck.elapsed() < PATIENCE {
        std::thread::sleep(Duration::from_millis(250));
        all = (prepared(databases) == 0).then(|| struck.elapsed());
        decided = decided.or_else(|| (committed() == expected).then(|| struck.elapsed()));
    }
    ensure!(all.is_none() || committed() == expected, "{name} committed {:?}", committed());
    let cell = |time: Option<Duration>| match time {
        Some(time) => figure(time.as_secs_f64()),
        None => format!("over {}", PATIENCE.as_secs()),
    };
    Ok([name.to_owned(), cell(decided), cell(all)])
}
