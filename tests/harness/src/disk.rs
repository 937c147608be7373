//! Loop devices, and writes held on their way to one.

use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use nix::sys::stat::{major, minor};
use nix::unistd::geteuid;

const BLKIO: &str = "/sys/fs/cgroup/blkio";

/// One host's view of a disk: a loop device with direct I/O over a file. Two of them over one
/// file share no cache. It goes away when its last user closes it, even if the test is killed.
pub struct LoopDevice {
    path: PathBuf,
    open: File,
}

impl LoopDevice {
    /// Gives `None`, and says so, where loop devices cannot be made. The test should then return.
    pub fn attach(file: &Path, sector_bytes: u32) -> Option<LoopDevice> {
        let sector = format!("--sector-size={sector_bytes}");
        let arguments = ["--find", "--show", "--direct-io=on", &sector];
        let path = match losetup(&arguments, file) {
            Ok(printed) => PathBuf::from(printed.trim()),
            Err(why) => return skip("a loop device", &why),
        };
        let open = File::open(&path);
        // Detaching a device that is open only marks it, to go at its last close.
        losetup(&["--detach"], &path).expect("mark the loop device for removal");
        Some(LoopDevice { path, open: open.expect("open the loop device") })
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Holds each write that process `pid` makes to this device from now on; its reads go on.
    /// Gives `None`, and says so, without the cgroup v1 block I/O controller.
    pub fn hold_writes(&self, pid: u32) -> Option<HeldWrites> {
        let number = self.open.metadata().expect("stat the loop device").rdev();
        let device = format!("{}:{}", major(number), minor(number));
        let group = Path::new(BLKIO).join(format!("betroth-test-{pid}-{}", minor(number)));
        let home = fs::read_to_string(format!("/proc/{pid}/cgroup")).expect("find the process");
        let home = home.lines().find_map(|line| line.split_once(":blkio:/"));
        let Some((_, home)) = home else {
            return skip("a held write", "there is no cgroup v1 blkio controller");
        };
        if let Err(error) = fs::create_dir(&group) {
            return skip("a held write", &format!("{}: {error}", group.display()));
        }
        let held = HeldWrites { group, home: Path::new(BLKIO).join(home), device };
        // At a byte a second, the smallest write waits for minutes.
        held.limit(1).expect("throttle the device");
        fs::write(held.group.join("cgroup.procs"), pid.to_string()).expect("move the process");
        Some(held)
    }
}

/// While this lives, one process's writes to one device wait, even if the process is killed.
pub struct HeldWrites {
    group: PathBuf,
    home: PathBuf,
    device: String,
}

impl HeldWrites {
    /// How many writes have been caught so far.
    pub fn count(&self) -> u64 {
        let counts = fs::read_to_string(self.group.join("blkio.throttle.io_serviced"));
        let prefix = format!("{} Write ", self.device);
        let counts = counts.expect("read the cgroup's counts");
        counts.lines().find_map(|line| line.strip_prefix(&prefix)?.parse().ok()).unwrap_or(0)
    }

    /// Lets the writes land, as dropping does.
    pub fn release(self) {}

    fn limit(&self, bytes_per_second: u64) -> std::io::Result<()> {
        let rule = format!("{} {bytes_per_second}", self.device);
        fs::write(self.group.join("blkio.throttle.write_bps_device"), rule)
    }
}

impl Drop for HeldWrites {
    fn drop(&mut self) {
        if let Err(error) = self.limit(0) {
            eprintln!("cannot release the writes held by {}: {error}", self.group.display());
        }
        // A killed process cannot be moved, and leaves once its writes have landed.
        for _ in 0..3000 {
            let members = fs::read_to_string(self.group.join("cgroup.procs")).unwrap_or_default();
            for pid in members.lines() {
                let _ = fs::write(self.home.join("cgroup.procs"), pid);
            }
            if fs::remove_dir(&self.group).is_ok() {
                return;
            }
            std::thread::sleep(std::time::Duration::from_millis(10));
        }
        eprintln!("cannot remove the cgroup {}", self.group.display());
    }
}

fn losetup(arguments: &[&str], path: &Path) -> Result<String, String> {
    let output = Command::new("losetup").args(arguments).arg(path).output();
    let output = output.map_err(|error| format!("losetup: {error}"))?;
    let text = |bytes| String::from_utf8_lossy(bytes).into_owned();
    if output.status.success() { Ok(text(&output.stdout)) } else { Err(text(&output.stderr)) }
}

fn skip<T>(what: &str, why: &str) -> Option<T> {
    use std::io::Write;

    let required = geteuid().is_root() && std::env::var("CI").is_ok_and(|ci| ci == "true");
    assert!(!required, "this test needs {what}: {why}");
    // The test runner swallows what a passing test gives to `eprintln!`.
    let _ = writeln!(std::io::stderr(), "SKIPPED: a test needs {what}: {}", why.trim());
    None
}
