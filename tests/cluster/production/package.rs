//! The Debian package.

use std::fs;
use std::process::Command;

use super::{in_repository, succeed};
use crate::BETROTH;

#[test]
fn the_package_runs_the_demo_away_from_the_repository() {
    let dir = tempfile::tempdir().unwrap();
    let package =
        succeed(Command::new(in_repository("deploy/debian/build")).arg(BETROTH).current_dir(&dir));
    succeed(Command::new("dpkg-deb").args(["--extract", package.trim(), "."]).current_dir(&dir));
    let installed = || {
        let mut command = Command::new(dir.path().join("usr/bin/betroth"));
        command.current_dir("/").env_clear();
        command
    };
    assert!(succeed(installed().args(["demo", "--json"])).contains("released_ms"));

    let unit = fs::read_to_string(dir.path().join("lib/systemd/system/betroth.service")).unwrap();
    let start =
        unit.lines().find_map(|line| line.strip_prefix("ExecStart=/usr/bin/betroth ")).unwrap();
    let start = start.replace(" /", &format!(" {}/", dir.path().display()));
    let settings = succeed(installed().args(start.split(' ')).arg("--show-settings"));
    assert!(settings.contains("/var/lib/betroth/node"), "{settings}");

    let complete = "source usr/share/bash-completion/completions/betroth; \
                    COMP_WORDS=(betroth node start --log-f); COMP_CWORD=3; \
                    _betroth betroth --log-f start; echo $COMPREPLY";
    assert_eq!(
        succeed(Command::new("bash").args(["-c", complete]).current_dir(&dir)),
        "--log-format\n"
    );
}
