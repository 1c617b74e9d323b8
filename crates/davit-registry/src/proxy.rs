//! What a reverse proxy hides: the client's address, and the URL by which the client knows the registry.

use std::net::IpAddr;
use std::net::SocketAddr;
use std::{fmt, str::FromStr};

use davit_base::{Error, Result};
use http::{HeaderMap, header, uri::Authority};
use ipnet::IpNet;
use serde::Deserialize;

/// An address, or a network in CIDR notation, whose `X-Forwarded-*` headers are believed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(try_from = "String")]
pub struct TrustedProxy(IpNet);

impl FromStr for TrustedProxy {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let text = text.trim();
        let network = text.parse().or_else(|_| text.parse::<IpAddr>().map(IpNet::from));
        network
            .map(Self)
            .map_err(|_| Error::usage(format!("`{text}` is not an address or a network such as 10.0.0.0/8")))
    }
}

impl TryFrom<String> for TrustedProxy {
    type Error = Error;

    fn try_from(text: String) -> Result<Self> {
        text.parse()
    }
}

pub fn is_trusted(address: IpAddr, proxies: &[TrustedProxy]) -> bool {
    proxies.iter().any(|proxy| proxy.0.contains(&address.to_canonical()))
}

/// The comma-separated values of a header, which may be on several lines.
fn values<'a>(headers: &'a HeaderMap, name: &str) -> impl DoubleEndedIterator<Item = &'a str> {
    headers.get_all(name).iter().flat_map(|line| line.to_str().unwrap_or_default().split(',')).map(str::trim)
}

/// Each proxy appends the address that it heard from to `X-Forwarded-For`. So the client is the last one that is not a
/// trusted proxy, and all before it is the client's own word.
pub fn client_address(peer: IpAddr, headers: &HeaderMap, proxies: &[TrustedProxy]) -> IpAddr {
    let mut client = peer;
    for forwarded in values(headers, "x-forwarded-for").rev() {
        let address = forwarded.parse().or_else(|_| forwarded.parse::<SocketAddr>().map(|with_port| with_port.ip()));
        match address {
            Ok(address) if is_trusted(client, proxies) => client = address,
            _ => break,
        }
    }
    client.to_canonical()
}

/// `http://HOST[:PORT]` or `https://HOST[:PORT]`.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(try_from = "String")]
pub struct PublicUrl {
    pub https: bool,
    pub host: String,
}

/// Whether the text is a host and perhaps a port, and so is safe in a URL, a quoted header value and a shell command.
fn is_host(text: &str) -> bool {
    text.parse::<Authority>().is_ok()
        && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b".-_:[]".contains(&byte))
}

impl PublicUrl {
    /// The URL that a request was sent to, where `self` is the server's own. A client that lies here misleads only
    /// itself, since the URL goes into no other response than its own.
    pub fn as_requested(&self, headers: &HeaderMap, from_trusted_proxy: bool) -> Self {
        let forwarded_https =
            values(headers, "x-forwarded-proto").next().is_some_and(|scheme| scheme.eq_ignore_ascii_case("https"));
        let forwarded_host = values(headers, "x-forwarded-host").next().filter(|_| from_trusted_proxy);
        let host = forwarded_host.or_else(|| headers.get(header::HOST)?.to_str().ok());
        Self {
            https: self.https || forwarded_https,
            host: host.filter(|host| is_host(host)).unwrap_or(&self.host).to_owned(),
        }
    }
}

impl FromStr for PublicUrl {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        match text.trim().trim_end_matches('/').split_once("://") {
            Some((scheme @ ("http" | "https"), host)) if is_host(host) => {
                Ok(Self { https: scheme == "https", host: host.to_owned() })
            }
            // The text stays out of the message, as it may hold a password.
            _ => Err(Error::usage("the public URL is a scheme and a host, such as https://registry.example")),
        }
    }
}

impl TryFrom<String> for PublicUrl {
    type Error = Error;

    fn try_from(text: String) -> Result<Self> {
        text.parse()
    }
}

impl fmt::Display for PublicUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}://{}", if self.https { "https" } else { "http" }, self.host)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn headers(lines: &[(&'static str, &str)]) -> HeaderMap {
        lines.iter().map(|(name, value)| (http::HeaderName::from_static(name), value.parse().unwrap())).collect()
    }

    #[test]
    fn the_client_is_the_last_address_that_is_no_trusted_proxy() {
        let proxies = ["10.0.0.0/8", "::1"].map(|proxy| proxy.parse().unwrap());
        for (peer, forwarded, client) in [
            ("192.0.2.1", "198.51.100.1", "192.0.2.1"),
            ("10.0.0.1", "198.51.100.1, 192.0.2.7, 10.0.0.2", "192.0.2.7"),
            ("::ffff:10.0.0.1", "192.0.2.7:4711", "192.0.2.7"),
            ("::1", "[2001:db8::1]:80", "2001:db8::1"),
            ("10.0.0.1", "192.0.2.7, unknown", "10.0.0.1"),
        ] {
            let found = client_address(peer.parse().unwrap(), &headers(&[("x-forwarded-for", forwarded)]), &proxies);
            assert_eq!(found.to_string(), client, "{forwarded}");
        }
    }

    #[test]
    fn a_request_can_name_a_host_and_https_but_nothing_else() {
        let own: PublicUrl = "http://127.0.0.1:5000/".parse().unwrap();
        let proxied = headers(&[("host", "inner"), ("x-forwarded-host", "outer:8443"), ("x-forwarded-proto", "https")]);
        assert_eq!(own.as_requested(&proxied, true).to_string(), "https://outer:8443");
        assert_eq!(own.as_requested(&proxied, false).to_string(), "https://inner");
        for host in ["a\",b", "user@host", "a;b", ""] {
            assert_eq!(own.as_requested(&headers(&[("host", host)]), true), own, "{host}");
        }
        assert!("https://registry.example/path".parse::<PublicUrl>().is_err());
    }
}
