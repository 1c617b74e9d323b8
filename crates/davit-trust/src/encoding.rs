//! Base64, PEM, JSON, URLs and variables, as signatures and keys use them.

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

/// The PEM blocks of a text. A block that is cut off is an error.
///
/// A block starts its line, so one that is commented out is only text between blocks (RFC 7468, section 2).
/// Indentation and line breaks do not matter, so keys that were pasted into one line read too.
pub fn pem_blocks(text: &str) -> Result<Vec<PemBlock>> {
    const BEGIN: &str = "-----BEGIN ";
    // A web page may show every space as a no-break one, and `cat` leaves each file's byte-order mark in place.
    let text = text.replace(['\u{a0}', '\u{feff}'], " ");

    let mut blocks = Vec::new();
    let mut rest = text.as_str();
    while let Some((before, after)) = rest.split_once(BEGIN) {
        let line_start = before.rsplit(['\n', '\r']).next().unwrap_or_default();
        if !line_start.trim().is_empty() {
            rest = after.split_once(['\n', '\r']).map_or("", |(_, next_lines)| next_lines);
            continue;
        }

        let (label, body) = after.split_once("-----").unwrap_or((after, ""));
        let ended = body.split_once(&format!("-----END {label}-----")).filter(|(content, _)| !content.contains(BEGIN));
        let (content, after_end) = ended.ok_or_else(|| Error::verification("a PEM block has no END line"))?;
        blocks.push(PemBlock { label: label.to_owned(), content: unbase64(content, "a PEM block")? });
        rest = after_end;
    }
    Ok(blocks)
}

/// The lines of a text in JSON Lines. `None` if it is not several lines of which the first is a whole JSON value.
pub fn json_lines(text: &str) -> Option<Vec<&str>> {
    let lines: Vec<&str> = text.lines().map(str::trim).filter(|line| !line.is_empty()).collect();
    let is_json_lines = lines.len() > 1 && serde_json::from_str::<serde::de::IgnoredAny>(lines[0]).is_ok();
    is_json_lines.then_some(lines)
}

/// Says that a part of a signature cannot be read. The cause may quote that part, so it is cut short.
pub fn malformed(what: &str, cause: impl Display) -> Error {
    Error::verification(format!("{what} is malformed: {:.200}", cause.to_string()))
}

pub fn from_json<'a, T: Deserialize<'a>>(bytes: &'a [u8], what: &str) -> Result<T> {
    serde_json::from_slice(bytes).map_err(|cause| malformed(what, cause))
}

/// An environment variable. CI systems set one to nothing where a secret is missing, so that counts as unset.
pub fn env_var(name: &str) -> Option<String> {
    std::env::var(name).ok().filter(|value| !value.is_empty())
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
    fn a_block_that_is_commented_out_is_not_read() {
        let old = to_pem("KEY", b"old");
        let new = to_pem("KEY", b"new");
        let every_line: String = old.lines().map(|line| format!("# {line}\n")).collect();
        let one_line = format!("// {}\n", old.repeat(2).replace('\n', " "));
        for retired in [format!("# {old}"), format!("  ;{old}"), every_line, one_line] {
            for text in [format!("{retired}{new}"), format!("{new}{retired}")] {
                let contents: Vec<_> = pem_blocks(&text).unwrap().into_iter().map(|block| block.content).collect();
                assert_eq!(contents, [b"new"], "{text}");
            }
        }
        assert_eq!(pem_blocks(&format!("{}{new}", old.trim_end())).unwrap().len(), 2);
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
