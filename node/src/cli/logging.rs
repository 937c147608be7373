//! Where a node's log goes, and in what form.

use std::io::{self, IsTerminal};

use tracing_subscriber::EnvFilter;

use super::exit::Failure;

#[derive(clap::Args)]
#[group(skip)]
pub struct Args {}

pub fn start(_: &Args) -> Result<(), Failure> {
    // Later directives win, so BETROTH_LOG=debug alone does not turn the libraries up.
    let asked = std::env::var("BETROTH_LOG").unwrap_or_default();
    let directives = format!("info,openraft=off,h2=warn,hyper_util=warn,tower=warn,{asked}");
    let filter = EnvFilter::try_new(directives.trim_end_matches(',')).map_err(|error| {
        let advice = "try `debug` or `info,openraft=info`";
        Failure::usage(format!("BETROTH_LOG={asked} is not a log filter ({error}); {advice}"))
    })?;
    tracing_subscriber::fmt()
        .with_env_filter(filter)
        .with_writer(io::stderr)
        .with_ansi(io::stderr().is_terminal() && std::env::var_os("NO_COLOR").is_none())
        .with_target(!asked.is_empty())
        // It would report a closed stderr on stderr, and panic.
        .log_internal_errors(false)
        .init();
    Ok(())
}
