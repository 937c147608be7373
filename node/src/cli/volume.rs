//! `betroth volume`.

use std::path::{Path, PathBuf};

use anyhow::{anyhow, ensure};
use betroth_api::v1::{GrowVolumeRequest, StatusRequest};
use betroth_sharedlog::{FormatOptions, Layout, Volume};
use betroth_types::WriterId;
use clap::builder::{PossibleValuesParser, TypedValueParser};
use serde_json::{Value, json};

use super::admin::Admin;
use super::exit::Exit;
use super::output::{Output, bytes, counted};
use super::{block_on, quarantine};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Make a block device or a file into the volume of a new cluster
    Format {
        #[command(flatten)]
        place: Place,
        /// Such as 1GiB. By default, all of the block device or of the existing file
        #[arg(long, value_parser = size)]
        size: Option<u64>,
        /// Destroy whatever the path holds
        #[arg(long)]
        force: bool,
        /// By default, the device's physical sector size, or 4096 for a file
        #[arg(long, value_name = "BYTES")]
        #[arg(value_parser = PossibleValuesParser::new(["512", "4096"]).try_map(|n| n.parse::<u32>()))]
        sector_size: Option<u32>,
    },
    /// Show a volume's cluster and layout; the cluster may be running
    Info(Place),
    /// Read the headers and replay every log; exit with 1 if anything is damaged
    ///
    /// It writes nothing, so the cluster may be running or down.
    Check(Place),
    /// Give a running cluster more of its device, or a longer file
    Grow {
        #[command(flatten)]
        place: Place,
        /// Such as 2GiB. By default, all of the block device or of the file
        #[arg(long, value_parser = size)]
        size: Option<u64>,
    },
    /// List the extents that a former writer might still write to
    Quarantine,
    /// Free a writer's quarantined extents, on your word that it can write no more
    Release {
        /// As `betroth volume quarantine` shows it
        #[arg(value_parser = quarantine::writer)]
        writer: WriterId,
        /// Its host is off, has rebooted, or is cut off from the disk
        #[arg(long)]
        stopped: bool,
    },
}

/// A volume's path, given in either of two ways.
#[derive(clap::Args)]
#[group(required = true, multiple = false)]
pub struct Place {
    /// The block device or file
    path: Option<PathBuf>,
    /// The same as PATH
    #[arg(long, value_name = "PATH")]
    volume: Option<PathBuf>,
}

impl Place {
    pub fn path(self) -> PathBuf {
        self.path.or(self.volume).unwrap_or_default()
    }
}

/// `1G` and `1GB` are decimal, and `1Gi` and `1GiB` binary.
pub fn size(text: &str) -> Result<u64, &'static str> {
    let text = text.trim().to_lowercase().replace('_', "");
    let names =
        [("kilo", "k"), ("mega", "m"), ("giga", "g"), ("tera", "t"), ("bytes", "b"), ("byte", "b")];
    let text = names.iter().fold(text, |text, (long, short)| text.replace(long, short));
    let size = text.parse::<bytesize::ByteSize>();
    size.map(|size| size.as_u64()).map_err(|_| "expected a size, such as 1GiB or 1.5GB")
}

pub fn run(command: Command, admin: &Admin, out: Output) -> anyhow::Result<Exit> {
    match command {
        Command::Format { place, size, force, sector_size } => {
            format(&place.path(), FormatOptions { size, sector: sector_size, force }, out)?;
        }
        Command::Info(place) => info(&place.path(), out)?,
        Command::Check(place) => return check(&place.path(), out),
        Command::Grow { place, size } => return block_on(grow(&place.path(), size, admin, out)),
        Command::Quarantine => return block_on(quarantine::list(admin, out)),
        Command::Release { writer, stopped } => {
            return block_on(quarantine::release(writer, stopped, admin, out));
        }
    }
    Ok(Exit::Done)
}

fn format(path: &Path, options: FormatOptions, out: Output) -> anyhow::Result<()> {
    let bar = out
        .bar("Formatting", "{msg} {wide_bar} {binary_bytes} of {binary_total_bytes}, {eta} left");
    let formatted = Volume::format(path, options, |written, total| {
        bar.set_length(total);
        bar.set_position(written);
    });
    bar.finish_and_clear();
    let layout = formatted?;
    out.text(format_args!(
        "Formatted {} for cluster {}: {} extents of {}",
        path.display(),
        layout.cluster,
        layout.extents,
        bytes(layout.extent_bytes.into())
    ));
    out.object(object(path, &layout));
    Ok(())
}

fn info(path: &Path, out: Output) -> anyhow::Result<()> {
    let volume = Volume::open_read_only(path)?;
    let (layout, logs) = (volume.layout(), volume.survey()?.len());
    for (name, value) in [
        ("Volume", path.display().to_string()),
        ("Cluster", layout.cluster.to_string()),
        ("Epoch", volume.epoch().to_string()),
        ("Size", bytes(layout.volume_bytes())),
        ("Sector", format!("{} bytes", layout.sector_bytes)),
        ("Extents", format!("{} of {}", layout.extents, bytes(layout.extent_bytes.into()))),
        ("Logs", format!("{logs}, of at most {}", layout.max_logs)),
        ("Nodes", format!("at most {}", layout.max_nodes)),
    ] {
        out.text(format_args!("{name:9}{value}"));
    }
    let mut object = object(path, &layout);
    object["epoch"] = volume.epoch().0.into();
    object["logs"] = logs.into();
    out.object(object);
    Ok(())
}

fn check(path: &Path, out: Output) -> anyhow::Result<Exit> {
    let volume = Volume::open_read_only(path)?;
    let spinner = out.spinner("Reading the logs");
    let (mut problems, dumps) = (volume.bad_headers(), volume.dump()?);
    problems.extend(super::log::problems(&volume, &dumps));
    drop(spinner);
    problems.iter().for_each(|problem| out.text(problem));
    let (logs, found) =
        (counted(dumps.len() as u64, "log"), counted(problems.len() as u64, "problem"));
    out.text(format_args!("Checked the headers and {logs}: {found}"));
    out.object(json!({ "logs": dumps.len(), "problems": problems }));
    Ok(if problems.is_empty() { Exit::Done } else { Exit::Failed })
}

/// Every step can be repeated. No superblock names space that a running node cannot reach.
async fn grow(path: &Path, size: Option<u64>, admin: &Admin, out: Output) -> anyhow::Result<Exit> {
    let writer = getrandom::u64().map_err(|error| anyhow!("no randomness: {error}"))?;
    let mut volume = Volume::open(path, WriterId(writer))?;
    let status = admin.call(async |mut at| at.status(StatusRequest {}).await).await?;
    let cluster = volume.layout().cluster.to_string();
    ensure!(
        status.cluster == cluster,
        "{} is not the volume of the cluster at --endpoints",
        path.display()
    );
    let spinner = out.spinner("Growing the volume");
    let layout = volume.make_room(size)?;
    let request = |check_only| GrowVolumeRequest {
        cluster: cluster.clone(),
        extents: layout.extents,
        check_only,
    };
    for node in status.nodes.iter().filter(|node| node.up && !node.witness) {
        let at = Admin::new(std::slice::from_ref(&node.address));
        at.call(async |mut at| at.grow_volume(request(true)).await).await?;
    }
    volume.grow(layout.extents)?;
    admin.call(async |mut at| at.grow_volume(request(false)).await).await?;
    drop(spinner);
    let extent = bytes(layout.extent_bytes.into());
    out.text(format_args!("{} has {} extents of {extent}", path.display(), layout.extents));
    out.object(object(path, &layout));
    Ok(Exit::Done)
}

fn object(path: &Path, layout: &Layout) -> Value {
    json!({
        "path": path.to_string_lossy(),
        "cluster": layout.cluster.to_string(),
        "size_bytes": layout.volume_bytes(),
        "sector_bytes": layout.sector_bytes,
        "extent_bytes": layout.extent_bytes,
        "extents": layout.extents,
        "max_logs": layout.max_logs,
        "max_nodes": layout.max_nodes,
    })
}
