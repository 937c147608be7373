//! The token and the certificates that client commands use.

use std::path::PathBuf;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering};

use betroth::secrets;
use betroth_client::Credentials;

use super::exit::Failure;

/// It has no flag, since other users can read a command line.
const TOKEN_VARIABLE: &str = "BETROTH_TOKEN";

static GIVEN: OnceLock<Args> = OnceLock::new();
/// A file may be a pipe, which can be read only once.
static LOADED: OnceLock<Result<Credentials, String>> = OnceLock::new();
static IGNORED: AtomicBool = AtomicBool::new(false);

#[derive(clap::Args)]
#[group(skip)]
pub struct Args {
    /// Use TLS, and trust the certificates that this CA has signed
    #[arg(long, global = true, help_heading = "Global options", value_name = "FILE")]
    #[arg(env = "BETROTH_TLS_CA")]
    tls_ca: Option<PathBuf>,
    /// The file with your token. BETROTH_TOKEN can hold the token itself
    #[arg(long, global = true, help_heading = "Global options", value_name = "FILE")]
    #[arg(env = "BETROTH_TOKEN_FILE")]
    token_file: Option<PathBuf>,
}

/// The files are read at the first call to a node, since some commands make them.
pub fn install(args: Args) -> anyhow::Result<()> {
    GIVEN.set(args).map_err(|_| anyhow::anyhow!("the credentials were given twice"))
}

/// For a command that starts nodes of its own, which the user's credentials are not for.
pub fn ignore() {
    IGNORED.store(true, Ordering::Relaxed);
}

pub fn ca_file() -> Option<PathBuf> {
    GIVEN.get()?.tls_ca.clone()
}

pub fn token_file() -> Option<PathBuf> {
    GIVEN.get()?.token_file.clone()
}

pub fn get() -> Result<Credentials, Failure> {
    match GIVEN.get().filter(|_| !IGNORED.load(Ordering::Relaxed)) {
        Some(args) => {
            let loaded = LOADED.get_or_init(|| load(args).map_err(|error| format!("{error:#}")));
            loaded.clone().map_err(Failure::usage)
        }
        None => Ok(Credentials::default()),
    }
}

fn load(args: &Args) -> anyhow::Result<Credentials> {
    let token = match &args.token_file {
        Some(path) => Some(secrets::read_token(path)?),
        None => std::env::var(TOKEN_VARIABLE).ok().filter(|token| !token.is_empty()),
    };
    Ok(match (&args.tls_ca, token) {
        (Some(ca), Some(token)) => Credentials::from_ca_file(ca)?.token(&token)?,
        (Some(ca), None) => Credentials::from_ca_file(ca)?,
        (None, Some(_)) => anyhow::bail!("a token is sent only over TLS; give --tls-ca too"),
        (None, None) => Credentials::default(),
    })
}
