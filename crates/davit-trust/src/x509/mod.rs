//! X.509 for Notary signatures: certificates, paths to an authority, timestamps and revocation.

mod crl;
mod ocsp;
pub mod path;
pub mod revocation;
mod status;
mod subject;
pub mod timestamp;

use std::path::Path;

use davit_base::{Error, ErrorKind, Result, text};
use der::asn1::{AnyRef, BitString};
use der::oid::db::{rfc5912, rfc8410};
use der::oid::{AssociatedOid, ObjectIdentifier};
use der::{Decode, Encode};
use jiff::Timestamp;
use x509_cert::TbsCertificate;
use x509_cert::ext::pkix::{BasicConstraints, ExtendedKeyUsage};

pub use self::subject::Subject;
use crate::encoding::{malformed, pem_blocks, unbase64};
use crate::key::{Hash, Message, PublicKey, Scheme};

/// Real chains have two to four certificates.
const MAX_CHAIN: usize = 8;

/// Real ones have a few KiB. Parsing takes a time that grows with the square of a set's size, and comes before anything
/// is verified.
const MAX_CERTIFICATE_BYTES: usize = 16 << 10;
const MAX_TIMESTAMP_BYTES: usize = 32 << 10;

/// Refuses a stranger's certificate that would take too long to parse.
pub(crate) fn check_certificate_size(der: &[u8]) -> Result<()> {
    check_size("a certificate", der, MAX_CERTIFICATE_BYTES)
}

/// The same for an RFC 3161 token.
pub(crate) fn check_timestamp_size(der: &[u8]) -> Result<()> {
    check_size("its timestamp", der, MAX_TIMESTAMP_BYTES)
}

fn check_size(what: &str, der: &[u8], max_bytes: usize) -> Result<()> {
    if der.len() > max_bytes {
        return Err(Error::verification(format!("{what} is larger than the limit of {} KiB", max_bytes >> 10)));
    }
    Ok(())
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Certificate {
    der: Vec<u8>,
    parsed: x509_cert::Certificate,
}

impl Certificate {
    pub(crate) fn from_der(der: Vec<u8>) -> Result<Self> {
        let parsed = x509_cert::Certificate::from_der(&der).map_err(|cause| malformed("a certificate", cause))?;
        Ok(Self { der, parsed })
    }

    pub(crate) fn from_parsed(parsed: &x509_cert::Certificate) -> Result<Self> {
        Self::from_der(parsed.to_der().map_err(|cause| malformed("a certificate", cause))?)
    }

    /// The chain in a signature, leaf first; at least one certificate.
    pub(crate) fn chain(ders: Vec<Vec<u8>>) -> Result<Vec<Self>> {
        if !(1..=MAX_CHAIN).contains(&ders.len()) {
            return Err(Error::verification(format!("its chain must have 1 to {MAX_CHAIN} certificates")));
        }
        ders.iter().try_for_each(|der| check_certificate_size(der))?;
        ders.into_iter().map(Self::from_der).collect()
    }

    /// Like [`Certificate::chain`], from a JOSE `x5c`.
    pub(crate) fn chain_in_base64(x5c: &[String]) -> Result<Vec<Self>> {
        Self::chain(x5c.iter().map(|text| unbase64(text, "a certificate")).collect::<Result<_>>()?)
    }

    /// The certificates in a file, PEM or DER; at least one.
    pub fn read_all(path: &Path) -> Result<Vec<Self>> {
        let bytes = text::read_bytes(path)?;
        let parse = || {
            let Ok(text) = text::decode(&bytes, "") else { return Ok(vec![Self::from_der(bytes.clone())?]) };
            let blocks = pem_blocks(&text)?.into_iter().filter(|block| block.label == "CERTIFICATE");
            let all = blocks.map(|block| Self::from_der(block.content)).collect::<Result<Vec<_>>>()?;
            if all.is_empty() { Err(Error::usage("it holds no certificate")) } else { Ok(all) }
        };
        parse().map_err(|error: Error| error.with_kind(ErrorKind::Usage).context(path.display()))
    }

    pub(crate) fn der(&self) -> &[u8] {
        &self.der
    }

    pub(crate) fn content(&self) -> &TbsCertificate {
        &self.parsed.tbs_certificate
    }

    pub fn key(&self) -> Result<PublicKey> {
        PublicKey::from_spki(&self.content().subject_public_key_info)
    }

    pub(crate) fn subject(&self) -> String {
        format!("{:.300}", self.content().subject.to_string())
    }

    pub(crate) fn issuer(&self) -> String {
        format!("{:.300}", self.content().issuer.to_string())
    }

    /// An extension, and whether it is critical. One that is damaged, or there twice, is an error.
    pub(crate) fn extension<'a, T: Decode<'a> + AssociatedOid>(&'a self) -> Result<Option<(bool, T)>> {
        self.content().get().map_err(|cause| malformed(&format!("the certificate of {}", self.subject()), cause))
    }

    pub(crate) fn is_authority(&self) -> Result<bool> {
        Ok(self.extension::<BasicConstraints>()?.is_some_and(|(_, constraints)| constraints.ca))
    }

    /// The extended key usages; `None` if the certificate does not restrict them.
    pub(crate) fn purposes(&self) -> Result<Option<Vec<ObjectIdentifier>>> {
        Ok(self.extension::<ExtendedKeyUsage>()?.map(|(_, usage)| usage.0))
    }

    pub(crate) fn not_before(&self) -> Timestamp {
        instant(self.content().validity.not_before.to_unix_duration())
    }

    pub(crate) fn not_after(&self) -> Timestamp {
        instant(self.content().validity.not_after.to_unix_duration())
    }

    pub(crate) fn check_valid_at(&self, time: Timestamp) -> Result<()> {
        let fault = match time.as_second() {
            second if second > self.not_after().as_second() => format!("expired at {}", self.not_after()),
            second if second < self.not_before().as_second() => format!("is not valid before {}", self.not_before()),
            _ => return Ok(()),
        };
        Err(Error::verification(format!("the certificate of {} {fault}", self.subject())))
    }

    pub(crate) fn is_issued_by(&self, issuer: &Self) -> bool {
        self.content().issuer == issuer.content().subject
            && issuer.signed(&self.der, self.parsed.signature_algorithm.oid, &self.parsed.signature)
    }

    /// Whether this certificate's key signed the first element of `document`: a certificate, a CRL or an OCSP answer.
    pub(crate) fn signed(&self, document: &[u8], algorithm: ObjectIdentifier, signature: &BitString) -> bool {
        let first = Vec::<AnyRef>::from_der(document).ok().and_then(|parts| parts.first()?.to_der().ok());
        first.is_some_and(|signed| self.verifies(&schemes(algorithm), signed, signature.raw_bytes()))
    }

    pub(crate) fn verifies(&self, schemes: &[Scheme], signed: Vec<u8>, signature: &[u8]) -> bool {
        let Ok(key) = self.key() else { return false };
        let signed = Message::of(signed);
        schemes.iter().any(|scheme| key.verifies(*scheme, &signed, signature).unwrap_or(false))
    }
}

/// X.509's "no expiry", the end of the year 9999, lies just past what a `Timestamp` holds.
fn instant(since_epoch: std::time::Duration) -> Timestamp {
    Timestamp::UNIX_EPOCH.checked_add(since_epoch).unwrap_or(Timestamp::MAX)
}

/// What a signature algorithm can mean. SHA-1 and anything older mean nothing.
fn schemes(algorithm: ObjectIdentifier) -> Vec<Scheme> {
    match algorithm {
        rfc5912::SHA_256_WITH_RSA_ENCRYPTION => vec![Scheme::Pkcs1(Hash::Sha256)],
        rfc5912::SHA_384_WITH_RSA_ENCRYPTION => vec![Scheme::Pkcs1(Hash::Sha384)],
        rfc5912::SHA_512_WITH_RSA_ENCRYPTION => vec![Scheme::Pkcs1(Hash::Sha512)],
        rfc5912::ECDSA_WITH_SHA_256 => vec![Scheme::Ecdsa(Hash::Sha256)],
        rfc5912::ECDSA_WITH_SHA_384 => vec![Scheme::Ecdsa(Hash::Sha384)],
        rfc5912::ECDSA_WITH_SHA_512 => vec![Scheme::Ecdsa(Hash::Sha512)],
        rfc5912::ID_RSASSA_PSS => [Hash::Sha256, Hash::Sha384, Hash::Sha512].map(Scheme::Pss).to_vec(),
        rfc8410::ID_ED_25519 => vec![Scheme::Ed25519],
        _ => Vec::new(),
    }
}
