//! What `resource add` finds out before it registers a database.

use std::time::{Duration, SystemTime};

use super::wire::Wire;
use super::{login, statements, url};
use crate::Error;
use crate::pool::bounded;

const CHECK_TIMEOUT: Duration = Duration::from_secs(10);
const OLDEST_VERSION: u32 = 13_00_00;

/// Checks that the database at `url` can serve as a resource, and returns its identity.
pub async fn check(url: &str) -> Result<String, Error> {
    let config = url::parse(url)?;
    let mut wire = login::connect(&config).await.map_err(|error| {
        Error::Unreachable(format!(
            "{error}; check the URL, that the server runs, and that pg_hba.conf lets the node in"
        ))
    })?;
    bounded(CHECK_TIMEOUT, async {
        settings(&mut wire).await?;
        rights(&mut wire).await.map_err(|error| match error {
            Error::Sql { .. } => Error::Refused(format!(
                "the role cannot read what recovery needs: {error}; in this database, GRANT it \
                 SELECT on pg_prepared_xacts and pg_database, and EXECUTE on the function named"
            )),
            error => error,
        })?;
        rehearse(&mut wire).await.map_err(|error| match error {
            Error::Sql { .. } => Error::Refused(format!(
                "a trial PREPARE TRANSACTION failed: {error}; fix that, and add the resource again"
            )),
            error => error,
        })?;
        Ok(wire.run(statements::IDENTITY).await?.text(0).unwrap_or_default().to_owned())
    })
    .await
}

async fn settings(wire: &mut Wire) -> Result<(), Error> {
    let sql = "SELECT current_setting('server_version_num'), current_setting('server_version'), \
               current_setting('max_prepared_transactions'), current_setting('max_connections')";
    let reply = wire.run(sql).await?;
    let [number, version, slots, connections] = [0, 1, 2, 3].map(|i| reply.text(i).unwrap_or("0"));
    if number.parse().unwrap_or(0) < OLDEST_VERSION {
        return Err(Error::Refused(format!(
            "the server is PostgreSQL {version}; upgrade it to 13 or later"
        )));
    }
    if slots == "0" {
        return Err(Error::Refused(format!(
            "max_prepared_transactions is 0, which turns two-phase commit off; run `ALTER SYSTEM \
             SET max_prepared_transactions = {connections}` and restart the server"
        )));
    }
    Ok(())
}

async fn rights(wire: &mut Wire) -> Result<(), Error> {
    wire.run(statements::IDENTITY).await?;
    let sql = format!(
        "SELECT count(*), pg_catalog.pg_xact_status('3'), {}, \
         pg_catalog.pg_snapshot_xmax(pg_catalog.pg_current_snapshot()) \
         FROM pg_catalog.pg_prepared_xacts",
        statements::LOCAL_ID
    );
    wire.run(&sql).await.map(drop)
}

/// Both requests leave in one write, so a node that dies here leaves nothing prepared.
async fn rehearse(wire: &mut Wire) -> Result<(), Error> {
    let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
    let gid = format!("betroth-check-{}-{}", wire.key.0, now.as_micros());
    wire.queue(&format!("BEGIN; PREPARE TRANSACTION '{gid}'"))?;
    wire.queue(&format!("ROLLBACK PREPARED '{gid}'"))?;
    wire.reply().await?;
    wire.reply().await.map(drop)
}
