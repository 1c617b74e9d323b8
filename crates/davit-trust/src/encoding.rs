//! Base64, PEM, JSON and URLs, as signatures and keys use them.

use std::fmt::Display;

use base64::Engine;
use base64::engine::general_purpose::{STANDARD, URL_SAFE_NO_PAD};
use davit_base::{Error, Result};
use serde::de::DeserializeOwned;
use url::{Host, Url};

pub fn base64(bytes: impl AsRef<[u8]>) -> String {
    STANDARD.encode(bytes)
}

/// Reads either alphabet, with or without padding and line breaks.
pub fn unbase64(text: &str, what: &str) -> Result<Vec<u8>> {
    let text: String = text.split_whitespace().collect();
    let text = text.trim_end_matches('=').replace('+', "-").replace('/', "_");
    URL_SAFE_NO_PAD.decode(text).map_err(|_| Error::verification(format!("{what} is not base64")))
}

pub fn to_pem(label: &str, der: &[u8]) -> String {
    let config = pem::EncodeConfig::new().set_line_ending(pem::LineEnding::LF);
    pem::encode_config(&pem::Pem::new(label, der), config)
}

/// The PEM blocks of a text. Indentation, blank lines and text between the blocks do not matter.
pub fn pem_blocks(text: &str) -> Result<Vec<pem::Pem>> {
    let lines: Vec<&str> = text.lines().map(str::trim).filter(|line| !line.is_empty()).collect();
    pem::parse_many(lines.join("\n")).map_err(|cause| Error::verification(format!("the PEM text is damaged: {cause}")))
}

/// Says that a part of a signature cannot be read. The cause may quote that part, so it is cut short.
pub fn malformed(what: &str, cause: impl Display) -> Error {
    Error::verification(format!("{what} is malformed: {:.200}", cause.to_string()))
}

pub fn from_json<T: DeserializeOwned>(bytes: &[u8], what: &str) -> Result<T> {
    serde_json::from_slice(bytes).map_err(|cause| malformed(what, cause))
}

/// A URL without the parts that can hold a credential.
pub fn shown(url: &Url) -> String {
    format!("{}{}", url.origin().ascii_serialization(), url.path())
}

/// A URL whose answers decide whom to trust: HTTPS, or HTTP that never leaves the machine.
pub fn secure_url(text: &str) -> Result<Url> {
    let url = Url::parse(text.trim()).map_err(|cause| Error::usage(format!("a URL is malformed: {cause}")))?;
    let loopback = match url.host() {
        Some(Host::Domain(name)) => name == "localhost",
        Some(Host::Ipv4(address)) => address.is_loopback(),
        Some(Host::Ipv6(address)) => address.is_loopback(),
        None => false,
    };
    match url.scheme() {
        "https" => Ok(url),
        "http" if loopback => Ok(url),
        "http" => Err(Error::usage(format!("{} is plain HTTP beyond loopback", shown(&url))).hint("use an HTTPS URL")),
        other => Err(Error::usage(format!("a {other}: URL cannot be fetched")).hint("use an HTTPS URL, or a file")),
    }
}
