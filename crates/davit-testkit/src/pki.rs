//! Certificates and revocation lists on P-256 keys, valid or deliberately broken.
//!
//! The DER is written out by hand, so that it shares no code with what reads it.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU16, Ordering};

use aws_lc_rs::encoding::AsDer;
use aws_lc_rs::rand::SystemRandom;
use aws_lc_rs::signature::{ECDSA_P256_SHA256_ASN1_SIGNING, EcdsaKeyPair, KeyPair};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use jiff::Timestamp;

pub const HOUR: i64 = 3600;
pub const CODE_SIGNING: &str = "1.3.6.1.5.5.7.3.3";
pub const SERVER_AUTH: &str = "1.3.6.1.5.5.7.3.1";
pub const TIME_STAMPING: &str = "1.3.6.1.5.5.7.3.8";
pub const OCSP_SIGNING: &str = "1.3.6.1.5.5.7.3.9";

pub fn base64(bytes: impl AsRef<[u8]>) -> String {
    STANDARD.encode(bytes)
}

pub fn unbase64(text: &str) -> Vec<u8> {
    STANDARD.decode(text.trim()).unwrap()
}

pub fn sha256(bytes: impl AsRef<[u8]>) -> Vec<u8> {
    hex::decode(davit_oci::Digest::of(bytes.as_ref()).hex()).unwrap()
}

pub fn pem(label: &str, der: &[u8]) -> String {
    let lines: Vec<String> = der.chunks(48).map(base64).collect();
    format!("-----BEGIN {label}-----\n{}\n-----END {label}-----\n", lines.join("\n"))
}

pub fn now() -> i64 {
    Timestamp::now().as_second()
}

/// One DER value.
pub fn der(tag: u8, content: impl AsRef<[u8]>) -> Vec<u8> {
    let length = match u16::try_from(content.as_ref().len()).unwrap().to_be_bytes() {
        [0, short @ ..0x80] => vec![short],
        [0, low] => vec![0x81, low],
        [high, low] => vec![0x82, high, low],
    };
    [&[tag], length.as_slice(), content.as_ref()].concat()
}

pub fn sequence(parts: &[Vec<u8>]) -> Vec<u8> {
    der(0x30, parts.concat())
}

pub fn oid(dotted: &str) -> Vec<u8> {
    let arcs: Vec<u32> = dotted.split('.').map(|arc| arc.parse().unwrap()).collect();
    // The first two arcs share a number. Each number is in base 128, with the high bit set on all digits but the last.
    let numbers = std::iter::once(40 * arcs[0] + arcs[1]).chain(arcs[2..].iter().copied());
    let mut content = Vec::new();
    for number in numbers {
        let digit = |position: u32| u8::try_from(number >> (7 * position) & 0x7f).unwrap();
        for position in (1..5).rev().filter(|position| number >> (7 * position) > 0) {
            content.push(digit(position) | 0x80);
        }
        content.push(digit(0));
    }
    der(6, content)
}

fn utc_time(second: i64) -> Vec<u8> {
    der(0x17, Timestamp::from_second(second).unwrap().strftime("%y%m%d%H%M%SZ").to_string())
}

pub fn extension(id: &str, critical: bool, value: impl AsRef<[u8]>) -> Vec<u8> {
    sequence(&[oid(id), if critical { der(1, [0xff]) } else { Vec::new() }, der(4, value)])
}

/// The extensions of a CA.
pub fn authority() -> Vec<Vec<u8>> {
    vec![extension("2.5.29.19", true, sequence(&[der(1, [0xff])])), extension("2.5.29.15", true, der(3, [1, 0x06]))]
}

/// The extensions of a certificate that signs, for this one purpose.
pub fn signer(purpose: &str) -> Vec<Vec<u8>> {
    let purposes = extension("2.5.29.37", purpose == TIME_STAMPING, sequence(&[oid(purpose)]));
    vec![extension("2.5.29.15", true, der(3, [7, 0x80])), purposes]
}

/// An alternative name: an email address, a URI or a host.
pub fn named(name: &str) -> Vec<u8> {
    const EMAIL: u8 = 0x81;
    const HOST: u8 = 0x82;
    const URI: u8 = 0x86;
    let tag = if name.contains("://") {
        URI
    } else if name.contains('@') {
        EMAIL
    } else {
        HOST
    };
    extension("2.5.29.17", false, sequence(&[der(tag, name)]))
}

pub fn ocsp_at(url: &str) -> Vec<u8> {
    extension("1.3.6.1.5.5.7.1.1", false, sequence(&[sequence(&[oid("1.3.6.1.5.5.7.48.1"), der(0x86, url)])]))
}

/// The value of an extension that says where a list is: `2.5.29.31` for a CRL, `2.5.29.46` for its delta.
pub fn list_at(id: &str, url: &str) -> Vec<u8> {
    extension(id, false, sequence(&[sequence(&[der(0xa0, der(0xa0, der(0x86, url)))])]))
}

#[derive(Clone)]
pub struct Key(Arc<EcdsaKeyPair>);

impl Key {
    pub fn generate() -> Self {
        Self(Arc::new(EcdsaKeyPair::generate(&ECDSA_P256_SHA256_ASN1_SIGNING).unwrap()))
    }

    /// ECDSA with SHA-256, in DER.
    pub fn sign(&self, message: impl AsRef<[u8]>) -> Vec<u8> {
        self.0.sign(&SystemRandom::new(), message.as_ref()).unwrap().as_ref().to_vec()
    }

    pub fn spki(&self) -> Vec<u8> {
        self.0.public_key().as_der().unwrap().as_ref().to_vec()
    }

    pub fn public_pem(&self) -> String {
        pem("PUBLIC KEY", &self.spki())
    }

    /// Plain PKCS #8, which spares a test the time that scrypt takes.
    pub fn private_pem(&self) -> String {
        pem("PRIVATE KEY", self.0.to_pkcs8v1().unwrap().as_ref())
    }

    fn signed_structure(&self, content: Vec<u8>) -> Vec<u8> {
        let signature = der(3, [vec![0], self.sign(&content)].concat());
        sequence(&[content, algorithm(), signature])
    }
}

fn algorithm() -> Vec<u8> {
    sequence(&[oid("1.2.840.10045.4.3.2")])
}

/// A certificate with its key. Its subject is `C=US, ST=WA, O=<name>, CN=<name>`.
#[derive(Clone)]
pub struct Cert {
    pub key: Key,
    pub serial: u16,
    name: String,
    issuer: Issuer,
    valid: Range<i64>,
    extensions: Vec<Vec<u8>>,
    pub der: Vec<u8>,
}

#[derive(Clone)]
struct Issuer {
    name: String,
    key: Key,
}

fn subject(name: &str) -> Vec<u8> {
    let parts = [("2.5.4.6", 0x13, "US"), ("2.5.4.8", 0x0c, "WA"), ("2.5.4.10", 0x0c, name), ("2.5.4.3", 0x0c, name)];
    sequence(&parts.map(|(id, tag, value)| der(0x31, sequence(&[oid(id), der(tag, value)]))))
}

impl Cert {
    /// A CA that has been valid for a month, and will be for another.
    pub fn root(name: &str) -> Self {
        Self::new(name, None, -720 * HOUR..720 * HOUR, authority())
    }

    /// Valid from an hour ago for two hours.
    pub fn issue(&self, name: &str, extensions: Vec<Vec<u8>>) -> Self {
        Self::new(name, Some(self), -HOUR..HOUR, extensions)
    }

    /// With no issuer, the certificate is self-signed. `valid` is in seconds from now.
    pub fn new(name: &str, issuer: Option<&Self>, valid: Range<i64>, extensions: Vec<Vec<u8>>) -> Self {
        static SERIAL: AtomicU16 = AtomicU16::new(0x1000);
        let key = Key::generate();
        let serial = SERIAL.fetch_add(1, Ordering::Relaxed);
        let issuer = issuer.map_or_else(|| Issuer { name: name.to_owned(), key: key.clone() }, Self::as_issuer);
        let valid = now() + valid.start..now() + valid.end;
        Self { key, serial, name: name.to_owned(), issuer, valid, extensions, der: Vec::new() }.signed_by_issuer()
    }

    /// The same certificate with one more extension.
    #[must_use]
    pub fn with(mut self, extension: Vec<u8>) -> Self {
        self.extensions.push(extension);
        self.signed_by_issuer()
    }

    /// A certificate for the same name and key from another issuer, or self-signed with `None`.
    #[must_use]
    pub fn reissued(&self, issuer: Option<&Self>, extensions: Vec<Vec<u8>>) -> Self {
        let issuer = issuer.unwrap_or(self);
        Self { issuer: issuer.as_issuer(), extensions, ..self.clone() }.signed_by_issuer()
    }

    fn as_issuer(&self) -> Issuer {
        Issuer { name: self.name.clone(), key: self.key.clone() }
    }

    fn signed_by_issuer(self) -> Self {
        Self { der: self.issuer.key.signed_structure(self.content()), ..self }
    }

    /// The `TBSCertificate`: the part that the issuer signs.
    pub fn content(&self) -> Vec<u8> {
        sequence(&[
            der(0xa0, der(2, [2])),
            der(2, self.serial.to_be_bytes()),
            algorithm(),
            subject(&self.issuer.name),
            sequence(&[utc_time(self.valid.start), utc_time(self.valid.end)]),
            subject(&self.name),
            self.key.spki(),
            der(0xa3, sequence(&self.extensions)),
        ])
    }

    pub fn pem(&self) -> String {
        pem("CERTIFICATE", &self.der)
    }

    pub fn seconds_left(&self) -> i64 {
        self.valid.end - now()
    }

    /// A CRL of this CA that holds for `valid`, in seconds from now. Each entry has a reason: 1 is a key that was
    /// compromised a minute ago, 6 a hold, and 8 the end of a hold.
    pub fn crl(&self, number: u8, valid: Range<i64>, entries: &[(&Self, u8)], extensions: &[Vec<u8>]) -> Vec<u8> {
        let entry = |(revoked, reason): &(&Self, u8)| {
            let since = Timestamp::from_second(now() - 60).unwrap().strftime("%Y%m%d%H%M%SZ").to_string();
            let since = if *reason == 1 { extension("2.5.29.24", false, der(0x18, since)) } else { Vec::new() };
            let reason = sequence(&[extension("2.5.29.21", false, der(0x0a, [*reason])), since]);
            sequence(&[der(2, revoked.serial.to_be_bytes()), utc_time(now() - 60), reason])
        };
        let entries: Vec<_> = entries.iter().map(entry).collect();
        self.key.signed_structure(sequence(&[
            der(2, [1]),
            algorithm(),
            subject(&self.name),
            utc_time(now() + valid.start),
            utc_time(now() + valid.end),
            if entries.is_empty() { Vec::new() } else { sequence(&entries) },
            der(0xa0, sequence(&[extension("2.5.29.20", false, der(2, [number])), extensions.concat()])),
        ]))
    }
}
