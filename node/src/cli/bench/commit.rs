//! `betroth bench commit`.

use std::sync::Arc;

use anyhow::{Context, ensure};
use betroth_client::{Client, Manager};
use serde_json::json;

use super::idle::Idle;
use super::load::{Ended, HEADINGS, Load, Size, Tally, WARM_UP, Worker, drained};
use crate::cli::accounts::scratch_name;
use crate::cli::admin::{self, Admin};
use crate::cli::exit::{Failure, after_cleanup};
use crate::cli::interrupt::Interrupt;
use crate::cli::output::{Output, counted, table};
use crate::cli::resource;

struct Committer {
    client: Client,
    managers: [Manager; 2],
}

impl Worker for Committer {
    type Way = ();

    async fn transact(&mut self, (): ()) -> anyhow::Result<Ended> {
        Ended::of(
            async {
                let (tx, [a, b]) = (self.client.begin().await?, &self.managers);
                tokio::try_join!(a.join(tx.tid()), b.join(tx.tid()))?;
                tx.commit().await.map(drop)
            }
            .await,
        )
    }
}

pub async fn run(size: Size, endpoints: &[String], out: Output) -> anyhow::Result<()> {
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
        let committer = |_| Committer { client: client.clone(), managers: pair() };
        load.workers.extend((0..size.clients).map(committer));
        measure(&mut load, size, &stores).await
    });
    let measured = measured.await;
    load.wind_down().await;
    // The participants stay declared until then, to take the calls of the last transactions.
    let removed = interrupt.or(unregister(&Admin::new(endpoints), &names)).await;
    let left = || format!("remove resources {} with `betroth resource remove`", names.join(", "));
    let tally = after_cleanup(measured, removed.with_context(left))?;

    let clients = counted(size.clients.into(), "client");
    out.text(format_args!("{clients}, {:?}, two participants that do nothing\n", size.seconds));
    out.text(table(&HEADINGS, [tally.row("Betroth")]));
    let mut object = json!({ "clients": size.clients, "seconds": size.seconds.as_secs_f64() });
    tally.add_to(&mut object, "");
    out.object(object);
    Ok(())
}

async fn measure(
    load: &mut Load<Committer>,
    size: Size,
    stores: &[Arc<Idle>; 2],
) -> anyhow::Result<Tally> {
    let (mut warm_up, mut tally) = (Tally::new(), Tally::new());
    load.round((), WARM_UP, &mut warm_up).await?;
    load.round((), size.seconds, &mut tally).await?;
    tally.check_any_committed()?;

    let told = warm_up.committed() + tally.committed();
    let counts = || stores.each_ref().map(|store| store.commits());
    drained(async || Ok(counts().iter().all(|count| *count >= told))).await?;
    let counts = counts();
    ensure!(counts == [told; 2], "{told} committed, but the participants count {counts:?}");
    Ok(tally)
}

async fn unregister(admin: &Admin, names: &[String]) -> anyhow::Result<()> {
    for name in names {
        resource::remove_when_idle(admin, name).await?;
    }
    Ok(())
}
