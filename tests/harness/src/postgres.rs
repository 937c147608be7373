//! Throwaway PostgreSQL servers.

use std::fs;
use std::net::SocketAddr;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::Command;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU32, Ordering};

use nix::unistd::{User, geteuid};
use tempfile::TempDir;
use tokio_postgres::{Client, NoTls, SimpleQueryMessage};

use crate::keeper::Keeper;
use crate::{block_on, fresh_address, wait_until};

/// A server that trusts every connection. Its superuser is `postgres`.
pub struct Postgres {
    pub address: SocketAddr,
    dir: TempDir,
    settings: Vec<String>,
    keeper: Option<Keeper>,
}

impl Postgres {
    /// Two servers for all the tests of a process. Make a database there, and leave them running.
    pub fn shared() -> &'static [Postgres; 2] {
        static SHARED: OnceLock<[Postgres; 2]> = OnceLock::new();
        SHARED.get_or_init(|| [Postgres::start(), Postgres::start()])
    }

    pub fn start() -> Postgres {
        Postgres::start_with(fresh_address(), &[])
    }

    /// Each setting is `name=value`.
    pub fn start_with(address: SocketAddr, settings: &[&str]) -> Postgres {
        let dir = tempfile::Builder::new().prefix("betroth-pg-").tempdir().expect("make a folder");
        if let Some(user) = unprivileged() {
            nix::unistd::chown(dir.path(), Some(user.uid), Some(user.gid)).expect("chown");
        }
        let data = dir.path().join("data");
        let mut initdb = as_owner(program("initdb"));
        initdb.args(["--no-sync", "--username=postgres", "--encoding=UTF8", "--locale=C"]);
        let made = initdb.arg("--auth=trust").arg(&data).output().expect("run initdb");
        assert!(made.status.success(), "initdb: {}", String::from_utf8_lossy(&made.stderr));
        fs::write(data.join("pg_hba.conf"), "local all all trust\nhost all all all trust\n")
            .expect("write pg_hba.conf");
        let defaults = [
            format!("listen_addresses={}", address.ip()),
            format!("port={}", address.port()),
            format!("unix_socket_directories={}", dir.path().display()),
            "max_prepared_transactions=200".to_owned(),
            "max_connections=300".to_owned(),
        ];
        let settings = defaults.into_iter().chain(settings.iter().map(|s| s.to_string())).collect();
        let mut server = Postgres { address, dir, settings, keeper: None };
        server.restart();
        server
    }

    /// Stops it with no checkpoint, so that it comes back through crash recovery.
    pub fn crash(&mut self) {
        self.keeper = None;
    }

    pub fn restart(&mut self) {
        self.crash();
        let mut command = Keeper::wrap(as_owner("sh".into()), "QUIT", self.dir.path());
        command.arg(program("postgres"));
        command.arg("-D").arg(self.data_dir());
        command.args(self.settings.iter().flat_map(|setting| ["-c", setting]));
        self.keeper = Some(Keeper::start(command));
        let maintenance = self.database("postgres");
        wait_until("PostgreSQL answers", || maintenance.try_sql("SELECT 1").is_ok());
    }

    pub fn data_dir(&self) -> PathBuf {
        self.dir.path().join("data")
    }

    pub fn database(&self, name: &str) -> Database {
        Database { address: self.address, name: name.to_owned() }
    }

    /// An empty database that no other test uses.
    pub fn new_database(&self) -> Database {
        static NEXT: AtomicU32 = AtomicU32::new(1);
        let name = format!("db{}", NEXT.fetch_add(1, Ordering::Relaxed));
        self.database("postgres").sql(&format!("CREATE DATABASE {name}"));
        self.database(&name)
    }
}

impl Drop for Postgres {
    fn drop(&mut self) {
        self.crash();
    }
}

#[derive(Clone, Debug)]
pub struct Database {
    pub address: SocketAddr,
    pub name: String,
}

impl Database {
    pub fn url(&self) -> String {
        self.url_as("postgres")
    }

    pub fn url_as(&self, role: &str) -> String {
        format!("postgres://{role}@{}/{}", self.address, self.name)
    }

    /// The same database, reached through a relay.
    pub fn via(&self, address: SocketAddr) -> Database {
        Database { address, name: self.name.clone() }
    }

    pub async fn connect(&self) -> Result<Client, tokio_postgres::Error> {
        let (client, connection) = tokio_postgres::connect(&self.url(), NoTls).await?;
        tokio::spawn(connection);
        Ok(client)
    }

    /// Runs statements on a connection of their own, and gives the first column of every row.
    #[track_caller]
    pub fn sql(&self, sql: &str) -> Vec<String> {
        self.try_sql(sql).unwrap_or_else(|error| panic!("{sql}: {error:?}"))
    }

    pub fn try_sql(&self, sql: &str) -> Result<Vec<String>, tokio_postgres::Error> {
        let messages = block_on(async { self.connect().await?.simple_query(sql).await })?;
        let first = |message| match message {
            SimpleQueryMessage::Row(row) => Some(row.get(0).unwrap_or("NULL").to_owned()),
            _ => None,
        };
        Ok(messages.into_iter().filter_map(first).collect())
    }

    #[track_caller]
    pub fn number(&self, sql: &str) -> i64 {
        self.sql(sql).concat().parse().expect("one number")
    }

    /// The gids that are prepared in this database.
    #[track_caller]
    pub fn prepared(&self) -> Vec<String> {
        self.sql("SELECT gid FROM pg_prepared_xacts WHERE database = current_database() ORDER BY 1")
    }
}

/// PostgreSQL refuses to run as root.
fn unprivileged() -> Option<User> {
    geteuid().is_root().then(|| User::from_name("nobody").ok().flatten().expect("user nobody"))
}

fn as_owner(program: PathBuf) -> Command {
    let mut command = Command::new(program);
    if let Some(user) = unprivileged() {
        command.uid(user.uid.as_raw()).gid(user.gid.as_raw());
    }
    command.current_dir("/");
    command
}

/// From `BETROTH_PG_BIN`, or else Debian's newest, or else the PATH.
fn program(name: &str) -> PathBuf {
    let debian = || {
        let versions = fs::read_dir("/usr/lib/postgresql").ok()?.flatten();
        versions
            .map(|version| version.path().join("bin"))
            .filter(|bin| bin.join(name).exists())
            .max()
    };
    let chosen = std::env::var_os("BETROTH_PG_BIN").map(PathBuf::from);
    chosen.or_else(debian).unwrap_or_default().join(name)
}
