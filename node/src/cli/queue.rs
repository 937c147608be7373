//! `betroth queue`.

use super::exit::Exit;
use super::output::Output;

#[derive(clap::Subcommand)]
pub enum Command {}

pub async fn run(_: Command, _: &[String], _: Output) -> anyhow::Result<Exit> {
    anyhow::bail!("this build has no such command")
}
