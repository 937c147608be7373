//! A throwaway PgBouncer in transaction mode.

use std::fs;
use std::net::SocketAddr;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};

use tempfile::TempDir;

use crate::postgres::Database;
use crate::{fresh_address, wait_until};

/// Runs it until its input closes, as it does however the test ends.
const KEEPER: &str = r#"PATH=$PATH:/usr/sbin; pgbouncer "$@" & read -r _; kill -KILL $!; wait"#;

pub struct PgBouncer {
    pub address: SocketAddr,
    keeper: Child,
    _dir: TempDir,
}

impl PgBouncer {
    /// Gives each of `roles`, which it trusts, `pool_size` connections to the database.
    pub fn to(database: &Database, roles: &[&str], pool_size: usize) -> PgBouncer {
        let (address, dir) = (fresh_address(), tempfile::tempdir().expect("make a folder"));
        let (users, settings) = (dir.path().join("users"), dir.path().join("ini"));
        let lines = [
            "[databases]".to_owned(),
            format!("* = host={} port={}", database.address.ip(), database.address.port()),
            "[pgbouncer]\npool_mode = transaction\nauth_type = trust\nunix_socket_dir =".to_owned(),
            format!("listen_addr = {}\nlisten_port = {}", address.ip(), address.port()),
            format!("auth_file = {}\ndefault_pool_size = {pool_size}", users.display()),
            // Hands each transaction the connection that its client is least likely to have had.
            "server_round_robin = 1\n".to_owned(),
        ];
        fs::write(&settings, lines.join("\n")).expect("write the settings");
        let roles: String = roles.iter().map(|role| format!("\"{role}\" \"\"\n")).collect();
        fs::write(&users, roles).expect("write the users");
        let mut command = Command::new("sh");
        command.args(["-c", KEEPER, "keeper", "--quiet"]);
        command.args(nix::unistd::geteuid().is_root().then_some("--user=nobody")).arg(settings);
        let keeper = command.stdin(Stdio::piped()).process_group(0).spawn().expect("start it");
        wait_until("PgBouncer listens", || std::net::TcpStream::connect(address).is_ok());
        PgBouncer { address, keeper, _dir: dir }
    }
}

impl Drop for PgBouncer {
    fn drop(&mut self) {
        let _ = self.keeper.wait();
    }
}
