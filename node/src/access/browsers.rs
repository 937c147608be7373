//! Keeps web pages from driving a node that asks for no token.

use std::net::IpAddr;

use axum::http::{HeaderMap, Method, StatusCode, header};

use crate::server::http::Failure;

/// The names that a node without tokens may be called by.
pub(crate) enum Names {
    /// Addresses, `localhost`, and this one. A page could have pointed any other at loopback.
    Local(String),
    Any,
}

fn host_of(authority: &str) -> &str {
    let with_port = authority.rsplit_once(':').filter(|(_, port)| !port.contains(']'));
    with_port.map_or(authority, |(host, _)| host).trim_matches(['[', ']'])
}

impl Names {
    fn allow(&self, authority: &str) -> bool {
        let (Names::Local(own), host) = (self, host_of(authority)) else { return true };
        host.parse::<IpAddr>().is_ok()
            || host.eq_ignore_ascii_case("localhost")
            || host.eq_ignore_ascii_case(host_of(own))
    }
}

/// Any page may link to a `public` route.
pub(crate) fn check(
    names: &Names,
    method: &Method,
    headers: &HeaderMap,
    public: impl FnOnce() -> bool,
) -> Result<(), Failure> {
    let text = |name: &str| headers.get(name).map(|value| value.to_str().unwrap_or("?"));
    let denied = |why: &str| Err(Failure::new(StatusCode::FORBIDDEN, "denied", why));
    let (host, origin, site) = (text("host"), text("origin"), text("sec-fetch-site"));
    if host.is_some_and(|host| !names.allow(host)) {
        return denied("the Host is not this node's; use its address, or its --advertise name");
    }
    let is_own = |origin: &str| {
        let named = origin.split_once("://").zip(host);
        named.is_some_and(|((_, named), host)| named.eq_ignore_ascii_case(host))
    };
    if !origin.is_none_or(is_own) || (matches!(site, Some("cross-site" | "same-site")) && !public())
    {
        return denied("a web page from another origin may not call this node");
    }
    let kind = text(header::CONTENT_TYPE.as_str()).unwrap_or_default();
    let starts =
        |with: &str| kind.get(..with.len()).is_some_and(|it| it.eq_ignore_ascii_case(with));
    // With no Origin, only a form sends the last two. Libraries add a charset to plain text.
    let suspect = match origin.or(site) {
        Some(_) => !starts("application/json"),
        None => kind.eq_ignore_ascii_case("text/plain") || starts("multipart/"),
    };
    if method == Method::POST && suspect {
        let why = "send the body as application/json";
        return Err(Failure::new(StatusCode::UNSUPPORTED_MEDIA_TYPE, "invalid", why));
    }
    Ok(())
}
