//! `betroth cert`.

use std::fs::{self, DirBuilder, Permissions};
use std::net::IpAddr;
use std::os::unix::fs::{DirBuilderExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, ensure};
use betroth::secrets;
use rcgen::{
    BasicConstraints, CertificateParams, DistinguishedName, DnType, ExtendedKeyUsagePurpose, IsCa,
    Issuer, KeyPair, KeyUsagePurpose,
};
use serde_json::json;
use time::OffsetDateTime;
use tokio_rustls::rustls::pki_types::DnsName;

use super::audit::timestamp;
use super::exit::Exit;
use super::output::Output;

const CA: &str = "ca";
/// Allows for a clock that is behind this machine's.
const BACKDATING: Duration = Duration::from_secs(3600);
const LONGEST: Duration = Duration::from_secs(100 * 365 * 24 * 3600);

#[derive(clap::Subcommand)]
pub enum Command {
    /// Make a certificate authority for one cluster: ca.crt and ca.key
    Ca {
        /// Where to write the two files
        #[arg(long, value_name = "DIR", default_value = "certs")]
        dir: PathBuf,
        /// How long it lasts
        #[arg(long, value_name = "TIME", default_value = "10y", value_parser = validity)]
        valid_for: Duration,
    },
    /// Make a node's certificate, signed by the CA in --dir: NAME.crt and NAME.key
    Node {
        /// The node's name
        #[arg(value_parser = file_name)]
        name: String,
        /// Every name and IP address that clients or other nodes reach it by
        #[arg(long, required = true, value_name = "HOST,...", value_delimiter = ',')]
        #[arg(value_parser = host)]
        host: Vec<String>,
        /// Where the CA is, and where to write the two files
        #[arg(long, value_name = "DIR", default_value = "certs")]
        dir: PathBuf,
        /// How long it lasts
        #[arg(long, value_name = "TIME", default_value = "2y", value_parser = validity)]
        valid_for: Duration,
        /// Replace the two files, as when renewing
        #[arg(long)]
        force: bool,
    },
}

fn validity(text: &str) -> Result<Duration, &'static str> {
    let time = humantime::parse_duration(text).ok();
    time.filter(|time| time.as_secs() > 0 && *time <= LONGEST)
        .ok_or("expected a time from 1s to 99y, such as 90d or 2y")
}

fn file_name(text: &str) -> Result<String, &'static str> {
    let fits = betroth_cluster::catalog::check_name(text).is_ok() && !text.contains('/');
    (fits && text != CA).then(|| text.to_owned()).ok_or("expected a node's name, and not `ca`")
}

fn host(text: &str) -> Result<String, &'static str> {
    let text = text.trim().trim_matches(['[', ']']);
    let is_name = DnsName::try_from(text.strip_prefix("*.").unwrap_or(text)).is_ok();
    let fits = is_name || text.parse::<IpAddr>().is_ok();
    fits.then(|| text.to_owned()).ok_or("expected a host name or an IP address, with no port")
}

fn paths(dir: &Path, name: &str) -> [PathBuf; 2] {
    ["crt", "key"].map(|kind| dir.join(format!("{name}.{kind}")))
}

pub async fn run(command: Command, out: Output) -> anyhow::Result<Exit> {
    let key = KeyPair::generate()?;
    let (files, params, certificate) = match command {
        Command::Ca { dir, valid_for } => {
            let made = DirBuilder::new().recursive(true).mode(0o700).create(&dir);
            made.with_context(|| format!("cannot make {}", dir.display()))?;
            let files = paths(&dir, CA);
            check_new(&files, "use it, or make the new CA in another --dir")?;
            let name = format!("Betroth CA {:08x}", fastrand::u32(..));
            let mut params = describe(&name, Vec::new(), valid_for)?;
            params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
            params.key_usages = vec![KeyUsagePurpose::KeyCertSign, KeyUsagePurpose::CrlSign];
            let certificate = params.self_signed(&key)?;
            (files, params, certificate)
        }
        Command::Node { name, host, dir, valid_for, force } => {
            let (files, issuer) = (paths(&dir, &name), issuer(&dir)?);
            if !force {
                check_new(&files, "give --force to replace it")?;
            }
            let mut params = describe(&name, host, valid_for)?;
            params.is_ca = IsCa::ExplicitNoCa;
            params.use_authority_key_identifier_extension = true;
            params.key_usages = vec![KeyUsagePurpose::DigitalSignature];
            params.extended_key_usages =
                vec![ExtendedKeyUsagePurpose::ServerAuth, ExtendedKeyUsagePurpose::ClientAuth];
            let certificate = params.signed_by(&key, &issuer)?;
            (files, params, certificate)
        }
    };
    let [cert_file, key_file] = files;
    secrets::write(&key_file, &key.serialize_pem(), true)?;
    secrets::write(&cert_file, &certificate.pem(), true)?;
    fs::set_permissions(&cert_file, Permissions::from_mode(0o644))?;
    let expires = timestamp(params.not_after.unix_timestamp().cast_unsigned() * 1000);
    let [cert, key] = [&cert_file, &key_file].map(|path| path.to_string_lossy());
    out.text(format_args!("Wrote {cert} and {key}, good until {expires}"));
    out.object(json!({ "cert": cert, "key": key, "expires": expires }));
    Ok(Exit::Done)
}

fn check_new(files: &[PathBuf], advice: &str) -> anyhow::Result<()> {
    for file in files {
        ensure!(!file.exists(), "{} exists; {advice}", file.display());
    }
    Ok(())
}

fn describe(name: &str, hosts: Vec<String>, valid: Duration) -> anyhow::Result<CertificateParams> {
    let (mut params, now) = (CertificateParams::new(hosts)?, OffsetDateTime::now_utc());
    params.distinguished_name = DistinguishedName::new();
    params.distinguished_name.push(DnType::CommonName, name);
    (params.not_before, params.not_after) = (now - BACKDATING, now + valid);
    Ok(params)
}

fn issuer(dir: &Path) -> anyhow::Result<Issuer<'static, KeyPair>> {
    let [cert, key] = paths(dir, CA);
    let advice = || format!("cannot read {}; `betroth cert ca` makes it", cert.display());
    let pem = fs::read_to_string(&cert).with_context(advice)?;
    let key = KeyPair::from_pem(&secrets::read(&key)?)
        .with_context(|| format!("{} is not a PKCS #8 key", key.display()))?;
    Issuer::from_ca_cert_pem(&pem, key)
        .with_context(|| format!("{} is not a CA's certificate", cert.display()))
}
