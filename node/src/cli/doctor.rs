//! `betroth doctor`.

use std::path::PathBuf;
use std::time::Duration;

use betroth::doctor::{SHARING, examine_data_dir, examine_volume, failed};
use betroth_api::v1::check::Verdict;
use betroth_api::v1::doctor_client::DoctorClient;
use betroth_api::v1::{Check, ExamineRequest};
use serde_json::{Value, json};
use tokio::time::timeout;

use super::admin::Admin;
use super::exit::{Exit, Failure};
use super::output::{Output, counted, or_null, printable};

const DISK_PATIENCE: Duration = Duration::from_secs(10);

#[derive(clap::Args)]
pub struct Args {
    /// Also try this host's way to the volume, and check that the nodes see what it writes
    #[arg(long, value_name = "PATH")]
    volume: Option<PathBuf>,
    /// Also check the file system under a node's data directory
    #[arg(long, value_name = "DIR")]
    data_dir: Option<PathBuf>,
    /// Check only this host, as before the cluster's first start
    #[arg(long)]
    local: bool,
}

pub async fn run(args: Args, endpoints: &[String], out: Output) -> anyhow::Result<Exit> {
    if args.local && args.volume.is_none() && args.data_dir.is_none() {
        return Err(Failure::usage("--local needs --volume or --data-dir to check").into());
    }
    let spinner = out.spinner("Examining");
    let mut checks = examine(&args, endpoints).await;
    // Another doctor may have written to the same sector.
    if checks.iter().any(|it| it.subject == SHARING && it.verdict() == Verdict::Failed) {
        checks = examine(&args, endpoints).await;
    }
    drop(spinner);

    let width = checks.iter().map(|check| check.subject.chars().count()).max().unwrap_or(0);
    for check @ Check { subject, finding, advice, .. } in &checks {
        let line = |left: &str, subject: &str, text: &str| {
            out.text(printable(&format!("{left:7}  {subject:width$}  {text}")));
        };
        line(word(check), subject, finding);
        or_null(advice).into_iter().for_each(|advice| line("", "", advice));
    }
    let count = |verdict| checks.iter().filter(|check| check.verdict() == verdict).count() as u64;
    let (failures, warnings) = (count(Verdict::Failed), count(Verdict::Warning));
    out.text(format_args!("\n{}, {}", counted(failures, "failure"), counted(warnings, "warning")));
    let object = |it: &Check| {
        let advice = or_null(&it.advice);
        json!({ "verdict": word(it), "subject": it.subject, "finding": it.finding, "advice": advice })
    };
    out.object(json!({ "checks": checks.iter().map(object).collect::<Value>() }));
    Ok(if failures == 0 { Exit::Done } else { Exit::Failed })
}

fn word(check: &Check) -> &'static str {
    match check.verdict() {
        Verdict::Passed => "ok",
        Verdict::Warning | Verdict::Unspecified => "warning",
        Verdict::Failed => "failed",
    }
}

async fn examine(args: &Args, endpoints: &[String]) -> Vec<Check> {
    let (mut checks, mut probe) = (Vec::new(), None);
    if let Some(path) = args.volume.clone() {
        let work = tokio::task::spawn_blocking(move || examine_volume(&path));
        (checks, probe) =
            timeout(DISK_PATIENCE, work).await.ok().and_then(Result::ok).unwrap_or_else(|| {
                let advice = "Check this host's path to the disk, and its kernel log.";
                (vec![failed("volume", format!("no answer in {DISK_PATIENCE:?}"), advice)], None)
            });
    }
    checks.extend(args.data_dir.as_deref().map(examine_data_dir));
    if !args.local {
        let ask =
            async |channel| DoctorClient::new(channel).examine(ExamineRequest { probe }).await;
        match Admin::new(endpoints).call_on_channel(ask).await {
            Ok(answer) => checks.extend(answer.checks),
            Err(why) => checks.push(failed("cluster", why, "--local checks this host alone.")),
        }
    }
    checks
}
