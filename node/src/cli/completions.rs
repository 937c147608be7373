//! `betroth completions`.

use clap_complete::Shell;
use serde_json::json;

use super::exit::Exit;
use super::output::Output;
use super::settings;

#[derive(clap::Args)]
#[command(after_help = "For this shell alone: source <(betroth completions bash)")]
pub struct Args {
    shell: Shell,
}

pub async fn run(args: Args, grammar: clap::Command, out: Output) -> anyhow::Result<Exit> {
    // Not straight to standard output, since the generator panics if that is closed.
    let mut script = Vec::new();
    clap_complete::generate(
        args.shell,
        &mut settings::with_own_flags(grammar),
        "betroth",
        &mut script,
    );
    let script = String::from_utf8(script)?;
    out.text(script.trim_end());
    out.object(json!({ "script": script }));
    Ok(Exit::Done)
}
