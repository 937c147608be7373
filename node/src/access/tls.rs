//! A node's certificates, read again whenever their files change.

use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, RwLock};
use std::time::{Duration, SystemTime};

use anyhow::{Context, anyhow, ensure};
use betroth_client::Credentials;
use betroth_cluster::Security;
use betroth_cluster::catalog::Digest;
use tokio::time::{Instant, sleep};
use tokio_rustls::rustls::client::verify_server_name;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer, UnixTime};
use tokio_rustls::rustls::server::{ParsedCertificate, WebPkiClientVerifier};
use tokio_rustls::rustls::{ClientConfig, RootCertStore, ServerConfig};
use tokio_rustls::{TlsAcceptor, TlsConnector};
use tonic::transport::{Certificate, ClientTlsConfig, Identity};
use tracing::{info, warn};

use super::secrets;

const POLL: Duration = Duration::from_secs(1);
const DAY_SECONDS: u64 = 24 * 3600;
const WARNING_DAYS: u64 = 30;

#[derive(Clone, Debug)]
pub struct TlsFiles {
    /// Signs the certificates of this cluster's nodes.
    pub ca: PathBuf,
    pub cert: PathBuf,
    pub key: PathBuf,
    /// Signs those of other clusters, which are trusted on the client port alone.
    pub remote_ca: Option<PathBuf>,
}

pub struct Tls {
    files: TlsFiles,
    /// Where other nodes dial this one, which any certificate of its must be good for.
    peer_address: String,
    current: RwLock<Arc<Loaded>>,
}

#[derive(PartialEq)]
struct Texts {
    ca: String,
    cert: String,
    key: String,
    remote_ca: Option<String>,
}

struct Loaded {
    texts: Texts,
    leaf: CertificateDer<'static>,
    for_clients: TlsAcceptor,
    for_nodes: TlsAcceptor,
    to_nodes: TlsConnector,
}

impl TlsFiles {
    fn read(&self) -> anyhow::Result<Texts> {
        let read = |path: &Path| {
            let text = std::fs::read_to_string(path);
            let text = text.with_context(|| format!("cannot read {}", path.display()))?;
            anyhow::Ok(text.trim_start_matches('\u{feff}').to_owned())
        };
        Ok(Texts {
            ca: read(&self.ca)?,
            cert: read(&self.cert)?,
            key: secrets::read(&self.key)?,
            remote_ca: self.remote_ca.as_deref().map(read).transpose()?,
        })
    }

    fn load(&self, texts: Texts, peer_address: &str) -> anyhow::Result<Loaded> {
        let [ca, cert, key] = [&self.ca, &self.cert, &self.key].map(|path| path.display());
        let chain = certificates(&texts.cert, &self.cert)?;
        let secret = PrivateKeyDer::from_pem_slice(texts.key.as_bytes())
            .map_err(|_| anyhow!("{key} has no unencrypted private key in PEM form"))?;
        let own = trust(RootCertStore::empty(), &texts.ca, &self.ca)?;
        let all = match texts.remote_ca.as_ref().zip(self.remote_ca.as_ref()) {
            Some((text, path)) => trust(own.clone(), text, path)?,
            None => own.clone(),
        };

        // Deprecated for its lack of post-quantum key exchange. The other takes minutes to build.
        #[allow(deprecated)]
        let provider = Arc::new(tokio_rustls::rustls::crypto::ring::default_provider());
        let verifier = |roots: RootCertStore| {
            WebPkiClientVerifier::builder_with_provider(roots.into(), provider.clone())
        };
        let (nodes, leaf) = (verifier(own.clone()).build()?, chain[0].clone());
        nodes.verify_client_cert(&leaf, &chain[1..], UnixTime::now()).map_err(|error| {
            anyhow!(
                "{cert} will not do ({error}); it must be current, signed by {ca}, and good for \
                 both server and client use"
            )
        })?;
        ensure!(
            is_good_for(&leaf, peer_address),
            "{cert} does not name the host of {peer_address}, where other nodes reach this one; \
             add it to the --host of `betroth cert node`"
        );
        let server = |verifier| {
            let config = ServerConfig::builder_with_provider(provider.clone())
                .with_safe_default_protocol_versions()?
                .with_client_cert_verifier(verifier)
                .with_single_cert(chain.clone(), secret.clone_key());
            config.with_context(|| format!("{key} is not the key of {cert}"))
        };
        let mut for_clients = server(verifier(all).allow_unauthenticated().build()?)?;
        for_clients.alpn_protocols = vec![b"h2".to_vec(), b"http/1.1".to_vec()];
        let for_nodes = server(nodes)?;
        let to_nodes = ClientConfig::builder_with_provider(provider.clone())
            .with_safe_default_protocol_versions()?
            .with_root_certificates(own)
            .with_client_auth_cert(chain, secret)?;
        Ok(Loaded {
            texts,
            leaf,
            for_clients: Arc::new(for_clients).into(),
            for_nodes: Arc::new(for_nodes).into(),
            to_nodes: Arc::new(to_nodes).into(),
        })
    }
}

/// Gives at least one.
fn certificates(text: &str, path: &Path) -> anyhow::Result<Vec<CertificateDer<'static>>> {
    let found: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(text.as_bytes()).collect();
    let found = found.ok().filter(|found| !found.is_empty());
    found.with_context(|| format!("{} has no certificate in PEM form", path.display()))
}

fn trust(mut roots: RootCertStore, text: &str, path: &Path) -> anyhow::Result<RootCertStore> {
    for certificate in certificates(text, path)? {
        roots.add(certificate).with_context(|| format!("cannot trust {}", path.display()))?;
    }
    Ok(roots)
}

fn is_good_for(leaf: &CertificateDer<'_>, address: &str) -> bool {
    let parsed = ParsedCertificate::try_from(leaf).ok();
    let both = parsed.zip(betroth_cluster::server_name(address).ok());
    both.is_some_and(|(parsed, name)| verify_server_name(&parsed, &name).is_ok())
}

impl Tls {
    pub fn load(files: TlsFiles, peer_address: String) -> anyhow::Result<Tls> {
        let current = RwLock::new(files.load(files.read()?, &peer_address)?.into());
        Ok(Tls { files, peer_address, current })
    }

    fn current(&self) -> Arc<Loaded> {
        self.current.read().expect("a panic ends the process").clone()
    }

    /// It takes a client with no certificate, and checks any that is shown.
    pub(crate) fn for_clients(&self) -> TlsAcceptor {
        self.current().for_clients.clone()
    }

    pub(crate) fn is_good_for(&self, address: &str) -> bool {
        is_good_for(&self.current().leaf, address)
    }

    /// For the client port of this cluster's nodes.
    pub(crate) fn to_members(&self) -> Credentials {
        let ca = Certificate::from_pem(&self.current().texts.ca);
        Credentials::from_tls(ClientTlsConfig::new().ca_certificate(ca))
    }

    /// For the client port of another cluster's nodes.
    pub(crate) fn to_clusters(&self) -> Credentials {
        let current = self.current();
        let Texts { ca, cert, key, remote_ca } = &current.texts;
        let roots = remote_ca.iter().chain([ca]).map(Certificate::from_pem);
        let identity = Identity::from_pem(cert, key);
        Credentials::from_tls(ClientTlsConfig::new().ca_certificates(roots).identity(identity))
    }

    /// Files that do not fit together, as while they are being replaced, change nothing.
    pub(crate) async fn follow_files(self: Arc<Tls>) {
        let (mut reported, mut next_warning) = (String::new(), Instant::now());
        loop {
            if Instant::now() >= next_warning {
                self.warn_of_expiry();
                next_warning += Duration::from_secs(DAY_SECONDS);
            }
            sleep(POLL).await;
            let tls = self.clone();
            let Ok(reloaded) = tokio::task::spawn_blocking(move || tls.reload()).await else {
                return;
            };
            let problem = reloaded.err().map(|error| format!("{error:#}")).unwrap_or_default();
            if !problem.is_empty() && problem != reported {
                warn!("keeping the certificates in use: {problem}");
            }
            reported = problem;
        }
    }

    fn reload(&self) -> anyhow::Result<()> {
        let texts = self.files.read()?;
        if texts != self.current().texts {
            let loaded = self.files.load(texts, &self.peer_address)?;
            *self.current.write().expect("a panic ends the process") = loaded.into();
            info!("reloaded the certificates");
        }
        Ok(())
    }

    /// When the node's certificate ends.
    pub(crate) fn expires(&self) -> SystemTime {
        let current = self.current();
        let parsed = x509_parser::parse_x509_certificate(&current.leaf);
        let seconds = parsed.map_or(0, |(_, leaf)| leaf.validity().not_after.timestamp());
        SystemTime::UNIX_EPOCH + Duration::from_secs(seconds.try_into().unwrap_or(0))
    }

    fn warn_of_expiry(&self) {
        let left = self.expires().duration_since(SystemTime::now()).unwrap_or_default();
        let days = left.as_secs() / DAY_SECONDS;
        if days < WARNING_DAYS {
            warn!(days, "{} is about to expire; replace it", self.files.cert.display());
        }
    }
}

impl fmt::Debug for Tls {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.files.fmt(f)
    }
}

impl Security for Tls {
    fn acceptor(&self) -> TlsAcceptor {
        self.current().for_nodes.clone()
    }

    fn connector(&self) -> TlsConnector {
        self.current().to_nodes.clone()
    }

    fn digest(&self, secret: &str) -> Digest {
        secrets::digest(secret)
    }
}
