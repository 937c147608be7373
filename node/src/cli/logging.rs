//! Where a node's log goes, and in what form.

use std::io::{self, IsTerminal};

use tracing_subscriber::EnvFilter;

use super::exit::Failure;

#[derive(clap::Args)]
#[group(skip)]
pub struct Args {
    /// What to log besides the usual, such as `debug` or `openraft=info`
    #[arg(long, value_name = "FILTER")]
    log: Option<String>,
    /// The form of the log's lines
    #[arg(long, value_enum, value_name = "FORMAT", default_value = "text", ignore_case = true)]
    log_format: Format,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Format {
    Text,
    /// One object on each line
    Json,
}

pub fn start(args: &Args) -> Result<(), Failure> {
    // Later directives win, so `debug` alone does not turn the libraries up.
    let asked = args.log.as_deref().unwrap_or_default();
    let directives = format!("info,openraft=off,h2=warn,hyper_util=warn,tower=warn,{asked}");
    let filter = EnvFilter::try_new(directives.trim_end_matches(',')).map_err(|error| {
        Failure::usage(format!(
            "{asked:?} in --log or BETROTH_LOG is not a log filter ({error}); try `debug` or \
             `info,openraft=info`"
        ))
    })?;
    let log = tracing_subscriber::fmt()
        .with_env_filter(filter)
        .with_writer(io::stderr)
        // It would report a closed stderr on stderr, and panic.
        .log_internal_errors(false);
    match args.log_format {
        Format::Text => log
            .with_ansi(io::stderr().is_terminal() && std::env::var_os("NO_COLOR").is_none())
            .with_target(!asked.is_empty())
            .init(),
        Format::Json => log.json().flatten_event(true).with_span_list(false).init(),
    }
    Ok(())
}
