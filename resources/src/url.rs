//! What the URLs of all kinds of server share, and keeping their passwords out of sight.

use percent_encoding::{NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};

use crate::{Error, Kind};

pub(crate) const MALFORMED: &str = "(a malformed URL)";

/// The pieces of a URL, still percent-encoded.
pub(crate) struct Parts<'a> {
    scheme: &'a str,
    pub user: Option<&'a str>,
    pub password: Option<&'a str>,
    /// The hosts and the database.
    pub place: &'a str,
    pub options: Vec<&'a str>,
}

impl<'a> Parts<'a> {
    pub fn of(url: &'a str, kind: Kind) -> Result<Parts<'a>, Error> {
        let (true, Some((scheme, rest))) = (Kind::of(url)? == kind, url.split_once("://")) else {
            return Err(Error::Refused(format!("this is not a URL for {}", kind.name())));
        };
        let (user, password, rest) = match rest.rsplit_once('@') {
            // No one can tell where such a password ends, and a piece of it would show as the host.
            Some((login, _)) if login.contains(['@', '/', '?']) => {
                return Err(Error::Refused(
                    "the URL is ambiguous; within a name, password or option, write @ as %40, \
                     / as %2F and ? as %3F"
                        .into(),
                ));
            }
            Some((login, rest)) => match login.split_once(':') {
                Some((user, password)) => (Some(user), Some(password), rest),
                None => (Some(login), None, rest),
            },
            None => (None, None, rest),
        };
        let (place, query) = rest.split_once('?').unwrap_or((rest, ""));
        let options = query.split('&').filter(|option| !option.is_empty()).collect();
        Ok(Parts { scheme, user, password, place, options })
    }

    pub fn whole(&self) -> String {
        let login = match (self.user, self.password) {
            (user, Some(password)) => format!("{}:{password}@", user.unwrap_or_default()),
            (Some(user), None) => format!("{user}@"),
            (None, None) => String::new(),
        };
        let mark = if self.options.is_empty() { "" } else { "?" };
        format!("{}://{login}{}{mark}{}", self.scheme, self.place, self.options.join("&"))
    }

    fn forget_password(&mut self) {
        self.password = None;
        self.options.retain(|option| !is_secret(option));
    }

    pub fn redacted(mut self) -> String {
        self.forget_password();
        self.whole()
    }
}

pub(crate) fn decode(text: &str) -> Result<String, Error> {
    let decoded = percent_decode_str(text).decode_utf8();
    decoded.map(Into::into).map_err(|_| Error::Refused("a piece of the URL is not UTF-8".into()))
}

pub(crate) fn is_secret(option: &str) -> bool {
    let key = option.split('=').next().unwrap_or(option);
    percent_decode_str(key).decode_utf8_lossy().to_ascii_lowercase().contains("password")
}

/// Removes the options that have one of `names`, and gives the value of the last.
pub(crate) fn take_option(
    options: &mut Vec<&str>,
    names: &[&str],
) -> Result<Option<String>, Error> {
    let mut found = None;
    options.retain(|option| match option.split_once('=') {
        Some((name, value)) if names.contains(&name) => {
            found = Some(value);
            false
        }
        _ => true,
    });
    found.map(decode).transpose()
}

/// The URL with `password` in place of any that it had.
pub fn with_password(url: &str, password: &str) -> Result<String, Error> {
    let password = utf8_percent_encode(password, NON_ALPHANUMERIC).to_string();
    let option = format!("password={password}");
    let mut parts = Parts::of(url, Kind::of(url)?)?;
    parts.forget_password();
    match parts.user {
        Some(_) => parts.password = Some(&password),
        None => parts.options.push(&option),
    }
    Ok(parts.whole())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_password_from_elsewhere_replaces_the_urls_own() {
        for (url, with) in [
            ("mysql://u@h/d", "mysql://u:a%40%2F%C3%A9@h/d"),
            ("postgres://u:old@h/d?password=old&port=1", "postgres://u:a%40%2F%C3%A9@h/d?port=1"),
            ("postgres://h/d?user=u", "postgres://h/d?user=u&password=a%40%2F%C3%A9"),
        ] {
            assert_eq!(with_password(url, "a@/é").as_deref(), Ok(with));
        }
    }
}
