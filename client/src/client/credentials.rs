//! What a client needs to reach a secure cluster.

use std::path::Path;
use std::{fmt, io};

use betroth_api::root_cause;
use tokio_rustls::rustls;
use tokio_rustls::rustls::pki_types::CertificateDer;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tonic::metadata::AsciiMetadataValue;
use tonic::service::Interceptor;
use tonic::service::interceptor::InterceptedService;
use tonic::transport::{Certificate, Channel, ClientTlsConfig, Endpoint};
use tonic::{Code, Request, Status};

use crate::Error;

/// The certificate authority to trust, and the token to show. The default has neither, and suits a
/// node on loopback.
///
/// ```no_run
/// use betroth_client::{Client, Credentials, locks::LockClient};
///
/// # async fn example(token: &str) -> Result<(), Box<dyn std::error::Error>> {
/// let credentials = Credentials::from_ca_file("ca.crt")?.token(token)?;
/// let client = Client::builder(["n1:7401"]).credentials(credentials.clone()).connect().await?;
/// let locks = LockClient::builder(["n1:7401"]).credentials(credentials).build()?;
/// # Ok(())
/// # }
/// ```
#[derive(Clone, Default)]
pub struct Credentials {
    tls: Option<ClientTlsConfig>,
    bearer: Bearer,
}

#[doc(hidden)]
#[derive(Clone, Default)]
pub struct Bearer(Option<AsciiMetadataValue>);

/// A channel whose calls carry the token.
#[doc(hidden)]
pub type Signed = InterceptedService<Channel, Bearer>;

impl Interceptor for Bearer {
    fn call(&mut self, mut request: Request<()>) -> Result<Request<()>, Status> {
        if let Some(value) = &self.0 {
            request.metadata_mut().insert("authorization", value.clone());
        }
        Ok(request)
    }
}

impl fmt::Debug for Credentials {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (tls, token) = (self.tls.is_some(), self.bearer.0.is_some());
        f.debug_struct("Credentials").field("tls", &tls).field("token", &token).finish()
    }
}

impl Credentials {
    /// Uses TLS, and trusts only the certificates in `pem`.
    pub fn from_ca(pem: impl AsRef<[u8]>) -> Result<Credentials, Error> {
        let found: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(pem.as_ref()).collect();
        if !found.is_ok_and(|found| !found.is_empty()) {
            return Err(Error::Refused("the CA is not a certificate in PEM form".into()));
        }
        Ok(Credentials::from_tls(ClientTlsConfig::new().ca_certificate(Certificate::from_pem(pem))))
    }

    /// As [`Credentials::from_ca`], from a file.
    pub fn from_ca_file(path: impl AsRef<Path>) -> Result<Credentials, Error> {
        let failed = |why| Error::Refused(format!("cannot use {}: {why}", path.as_ref().display()));
        let pem = std::fs::read(&path).map_err(|error| failed(error.to_string()))?;
        Credentials::from_ca(pem).map_err(|error| failed(error.into_reason()))
    }

    #[doc(hidden)]
    pub fn from_tls(tls: ClientTlsConfig) -> Credentials {
        Credentials { tls: Some(tls), bearer: Bearer::default() }
    }

    /// Adds a token from `betroth token create`. White space around it is ignored.
    pub fn token(self, token: &str) -> Result<Credentials, Error> {
        if self.tls.is_none() {
            return Err(Error::Refused("a token is sent only over TLS; give the CA too".into()));
        }
        let token = token.trim_start_matches('\u{feff}').trim();
        let is_word = !token.is_empty() && token.bytes().all(|byte| byte.is_ascii_graphic());
        let value =
            AsciiMetadataValue::try_from(format!("Bearer {token}")).ok().filter(|_| is_word);
        let malformed = || Error::Refused("a token is one word of printable ASCII".into());
        let mut value = value.ok_or_else(malformed)?;
        value.set_sensitive(true);
        Ok(Credentials { bearer: Bearer(Some(value)), ..self })
    }

    #[doc(hidden)]
    pub fn endpoint(&self, name: &str) -> Result<Endpoint, Error> {
        let scheme = if self.tls.is_some() { "https://" } else { "http://" };
        let address = name.strip_prefix(scheme).unwrap_or(name);
        let endpoint = Endpoint::from_shared(format!("{scheme}{address}")).ok();
        let endpoint =
            endpoint.filter(|it| it.uri().port_u16().is_some() && it.uri().path() == "/");
        let malformed = || format!("{name:?} is not an endpoint; write it as HOST:PORT");
        let endpoint = endpoint.ok_or_else(|| Error::Refused(malformed()))?.tcp_nodelay(true);
        let Some(tls) = &self.tls else { return Ok(endpoint) };
        let host = endpoint.uri().host().unwrap_or_default().trim_matches(['[', ']']);
        let tls = tls.clone().domain_name(host);
        let failed = |error| Error::Refused(format!("cannot use TLS: {}", root_cause(&error)));
        endpoint.tls_config(tls).map_err(failed)
    }

    #[doc(hidden)]
    pub fn sign(&self, channel: Channel) -> Signed {
        InterceptedService::new(channel, self.bearer.clone())
    }
}

/// Why TLS failed, if it did. Trying again will not help then.
#[doc(hidden)]
pub fn tls_failure(error: &(dyn std::error::Error + 'static)) -> Option<String> {
    let mut causes = std::iter::successors(Some(error), |error| error.source());
    let failure = causes.find_map(|cause| {
        cause.downcast_ref::<io::Error>()?.get_ref()?.downcast_ref::<rustls::Error>()
    })?;
    Some(match failure {
        rustls::Error::InvalidMessage(_) => "it does not speak TLS; leave the CA out".to_owned(),
        rustls::Error::InvalidCertificate(rustls::CertificateError::UnknownIssuer) => {
            "its certificate is not from the CA that was given".to_owned()
        }
        failure => format!("TLS failed: {failure}"),
    })
}

/// Whether the node refused the caller's token.
pub(crate) fn is_denial(status: &Status) -> bool {
    matches!(status.code(), Code::Unauthenticated | Code::PermissionDenied)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_endpoint_is_a_host_and_a_port() {
        let plain = Credentials::default();
        for good in ["127.0.0.1:7401", "[::1]:7401", "http://localhost:7401"] {
            assert!(plain.endpoint(good).is_ok(), "{good}");
        }
        for bad in ["", "localhost", "https://localhost:7401", "localhost:7401/v1", "a b:1"] {
            assert!(plain.endpoint(bad).is_err(), "{bad}");
        }
    }

    #[test]
    fn a_token_is_neither_sent_in_the_clear_nor_printed() {
        assert!(Credentials::default().token("secret").is_err());
        let secure = Credentials::from_tls(ClientTlsConfig::new()).token(" secret\r\n").unwrap();
        assert_eq!(secure.bearer.0.as_ref().unwrap(), "Bearer secret");
        assert!(!format!("{secure:?}").contains("secret"));
        assert!(secure.endpoint("[::1]:7401").is_ok());
        assert!(secure.endpoint("http://n1:7401").is_err());
    }
}
