//! `betroth bench lock`.

use std::time::Duration;

use betroth_client::locks::{LockClient, LockSession, Mode, Wait};
use futures::{StreamExt, TryStreamExt, stream};
use serde_json::json;

use super::etcd::{self, Etcd};
use super::load::{Ended, HEADINGS, Load, Size, Tally, WARM_UP, Worker};
use crate::cli::interrupt::Interrupt;
use crate::cli::local_cluster::{Lifetime, LocalCluster};
use crate::cli::output::{Output, bytes, table, warn};

const TTL: Duration = Duration::from_secs(60);
/// The two take turns, so that a busy moment of the machine falls on both.
const ROUNDS: u32 = 4;
const TAKEN_AT_ONCE: usize = 512;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    size: Size,
    /// How many locks to hold at once, to measure their memory
    #[arg(long, value_name = "N", default_value_t = 1_000_000)]
    #[arg(value_parser = clap::value_parser!(u32).range(..=10_000_000))]
    hold: u32,
}

struct Locker {
    own_name: String,
    session: LockSession,
    etcd: Option<etcd::Client>,
}

#[derive(Clone, Copy)]
struct Way {
    one_key: bool,
    etcd: bool,
}

impl Worker for Locker {
    type Way = Way;

    async fn transact(&mut self, way: Way) -> anyhow::Result<Ended> {
        let name = if way.one_key { "shared" } else { &self.own_name };
        match self.etcd.as_mut().filter(|_| way.etcd) {
            Some(etcd) => etcd.lock_and_unlock(name).await?,
            None => self.session.lock(name, Mode::EX, Wait::Forever).await?.release().await?,
        }
        Ok(Ended::Committed)
    }
}

pub async fn run(args: Args, out: Output) -> anyhow::Result<()> {
    Interrupt::catch()?.or(measure(args, out)).await
}

async fn measure(Args { size, hold }: Args, out: Output) -> anyhow::Result<()> {
    let mut cluster = LocalCluster::start(Lifetime::DieWithUs, &[]).await?;
    let etcd = Etcd::start(cluster.dir()).await?;
    if etcd.is_none() {
        warn("there is no etcd on the path, so Betroth runs alone; Debian's is in etcd-server");
    }
    let clients = (0..3).map(|first| LockClient::new(cluster.endpoints(first)));
    let clients = clients.collect::<Result<Vec<_>, _>>()?;
    let mut load = Load::new();
    for nth in 0..usize::from(size.clients) {
        let session = clients[nth % 3].session(TTL).await?;
        let etcd = match &etcd {
            Some(etcd) => Some(etcd.client(nth).await?),
            None => None,
        };
        load.workers.push(Locker { own_name: format!("client-{nth}"), session, etcd });
    }

    let (mut object, mut rows, mut ratios) = (json!({ "clients": size.clients }), vec![], vec![]);
    for (one_key, key, keys) in [(false, "separate", "separate keys"), (true, "one_key", "one key")]
    {
        let mut tallies = Vec::from_iter((0..=usize::from(etcd.is_some())).map(|_| Tally::new()));
        for round in 0..=ROUNDS {
            for (nth, tally) in tallies.iter_mut().enumerate() {
                let way = Way { one_key, etcd: nth == 1 };
                match round {
                    0 => load.round(way, WARM_UP, &mut Tally::new()).await?,
                    _ => load.round(way, size.seconds / ROUNDS, tally).await?,
                }
            }
        }
        for (tally, (name, prefix)) in tallies.iter().zip([("Betroth", ""), ("etcd", "etcd_")]) {
            rows.push(tally.row(&format!("{name}, {keys}"))[..4].to_vec());
            tally.add_to(&mut object, &format!("{prefix}{key}_"));
        }
        if let [ours, theirs] = &tallies[..] {
            let ratio = (ours.per_second() / theirs.per_second() * 10.0).round() / 10.0;
            object[format!("{key}_ratio")] = ratio.into();
            ratios.push(format!("On {keys}, Betroth ran at {ratio} times etcd's rate."));
        }
    }
    if let Some(fields) = object.as_object_mut() {
        fields.retain(|name, _| !name.ends_with("_aborted") && !name.ends_with("_committed"));
    }
    if let Some(etcd) = etcd {
        etcd.stop().await;
    }
    out.text(table(&HEADINGS[..4], rows));
    ratios.into_iter().for_each(|ratio| out.text(ratio));

    let before = resident_bytes(&mut cluster).await?;
    let sessions = &load.workers;
    let take = |n: usize| async move {
        let session = &sessions[n % sessions.len()].session;
        session.lock(&format!("held-{n:07}"), Mode::EX, Wait::Forever).await
    };
    let taken = stream::iter(0..hold as usize).map(take).buffer_unordered(TAKEN_AT_ONCE);
    let held: Vec<_> = taken.try_collect().await?;
    let after = resident_bytes(&mut cluster).await?;
    out.text(format!(
        "Holding {} locks, the three nodes have {} resident in all, and had {} before.",
        held.len(),
        bytes(after),
        bytes(before)
    ));
    object["held_locks"] = held.len().into();
    object["resident_bytes"] = after.into();
    object["resident_bytes_before"] = before.into();
    out.object(object);
    // Closed sessions spare the dropped locks a release each.
    futures::future::join_all(sessions.iter().map(|locker| locker.session.close())).await;
    Ok(())
}

async fn resident_bytes(cluster: &mut LocalCluster) -> anyhow::Result<u64> {
    Ok(cluster.settle().await?.nodes.iter().map(|node| node.resident_bytes).sum())
}
