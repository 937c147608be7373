//! Short torture runs.

use std::fs::{self, Permissions};
use std::io::{BufRead, BufReader, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitStatus, Stdio};
use std::sync::LazyLock;

use betroth_harness::wait_until;
use nix::sys::signal::{Signal, kill};
use nix::unistd::{Pid, geteuid};
use tempfile::TempDir;

const TORTURE: &str = env!("CARGO_BIN_EXE_betroth-torture");

/// Cargo gives a test only its own package's binaries.
static BETROTH: LazyLock<PathBuf> = LazyLock::new(|| {
    std::env::var_os("BETROTH_BINARY").map(PathBuf::from).unwrap_or_else(|| {
        let mut build = Command::new(env!("CARGO"));
        build.args(["build", "--package", "betroth"]);
        build.args((!cfg!(debug_assertions)).then_some("--release"));
        assert!(build.status().unwrap().success(), "build betroth");
        Path::new(TORTURE).with_file_name("betroth")
    })
});

fn torture(options: &str) -> (Command, TempDir) {
    let dir = tempfile::Builder::new().prefix("betroth-test-").tempdir_in("/var/tmp").unwrap();
    fs::set_permissions(dir.path(), Permissions::from_mode(0o755)).unwrap();
    let mut command = Command::new(TORTURE);
    command.args(options.split(' ')).arg("--binary").arg(&*BETROTH).arg("--dir").arg(dir.path());
    // Past the test runner, which would swallow what a passing test says.
    command.stderr(Stdio::inherit());
    (command, dir)
}

fn was_skipped(status: ExitStatus) -> bool {
    let skipped = status.code() == Some(77);
    if skipped {
        let required = geteuid().is_root() && std::env::var("CI").is_ok_and(|ci| ci == "true");
        assert!(!required, "as root in CI, the torture run must run");
        _ = writeln!(std::io::stderr(), "SKIPPED: THE TORTURE RUN TESTED NOTHING");
    }
    skipped
}

/// The loop devices and the processes that have to do with `dir`.
fn leftovers(dir: &Path) -> Vec<String> {
    let look = |folder, file| {
        let entries = fs::read_dir(folder).unwrap().flatten();
        entries.filter_map(move |entry| fs::read_to_string(entry.path().join(file)).ok())
    };
    let all = look("/sys/block", "loop/backing_file").chain(look("/proc", "cmdline"));
    all.filter(|text| text.contains(dir.to_str().unwrap())).collect()
}

#[test]
fn a_short_run_with_every_kind_of_fault_passes() {
    let (mut command, dir) = torture("--minutes 0.6 --seed 1");
    let output = command.output().unwrap();
    if was_skipped(output.status) {
        return;
    }
    let printed = String::from_utf8_lossy(&output.stdout);
    if !output.status.success() {
        panic!("{printed}\nsee {}", dir.keep().display());
    }
    assert!(printed.contains("PASSED") && printed.contains("taken over"), "{printed}");
    assert_eq!(fs::read_dir(dir.path()).unwrap().count(), 0);
}

#[test]
fn the_checker_finds_a_planted_split_lie_and_repeated_message() {
    let (mut command, dir) =
        torture("--minutes 0 --seed 2 --faults kill-app --plant split,lie,repeated");
    let output = command.stderr(Stdio::piped()).output().unwrap();
    if was_skipped(output.status) {
        return;
    }
    let printed = String::from_utf8_lossy(&output.stdout);
    let listed = |verb| {
        let lines = printed.lines().filter_map(|line| line.strip_prefix(verb)?.split(':').next());
        let mut lines: Vec<_> = lines.collect();
        lines.sort();
        lines
    };
    assert_eq!((output.status.code(), listed("planted ").len()), (Some(1), 3), "{output:?}");
    assert_eq!(listed("found "), listed("planted "), "{printed}");
    wait_until("nothing is left running", || leftovers(dir.path()).is_empty());
}

#[test]
fn an_interrupt_leaves_nothing_behind_even_with_a_write_held() {
    let (mut command, dir) = torture("--minutes 2 --seed 3 --faults hold-and-kill");
    let mut run = command.stdout(Stdio::piped()).spawn().unwrap();
    let mut lines = BufReader::new(run.stdout.take().unwrap()).lines();
    if lines.any(|line| line.unwrap().contains("+ hold-and-kill")) {
        let running = leftovers(dir.path());
        kill(Pid::from_raw(run.id().cast_signed()), Signal::SIGINT).unwrap();
        assert!(running.iter().any(|text| text.trim().ends_with("disk0/volume")), "{running:?}");
    }
    let status = run.wait().unwrap();
    if was_skipped(status) {
        return;
    }
    assert_eq!(status.code(), Some(130));
    assert_eq!(fs::read_dir(dir.path()).unwrap().count(), 0);
    wait_until("nothing is left running", || leftovers(dir.path()).is_empty());
}
