//! `betroth demo`.

use nix::sys::signal::Signal;
use serde_json::{Value, json};

use super::drill::{
    ACCOUNTS, Balances, Bank, Databases, Drill, Ledgers, OPENING_BALANCE, SIDES, Transfer,
};
use super::exit::{Exit, after_cleanup};
use super::interrupt::Interrupt;
use super::local_cluster::{Lifetime, LocalCluster};
use super::output::{Output, millis, table};

const ORDINARY: Transfer = Transfer { account: 0, amount: 100 };
const DECIDED: Transfer = Transfer { account: 0, amount: 200 };
const UNDECIDED: Transfer = Transfer { account: 1, amount: 50 };
const COORDINATOR: usize = 0;

#[derive(clap::Args)]
pub struct Args {
    /// Use two PostgreSQL databases in place of the ledgers. It makes a table in each, and drops it
    #[arg(long, num_args = 2, value_names = ["URL", "URL"], action = clap::ArgAction::Set)]
    postgres: Option<Vec<String>>,
    /// Leave the cluster running afterwards, and say how to use and stop it
    #[arg(long)]
    keep: bool,
}

pub async fn run(args: Args, out: Output) -> anyhow::Result<Exit> {
    match &args.postgres {
        Some(urls) => run_on(Databases::at(urls, "demo", args.keep).await?, args.keep, out).await,
        None => run_on(Ledgers::default(), args.keep, out).await,
    }
}

async fn run_on(mut bank: impl Bank, keep: bool, out: Output) -> anyhow::Result<Exit> {
    let lifetime = if keep { Lifetime::MayOutliveUs } else { Lifetime::DieWithUs };
    let mut interrupt = Interrupt::catch()?;
    let shown = interrupt.or(async {
        let mut cluster = LocalCluster::start(lifetime, &[]).await?;
        let mut report = show(&mut cluster, &mut bank, out).await?;
        if keep {
            cluster.revive(COORDINATOR, Signal::SIGKILL).await?;
            let tables = bank.keep(&cluster).await?;
            report["kept"] = hand_over(cluster, &tables, out)?;
        }
        Ok(report)
    });
    let report = match shown.await {
        Ok(report) if keep => report,
        shown => {
            let report = after_cleanup(shown, bank.remove().await)?;
            out.text("Cleaned up. With --keep, the cluster stays up to play with.");
            report
        }
    };
    out.object(report);
    Ok(Exit::Done)
}

async fn show<B: Bank>(
    cluster: &mut LocalCluster,
    bank: &mut B,
    out: Output,
) -> anyhow::Result<Value> {
    let ([east, west], [first, second]) = (SIDES, ACCOUNTS);
    let names: Vec<_> = cluster.nodes.iter().map(|node| node.name.as_str()).collect();
    out.text(format_args!("Started three nodes on one shared volume: {}.", names.join(", ")));
    let victim = &cluster.nodes[COORDINATOR];
    let (victim, pid) = (victim.name.clone(), victim.pid()?);

    let mut drill = Drill::open(cluster, bank).await?;
    out.text(format_args!(
        "Two {}, {east} and {west}, each have ${OPENING_BALANCE} in {first} and in {second}.",
        B::KIND
    ));
    let moves = |transfer: Transfer| {
        let amount = format!("${}", transfer.amount);
        format!("{amount:>4} of {:8} goes {west}", ACCOUNTS[transfer.account])
    };
    let tell = |transfer, news: &str| out.text(format_args!("     {}   {news}", moves(transfer)));

    out.text(format_args!("\n1. An ordinary transfer, with {victim} as its coordinator."));
    drill.transfer(COORDINATOR, ORDINARY).await?;
    drill.check_books().await?;
    tell(ORDINARY, "committed on both sides");

    out.text("\n2. Two more are held between the phases: prepared, with their accounts locked.");
    let stranded = drill.strand(COORDINATOR, DECIDED, UNDECIDED).await?;
    // Nothing is printed until the kill, which a slow terminal must not delay.
    let takeover = drill.strike(&stranded, Signal::SIGKILL).await?;
    tell(DECIDED, &format!("{victim} has logged \"commit\"; neither side knows"));
    tell(UNDECIDED, &format!("{victim} has not decided"));
    out.text(format_args!("\n3. kill -9 {pid}: the coordinator, {victim}, is dead."));

    let balances = drill.check_books().await?;
    out.text(format_args!(
        "\n4. {} took over {victim}'s log. Every lock was free {} ms after the kill.",
        takeover.host,
        takeover.released_after.as_millis()
    ));
    tell(DECIDED, "committed on both sides");
    tell(UNDECIDED, "rolled back on both sides");

    out.text("\n5. The books balance.");
    books(balances).lines().for_each(|line| out.text(format_args!("     {line}")));
    out.text("");

    let side = |side: usize| json!({ first: balances[side][0], second: balances[side][1] });
    Ok(json!({
        "killed": victim,
        "host": takeover.host,
        "released_ms": millis(takeover.released_after),
        "tid": stranded.decided.to_string(),
        "balances": { east: side(0), west: side(1) },
        "kept": null,
    }))
}

fn books([east, west]: Balances) -> String {
    let rows = ACCOUNTS.iter().zip(east.into_iter().zip(west)).map(|(account, (east, west))| {
        let [east, west, total] = [east, west, east + west].map(|amount| format!("${amount}"));
        [account.to_string(), east, west, total]
    });
    table(&["", SIDES[0], SIDES[1], "total"], rows)
}

/// Leaves the cluster to the user.
fn hand_over(cluster: LocalCluster, tables: &[String], out: Output) -> anyhow::Result<Value> {
    let (endpoints, dir) = (cluster.endpoints(0), cluster.dir().to_string_lossy().into_owned());
    let pids: Vec<_> = cluster.nodes.iter().map(|node| node.pid()).collect::<Result<_, _>>()?;
    // It may well not be on the PATH.
    let betroth = quoted(&std::env::args_os().next().unwrap_or_default().to_string_lossy());
    let command = |line: String| out.text(format_args!("  {line}"));
    let on_each_side = |sql: &dyn Fn(&str) -> String| {
        let on = SIDES.iter().zip(tables).map(|(side, t)| format!(" --on {side} '{}'", sql(t)));
        if !tables.is_empty() {
            command(format!("{betroth} exec{}", on.collect::<String>()));
        }
    };

    let restarted = &cluster.nodes[COORDINATOR].name;
    out.text(format_args!("{restarted} is restarted and has its log back. Try:"));
    command(format!("export BETROTH_ENDPOINTS={}", endpoints.join(",")));
    command(format!("{betroth} status"));
    command(format!("{betroth} log dump {}", quoted(&cluster.volume().to_string_lossy())));
    on_each_side(&|table| format!("SELECT * FROM {table}"));
    out.text("\nTo clean up:");
    on_each_side(&|table| format!("DROP TABLE {table}"));
    let words: Vec<_> = pids.iter().map(u32::to_string).collect();
    command(format!("kill -9 {}; rm -r {}", words.join(" "), quoted(&dir)));
    if !tables.is_empty() {
        out.text("\nUntil then, any user of this machine can run SQL with those URLs' rights.");
    }
    cluster.keep();
    Ok(json!({ "endpoints": endpoints, "pids": pids, "dir": dir, "tables": tables }))
}

/// As one word of a shell command.
fn quoted(word: &str) -> String {
    if word.chars().all(|c| c.is_ascii_alphanumeric() || "/._-".contains(c)) {
        return word.to_owned();
    }
    format!("'{}'", word.replace('\'', r"'\''"))
}
