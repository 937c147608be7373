//! Throwaway MariaDB servers.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::Command;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU32, Ordering};

use mysql_async::prelude::Queryable;
use mysql_async::{Conn, OptsBuilder, Row};
use tempfile::TempDir;

use crate::keeper::Keeper;
use crate::{block_on, fresh_address, wait_until};

const SMALL: [&str; 2] = ["--innodb-log-file-size=16M", "--innodb-buffer-pool-size=64M"];

/// A server whose `root` has no password.
pub struct MariaDb {
    pub address: SocketAddr,
    dir: TempDir,
    options: Vec<String>,
    keeper: Option<Keeper>,
}

impl MariaDb {
    /// One server for all the tests of a process. Make a database there, and leave it running.
    pub fn shared() -> &'static MariaDb {
        static SHARED: OnceLock<MariaDb> = OnceLock::new();
        SHARED.get_or_init(MariaDb::start)
    }

    pub fn start() -> MariaDb {
        MariaDb::start_with(fresh_address(), &[])
    }

    /// Each option is `--name=value`.
    pub fn start_with(address: SocketAddr, options: &[&str]) -> MariaDb {
        let dir = tempfile::Builder::new().prefix("betroth-my-").tempdir().expect("make a folder");
        let options = options.iter().map(|option| option.to_string()).collect();
        let mut server = MariaDb { address, dir, options, keeper: None };
        let mut install = Command::new("mariadb-install-db");
        install.args(server.file_options()).args(["--skip-test-db", "--skip-name-resolve"]);
        install.args(["--auth-root-authentication-method=normal", "--debug-no-sync"]);
        let made = install.output().expect("run mariadb-install-db");
        assert!(made.status.success(), "{}", String::from_utf8_lossy(&made.stderr));
        let grant =
            "CREATE USER IF NOT EXISTS root;\nGRANT ALL ON *.* TO root WITH GRANT OPTION;\n";
        std::fs::write(server.dir.path().join("init"), grant).expect("write the init file");
        server.restart();
        server
    }

    fn file_options(&self) -> Vec<String> {
        // Servers that share a folder for temporary tables remove each other's as they start.
        let places = [("datadir", self.data_dir()), ("tmpdir", self.dir.path().into())];
        let places = places.map(|(name, path)| format!("--{name}={}", path.display()));
        ["--no-defaults"].into_iter().chain(SMALL).map(String::from).chain(places).collect()
    }

    /// Kills it, so that it comes back through crash recovery.
    pub fn crash(&mut self) {
        self.keeper = None;
    }

    pub fn restart(&mut self) {
        self.crash();
        let dir = self.dir.path();
        // Debian keeps it off an ordinary user's PATH.
        let debian = Some("/usr/sbin/mariadbd").filter(|path| std::fs::metadata(path).is_ok());
        let mut command = Keeper::wrap(Command::new("sh"), "KILL", dir);
        command.arg(debian.unwrap_or("mariadbd"));
        command.args(self.file_options()).args([
            format!("--bind-address={}", self.address.ip()),
            format!("--port={}", self.address.port()),
            format!("--socket={}", self.socket().display()),
            format!("--init-file={}", dir.join("init").display()),
        ]);
        command.args(["--skip-name-resolve", "--max-connections=500"]);
        command.arg("--character-set-server=utf8mb4").args(&self.options);
        command.args(nix::unistd::geteuid().is_root().then_some("--user=root"));
        self.keeper = Some(Keeper::start(command));
        let maintenance = self.database("mysql");
        wait_until("MariaDB answers", || maintenance.try_sql("SELECT 1").is_ok());
    }

    pub fn data_dir(&self) -> PathBuf {
        self.dir.path().join("data")
    }

    pub fn socket(&self) -> PathBuf {
        self.dir.path().join("socket")
    }

    pub fn database(&self, name: &str) -> Database {
        Database { address: self.address, name: name.to_owned() }
    }

    /// An empty database that no other test uses.
    pub fn new_database(&self) -> Database {
        static NEXT: AtomicU32 = AtomicU32::new(1);
        let name = format!("db{}", NEXT.fetch_add(1, Ordering::Relaxed));
        self.database("mysql").sql(&format!("CREATE DATABASE {name}"));
        self.database(&name)
    }
}

impl Drop for MariaDb {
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
        self.url_as("root")
    }

    pub fn url_as(&self, login: &str) -> String {
        format!("mysql://{login}@{}/{}", self.address, self.name)
    }

    /// The same database, reached through a relay.
    pub fn via(&self, address: SocketAddr) -> Database {
        Database { address, name: self.name.clone() }
    }

    pub async fn connect(&self) -> mysql_async::Result<Conn> {
        let options = OptsBuilder::default().user(Some("root")).db_name(Some(&self.name));
        let options = options.ip_or_hostname(self.address.ip().to_string());
        Conn::new(options.tcp_port(self.address.port()).prefer_socket(false)).await
    }

    /// Runs statements on a connection of their own, and gives the last column of every row.
    #[track_caller]
    pub fn sql(&self, sql: &str) -> Vec<String> {
        self.try_sql(sql).unwrap_or_else(|error| panic!("{sql}: {error:?}"))
    }

    pub fn try_sql(&self, sql: &str) -> mysql_async::Result<Vec<String>> {
        let last = |row: Row| row.get::<Option<String>, _>(row.len() - 1).flatten();
        let query = async {
            let (mut connection, mut cells) = (self.connect().await?, Vec::new());
            let mut results = connection.query_iter(sql).await?;
            while !results.is_empty() {
                cells.extend(results.map(|row| last(row).unwrap_or("NULL".into())).await?);
            }
            results.drop_result().await?;
            connection.disconnect().await.map(|()| cells)
        };
        block_on(query)
    }

    #[track_caller]
    pub fn number(&self, sql: &str) -> i64 {
        self.sql(sql).concat().parse().expect("one number")
    }

    /// The XIDs that start with `prefix` and are prepared anywhere in the server.
    #[track_caller]
    pub fn prepared(&self, prefix: &str) -> Vec<String> {
        self.sql("XA RECOVER").into_iter().filter(|xid| xid.starts_with(prefix)).collect()
    }

    /// Whether any transaction holds a row of the table, even one that `XA RECOVER` has lost.
    #[track_caller]
    pub fn is_locked(&self, table: &str) -> bool {
        match self.try_sql(&format!("SELECT count(*) FROM {table} FOR UPDATE NOWAIT")) {
            Ok(_) => false,
            Err(mysql_async::Error::Server(error)) if error.code == 1205 => true,
            Err(error) => panic!("{error}"),
        }
    }
}
