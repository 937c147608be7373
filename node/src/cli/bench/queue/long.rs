//! A long queue: the memory that serving it takes, and the time that taking it over does.

use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use betroth_client::Client;
use betroth_client::queues::Delivery;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use nix::sys::signal::Signal;

use super::{body, create, host_of, serial};
use crate::cli::local_cluster::{LocalCluster, LocalNode};

const QUEUE: &str = "long";
const BATCH: u32 = 1000;
const PATIENCE: Duration = Duration::from_secs(60);

pub struct Long {
    /// The most that the first host ever had.
    pub resident_bytes: u64,
    /// From SIGKILL until a message has been dequeued.
    pub takeover: Duration,
    /// The most that the next host had, by the time it had given every message.
    pub successor_resident_bytes: u64,
}

pub async fn measure(cluster: &LocalCluster, count: u64) -> anyhow::Result<Long> {
    // It draws on standard error, and only if that is a terminal.
    let bar = ProgressBar::new(2 * count)
        .with_style(ProgressStyle::with_template("Filling and emptying {wide_bar} {percent}%")?)
        .with_finish(ProgressFinish::AndClear);
    let host = create(cluster, QUEUE).await?;
    let endpoints = cluster.endpoints(host);
    let filler = Client::connect(&endpoints[..1]).await?;
    for first in (0..count).step_by(BATCH as usize) {
        let serials = first..count.min(first + u64::from(BATCH));
        bar.set_position(serials.end);
        filler.queue(QUEUE).enqueue_batch(serials.map(body)).await?;
    }
    filler.close().await;
    let resident_bytes = peak_resident_bytes(&cluster.nodes[host])?;

    let client = Client::builder(&endpoints[1..]).search_timeout(PATIENCE).connect().await?;
    let queue = client.queue(QUEUE);
    let killed = Instant::now();
    cluster.nodes[host].signal(Signal::SIGKILL)?;
    // A dequeue that reached the dying node would have an unknown outcome, so it looks first.
    while host_of(cluster, &client, QUEUE).await.is_ok_and(|serving| serving == host) {
        ensure!(killed.elapsed() < PATIENCE, "the queue was not taken over in {PATIENCE:?}");
    }
    queue.watch(PATIENCE).await?;
    let mut taken = queue.dequeue_batch(1, PATIENCE).await?;
    let takeover = killed.elapsed();

    let mut next = 0;
    while !taken.is_empty() {
        for Delivery { message, .. } in &taken {
            let found = serial(&message.body)?;
            ensure!(found == next, "MESSAGE {found} CAME IN THE PLACE OF {next}");
            next += 1;
        }
        bar.set_position(count + next);
        taken = queue.dequeue_batch(BATCH, Duration::ZERO).await?;
    }
    ensure!(next == count, "{count} MESSAGES WERE PUT, AND {next} CAME BACK");
    let successor = &cluster.nodes[host_of(cluster, &client, QUEUE).await?];
    Ok(Long { resident_bytes, takeover, successor_resident_bytes: peak_resident_bytes(successor)? })
}

fn peak_resident_bytes(node: &LocalNode) -> anyhow::Result<u64> {
    let status = std::fs::read_to_string(format!("/proc/{}/status", node.pid()?))?;
    let line = status.lines().find_map(|line| line.strip_prefix("VmHWM:"));
    let kib = line.and_then(|line| line.split_whitespace().next()?.parse::<u64>().ok());
    Ok(kib.context("the kernel does not tell a node's memory")? * 1024)
}
