//! Network addresses as arguments.

use std::net::{Ipv6Addr, SocketAddr, ToSocketAddrs};

/// Checks the form alone: a name need not resolve yet.
pub fn host_and_port(text: &str) -> Result<String, String> {
    let text = text.trim();
    let is_host = |host: &str| match host.strip_prefix('[').and_then(|h| h.strip_suffix(']')) {
        Some(ip) => ip.parse::<Ipv6Addr>().is_ok(),
        None => {
            let allowed = |c: char| c.is_ascii_alphanumeric() || matches!(c, '.' | '-' | '_');
            !host.is_empty() && host.chars().all(allowed)
        }
    };
    let is_port = |port: &str| !port.starts_with('+') && matches!(port.parse::<u16>(), Ok(1..));
    match text.rsplit_once(':') {
        Some((host, port)) if is_host(host) && is_port(port) => Ok(text.to_owned()),
        _ => Err("expected HOST:PORT, such as 127.0.0.1:7401".to_owned()),
    }
}

/// An address of this machine, to listen on.
pub fn local(text: &str) -> Result<SocketAddr, String> {
    let mut found = host_and_port(text)?.to_socket_addrs().map_err(|error| error.to_string())?;
    found.next().ok_or_else(|| "that name has no address".to_owned())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_address_needs_a_host_and_a_port() {
        for good in ["127.0.0.1:7401", "node-1.example:1", "[::1]:65535"] {
            assert_eq!(host_and_port(good).as_deref(), Ok(good));
        }
        for bad in ["", "n1", ":7401", "n1:", "n1:0", "n1:+1", "n1:65536", "::1:1", "http://n1:1"] {
            assert!(host_and_port(bad).is_err(), "{bad:?}");
        }
    }
}
