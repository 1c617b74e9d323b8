//! Base64, PEM, JSON and URLs, as signatures and keys use them.

use std::fmt::Display;

use base64::Engine;
use base64::alphabet::URL_SAFE;
use base64::engine::general_purpose::{GeneralPurpose, NO_PAD, STANDARD, URL_SAFE_NO_PAD};
use davit_base::{Error, Result};
use serde::Deserialize;
use url::{Host, Url};

pub fn base64(bytes: impl AsRef<[u8]>) -> String {
    STANDARD.encode(bytes)
}

pub fn base64_url(bytes: impl AsRef<[u8]>) -> String {
    URL_SAFE_NO_PAD.encode(bytes)
}

/// Reads either alphabet, with or without padding and line breaks. Like Go and OpenSSL, it ignores the spare bits
/// of the last character.
pub fn unbase64(text: &str, what: &str) -> Result<Vec<u8>> {
    const LENIENT: GeneralPurpose = GeneralPurpose::new(&URL_SAFE, NO_PAD.with_decode_allow_trailing_bits(true));
    let text: String = text.split_whitespace().collect();
    let text = text.trim_end_matches('=').replace('+', "-").replace('/', "_");
    LENIENT.decode(text).map_err(|_| Error::verification(format!("{what} is not base64")))
}

pub fn to_pem(label: &str, der: &[u8]) -> String {
    // 48 bytes make the 64 characters of a line (RFC 7468, section 2).
    let lines: String = der.chunks(48).map(|line| base64(line) + "\n").collect();
    format!("-----BEGIN {label}-----\n{lines}-----END {label}-----\n")
}

pub struct PemBlock {
    pub label: String,
    pub content: Vec<u8>,
}

/// The PEM blocks of a text. Line breaks, indentation and text between the blocks do not matter, so a key that was
/// pasted into one line reads too. A block that is cut off is an error.
pub fn pem_blocks(text: &str) -> Result<Vec<PemBlock>> {
    let block = |text: &str| {
        let (label, rest) = text.split_once("-----").unwrap_or((text, ""));
        let ended = rest.split_once(&format!("-----END {label}-----"));
        let (content, _) = ended.ok_or_else(|| Error::verification("a PEM block has no END line"))?;
        Ok(PemBlock { label: label.to_owned(), content: unbase64(content, "a PEM block")? })
    };
    // A web page may show every space as a no-break one.
    text.replace('\u{a0}', " ").split("-----BEGIN ").skip(1).map(block).collect()
}

/// Says that a part of a signature cannot be read. The cause may quote that part, so it is cut short.
pub fn malformed(what: &str, cause: impl Display) -> Error {
    Error::verification(format!("{what} is malformed: {:.200}", cause.to_string()))
}

pub fn from_json<'a, T: Deserialize<'a>>(bytes: &'a [u8], what: &str) -> Result<T> {
    serde_json::from_slice(bytes).map_err(|cause| malformed(what, cause))
}

/// A URL without the parts that can hold a credential.
pub fn redacted(url: &Url) -> String {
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
        "http" => {
            Err(Error::usage(format!("{} is plain HTTP beyond loopback", redacted(&url))).hint("use an HTTPS URL"))
        }
        other => Err(Error::usage(format!("a {other}: URL cannot be fetched")).hint("use an HTTPS URL, or a file")),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn base64_is_read_in_either_alphabet_with_any_padding() {
        for text in ["+/8=", "-_8", "+/\r\n8=", "-_9"] {
            assert_eq!(unbase64(text, "it").unwrap(), [0xfb, 0xff], "{text}");
        }
        assert!(unbase64("a*b", "it").is_err());
    }

    #[test]
    fn pem_survives_pasting_and_a_cut_block_is_an_error() {
        let pem = to_pem("KEY", &[7; 100]);
        for text in [pem.clone(), pem.replace('\n', " "), pem.replace('\n', "\r\n    "), format!("a note\n{pem}more")] {
            assert_eq!(pem_blocks(&text).unwrap()[0].content, [7; 100], "{text}");
        }
        assert!(pem_blocks(&pem[..60]).is_err());
    }

    #[test]
    fn plain_http_must_stay_on_loopback() {
        for (url, passes) in [
            ("https://keys.example/k", true),
            ("http://127.0.0.1:1/k", true),
            ("http://[::1]/k", true),
            ("http://localhost.example/k", false),
            ("http://localhost@keys.example/k", false),
            ("file:///k", false),
        ] {
            assert_eq!(secure_url(url).is_ok(), passes, "{url}");
        }
    }
}
