//! `betroth bench queue`.

use crate::cli::exit::Exit;
use crate::cli::output::Output;

#[derive(clap::Args)]
pub struct Args {}

pub async fn run(_: Args, _: &[String], _: Output) -> anyhow::Result<Exit> {
    anyhow::bail!("this build has no such command")
}
