//! One node's path to the volume: a loop device, over a FUSE file, over the file that all share.
//!
//! The FUSE server is a process apart. In the driver it could die holding a request that the
//! driver's own exit waits for.

mod server;

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::path::Path;
use std::process::{ChildStdin, ChildStdout, Stdio};

use anyhow::{Context, Result};
use betroth_harness::disk::LoopDevice;
use serde::{Deserialize, Serialize};

pub use self::server::serve;
use crate::myself;

const FILE_NAME: &str = "volume";

/// What becomes of a write. Reads always work.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub enum Writes {
    #[default]
    Land,
    /// It lands only when it is released.
    Wait,
    /// It lands, and its writer hears of that only when it is released.
    LandUnanswered,
    Fail,
    LandAndFail,
    /// Some of its sectors land.
    TearAndFail,
}

#[derive(Serialize, Deserialize)]
enum Order {
    Treat(Writes),
    Release,
    Count,
}

pub struct Disk {
    device: LoopDevice,
    orders: ChildStdin,
    answers: BufReader<ChildStdout>,
}

impl Disk {
    pub fn attach(volume: &Path, mount: &Path, sector_bytes: u32) -> Result<Disk> {
        fs::create_dir(mount)?;
        let mut server = myself();
        server.arg("disk").args([volume, mount]).stdin(Stdio::piped()).stdout(Stdio::piped());
        let server = server.spawn()?;
        let (orders, answers) = server.stdin.zip(server.stdout).context("open the disk's pipes")?;
        let mut answers = BufReader::new(answers);
        read_count(&mut answers)?;
        let device = LoopDevice::attach(&mount.join(FILE_NAME), sector_bytes);
        Ok(Disk { device: device.context("attach a loop device")?, orders, answers })
    }

    pub fn path(&self) -> &Path {
        self.device.path()
    }

    /// For the writes to come. Those that are held stay held.
    pub fn treat(&mut self, writes: Writes) -> Result<()> {
        self.order(Order::Treat(writes)).map(drop)
    }

    pub fn release(&mut self) -> Result<()> {
        self.order(Order::Release).map(drop)
    }

    /// How many writes have been held or failed, since they last began to be.
    pub fn caught(&mut self) -> Result<u64> {
        self.order(Order::Count)
    }

    fn order(&mut self, order: Order) -> Result<u64> {
        writeln!(self.orders, "{}", serde_json::to_string(&order)?)?;
        read_count(&mut self.answers)
    }
}

fn read_count(answers: &mut impl BufRead) -> Result<u64> {
    Ok(answers.lines().next().context("a disk's server has ended")??.parse()?)
}
