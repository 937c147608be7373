//! `betroth completions`.

use super::exit::Exit;
use super::output::Output;

#[derive(clap::Args)]
pub struct Args {}

pub async fn run(_: Args, _: clap::Command, _: Output) -> anyhow::Result<Exit> {
    anyhow::bail!("this build has no such command")
}
