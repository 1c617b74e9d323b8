//! The settings for a connection: the supervisor's file, with what the server has offered on top.

use davit_base::{Error, Result};
use davit_remote::{CustomTls, SystemRoots, TlsData};
use reqwest::Url;
use reqwest::header::{HeaderMap, HeaderName, HeaderValue};

use super::messages::{ConnectionSettings, TlsCertificate};
use crate::config::{Server, WebUrl};

#[derive(Clone, PartialEq)]
pub struct Settings {
    pub url: Url,
    pub headers: HeaderMap,
    pub tls: CustomTls,
}

impl Settings {
    /// Reads the TLS files as they are now.
    pub fn load(server: &Server, offered: &ConnectionSettings) -> Result<Self> {
        let mut headers = HeaderMap::new();
        for (name, values) in &server.headers {
            for value in &values.0 {
                append(&mut headers, name, value).ok_or_else(|| {
                    Error::usage(format!("server.headers.{name} is not a valid header"))
                        .hint("use printable ASCII only, and no space in the name")
                })?;
            }
        }
        let mut settings = Self { url: server.endpoint.0.clone(), headers, tls: server.tls.load()? };
        settings.apply(offered)?;
        Ok(settings)
    }

    pub fn uses_tls(&self) -> bool {
        matches!(self.url.scheme(), "wss" | "https")
    }

    fn apply(&mut self, offered: &ConnectionSettings) -> Result<()> {
        if offered.proxy.is_some() {
            return Err(Error::invalid("davit takes no proxy from the server"));
        }
        if !offered.destination_endpoint.is_empty() {
            let used_tls = self.uses_tls();
            let url = WebUrl::<true>::parse(&offered.destination_endpoint).map_err(Error::invalid)?.0;
            if url.host_str() != self.url.host_str() {
                self.tls.server_name = None;
            }
            self.url = url;
            if used_tls && !self.uses_tls() {
                return Err(Error::invalid("the new endpoint has no TLS, and server.endpoint has"));
            }
        }

        let mut headers = HeaderMap::new();
        for header in offered.headers.iter().flat_map(|list| &list.headers) {
            append(&mut headers, &header.key, &header.value).ok_or_else(|| Error::invalid("a header is not valid"))?;
        }
        self.headers.extend(headers);

        let data = |name: &str, bytes: &[u8]| TlsData { name: format!("the offered {name}"), bytes: bytes.to_vec() };
        if let Some(certificate) = offered.certificate.as_ref().filter(|certificate| !certificate.cert.is_empty()) {
            self.tls.cert = Some(data("certificate", &certificate.cert));
            // A certificate that comes without a key renews the one for the present key.
            if !certificate.private_key.is_empty() {
                self.tls.key = Some(data("key", &certificate.private_key));
            }
        }
        if let Some(tls) = &offered.tls {
            if tls.insecure_skip_verify && !self.tls.skip_verify {
                return Err(Error::invalid("only the supervisor's file can turn the check of certificates off"));
            }
            if !tls.ca_pem_contents.is_empty() {
                self.tls.ca = Some(data("CA", tls.ca_pem_contents.as_bytes()));
                self.tls.system_roots =
                    if tls.include_system_ca_certs_pool { SystemRoots::Trusted } else { SystemRoots::Distrusted };
            }
            self.tls.without_tls12 |= tls.min_version == "1.3";
        }
        Ok(())
    }
}

fn append(headers: &mut HeaderMap, name: &str, value: &str) -> Option<()> {
    let mut value = HeaderValue::try_from(value.trim()).ok()?;
    value.set_sensitive(true);
    headers.append(HeaderName::try_from(name).ok()?, value);
    Some(())
}

/// Lays a new offer over an earlier one: what it leaves out stays as it was. The heartbeat interval needs no new
/// connection, so it is not part of the result.
pub fn overlay(earlier: &ConnectionSettings, new: ConnectionSettings) -> ConnectionSettings {
    let earlier = earlier.clone();
    let has_endpoint = !new.destination_endpoint.is_empty();
    ConnectionSettings {
        destination_endpoint: if has_endpoint { new.destination_endpoint } else { earlier.destination_endpoint },
        headers: new.headers.or(earlier.headers),
        certificate: renewed(earlier.certificate, new.certificate),
        heartbeat_interval_seconds: 0,
        tls: new.tls.or(earlier.tls),
        proxy: new.proxy,
    }
}

/// A certificate that comes without a key is for the key that an earlier offer gave.
fn renewed(earlier: Option<TlsCertificate>, new: Option<TlsCertificate>) -> Option<TlsCertificate> {
    let Some(mut new) = new.filter(|new| !new.cert.is_empty()) else { return earlier };
    if new.private_key.is_empty() {
        new.private_key = earlier.unwrap_or_default().private_key;
    }
    Some(new)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::opamp::messages::{Header, Headers, TlsSettings};

    fn load(offered: &ConnectionSettings) -> Result<Settings> {
        let file = "{endpoint: 'wss://a.test/', headers: {Authorization: old, Team: blue}}";
        Settings::load(&davit_base::text::parse_yaml(file, "server").unwrap(), offered)
    }

    #[test]
    fn offers_add_up_and_replace_only_what_they_name() {
        let headers = Some(Headers { headers: vec![Header { key: "authorization".into(), value: "new".into() }] });
        let first = ConnectionSettings { headers, ..Default::default() };
        let second = ConnectionSettings { destination_endpoint: "https://b.test/".into(), ..Default::default() };
        let settings = load(&overlay(&first, second)).unwrap();
        assert_eq!(settings.url.as_str(), "https://b.test/");
        assert_eq!(settings.headers.values().collect::<Vec<_>>(), ["new", "blue"]);
    }

    #[test]
    fn a_renewed_certificate_keeps_the_key_of_an_earlier_offer() {
        let offer = |cert: &str, key: &str| {
            let certificate = TlsCertificate { cert: cert.into(), private_key: key.into() };
            ConnectionSettings { certificate: Some(certificate), ..Default::default() }
        };
        assert!(overlay(&offer("old", "key"), offer("new", "")) == offer("new", "key"));
        assert!(overlay(&offer("old", "key"), offer("", "")) == offer("old", "key"));
    }

    #[test]
    fn no_offer_weakens_tls() {
        let plain = ConnectionSettings { destination_endpoint: "ws://a.test/".into(), ..Default::default() };
        assert!(load(&plain).err().unwrap().to_string().contains("has no TLS"));
        let tls = Some(TlsSettings { insecure_skip_verify: true, ..Default::default() });
        assert!(load(&ConnectionSettings { tls, ..Default::default() }).is_err());
    }
}
