//! Public keys, and the check of one signature by one scheme.

use std::sync::LazyLock;

use aws_lc_rs::digest::Digest as Prehash;
use aws_lc_rs::signature::{self as lc, RsaParameters, RsaPssSaltLength, UnparsedPublicKey, VerificationAlgorithm};
use davit_base::{Error, Result};
use davit_oci::Digest;
use der::asn1::{BitString, UintRef};
use der::oid::db::{rfc5912, rfc8410};
use der::{Any, Decode, Encode};
use sigstore_verify::crypto::{SigningScheme, verify_signature_prehashed};
use sigstore_verify::types::{DerPublicKey, SignatureBytes};
use x509_cert::spki::{AlgorithmIdentifierOwned, SubjectPublicKeyInfoOwned};

use super::{Hash, Message};
use crate::encoding::{malformed, to_pem};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    P256,
    P384,
    P521,
    Ed25519,
    Rsa,
}

/// An ECDSA signature is always in DER here; [`PublicKey::der_signature`] converts the other form.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scheme {
    Ecdsa(Hash),
    Pkcs1(Hash),
    Pss(Hash),
    Ed25519,
    Ed25519Prehashed,
}

impl Scheme {
    /// The hash of the message that is signed; `None` if the message itself is.
    pub fn hash(self) -> Option<Hash> {
        match self {
            Self::Ecdsa(hash) | Self::Pkcs1(hash) | Self::Pss(hash) => Some(hash),
            Self::Ed25519Prehashed => Some(Hash::Sha512),
            Self::Ed25519 => None,
        }
    }
}

impl std::fmt::Display for Scheme {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let (name, hash) = match self {
            Self::Ecdsa(hash) => ("ECDSA", hash),
            Self::Pkcs1(hash) => ("RSA PKCS #1 v1.5", hash),
            Self::Pss(hash) => ("RSA-PSS, with a salt as long as the hash,", hash),
            Self::Ed25519 => return f.write_str("Ed25519"),
            Self::Ed25519Prehashed => return f.write_str("Ed25519ph"),
        };
        write!(f, "{name} and SHA-{}", hash.bits())
    }
}

impl Kind {
    /// The bytes in one coordinate of an ECDSA curve.
    pub fn width(self) -> Option<usize> {
        match self {
            Self::P256 => Some(32),
            Self::P384 => Some(48),
            Self::P521 => Some(66),
            Self::Ed25519 | Self::Rsa => None,
        }
    }

    /// What cosign and its peers sign with. The first is the one that `cosign verify` expects, so davit signs with it.
    pub fn cosign_schemes(self) -> &'static [Scheme] {
        match self {
            Self::P256 => &[Scheme::Ecdsa(Hash::Sha256)],
            Self::P384 => &[Scheme::Ecdsa(Hash::Sha256), Scheme::Ecdsa(Hash::Sha384)],
            Self::P521 => &[Scheme::Ecdsa(Hash::Sha256), Scheme::Ecdsa(Hash::Sha512)],
            Self::Ed25519 => &[Scheme::Ed25519, Scheme::Ed25519Prehashed],
            Self::Rsa => &[
                Scheme::Pkcs1(Hash::Sha256),
                Scheme::Pss(Hash::Sha256),
                Scheme::Pkcs1(Hash::Sha384),
                Scheme::Pkcs1(Hash::Sha512),
                Scheme::Pss(Hash::Sha384),
                Scheme::Pss(Hash::Sha512),
            ],
        }
    }

    fn identifier(self) -> AlgorithmIdentifierOwned {
        let (oid, parameters) = match self {
            Self::P256 => (rfc5912::ID_EC_PUBLIC_KEY, Some(Any::from(rfc5912::SECP_256_R_1))),
            Self::P384 => (rfc5912::ID_EC_PUBLIC_KEY, Some(Any::from(rfc5912::SECP_384_R_1))),
            Self::P521 => (rfc5912::ID_EC_PUBLIC_KEY, Some(Any::from(rfc5912::SECP_521_R_1))),
            Self::Ed25519 => (rfc8410::ID_ED_25519, None),
            Self::Rsa => (rfc5912::RSA_ENCRYPTION, Some(Any::null())),
        };
        AlgorithmIdentifierOwned { oid, parameters }
    }
}

/// RSA-PSS with `hash`, for each salt length that signers use: the hash's, the longest, none, and the sizes of the other
/// hashes. A signature does not state its own, and the library cannot find it out.
fn pss_variants(hash: Hash) -> &'static [RsaParameters] {
    use RsaPssSaltLength::{Custom, Digest, Max};
    const SALTS: [RsaPssSaltLength; 7] = [Digest, Max, Custom(0), Custom(20), Custom(32), Custom(48), Custom(64)];
    static VARIANTS: LazyLock<[[RsaParameters; 7]; 3]> = LazyLock::new(|| {
        [&lc::RSA_PSS_2048_8192_SHA256, &lc::RSA_PSS_2048_8192_SHA384, &lc::RSA_PSS_2048_8192_SHA512]
            .map(|base| SALTS.map(|salt| base.copy_with_pss_salt_length(salt)))
    });
    match hash {
        Hash::Sha256 => &VARIANTS[0],
        Hash::Sha384 => &VARIANTS[1],
        Hash::Sha512 => &VARIANTS[2],
    }
}

/// A key has one encoding here, whatever file it came from, so equal keys have equal fingerprints.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PublicKey {
    kind: Kind,
    bits: usize,
    spki: Vec<u8>,
}

impl PublicKey {
    /// From the key's own bytes: an uncompressed point, 32 bytes of Ed25519, or PKCS #1.
    pub(crate) fn new(kind: Kind, key: &[u8]) -> Result<Self> {
        let wrong = |cause| malformed("the key", cause);
        let bits = match (kind, kind.width()) {
            (_, Some(width)) if key.len() == 1 + 2 * width && key[0] == 4 => (8 * width).min(521),
            (Kind::Ed25519, _) if key.len() == 32 => 256,
            (Kind::Rsa, _) => 8 * <[UintRef; 2]>::from_der(key).map_err(wrong)?[0].as_bytes().len(),
            _ => return Err(Error::verification("the key has the wrong length, or is a compressed point")),
        };
        if kind == Kind::Rsa && !(2048..=8192).contains(&bits) {
            return Err(Error::verification(format!("an RSA key has 2048 to 8192 bits, not {bits}")));
        }
        let subject_public_key = BitString::from_bytes(key).map_err(wrong)?;
        let spki = SubjectPublicKeyInfoOwned { algorithm: kind.identifier(), subject_public_key };
        Ok(Self { kind, bits, spki: spki.to_der().map_err(wrong)? })
    }

    /// From two big-endian numbers.
    pub(crate) fn rsa(modulus: &[u8], exponent: &[u8]) -> Result<Self> {
        let encode = || [UintRef::new(modulus)?, UintRef::new(exponent)?].to_der();
        Self::new(Kind::Rsa, &encode().map_err(|cause| malformed("the key", cause))?)
    }

    pub(crate) fn from_spki(spki: &SubjectPublicKeyInfoOwned) -> Result<Self> {
        if spki.algorithm.oid == rfc5912::ID_RSASSA_PSS {
            return Self::new(Kind::Rsa, spki.subject_public_key.raw_bytes());
        }
        let kinds = [Kind::P256, Kind::P384, Kind::P521, Kind::Ed25519, Kind::Rsa];
        let kind = kinds.into_iter().find(|kind| kind.identifier() == spki.algorithm);
        let unknown = || Error::verification("the key is not ECDSA (P-256, P-384, P-521), Ed25519 or RSA");
        Self::new(kind.ok_or_else(unknown)?, spki.subject_public_key.raw_bytes())
    }

    pub(crate) fn from_der(der: &[u8]) -> Result<Self> {
        Self::from_spki(&SubjectPublicKeyInfoOwned::from_der(der).map_err(|cause| malformed("the key", cause))?)
    }

    pub(crate) fn kind(&self) -> Kind {
        self.kind
    }

    pub(crate) fn bits(&self) -> usize {
        self.bits
    }

    pub(crate) fn der(&self) -> &[u8] {
        &self.spki
    }

    pub fn to_pem(&self) -> String {
        to_pem("PUBLIC KEY", &self.spki)
    }

    /// The SHA-256 of the key's SubjectPublicKeyInfo.
    pub fn fingerprint(&self) -> Digest {
        Digest::of(&self.spki)
    }

    /// False also for a scheme of another kind of key. An error only if the message cannot be read.
    pub(crate) fn verifies(&self, scheme: Scheme, message: &Message, signature: &[u8]) -> Result<bool> {
        use Hash::{Sha256, Sha384, Sha512};
        let (algorithm, hash): (&'static dyn VerificationAlgorithm, _) = match (self.kind, scheme) {
            (Kind::P256, Scheme::Ecdsa(Sha256)) => (&lc::ECDSA_P256_SHA256_ASN1, Sha256),
            (Kind::P256, Scheme::Ecdsa(Sha384)) => (&lc::ECDSA_P256_SHA384_ASN1, Sha384),
            (Kind::P256, Scheme::Ecdsa(Sha512)) => (&lc::ECDSA_P256_SHA512_ASN1, Sha512),
            (Kind::P384, Scheme::Ecdsa(Sha256)) => (&lc::ECDSA_P384_SHA256_ASN1, Sha256),
            (Kind::P384, Scheme::Ecdsa(Sha384)) => (&lc::ECDSA_P384_SHA384_ASN1, Sha384),
            (Kind::P384, Scheme::Ecdsa(Sha512)) => (&lc::ECDSA_P384_SHA512_ASN1, Sha512),
            (Kind::P521, Scheme::Ecdsa(Sha256)) => (&lc::ECDSA_P521_SHA256_ASN1, Sha256),
            (Kind::P521, Scheme::Ecdsa(Sha384)) => (&lc::ECDSA_P521_SHA384_ASN1, Sha384),
            (Kind::P521, Scheme::Ecdsa(Sha512)) => (&lc::ECDSA_P521_SHA512_ASN1, Sha512),
            (Kind::Rsa, Scheme::Pkcs1(Sha256)) => (&lc::RSA_PKCS1_2048_8192_SHA256, Sha256),
            (Kind::Rsa, Scheme::Pkcs1(Sha384)) => (&lc::RSA_PKCS1_2048_8192_SHA384, Sha384),
            (Kind::Rsa, Scheme::Pkcs1(Sha512)) => (&lc::RSA_PKCS1_2048_8192_SHA512, Sha512),
            (Kind::Rsa, Scheme::Pss(hash)) => {
                let digest = message.hash(hash)?;
                return Ok(pss_variants(hash)
                    .iter()
                    .any(|variant| self.verifies_digest(variant, hash, &digest, signature)));
            }
            (Kind::Ed25519, Scheme::Ed25519) => {
                let key = UnparsedPublicKey::new(&lc::ED25519, &self.spki);
                return Ok(key.verify(&message.bytes()?, signature).is_ok());
            }
            (Kind::Ed25519, Scheme::Ed25519Prehashed) => {
                let key = DerPublicKey::new(self.spki.clone());
                let signature = SignatureBytes::from_bytes(signature);
                let prehash = message.hash(Sha512)?;
                return Ok(verify_signature_prehashed(&key, &prehash, &signature, SigningScheme::Ed25519Ph).is_ok());
            }
            _ => return Ok(false),
        };
        Ok(self.verifies_digest(algorithm, hash, &message.hash(hash)?, signature))
    }

    fn verifies_digest(
        &self,
        algorithm: &'static dyn VerificationAlgorithm,
        hash: Hash,
        digest: &[u8],
        signature: &[u8],
    ) -> bool {
        let key = UnparsedPublicKey::new(algorithm, &self.spki);
        let prehash = Prehash::import_less_safe(digest, hash.algorithm());
        prehash.is_ok_and(|prehash| key.verify_digest(&prehash, signature).is_ok())
    }

    /// Whether any of [`Kind::cosign_schemes`] verifies. If none does and one could not be tried, that is the error.
    pub(crate) fn verifies_cosign(&self, message: &Message, signature: &[u8]) -> Result<bool> {
        let mut outcome = Ok(false);
        for scheme in self.kind.cosign_schemes() {
            match self.verifies(*scheme, message, signature) {
                Ok(true) => return Ok(true),
                Ok(false) => {}
                Err(cause) => outcome = Err(cause),
            }
        }
        outcome
    }

    /// An ECDSA signature in DER, from either that or the two bare numbers that JOSE, COSE and PKCS #11 use.
    /// Any other signature stays as it is.
    pub(crate) fn der_signature(&self, signature: &[u8]) -> Vec<u8> {
        let convert = || {
            let width = self.kind.width().filter(|width| signature.len() == 2 * width)?;
            let (r, s) = signature.split_at(width);
            [UintRef::new(r).ok()?, UintRef::new(s).ok()?].to_der().ok()
        };
        convert().unwrap_or_else(|| signature.to_vec())
    }

    /// The inverse of [`PublicKey::der_signature`].
    pub(crate) fn bare_signature(&self, signature: &[u8]) -> Vec<u8> {
        let convert = || {
            let width = self.kind.width()?;
            let numbers = <[UintRef; 2]>::from_der(signature).ok()?;
            let pad = |number: &[u8]| [&vec![0; width.saturating_sub(number.len())], number].concat();
            Some(numbers.map(|number| pad(number.as_bytes())).concat())
        };
        convert().unwrap_or_else(|| signature.to_vec())
    }
}
