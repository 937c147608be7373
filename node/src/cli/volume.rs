//! `betroth volume`.

use std::path::{Path, PathBuf};

use betroth_sharedlog::{FormatOptions, Layout, Volume};
use clap::builder::{PossibleValuesParser, TypedValueParser};
use indicatif::{ProgressBar, ProgressStyle};
use serde_json::{Value, json};

use super::exit::Exit;
use super::output::{Output, bytes};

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

fn size(text: &str) -> Result<u64, &'static str> {
    let size = text.parse::<bytesize::ByteSize>();
    size.map(|size| size.as_u64()).map_err(|_| "expected a size, such as 256MiB or 1GiB")
}

pub fn run(command: Command, out: Output) -> anyhow::Result<Exit> {
    match command {
        Command::Format { place, size, force, sector_size } => {
            format(&place.path(), FormatOptions { size, sector: sector_size, force }, out)?;
        }
        Command::Info(place) => info(&place.path(), out)?,
    }
    Ok(Exit::Done)
}

fn format(path: &Path, options: FormatOptions, out: Output) -> anyhow::Result<()> {
    // It draws on standard error, and only if that is a terminal.
    let bar = ProgressBar::no_length().with_style(ProgressStyle::with_template(
        "Formatting {wide_bar} {binary_bytes} of {binary_total_bytes}, {eta} left",
    )?);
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
