//! TLS to a database, as a URL asks for it. The modes mean what they do to libpq.

use std::path::PathBuf;
use std::sync::Arc;

use tokio_rustls::rustls::client::danger::{
    HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier,
};
use tokio_rustls::rustls::client::{verify_server_cert_signed_by_trust_anchor, verify_server_name};
use tokio_rustls::rustls::crypto::{self, WebPkiSupportedAlgorithms};
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use tokio_rustls::rustls::server::ParsedCertificate;
use tokio_rustls::rustls::{self, ClientConfig, DigitallySignedStruct, RootCertStore};

use crate::Error;
use crate::url::take_option;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Mode {
    Disable,
    #[default]
    Prefer,
    /// Encrypted, to whoever answers.
    Require,
    VerifyCa,
    VerifyFull,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Tls {
    pub mode: Mode,
    /// With none, the public authorities.
    pub authority: Option<PathBuf>,
    /// The client's certificate and its key.
    pub identity: Option<(PathBuf, PathBuf)>,
}

impl Tls {
    /// Takes its own options out of a URL's, under PostgreSQL's names or MySQL's.
    pub fn take_from(options: &mut Vec<&str>) -> Result<Tls, Error> {
        let refuse = |why: &str| Err(Error::Refused(why.into()));
        let mode = take_option(options, &["sslmode", "ssl-mode", "ssl_mode", "sslMode"])?;
        let mut path = |names| take_option(options, names).map(|path| path.map(PathBuf::from));
        let authority = path(&["sslrootcert", "ssl-ca", "ssl_ca"])?;
        let certificate = path(&["sslcert", "ssl-cert", "ssl_cert"])?;
        let identity = match (certificate, path(&["sslkey", "ssl-key", "ssl_key"])?) {
            (Some(certificate), Some(key)) => Some((certificate, key)),
            (None, None) => None,
            _ => return refuse("the URL must give both sslcert and sslkey, or neither"),
        };
        let mode = match mode.map(|mode| mode.to_ascii_lowercase().replace('_', "-")).as_deref() {
            Some("disable" | "disabled") => Mode::Disable,
            None | Some("allow" | "prefer" | "preferred") => Mode::Prefer,
            Some("require" | "required") if authority.is_none() => Mode::Require,
            // Anyone can get some certificate from a public authority.
            Some("verify-ca") if authority.as_ref().is_none_or(|path| path == "system") => {
                return refuse("sslmode=verify-ca needs sslrootcert=FILE; or use verify-full");
            }
            Some("require" | "required" | "verify-ca") => Mode::VerifyCa,
            Some("verify-full" | "verify-identity") => Mode::VerifyFull,
            Some(_) => {
                return refuse(
                    "sslmode must be disable, allow, prefer, require, verify-ca or verify-full",
                );
            }
        };
        if authority.as_ref().is_some_and(|path| path == "system") {
            let mode = if mode == Mode::Disable { mode } else { Mode::VerifyFull };
            return Ok(Tls { mode, authority: None, identity });
        }
        Ok(Tls { mode, authority, identity })
    }

    pub fn verifies(&self) -> bool {
        matches!(self.mode, Mode::VerifyCa | Mode::VerifyFull)
    }

    /// Reads the files anew, so that a renewed certificate needs no restart.
    pub fn client_config(&self) -> Result<Arc<ClientConfig>, Error> {
        let mut roots = RootCertStore::empty();
        match &self.authority {
            _ if !self.verifies() => {}
            Some(path) => _ = roots.add_parsable_certificates(certificates(path)?),
            None => roots.extend(webpki_roots::TLS_SERVER_ROOTS.iter().cloned()),
        }
        let provider = Arc::new(provider());
        let algorithms = provider.signature_verification_algorithms;
        let unusable = |error| Error::Refused(format!("cannot set TLS up: {error}"));
        let builder = ClientConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()
            .map_err(unusable)?
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(Verifier {
                mode: self.mode,
                roots,
                algorithms,
            }));
        let Some((certificate, key)) = &self.identity else {
            return Ok(Arc::new(builder.with_no_client_auth()));
        };
        let key = PrivateKeyDer::from_pem_file(key).map_err(|error| unreadable(key, error))?;
        builder
            .with_client_auth_cert(certificates(certificate)?, key)
            .map(Arc::new)
            .map_err(unusable)
    }
}

// rustls would have us use aws-lc for its post-quantum key exchange, which takes minutes to build.
#[allow(deprecated)]
pub(crate) fn provider() -> crypto::CryptoProvider {
    crypto::ring::default_provider()
}

fn unreadable(path: &std::path::Path, error: rustls::pki_types::pem::Error) -> Error {
    let why = match error {
        rustls::pki_types::pem::Error::Io(error) => error.to_string(),
        // The others can quote a line of the file.
        _ => "it does not hold the PEM that is needed".to_owned(),
    };
    Error::Refused(format!("cannot read {}: {why}", path.display()))
}

fn certificates(path: &std::path::Path) -> Result<Vec<CertificateDer<'static>>, Error> {
    let read = CertificateDer::pem_file_iter(path).and_then(Iterator::collect);
    read.map_err(|error| unreadable(path, error))
}

#[derive(Debug)]
struct Verifier {
    mode: Mode,
    roots: RootCertStore,
    algorithms: WebPkiSupportedAlgorithms,
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        chain: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        _: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        if matches!(self.mode, Mode::VerifyCa | Mode::VerifyFull) {
            let (parsed, all) = (ParsedCertificate::try_from(certificate)?, self.algorithms.all);
            verify_server_cert_signed_by_trust_anchor(&parsed, &self.roots, chain, now, all)?;
            if self.mode == Mode::VerifyFull {
                verify_server_name(&parsed, name)?;
            }
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        crypto::verify_tls12_signature(message, certificate, signed, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        crypto::verify_tls13_signature(message, certificate, signed, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<rustls::SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}
