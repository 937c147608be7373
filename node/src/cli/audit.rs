//! `betroth audit`.

use std::time::{Duration, SystemTime};

use betroth_api::v1::access_client::AccessClient;
use betroth_api::v1::{AuditEntry, ListAuditRequest};
use betroth_cluster::catalog::AUDIT_ENTRIES_KEPT;
use serde_json::{Value, json};

use super::admin::Admin;
use super::exit::Exit;
use super::output::{Output, table};

/// The end of the year 9999, which is as far as RFC 3339 goes.
const LAST_MS: u64 = 253_402_300_799_000;

#[derive(clap::Args)]
pub struct Args {
    /// Show this many of the newest entries
    #[arg(long, value_name = "N", default_value_t = 100)]
    #[arg(value_parser = clap::value_parser!(u32).range(1..=AUDIT_ENTRIES_KEPT as i64))]
    limit: u32,
}

pub async fn run(args: Args, endpoints: &[String], out: Output) -> anyhow::Result<Exit> {
    let request = ListAuditRequest { limit: args.limit };
    let list = async |at| AccessClient::new(at).list_audit(request).await;
    let entries = Admin::new(endpoints).call_on_channel(list).await?.entries;
    let rows = Vec::from_iter(entries.into_iter().map(|entry| {
        let AuditEntry { time_ms, node, by, action, subject } = entry;
        [timestamp(time_ms), node, by, action, subject]
    }));
    if rows.is_empty() {
        out.text("Nothing has been changed yet.");
    } else {
        out.text(table(&["TIME", "NODE", "BY", "ACTION", "SUBJECT"], &rows));
    }
    let object = |[time, node, by, action, subject]: &[String; 5]| json!({ "time": time, "node": node, "by": by, "action": action, "subject": subject });
    out.object(json!({ "entries": rows.iter().map(object).collect::<Value>() }));
    Ok(Exit::Done)
}

pub(super) fn timestamp(wall_ms: u64) -> String {
    let time = SystemTime::UNIX_EPOCH + Duration::from_millis(wall_ms.min(LAST_MS));
    humantime::format_rfc3339_seconds(time).to_string()
}
