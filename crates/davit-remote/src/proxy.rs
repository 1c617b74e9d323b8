//! Which proxy a request takes: the config's, or else the environment's, read as Go's tools read it.

use std::net::IpAddr;

use ipnet::IpNet;
use url::{Host, Url};

use crate::config::{NetworkConfig, ProxyUrl};
use crate::request::is_loopback;

#[derive(Clone, Default)]
pub(crate) struct Proxies {
    http: Option<Url>,
    https: Option<Url>,
    exceptions: Vec<String>,
    /// A message for each variable that is set and cannot be used.
    pub mistakes: Vec<String>,
}

impl Proxies {
    pub fn of(network: &NetworkConfig) -> Self {
        let Some(ProxyUrl(url)) = &network.proxy else { return Self::from_variables(|name| std::env::var(name).ok()) };
        let exceptions = split(&network.no_proxy.join(","));
        Self { http: Some(url.clone()), https: Some(url.clone()), exceptions, mistakes: Vec::new() }
    }

    fn from_variables(variable: impl Fn(&str) -> Option<String>) -> Self {
        let value = |name: &str| {
            let mut values = [variable(name), variable(&name.to_ascii_lowercase())].into_iter().flatten();
            values.find(|value| !value.trim().is_empty()).map(|value| value.trim().to_owned())
        };
        let mut mistakes = Vec::new();
        let mut proxy = |name: &str| match ProxyUrl::try_from(value(name)?) {
            Ok(ProxyUrl(url)) => Some(url),
            Err(cause) => {
                mistakes.push(format!("ignoring {name}: {cause}"));
                None
            }
        };

        let https = proxy("HTTPS_PROXY").or_else(|| proxy("ALL_PROXY"));
        // Under CGI, a request's `Proxy` header sets HTTP_PROXY.
        let is_cgi = variable("REQUEST_METHOD").is_some();
        let http = if is_cgi { None } else { proxy("HTTP_PROXY").or_else(|| proxy("ALL_PROXY")) };
        Self { http, https, exceptions: split(&value("NO_PROXY").unwrap_or_default()), mistakes }
    }

    pub fn for_url(&self, url: &Url) -> Option<&Url> {
        if is_loopback(url) || self.exceptions.iter().any(|exception| covers(exception, url)) {
            return None;
        }
        if url.scheme() == "https" { self.https.as_ref() } else { self.http.as_ref() }
    }
}

fn split(list: &str) -> Vec<String> {
    list.split([',', ' ']).filter(|entry| !entry.is_empty()).map(str::to_ascii_lowercase).collect()
}

/// An exception is `*`, an address range, or an address or a domain with an optional port.
fn covers(exception: &str, url: &Url) -> bool {
    let address = match url.host() {
        Some(Host::Ipv4(address)) => Some(IpAddr::V4(address)),
        Some(Host::Ipv6(address)) => Some(IpAddr::V6(address)),
        _ => None,
    };
    if let Ok(range) = exception.parse::<IpNet>().or_else(|_| exception.parse::<IpAddr>().map(IpNet::from)) {
        return address.is_some_and(|address| range.contains(&address));
    }

    let with_port = exception.rsplit_once(':').and_then(|(host, port)| Some((host, port.parse::<u16>().ok()?)));
    if with_port.is_some_and(|(_, port)| url.port_or_known_default() != Some(port)) {
        return false;
    }
    let host = with_port.map_or(exception, |(host, _)| host);
    if host == "*" {
        return true;
    }
    if address.is_some() {
        return host.trim_matches(['[', ']']).parse().ok() == address;
    }
    let domain = host.trim_start_matches(['*', '.']);
    let subdomain = url.host_str().and_then(|name| name.strip_suffix(domain));
    subdomain.is_some_and(|subdomain| subdomain.is_empty() || subdomain.ends_with('.'))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn proxies(variables: &[(&str, &str)]) -> Proxies {
        Proxies::from_variables(|wanted| variables.iter().find(|(name, _)| *name == wanted).map(|found| found.1.into()))
    }

    #[test]
    fn an_exception_takes_each_usual_form() {
        for (exception, host, is_direct) in [
            ("*", "10.9.9.9", true),
            ("10.9.9.9:6000", "10.9.9.9:6000", true),
            ("10.9.9.9:6000", "10.9.9.9:6001", false),
            ("10.0.0.0/8", "10.9.9.9:6000", true),
            ("9.9", "10.9.9.9", false),
            ("fd00::1", "[fd00::1]:5", true),
            ("[fd00::1]:5", "[fd00::1]:5", true),
            ("reg.test:443", "reg.test", true),
            ("other, *.TEST", "reg.test", true),
            (".reg.test", "reg.test", true),
            ("reg.test", "a.reg.test", true),
            ("reg.test", "myreg.test", false),
            ("", "reg.test", false),
            ("", "localhost", true),
        ] {
            let proxies = proxies(&[("https_proxy", "p.test:1"), ("NO_PROXY", exception)]);
            let url = format!("https://{host}/").parse().unwrap();
            assert_eq!(proxies.for_url(&url).is_none(), is_direct, "{exception} for {host}");
        }
    }

    #[test]
    fn an_empty_variable_gives_way_and_a_wrong_one_is_reported() {
        let set =
            proxies(&[("HTTPS_PROXY", ""), ("https_proxy", "http://ann:p@ss@p.test:1 "), ("HTTP_PROXY", "ftp://p")]);
        assert_eq!(set.https.unwrap().as_str(), "http://ann:p%40ss@p.test:1/");
        assert!(set.http.is_none() && set.mistakes[0].starts_with("ignoring HTTP_PROXY"));
    }
}
