//! `betroth bench commit`.

use std::sync::Arc;

use anyhow::{Context, ensure};
use betroth_client::{Client, Error, Manager};
use serde_json::json;

use super::etcd::{self, Etcd};
use super::idle::Idle;
use super::load::{Ended, HEADINGS, Load, Size, Tally, WARM_UP, Worker, drained};
use crate::cli::accounts::scratch_name;
use crate::cli::admin::{self, Admin};
use crate::cli::exit::{Failure, after_cleanup};
use crate::cli::interrupt::Interrupt;
use crate::cli::output::{Output, counted, table};
use crate::cli::resource;

/// The two take turns, so that a busy moment of the machine falls on both.
const ROUNDS: u32 = 4;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    size: Size,
    /// Also start a three-node etcd here, and compare with its rate of puts
    #[arg(long)]
    etcd: bool,
}

struct Committer {
    client: Client,
    managers: [Manager; 2],
    /// With a key of its own.
    etcd: Option<(etcd::Client, String)>,
}

#[derive(Clone, Copy)]
enum Way {
    Betroth,
    Etcd,
}

impl Committer {
    async fn commit(&self) -> Result<(), Error> {
        let tx = self.client.begin().await?;
        self.managers.iter().try_for_each(|manager| manager.enlist(&tx).map(drop))?;
        tx.commit().await.map(drop)
    }
}

impl Worker for Committer {
    type Way = Way;

    async fn transact(&mut self, way: Way) -> anyhow::Result<Ended> {
        match (way, &mut self.etcd) {
            (Way::Etcd, Some((etcd, key))) => etcd.put(key).await.map(|()| Ended::Committed),
            _ => Ended::of(self.commit().await),
        }
    }
}

pub async fn run(args: Args, endpoints: &[String], out: Output) -> anyhow::Result<()> {
    let size = args.size;
    let client = admin::session(endpoints).await?;
    let scratch = scratch_name("bench");
    let names = ["a", "b"].map(|side| format!("{scratch}_{side}"));
    let (mut load, mut managers) = (Load::new(), Vec::new());

    let mut interrupt = Interrupt::catch()?;
    let measured = interrupt.or(async {
        let stores = [(); 2].map(|()| Arc::new(Idle::default()));
        for (name, store) in names.iter().zip(&stores) {
            managers.push(client.declare(name, store.clone()).await.map_err(Failure::from)?);
        }
        let pair = || [managers[0].clone(), managers[1].clone()];
        let committer = |_| Committer { client: client.clone(), managers: pair(), etcd: None };
        load.workers.extend((0..size.clients).map(committer));
        if !args.etcd {
            return measure(&mut load, size, &stores, &[Way::Betroth]).await;
        }
        // Not in /tmp, which may be a tmpfs.
        let dir = tempfile::tempdir_in("/var/tmp").context("cannot make a folder for etcd")?;
        let etcd = Etcd::start(dir.path()).await?;
        let etcd = etcd.context("there is no etcd on the path; Debian's is in etcd-server")?;
        for (nth, worker) in load.workers.iter_mut().enumerate() {
            worker.etcd = Some((etcd.client(nth).await?, format!("client-{nth}")));
        }
        let measured = measure(&mut load, size, &stores, &[Way::Betroth, Way::Etcd]).await;
        etcd.stop().await;
        measured
    });
    let measured = measured.await;
    load.wind_down().await;
    // The participants stay declared until then, to take the calls of the last transactions.
    let removed = interrupt.or(unregister(&Admin::new(endpoints), &names)).await;
    let left = || format!("remove resources {} with `betroth resource remove`", names.join(", "));
    let [tally, puts] = after_cleanup(measured, removed.with_context(left))?;

    let clients = counted(size.clients.into(), "client");
    out.text(format_args!("{clients}, {:?}, two participants that do nothing\n", size.seconds));
    let rows = [tally.row("Betroth")].into_iter().chain(args.etcd.then(|| puts.row("etcd puts")));
    out.text(table(&HEADINGS, rows));
    let mut object = json!({ "clients": size.clients, "seconds": size.seconds.as_secs_f64() });
    tally.add_to(&mut object, "");
    if args.etcd {
        puts.add_to(&mut object, "etcd_");
    }
    out.object(object);
    Ok(())
}

async fn measure(
    load: &mut Load<Committer>,
    size: Size,
    stores: &[Arc<Idle>; 2],
    ways: &[Way],
) -> anyhow::Result<[Tally; 2]> {
    let [mut warm_ups, mut tallies] = [(); 2].map(|()| [Tally::new(), Tally::new()]);
    for &way in ways {
        load.round(way, WARM_UP, &mut warm_ups[way as usize]).await?;
    }
    for &way in (0..ROUNDS).flat_map(|_| ways) {
        load.round(way, size.seconds / ROUNDS, &mut tallies[way as usize]).await?;
    }
    ways.iter().try_for_each(|&way| tallies[way as usize].check_any_committed())?;

    let told = warm_ups[0].committed() + tallies[0].committed();
    let counts = || stores.each_ref().map(|store| store.commits());
    drained(async || Ok(counts().iter().all(|count| *count >= told))).await?;
    let counts = counts();
    // A node that has waited long for the SDK's report repeats a commit.
    ensure!(
        counts.iter().all(|count| *count >= told),
        "{told} committed, but the participants count {counts:?}"
    );
    Ok(tallies)
}

async fn unregister(admin: &Admin, names: &[String]) -> anyhow::Result<()> {
    for name in names {
        resource::remove_when_idle(admin, name).await?;
    }
    Ok(())
}
