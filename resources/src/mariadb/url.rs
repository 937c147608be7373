//! Connection URLs, and logging in with one.

use std::time::Duration;

use mysql_async::{ClientIdentity, Conn, DriverError, OptsBuilder, SslOpts};

use super::statements::{self, MARKS};
use super::wire::{explain, run};
use crate::pool::{Source, bounded};
use crate::tls::{Mode, Tls};
use crate::url::{MALFORMED, Parts, decode, take_option};
use crate::{Error, Kind, MAX_RESULT_BYTES};

const FORM: &str = "write it as mysql://user:password@host:3306/database";
const DEFAULT_PORT: u16 = 3306;
const LOGIN_TIMEOUT: Duration = Duration::from_secs(4);
/// The defaults of a server can be anything.
pub(super) const SETUP: &str = "SET NAMES utf8mb4,autocommit=1";

/// What a URL says.
#[derive(Clone)]
pub(super) struct Target {
    pub options: OptsBuilder,
    place: String,
    tls: Tls,
}

/// The URL without its password. Of a URL that cannot be read, nothing is shown.
pub fn redact(url: &str) -> String {
    match (Parts::of(url, Kind::MariaDb), parse(url)) {
        (Ok(parts), Ok(_)) => parts.redacted(),
        _ => MALFORMED.into(),
    }
}

/// No error quotes the URL, any piece of which may be a stray piece of the password.
pub(super) fn parse(url: &str) -> Result<Target, Error> {
    let wrong = |what: &str| Error::Refused(format!("the URL {what}; {FORM}"));
    let Parts { user, password, place, mut options, .. } = Parts::of(url, Kind::MariaDb)?;
    let mut tls = Tls::take_from(&mut options)?;
    let mut option = |names| take_option(&mut options, names);
    let user = option(&["user"])?.or(user.map(decode).transpose()?);
    let password = option(&["password"])?.or(password.map(decode).transpose()?);
    let socket = option(&["socket", "unix_socket"])?;
    if option(&["charset"])?.is_some_and(|name| !name.to_ascii_lowercase().starts_with("utf8")) {
        return Err(wrong("asks for a charset other than utf8mb4"));
    }
    if !options.is_empty() {
        return Err(wrong(
            "has an option other than user, password, socket, charset, sslmode, sslrootcert, \
             sslcert and sslkey",
        ));
    }
    let user = user.filter(|user| !user.is_empty()).ok_or_else(|| wrong("names no user"))?;
    let (address, database) = place.split_once('/').unwrap_or((place, ""));
    if database.is_empty() {
        return Err(wrong("names no database"));
    }
    let (host, port) = match address.rsplit_once(':') {
        Some((host, port)) if !address.ends_with(']') => {
            (host, port.parse().map_err(|_| wrong("has a malformed port"))?)
        }
        _ => (address, DEFAULT_PORT),
    };
    let host =
        decode(host.strip_prefix('[').and_then(|host| host.strip_suffix(']')).unwrap_or(host))?;
    let socket = socket.or_else(|| host.starts_with('/').then(|| host.clone()));
    let place = match &socket {
        Some(path) => {
            tls.mode = Mode::Disable;
            path.clone()
        }
        None if host.is_empty() => return Err(wrong("names no host")),
        None => format!("{host} port {port}"),
    };
    let options = OptsBuilder::default()
        .ip_or_hostname(host)
        .tcp_port(port)
        .socket(socket)
        // Or the driver would move to whatever server has the same socket path on this machine.
        .prefer_socket(false)
        .user(Some(user))
        .pass(password)
        .db_name(Some(decode(database)?));
    Ok(Target { options, place, tls })
}

impl Target {
    /// For a node, which caps a row's size and counts rows as PostgreSQL does.
    pub fn for_node(url: &str) -> Result<Target, Error> {
        let target = parse(url)?;
        let options = target.options.max_allowed_packet(Some(2 * MAX_RESULT_BYTES));
        Ok(Target { options: options.client_found_rows(true).stmt_cache_size(0), ..target })
    }

    fn ssl_options(&self) -> Option<SslOpts> {
        let tls = &self.tls;
        if tls.mode == Mode::Disable {
            return None;
        }
        // The driver panics if the program has several providers and has chosen none.
        _ = crate::tls::provider().install_default();
        let authority = tls.authority.clone().filter(|_| tls.verifies());
        let identity = tls.identity.clone();
        let identity = identity.map(|(chain, key)| ClientIdentity::new(chain.into(), key.into()));
        // The driver cannot check a chain and not the name, so verify-ca is as strict as verify-full.
        let options = SslOpts::default()
            .with_danger_accept_invalid_certs(!tls.verifies())
            .with_disable_built_in_roots(authority.is_some())
            .with_root_certs(authority.into_iter().map(Into::into).collect())
            .with_client_identity(identity);
        Some(options)
    }

    pub async fn log_in(&self) -> Result<Conn, Error> {
        use mysql_async::Error::{Driver, Io};
        let log_in = async {
            match Conn::new(self.options.clone().ssl_opts(self.ssl_options())).await {
                Err(
                    Driver(DriverError::NoClientSslFlagFromServer)
                    | Io(mysql_async::IoError::Tls(_)),
                ) if self.tls.mode == Mode::Prefer => {
                    Conn::new(self.options.clone()).await.map_err(explain)
                }
                Err(Driver(DriverError::NoClientSslFlagFromServer)) => {
                    Err(Error::Refused("the URL requires TLS, and the server has none".into()))
                }
                result => result.map_err(explain),
            }
        };
        bounded(LOGIN_TIMEOUT, log_in).await.map_err(|error| {
            Error::Unreachable(format!("cannot connect to MariaDB at {}: {error}", self.place))
        })
    }
}

impl Source for Target {
    type Wire = Conn;

    async fn connect(&self) -> Result<(Conn, String), Error> {
        let mut connection = self.log_in().await?;
        let sql = format!("{SETUP};{},@@read_only", statements::identity());
        let answer = run(&mut connection, &sql).await?;
        // A replica shares its primary's identity, but may not have heard of a branch yet.
        if !matches!(answer.text(3), Some("0" | "OFF")) {
            let why = "the server is read-only, and the URL must name the primary";
            return Err(Error::Unreachable(why.into()));
        }
        let found = answer.text(0).map_or_else(|| format!("(one with no {MARKS})"), Into::into);
        Ok((connection, found))
    }

    fn is_clean(connection: &Conn) -> bool {
        !connection.is_disconnected()
    }
}

#[cfg(test)]
mod tests {
    use mysql_async::Opts;

    use super::*;

    #[test]
    fn urls_are_read_as_people_paste_them() {
        for (url, place) in [
            ("mysql://u:hu%40sh@h/d", "h port 3306"),
            ("mariadb://u:hu%40sh@[::1]:7/d?ssl-mode=VERIFY_IDENTITY", "::1 port 7"),
            ("mysql://[::1]/d?user=u&password=hu%40sh&charset=utf8mb4", "::1 port 3306"),
            ("mysql://u:hu%40sh@localhost/d?unix_socket=/run/s", "/run/s"),
            ("mysql://u:hu%40sh@/d?socket=%2Frun%2Fs", "/run/s"),
            ("mysql://u:hu%40sh@%2Frun%2Fs/d", "/run/s"),
        ] {
            let target = parse(url).expect(url);
            let options = Opts::from(target.options);
            let login = (options.user(), options.pass(), options.db_name());
            assert_eq!((&*target.place, login), (place, (Some("u"), Some("hu@sh"), Some("d"))));
            assert!(redact(url).contains("/d") && !redact(url).contains("hu%"), "{url}");
        }
    }

    #[test]
    fn a_bad_url_is_refused_without_showing_its_password() {
        for url in [
            "postgres://u:hush@h/d",
            "mysql://u:a@hush@h/d",
            "mysql://u:hush/d",
            "mysql://u:hush@h",
            "mysql://u:hush@/d",
            "mysql://:hush@h/d",
            "mysql://u@h/d?password=a&hush=b",
            "mysql://u:hush@h/d?sslmode=verify-ca",
            "mysql://u:hush%ff@h/d",
        ] {
            let error = parse(url).err().expect(url);
            assert!(!format!("{error} {}", redact(url)).contains("hush"), "{url}");
        }
    }
}
