//! Opens a node's connection and logs in.

use std::path::PathBuf;
use std::time::Duration;
use std::{fmt, io};

use postgres_protocol::authentication::md5_hash;
use postgres_protocol::authentication::sasl::{ChannelBinding, SCRAM_SHA_256, ScramSha256};
use postgres_protocol::message::backend::Message;
use postgres_protocol::message::frontend;
use tokio::net::{TcpStream, UnixStream, lookup_host};
use tokio_postgres::Config;
use tokio_postgres::config::Host;

use super::url::Target;
use super::wire::{Socket, Wire, broken, rejection};
use super::{statements, tls};
use crate::Error;
use crate::pool::Source;
use crate::tls::Mode;

const DEFAULT_PORT: u16 = 5432;
const LOGIN_TIMEOUT: Duration = Duration::from_secs(4);

pub(super) enum Address {
    Tcp(String, u16),
    Unix(PathBuf),
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Address::Tcp(host, port) => write!(f, "{host} port {port}"),
            Address::Unix(path) => path.display().fmt(f),
        }
    }
}

impl Address {
    /// The URL's hosts, in order.
    fn all(config: &Config) -> Vec<Address> {
        let hosts = match config.get_hostaddrs() {
            [] => config.get_hosts().to_vec(),
            numeric => numeric.iter().map(|ip| Host::Tcp(ip.to_string())).collect(),
        };
        let ports = config.get_ports();
        let address = |(index, host)| {
            // One host with two ports has the default of its URL, then that of `?port=`.
            let port = if hosts.len() == 1 { None } else { ports.get(index) };
            let port = port.or(ports.last()).copied().unwrap_or(DEFAULT_PORT);
            match host {
                Host::Tcp(name) => Address::Tcp(name, port),
                Host::Unix(folder) => Address::Unix(folder.join(format!(".s.PGSQL.{port}"))),
            }
        };
        hosts.iter().cloned().enumerate().map(address).collect()
    }

    pub async fn open(&self) -> io::Result<Box<dyn Socket>> {
        Ok(self.open_resolved().await?.0)
    }

    /// Also gives the address that answered, since a cancel must reach the very same server.
    async fn open_resolved(&self) -> io::Result<(Box<dyn Socket>, Address)> {
        match self {
            Address::Unix(path) => {
                Ok((Box::new(UnixStream::connect(path).await?), Address::Unix(path.clone())))
            }
            Address::Tcp(host, port) => {
                let found: Vec<_> = lookup_host((host.as_str(), *port)).await?.collect();
                let socket = TcpStream::connect(&found[..]).await?;
                socket.set_nodelay(true)?;
                let resolved = Address::Tcp(socket.peer_addr()?.ip().to_string(), *port);
                Ok((Box::new(socket), resolved))
            }
        }
    }
}

/// Connects to the first of the URL's hosts that is a primary. A standby shares its primary's
/// identity, but may not have heard of a prepared branch yet.
pub(super) async fn connect(target: &Target) -> Result<Wire, Error> {
    let addresses = Address::all(&target.config);
    let limit = LOGIN_TIMEOUT / addresses.len().max(1) as u32;
    let mut problems = Vec::new();
    for (index, address) in addresses.iter().enumerate() {
        let problem = match tokio::time::timeout(limit, log_in(target, index, address)).await {
            Ok(Ok(wire)) => return Ok(wire),
            Ok(Err(error)) => error.to_string(),
            Err(_) => format!("no answer within {limit:.1?}"),
        };
        problems.push(format!("cannot connect to PostgreSQL at {address}: {problem}"));
    }
    Err(Error::Unreachable(problems.join("; ")))
}

impl Source for Target {
    type Wire = Wire;

    async fn connect(&self) -> Result<(Wire, String), Error> {
        let mut wire = connect(self).await?;
        let reply = wire.run(statements::IDENTITY).await?;
        Ok((wire, reply.text(0).unwrap_or_default().to_owned()))
    }

    fn is_clean(wire: &Wire) -> bool {
        !wire.is_busy() && !wire.in_transaction()
    }
}

async fn log_in(target: &Target, index: usize, address: &Address) -> Result<Wire, Error> {
    let config = &target.config;
    let open = || async {
        address.open_resolved().await.map_err(|error| Error::Unreachable(error.to_string()))
    };
    let (Address::Tcp(numeric, _), false) = (address, target.tls.mode == Mode::Disable) else {
        let (socket, resolved) = open().await?;
        return start(config, Wire::new(socket, resolved)).await;
    };
    let name = match config.get_hosts().get(index) {
        Some(Host::Tcp(name)) => name,
        _ => numeric,
    };
    let (socket, resolved) = open().await?;
    let refusal = match tls::negotiate(socket, name, &target.tls).await {
        Ok((socket, secured)) => match start(config, Wire::new(socket, resolved)).await {
            Err(error) if secured => error,
            result => return result,
        },
        Err(error) => error,
    };
    if target.tls.mode != Mode::Prefer {
        return Err(refusal);
    }
    // As libpq does, since pg_hba.conf may admit only connections without TLS.
    let (socket, resolved) = open().await?;
    start(config, Wire::new(socket, resolved)).await.map_err(|_| refusal)
}

async fn start(config: &Config, mut wire: Wire) -> Result<Wire, Error> {
    let settings = [
        ("user", config.get_user()),
        ("database", config.get_dbname()),
        ("options", config.get_options()),
        ("application_name", config.get_application_name().or(Some("betroth"))),
        ("client_encoding", Some("UTF8")),
        ("DateStyle", Some("ISO")),
    ];
    let settings = settings.into_iter().filter_map(|(name, value)| Some((name, value?)));
    frontend::startup_message(settings, &mut wire.output).map_err(broken)?;
    authenticate(config, &mut wire).await?;
    if wire.run("SELECT pg_catalog.pg_is_in_recovery()::text").await?.text(0) != Some("false") {
        return Err(Error::Refused("it is a standby, and the URL must name the primary".into()));
    }
    Ok(wire)
}

async fn authenticate(config: &Config, wire: &mut Wire) -> Result<(), Error> {
    let password = || {
        let missing = || Error::Refused("the server wants a password, and the URL has none".into());
        config.get_password().ok_or_else(missing)
    };
    let mut scram = None;
    loop {
        let message = wire.receive().await?;
        let out = &mut wire.output;
        match (message, &mut scram) {
            (Message::AuthenticationCleartextPassword, None) => {
                frontend::password_message(password()?, out)
            }
            (Message::AuthenticationMd5Password(body), None) => {
                let user = config.get_user().unwrap_or_default().as_bytes();
                frontend::password_message(md5_hash(user, password()?, body.salt()).as_bytes(), out)
            }
            (Message::AuthenticationSasl(_), scram @ None) => {
                let scram =
                    scram.insert(ScramSha256::new(password()?, ChannelBinding::unsupported()));
                frontend::sasl_initial_response(SCRAM_SHA_256, scram.message(), out)
            }
            (Message::AuthenticationSaslContinue(body), Some(scram)) => scram
                .update(body.data())
                .and_then(|()| frontend::sasl_response(scram.message(), out)),
            (Message::AuthenticationSaslFinal(body), Some(exchange)) => {
                let verified = exchange.finish(body.data());
                scram = None;
                verified
            }
            (Message::BackendKeyData(body), None) => {
                wire.key = (body.process_id(), body.secret_key());
                Ok(())
            }
            (Message::AuthenticationOk | Message::ParameterStatus(_), None)
            | (Message::NoticeResponse(_), _) => Ok(()),
            (Message::ReadyForQuery(_), None) => return Ok(()),
            (Message::ErrorResponse(body), _) => return Err(rejection(&body)),
            _ => {
                return Err(Error::Refused(
                    "the server wants a login other than trust, peer, password, md5 or \
                     scram-sha-256"
                        .into(),
                ));
            }
        }
        .map_err(broken)?;
    }
}
