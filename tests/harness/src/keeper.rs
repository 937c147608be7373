//! A database server that goes, with its files, however the test ends.

use std::fs::File;
use std::io::Write;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, Command, Stdio};

/// Runs the server until its input closes. Without a word before that, it removes the files too.
const SCRIPT: &str = r#"signal=$1; dir=$2; shift 2; "$@" & read -r keep; kill -$signal $!; wait
[ -n "$keep" ] || rm -rf "$dir""#;

/// Dropping it crashes the server, and keeps its files.
pub(crate) struct Keeper(Child);

impl Keeper {
    /// Makes `sh` keep the server whose command line follows. `signal` is what crashes it.
    pub fn wrap(mut sh: Command, signal: &str, dir: &Path) -> Command {
        let log = File::options().create(true).append(true).open(dir.join("log"));
        sh.args(["-c", SCRIPT, "keeper", signal]).arg(dir).process_group(0);
        sh.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(log.expect("open the log"));
        sh
    }

    pub fn start(mut wrapped: Command) -> Keeper {
        Keeper(wrapped.spawn().expect("start the server"))
    }
}

impl Drop for Keeper {
    fn drop(&mut self) {
        let _ = self.0.stdin.take().map(|mut input| input.write_all(b"keep\n"));
        let _ = self.0.wait();
    }
}
