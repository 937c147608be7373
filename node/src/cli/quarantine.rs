//! `betroth volume quarantine` and `betroth volume release`.

use betroth_api::v1::{ListQuarantineRequest, Quarantined, ReleaseQuarantineRequest};
use betroth_types::WriterId;
use serde_json::{Value, json};

use super::admin::Admin;
use super::exit::{Exit, Failure};
use super::output::{Output, or_dash, or_null, table};

pub fn writer(text: &str) -> Result<WriterId, &'static str> {
    let parsed = u64::from_str_radix(text, 16).map(WriterId);
    parsed.map_err(|_| "expected a writer as `betroth volume quarantine` shows it")
}

pub async fn list(admin: &Admin, out: Output) -> anyhow::Result<Exit> {
    let listing = admin.call(async |mut at| at.list_quarantine(ListQuarantineRequest {}).await);
    let tenures = listing.await?.tenures;
    let row = |held: &Quarantined| {
        let (writer, extents) = (WriterId(held.writer).to_string(), held.extents.len().to_string());
        [writer, or_dash(&held.node), held.log.to_string(), held.tenure.clone(), extents]
    };
    if tenures.is_empty() {
        out.text("No extents are in quarantine");
    } else {
        out.text(table(&["WRITER", "NODE", "LOG", "TENURE", "EXTENTS"], tenures.iter().map(row)));
    }
    let objects = tenures.iter().map(|held| {
        json!({
            "writer": WriterId(held.writer).to_string(),
            "node": or_null(&held.node),
            "log": held.log,
            "tenure": held.tenure,
            "extents": held.extents,
        })
    });
    out.object(json!({ "quarantine": objects.collect::<Value>() }));
    Ok(Exit::Done)
}

pub async fn release(
    writer: WriterId,
    stopped: bool,
    admin: &Admin,
    out: Output,
) -> anyhow::Result<Exit> {
    if !stopped {
        let why = "a late write into a released extent can destroy commit records; make sure that \
                   the writer's host is off, rebooted or cut off from the disk, and give --stopped";
        return Err(Failure::usage(why).into());
    }
    let request = ReleaseQuarantineRequest { writer: writer.0 };
    admin.call(async |mut at| at.release_quarantine(request).await).await?;
    out.text(format_args!("Released the extents of writer {writer}"));
    out.object(json!({ "writer": writer.to_string() }));
    Ok(Exit::Done)
}
