//! Connection URLs: reading them, and showing them without their passwords.

use std::error::Error as _;

use tokio_postgres::Config;
use tokio_postgres::config::{ChannelBinding, SslMode};

use crate::tls::{Mode, Tls};
use crate::url::{MALFORMED, Parts, is_secret};
use crate::{Error, Kind};

const FORM: &str = "write it as postgres://user:password@host:5432/database";

/// What a URL says.
#[derive(Clone)]
pub(super) struct Target {
    pub config: Config,
    pub tls: Tls,
}

/// The URL without its password. Of a URL that cannot be read, nothing is shown.
pub fn redact(url: &str) -> String {
    match (Parts::of(url, Kind::Postgres), read(url)) {
        (Ok(parts), Ok(_)) => parts.redacted(),
        _ => MALFORMED.into(),
    }
}

/// Reads a URL as the driver does, and beside that the options for TLS that it lacks.
pub(super) fn read(url: &str) -> Result<Target, Error> {
    let mut parts = Parts::of(url, Kind::Postgres)?;
    // A message could quote an option, which may be the tail of a password with an `&`.
    let discreet = parts.options.iter().any(|option| is_secret(option));
    let tls = Tls::take_from(&mut parts.options)?;
    let mut config: Config = parts.whole().parse().map_err(|error: tokio_postgres::Error| {
        let cause = error.source().filter(|_| !discreet);
        let cause = cause.map(|cause| format!(" ({cause})")).unwrap_or_default();
        Error::Refused(format!("the URL is malformed{cause}; {FORM}"))
    })?;
    config.ssl_mode(match tls.mode {
        Mode::Disable => SslMode::Disable,
        Mode::Prefer => SslMode::Prefer,
        Mode::Require | Mode::VerifyCa | Mode::VerifyFull => SslMode::Require,
    });
    Ok(Target { config, tls })
}

pub(super) fn parse(url: &str) -> Result<Target, Error> {
    let target = read(url)?;
    let config = &target.config;
    if config.get_hosts().is_empty() && config.get_hostaddrs().is_empty() {
        return Err(Error::Refused(format!("the URL names no host; {FORM}")));
    }
    if config.get_user().is_none_or(str::is_empty) {
        return Err(Error::Refused(format!("the URL names no user; {FORM}")));
    }
    if config.get_channel_binding() == ChannelBinding::Require {
        return Err(Error::Refused(
            "Betroth does not do channel binding; use sslmode=verify-full in its place".into(),
        ));
    }
    Ok(target)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_password_is_removed_wherever_it_stands() {
        for (url, shown) in [
            ("postgres://u:hush@h:1/d", "postgres://u@h:1/d"),
            ("postgresql://u:hu:sh%40@[::1]:1/d", "postgresql://u@[::1]:1/d"),
            ("postgres://u@h/d?password=hush", "postgres://u@h/d"),
            ("postgres://h/d?user=u&pass%77ord=hush&port=1", "postgres://h/d?user=u&port=1"),
            ("postgres://u@%2Frun%2Fpg/d", "postgres://u@%2Frun%2Fpg/d"),
        ] {
            assert_eq!(redact(url), shown);
            assert!(parse(url).is_ok(), "{url}");
        }
    }

    #[test]
    fn a_bad_url_is_refused_without_showing_its_password() {
        for url in [
            "host=h user=u password=hush",
            "mysql://u:hush@h/d",
            "postgres://u:a@hush@h/d",
            "postgres://u:a/hush@h/d",
            "postgres://u:hush/d",
            "postgres://h:1/d?password=a@hush",
            "postgres://u@h/d?password=a&hush=b",
            "postgres://u:hush@h:port/d",
            "postgres://u:hush@/d",
            "postgres://:hush@h/d",
            "postgres://u:hush@h/d?sslmode=hush",
        ] {
            let error = parse(url).err().expect(url);
            assert!(!format!("{error} {error:?} {}", redact(url)).contains("hush"), "{url}");
        }
    }
}
