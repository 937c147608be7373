//! Mutual TLS between nodes.

use std::{fmt, io};

use tokio_rustls::rustls::pki_types::ServerName;
use tokio_rustls::{TlsAcceptor, TlsConnector};

use crate::catalog::Digest;

/// What a secure node gives its cluster. It is asked at each connection, so its answers may change.
pub trait Security: fmt::Debug + Send + Sync + 'static {
    /// Must demand a certificate of the dialer.
    fn acceptor(&self) -> TlsAcceptor;
    fn connector(&self) -> TlsConnector;
    /// What the catalog keeps of a token.
    fn digest(&self, secret: &str) -> Digest;
}

/// The name that the certificate at `HOST:PORT` must have.
pub fn server_name(address: &str) -> io::Result<ServerName<'static>> {
    let host = address.rsplit_once(':').map_or(address, |(host, _)| host);
    ServerName::try_from(host.trim_matches(['[', ']']).to_owned()).map_err(io::Error::other)
}

/// The secret of a join token.
#[derive(Clone, serde::Serialize, serde::Deserialize)]
pub struct JoinToken(pub String);

impl fmt::Debug for JoinToken {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("JoinToken")
    }
}
