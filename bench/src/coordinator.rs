//! The nodes with no database: commits beside etcd's puts and the disk's own limit, and locks.

use std::fs::File;
use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::Path;
use std::time::{Duration, Instant};

use betroth_sharedlog::Buffer;
use nix::libc::{O_DIRECT, O_DSYNC};

use crate::Options;
use crate::figures::{Series, figure, print_table};
use crate::site::{bench, cluster};

const SECTOR: usize = 4096;
const SECTORS: u64 = 1024;

pub fn run(options: &Options) -> anyhow::Result<()> {
    let (cluster, clients) = (cluster(options, 3, &[]), options.sized(256).to_string());
    let (mut crowded, mut alone, mut floors) = (Vec::new(), Vec::new(), Series::default());
    for _ in 0..options.rounds {
        crowded.push(bench(&cluster, options, &["commit", "--clients", &clients, "--etcd"]));
        alone.push(bench(&cluster, options, &["commit", "--clients", "1"]));
        floors.0.push(floor_us(cluster.dir(), Duration::from_secs_f64(options.seconds))?);
    }
    let of = |field| Series::of(&crowded, field);
    let (ours, puts) = (of("per_second")?, of("etcd_per_second")?);
    let ratio = ours.over(&puts).cell();
    print_table(
        &format!("The coordinator alone, {clients} in flight"),
        ["", "A second", "Times etcd", "p99, ms", "CPU, µs each"],
        &[
            ["Betroth".into(), ours.cell(), ratio, of("p99_ms")?.cell(), of("cpu_us")?.cell()],
            [
                "etcd puts".into(),
                puts.cell(),
                String::new(),
                of("etcd_p99_ms")?.cell(),
                of("etcd_cpu_us")?.cell(),
            ],
        ],
    );
    let commits = Series(Series::of(&alone, "median_ms")?.0.iter().map(|ms| ms * 1000.0).collect());
    print_table(
        "One commit at a time",
        ["A commit, µs", "A durable write, a direct read and a round trip, µs", "Ratio"],
        &[[commits.cell(), floors.cell(), commits.over(&floors).cell()]],
    );
    Ok(())
}

/// The median of the three done in turn by blocking calls, with the disk's two at the far end of
/// the round trip, as a node would do them.
fn floor_us(dir: &Path, length: Duration) -> anyhow::Result<f64> {
    let mut open = File::options();
    open.read(true).write(true).create(true).custom_flags(O_DIRECT | O_DSYNC);
    let file = open.open(dir.join("floor"))?;
    file.write_all_at(&Buffer::zeroed(SECTOR * SECTORS as usize), 0)?;
    let listener = TcpListener::bind("127.0.0.1:0")?;
    let (mut near, (mut far, _)) =
        (TcpStream::connect(listener.local_addr()?)?, listener.accept()?);
    [&near, &far].iter().try_for_each(|stream| stream.set_nodelay(true))?;
    let server = std::thread::spawn(move || {
        let (mut message, mut sector) = ([0; 128], Buffer::zeroed(SECTOR));
        for position in (1..SECTORS).cycle() {
            if far.read_exact(&mut message).is_err() {
                break;
            }
            file.write_all_at(&sector, position * SECTOR as u64)?;
            file.read_exact_at(&mut sector, 0)?;
            far.write_all(&message)?;
        }
        std::io::Result::Ok(())
    });
    let (mut times, mut message, began) = (Series::default(), [0; 128], Instant::now());
    while began.elapsed() < length {
        let sent = Instant::now();
        near.write_all(&message)?;
        near.read_exact(&mut message)?;
        times.0.push(sent.elapsed().as_secs_f64() * 1e6);
    }
    drop(near);
    server.join().map_err(|_| anyhow::anyhow!("the floor's thread panicked"))??;
    Ok(times.median())
}

pub fn locks(options: &Options) -> anyhow::Result<()> {
    let (unused, clients) = (cluster(options, 0, &[]), options.sized(64).to_string());
    let held = options.sized(1_000_000);
    let run = |round| {
        let hold = if round == 0 { held } else { 0 }.to_string();
        bench(&unused, options, &["lock", "--clients", &clients, "--hold", &hold])
    };
    let reports = Vec::from_iter((0..options.rounds).map(run));
    let row = |name: &str, key: &str| {
        let [ours, theirs] =
            ["", "etcd_"].map(|whose| Series::of(&reports, &format!("{whose}{key}_per_second")));
        let (ours, theirs) = (ours?, theirs?);
        anyhow::Ok([name.to_owned(), ours.cell(), theirs.cell(), ours.over(&theirs).cell()])
    };
    print_table(
        &format!("Lock and unlock, {clients} clients"),
        ["", "Betroth, a second", "etcd, a second", "Ratio"],
        &[row("Separate keys", "separate")?, row("One key", "one_key")?],
    );
    let megabytes = figure(Series::of(&reports[..1], "resident_bytes")?.median() / 1e6);
    println!("Holding {held} locks, the three nodes have {megabytes} MB resident in all.\n");
    Ok(())
}
