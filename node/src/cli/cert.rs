//! `betroth cert`.

use super::exit::Exit;
use super::output::Output;

#[derive(clap::Subcommand)]
pub enum Command {}

pub async fn run(_: Command, _: Output) -> anyhow::Result<Exit> {
    anyhow::bail!("this build has no such command")
}
