//! `betroth exec`.

use std::time::Duration;

use betroth_api::v1;
use betroth_client::{Client, Error, Step, Tid, convert};
use serde_json::{Value, json};

use super::admin;
use super::exit::{Exit, Failure};
use super::output::{Output, counted, table, warn};

#[derive(clap::Args)]
pub struct Args {
    /// One statement, and the resource to run it on, which was added with --allow-sql. Repeat it
    /// for more; they run in order
    #[arg(long, required = true, num_args = 2, value_names = ["RESOURCE", "SQL"])]
    // SQL may start with a comment.
    #[arg(allow_hyphen_values = true)]
    on: Vec<String>,
    /// Abort unless it has committed within this time
    #[arg(long, value_name = "TIME", default_value = "30s", value_parser = timeout)]
    timeout: Duration,
}

fn timeout(text: &str) -> Result<Duration, String> {
    let time = humantime::parse_duration(text).ok().filter(|time| time.as_millis() > 0);
    time.ok_or_else(|| "expected a time of 1ms or more, such as 500ms or 2m".to_owned())
}

pub async fn run(args: Args, endpoints: &[String], out: Output) -> anyhow::Result<Exit> {
    let (steps, _) = args.on.as_chunks::<2>();
    let client = admin::session(endpoints).await?;
    let ended = transact(&client, steps, args.timeout, out).await;
    client.close().await;
    ended
}

async fn transact(
    client: &Client,
    steps: &[[String; 2]],
    timeout: Duration,
    out: Output,
) -> anyhow::Result<Exit> {
    let mut tx = client.begin_with_timeout(timeout).await.map_err(Failure::from)?;
    let statements = steps.iter().map(|[resource, sql]| Step::new(resource, sql, &[]));
    let ended = match tx.execute_steps(statements).await {
        Ok(results) => tx.commit().await.map(|committed| (committed, results)),
        Err(error) => tx.abort().await.and(Err(error)),
    };
    let (committed, results) = match ended {
        Ok(ended) => ended,
        Err(Error::Aborted { tid, reason, .. }) => return Ok(aborted(tid, &reason, out)),
        Err(error) => return Err(Failure::from(error).into()),
    };

    let results = results.into_iter().map(convert::rows_to_proto).collect();
    let results = betroth::results_to_json(v1::Results { results });
    for ([resource, _], result) in steps.iter().zip(items(&results)) {
        let affected = result["rows_affected"].as_u64().unwrap_or(0);
        out.text(format_args!("{resource}: {}", counted(affected, "row")));
        let cells = |row| items(row).map(cell).collect::<Vec<_>>();
        let columns = cells(&result["columns"]);
        if !columns.is_empty() {
            let table = table(&columns, items(&result["rows"]).map(cells));
            table.lines().for_each(|line| out.text(format_args!("  {line}")));
        }
    }
    out.text(format_args!("Committed {}", committed.tid));
    for xid in &committed.pending {
        warn(format_args!("branch {xid} is not finished yet; the cluster keeps at it"));
    }
    out.object(json!({
        "tid": committed.tid.to_string(),
        "outcome": "committed",
        "pending": committed.pending.iter().map(ToString::to_string).collect::<Vec<_>>(),
        "results": results,
    }));
    Ok(Exit::Done)
}

fn aborted(tid: Tid, reason: &str, out: Output) -> Exit {
    out.problem(format_args!("Aborted {tid}: {reason}"));
    out.object(json!({
        "tid": tid.to_string(),
        "outcome": "aborted",
        "reason": reason,
        "pending": [],
        "results": [],
    }));
    Exit::Failed
}

fn cell(value: &Value) -> String {
    match value {
        Value::Null => "NULL".to_owned(),
        Value::String(text) => text.clone(),
        other => other.to_string(),
    }
}

fn items(list: &Value) -> impl Iterator<Item = &Value> {
    list.as_array().into_iter().flatten()
}
