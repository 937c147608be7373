//! Keeps a run off the host, and sees that nothing outlives it.
//!
//! The driver is process 1 of a PID namespace, with its own mounts and network. However it ends,
//! the kernel kills all that it started, and the mounts, links and loop devices go with them.

use std::fs::{self, File, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Command, ExitCode, Stdio};

use anyhow::{Context, Result, ensure};
use nix::mount::{MsFlags, mount};
use nix::sched::{CloneFlags, unshare};
use nix::sys::prctl;
use nix::sys::signal::{SigSet, Signal};
use nix::unistd::geteuid;

use crate::{Options, myself};

const CANNOT_RUN: u8 = 77;
const INTERRUPTED: u8 = 130;

pub fn run(options: &Options) -> Result<ExitCode> {
    if let Err(lack) = check_machine() {
        eprintln!("THE TORTURE RUN CANNOT RUN HERE: {lack:#}");
        return Ok(CANNOT_RUN.into());
    }
    let binary = match &options.binary {
        Some(binary) => binary.clone(),
        None => std::env::current_exe()?.with_file_name("betroth"),
    };
    let signals: SigSet =
        [Signal::SIGINT, Signal::SIGTERM, Signal::SIGHUP, Signal::SIGCHLD].into_iter().collect();
    signals.thread_block()?;

    let folder = tempfile::Builder::new().prefix("betroth-torture-").tempdir_in(&options.dir);
    let folder = folder.with_context(|| format!("make a folder in {}", options.dir.display()))?;
    let scratch = folder.path().join("scratch");
    fs::create_dir(&scratch)?;
    // PostgreSQL runs as another user.
    for path in [folder.path(), &scratch] {
        fs::set_permissions(path, Permissions::from_mode(0o755))?;
    }
    // A copy, so that a build during the run does not change what restarts.
    fs::copy(&binary, scratch.join("betroth"))
        .with_context(|| format!("read the binary {}", binary.display()))?;

    unshare(CloneFlags::CLONE_NEWPID).context("make a PID namespace")?;
    let mut driver = myself()
        .args(std::env::args_os().skip(1))
        .arg("driver")
        .arg(folder.path())
        .env("TMPDIR", &scratch)
        // The nodes inherit it. Their addresses are not loopback, but their network has no way out.
        .env("BETROTH_INSECURE", "true")
        .stdin(Stdio::null())
        .process_group(0)
        .spawn()?;
    let status = loop {
        if signals.wait()? != Signal::SIGCHLD {
            driver.kill()?;
            driver.wait()?;
            return Ok(INTERRUPTED.into());
        }
        if let Some(status) = driver.try_wait()? {
            break status;
        }
    };
    if status.success() {
        return Ok(ExitCode::SUCCESS);
    }
    let kept = folder.keep();
    fs::remove_dir_all(scratch)?;
    eprintln!("FAILED. The journals, the nodes' output and the volume are in {}", kept.display());
    Ok(ExitCode::FAILURE)
}

fn check_machine() -> Result<()> {
    ensure!(geteuid().is_root(), "it needs root");
    for device in ["/dev/fuse", "/dev/loop-control"] {
        File::options().write(true).open(device).with_context(|| format!("it needs {device}"))?;
    }
    let needs: [(&str, &[&str]); 4] = [
        ("the right to make namespaces", &["true"]),
        ("losetup", &["losetup", "--version"]),
        ("iproute2, and bridges", &["ip", "link", "add", "type", "bridge"]),
        ("nftables", &["nft", "add", "table", "ip", "trial"]),
    ];
    for (need, words) in needs {
        let mut trial = Command::new("unshare");
        let trial = trial.args(["--net", "--mount", "--pid", "--fork"]).args(words).output();
        let trial = trial.context("it needs unshare")?;
        let complaint = String::from_utf8_lossy(&trial.stderr);
        ensure!(trial.status.success(), "it needs {need}: {}", complaint.trim());
    }
    Ok(())
}

/// The driver's side. It must come before any thread.
pub fn enter() -> Result<()> {
    ensure!(std::process::id() == 1, "the driver runs only in the sandbox");
    prctl::set_pdeathsig(Signal::SIGKILL)?;
    SigSet::empty().thread_set_mask()?;
    unshare(CloneFlags::CLONE_NEWNS | CloneFlags::CLONE_NEWNET).context("make namespaces")?;
    let none = None::<&Path>;
    mount(none, "/", none, MsFlags::MS_REC | MsFlags::MS_PRIVATE, none).context("unshare /")?;
    // `ip netns` keeps its names under /run.
    for (kind, place) in [("proc", "/proc"), ("tmpfs", "/run")] {
        mount(Some(kind), place, Some(kind), MsFlags::empty(), none)
            .with_context(|| format!("mount {place}"))?;
    }
    Ok(())
}
