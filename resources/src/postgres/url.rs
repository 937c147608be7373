//! Connection URLs: reading them, and showing them without their passwords.

use std::error::Error as _;

use percent_encoding::percent_decode_str;
use tokio_postgres::Config;
use tokio_postgres::config::{ChannelBinding, SslMode};

use crate::Error;

const FORM: &str = "write it as postgres://user:password@host:5432/database";

struct Parts<'a> {
    scheme: &'a str,
    user: Option<&'a str>,
    place: &'a str,
    options: Vec<&'a str>,
}

fn split(url: &str) -> Result<Parts<'_>, Error> {
    let Some((scheme @ ("postgres" | "postgresql"), rest)) = url.split_once("://") else {
        return Err(Error::Refused(format!("this is not a PostgreSQL URL; {FORM}")));
    };
    let (user, rest) = match rest.rsplit_once('@') {
        // No one can tell where such a password ends, and a piece of it would show as the host.
        Some((login, _)) if login.contains(['@', '/', '?']) => {
            return Err(Error::Refused(
                "the URL is ambiguous; within a name, password or option, write @ as %40, \
                 / as %2F and ? as %3F"
                    .into(),
            ));
        }
        Some((login, rest)) => (login.split(':').next(), rest),
        None => (None, rest),
    };
    let (place, query) = rest.split_once('?').unwrap_or((rest, ""));
    let options = query.split('&').filter(|option| !option.is_empty()).collect();
    Ok(Parts { scheme, user, place, options })
}

fn is_secret(option: &str) -> bool {
    let key = option.split('=').next().unwrap_or(option);
    percent_decode_str(key).decode_utf8_lossy().to_ascii_lowercase().contains("password")
}

/// The URL without its password. Of a URL that cannot be read, nothing is shown.
pub fn redact(url: &str) -> String {
    let (Ok(parts), Ok(_)) = (split(url), url.parse::<Config>()) else {
        return "(a malformed URL)".into();
    };
    let user = parts.user.map(|user| format!("{user}@")).unwrap_or_default();
    let options: Vec<_> = parts.options.into_iter().filter(|option| !is_secret(option)).collect();
    let mark = if options.is_empty() { "" } else { "?" };
    format!("{}://{user}{}{mark}{}", parts.scheme, parts.place, options.join("&"))
}

pub(super) fn parse(url: &str) -> Result<Config, Error> {
    let parts = split(url)?;
    let config: Config = url.parse().map_err(|error: tokio_postgres::Error| {
        // The cause can quote an option's name, which may be the tail of a password with an `&`.
        let cause = error.source().filter(|_| !parts.options.iter().any(|o| is_secret(o)));
        let cause = cause.map(|cause| format!(" ({cause})")).unwrap_or_default();
        Error::Refused(format!("the URL is malformed{cause}; {FORM}"))
    })?;
    if config.get_hosts().is_empty() && config.get_hostaddrs().is_empty() {
        return Err(Error::Refused(format!("the URL names no host; {FORM}")));
    }
    if config.get_user().is_none_or(str::is_empty) {
        return Err(Error::Refused(format!("the URL names no user; {FORM}")));
    }
    if !matches!(config.get_ssl_mode(), SslMode::Disable | SslMode::Prefer)
        || config.get_channel_binding() == ChannelBinding::Require
    {
        return Err(Error::Refused(
            "the URL requires TLS, which Betroth does not speak to databases; use sslmode=disable \
             over a Unix socket, a tunnel or a private network"
                .into(),
        ));
    }
    Ok(config)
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
            "postgres://u:hush@h/d?sslmode=require",
        ] {
            let error = parse(url).expect_err(url);
            assert!(!format!("{error} {error:?} {}", redact(url)).contains("hush"), "{url}");
        }
    }
}
