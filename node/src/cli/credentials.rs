//! The token and the certificates that client commands use.

#[derive(clap::Args)]
#[group(skip)]
pub struct Args {}

pub fn install(_: Args) -> anyhow::Result<()> {
    Ok(())
}
