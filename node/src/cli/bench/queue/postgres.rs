//! A PostgreSQL table used as a queue, and a throwaway server to hold it.

use std::fs;
use std::net::{Ipv4Addr, TcpListener};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use anyhow::{Context, ensure};
use betroth_resources::postgres::application::{self, explain};
use nix::sys::signal::{Signal, kill};
use nix::unistd::{Pid, User, chown, geteuid};
use tempfile::TempDir;
use tokio::time::{Instant, sleep};
use tokio_postgres::{Client, Statement};

use crate::cli::accounts::{Accounts, scratch_name};

const START_PATIENCE: Duration = Duration::from_secs(30);

pub struct Table {
    /// Only for its way of connecting, and of dropping a scratch table.
    place: Accounts,
    control: Client,
}

pub struct Connection {
    client: Client,
    put: Statement,
    take: Statement,
}

impl Table {
    /// Makes nothing yet.
    pub async fn at(url: &str) -> anyhow::Result<Table> {
        let place = Accounts::at(url, scratch_name("bench")).await?;
        let control = place.connect().await?;
        for setting in ["fsync", "synchronous_commit"] {
            let row = control.query_one("SELECT current_setting($1)", &[&setting]).await;
            let is_durable = row.map_err(explain)?.try_get::<_, &str>(0)? != "off";
            ensure!(is_durable, "{} has {setting} off, so it is no fair rival", place.place);
        }
        Ok(Table { place, control })
    }

    pub async fn create(&self) -> anyhow::Result<()> {
        let Accounts { table, place, .. } = &self.place;
        let sql = format!("CREATE TABLE {table} (id bigserial PRIMARY KEY, body bytea NOT NULL)");
        let created = self.control.batch_execute(&sql).await.map_err(explain);
        created.with_context(|| format!("cannot make a table in {place}"))
    }

    pub async fn connect(&self) -> anyhow::Result<Connection> {
        let (client, table) = (self.place.connect().await?, &self.place.table);
        let put = format!("INSERT INTO {table} (body) VALUES ($1)");
        let take = format!(
            "DELETE FROM {table}
             WHERE id = (SELECT id FROM {table} ORDER BY id FOR UPDATE SKIP LOCKED LIMIT 1)
             RETURNING body"
        );
        let put = client.prepare(&put).await.map_err(explain)?;
        let take = client.prepare(&take).await.map_err(explain)?;
        Ok(Connection { client, put, take })
    }

    /// Clears out the dead rows between rounds, as a vacuum that kept up would.
    pub async fn clear(&self) -> anyhow::Result<()> {
        let sql = format!("TRUNCATE {}", self.place.table);
        Ok(self.control.batch_execute(&sql).await.map_err(explain)?)
    }

    pub async fn remove(self) -> anyhow::Result<()> {
        Accounts::remove_all(&[self.place], |_| false).await
    }
}

impl Connection {
    /// Two statements, each of which commits by itself.
    pub async fn put_and_take(&self, body: &[u8]) -> anyhow::Result<Vec<u8>> {
        self.client.execute(&self.put, &[&body]).await.map_err(explain)?;
        // Others may have locked every row that this statement's snapshot shows.
        loop {
            if let Some(row) = self.client.query_opt(&self.take, &[]).await.map_err(explain)? {
                return Ok(row.try_get(0)?);
            }
        }
    }
}

/// Dropping it stops the server, and removes its files.
pub struct Server {
    pub url: String,
    process: Child,
    _dir: TempDir,
}

impl Server {
    /// Starts one with the default settings, on the same disk as `beside`. `None` if PostgreSQL is
    /// not installed.
    pub async fn start(beside: &Path) -> anyhow::Result<Option<Server>> {
        let Some(programs) = programs() else { return Ok(None) };
        let started = Server::start_from(&programs, beside).await;
        started.map(Some).context("cannot start PostgreSQL; name a database with --postgres")
    }

    async fn start_from(programs: &Path, beside: &Path) -> anyhow::Result<Server> {
        let parent = beside.parent().unwrap_or(beside);
        let dir = tempfile::Builder::new().prefix("betroth-postgres-").tempdir_in(parent)?;
        // It refuses to run as root.
        let owner = match geteuid().is_root() {
            true => Some(User::from_name("nobody")?.context("there is no user `nobody`")?),
            false => None,
        };
        let secret = getrandom::u64().map_err(|error| anyhow::anyhow!("no randomness: {error}"))?;
        let (password, secret_file) = (format!("{secret:016x}"), dir.path().join("password"));
        fs::set_permissions(dir.path(), std::os::unix::fs::PermissionsExt::from_mode(0o700))?;
        fs::write(&secret_file, &password)?;
        if let Some(owner) = &owner {
            for path in [dir.path(), &secret_file] {
                chown(path, Some(owner.uid), Some(owner.gid))?;
            }
        }
        let command = |program: &str| {
            let mut command = Command::new(programs.join(program));
            command.arg("-D").arg(dir.path().join("data")).current_dir("/").stdin(Stdio::null());
            if let Some(owner) = &owner {
                command.uid(owner.uid.as_raw()).gid(owner.gid.as_raw());
            }
            command
        };
        let mut initdb = command("initdb");
        initdb.args(["--username=postgres", "--auth=scram-sha-256", "--locale=C", "--no-sync"]);
        let made = initdb.arg("--pwfile").arg(&secret_file).output()?;
        ensure!(made.status.success(), "{}", String::from_utf8_lossy(&made.stderr).trim());

        let port = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?.local_addr()?.port();
        let mut postgres = command("postgres");
        postgres.args(["-h", "127.0.0.1", "-k", "", "-p", &port.to_string()]);
        postgres.stdout(Stdio::null()).stderr(Stdio::null());
        let url = format!("postgres://postgres:{password}@127.0.0.1:{port}/postgres");
        let server = Server { url, process: postgres.spawn()?, _dir: dir };
        let give_up = Instant::now() + START_PATIENCE;
        while let Err(error) = application::connect(&server.url).await {
            ensure!(Instant::now() < give_up, "{error}");
            sleep(Duration::from_millis(50)).await;
        }
        Ok(server)
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        // Unlike SIGKILL, this ends its children too.
        let _ = kill(Pid::from_raw(self.process.id().cast_signed()), Signal::SIGQUIT);
        let _ = self.process.wait();
    }
}

/// The folder that has `initdb`: on the path, or else the newest where Debian keeps them.
fn programs() -> Option<PathBuf> {
    let has_server = |dir: &PathBuf| ["initdb", "postgres"].iter().all(|it| dir.join(it).exists());
    let on_path = std::env::split_paths(&std::env::var_os("PATH")?).find(has_server);
    let debian = fs::read_dir("/usr/lib/postgresql").into_iter().flatten().flatten();
    on_path.or_else(|| debian.map(|version| version.path().join("bin")).filter(has_server).max())
}
