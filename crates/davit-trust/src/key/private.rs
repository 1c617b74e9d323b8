//! Private keys: making them, reading their files, and signing.

use std::path::Path;

use aws_lc_rs::digest::Digest as Prehash;
use aws_lc_rs::encoding::AsDer;
use aws_lc_rs::rsa::KeySize;
use aws_lc_rs::signature::{self as lc, EcdsaKeyPair, Ed25519KeyPair, KeyPair, RsaEncoding, RsaKeyPair};
use davit_base::{Error, ErrorKind, Result, text};

use super::{Hash, Kind, Message, PublicKey, Scheme, encrypted};
use crate::encoding::pem_blocks;

/// The keys that davit makes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum KeyType {
    P256,
    P384,
    Ed25519,
    Rsa2048,
    Rsa3072,
    Rsa4096,
}

/// Each curve, with the hash that is as wide as the curve.
static CURVES: [(Kind, &lc::EcdsaSigningAlgorithm, Hash); 3] = [
    (Kind::P256, &lc::ECDSA_P256_SHA256_ASN1_SIGNING, Hash::Sha256),
    (Kind::P384, &lc::ECDSA_P384_SHA384_ASN1_SIGNING, Hash::Sha384),
    (Kind::P521, &lc::ECDSA_P521_SHA512_ASN1_SIGNING, Hash::Sha512),
];

enum Pair {
    Ecdsa(EcdsaKeyPair, Hash),
    Ed25519(Ed25519KeyPair),
    Rsa(RsaKeyPair),
}

pub struct PrivateKey {
    pair: Pair,
    public: PublicKey,
}

fn unusable<E>(_cause: E) -> Error {
    Error::usage("the cryptographic library cannot use this key")
}

impl PrivateKey {
    pub fn generate(key_type: KeyType) -> Result<Self> {
        let ecdsa = |algorithm| Ok(EcdsaKeyPair::generate(algorithm)?.to_pkcs8v1()?.as_ref().to_vec());
        let rsa = |size| Ok(RsaKeyPair::generate(size)?.as_der()?.as_ref().to_vec());
        let pkcs8: Result<Vec<u8>, aws_lc_rs::error::Unspecified> = match key_type {
            KeyType::P256 => ecdsa(&lc::ECDSA_P256_SHA256_ASN1_SIGNING),
            KeyType::P384 => ecdsa(&lc::ECDSA_P384_SHA384_ASN1_SIGNING),
            KeyType::Ed25519 => Ed25519KeyPair::generate().and_then(|key| Ok(key.to_pkcs8v1()?.as_ref().to_vec())),
            KeyType::Rsa2048 => rsa(KeySize::Rsa2048),
            KeyType::Rsa3072 => rsa(KeySize::Rsa3072),
            KeyType::Rsa4096 => rsa(KeySize::Rsa4096),
        };
        Self::from_der(&pkcs8.map_err(unusable)?)
    }

    /// PKCS #8, SEC 1 or PKCS #1.
    fn from_der(der: &[u8]) -> Result<Self> {
        let ecdsa = CURVES.iter().find_map(|(kind, algorithm, hash)| {
            let pair = EcdsaKeyPair::from_private_key_der(algorithm, der).ok()?;
            Some((PublicKey::new(*kind, pair.public_key().as_ref()), Pair::Ecdsa(pair, *hash)))
        });
        let ed25519 = || {
            let pair = Ed25519KeyPair::from_pkcs8(der).ok()?;
            Some((PublicKey::new(Kind::Ed25519, pair.public_key().as_ref()), Pair::Ed25519(pair)))
        };
        let rsa = || {
            let pair = RsaKeyPair::from_pkcs8(der).or_else(|_| RsaKeyPair::from_der(der)).ok()?;
            Some((PublicKey::new(Kind::Rsa, pair.public_key().as_ref()), Pair::Rsa(pair)))
        };
        let (public, pair) = ecdsa.or_else(ed25519).or_else(rsa).ok_or_else(|| {
            Error::usage("it holds no ECDSA (P-256, P-384, P-521), Ed25519 or RSA (2048 to 8192 bits) private key")
        })?;
        Ok(Self { pair, public: public? })
    }

    /// Reads a key file. `password` is asked only if the key is encrypted.
    pub fn read(path: &Path, password: impl FnOnce() -> Result<Vec<u8>>) -> Result<Self> {
        Self::from_content(&text::read_bytes(path)?, path.display(), password)
    }

    /// Reads the content of a key file. `origin` names it in an error.
    pub fn from_content(
        content: &[u8],
        origin: impl std::fmt::Display,
        password: impl FnOnce() -> Result<Vec<u8>>,
    ) -> Result<Self> {
        Self::parse(content, password).map_err(|error| error.with_kind(ErrorKind::Usage).context(origin))
    }

    fn parse(bytes: &[u8], password: impl FnOnce() -> Result<Vec<u8>>) -> Result<Self> {
        let Ok(text) = text::decode(bytes, "") else { return Self::from_der(bytes) };
        let blocks = pem_blocks(&text)?;
        let Some(block) = blocks.iter().find(|block| block.label.ends_with("PRIVATE KEY")) else {
            return Err(Error::usage("it holds no private key").hint("name the .key file that `davit keygen` wrote"));
        };
        match block.label.as_str() {
            label if encrypted::LABELS.contains(&label) => {
                Self::from_der(&encrypted::open(&block.content, &password()?)?)
            }
            "PRIVATE KEY" | "EC PRIVATE KEY" | "RSA PRIVATE KEY" => Self::from_der(&block.content),
            other => Err(Error::usage(format!("davit cannot read a key of the form {other}"))
                .hint("use cosign's encrypted form, or plain PKCS #8 as `openssl pkey -in FILE` prints it")),
        }
    }

    pub fn public(&self) -> &PublicKey {
        &self.public
    }

    /// The text of a key file that cosign reads too.
    pub fn encrypt(&self, password: &[u8]) -> Result<String> {
        match &self.pair {
            Pair::Ecdsa(pair, _) => encrypted::seal(pair.to_pkcs8v1().map_err(unusable)?.as_ref(), password),
            Pair::Ed25519(pair) => encrypted::seal(pair.to_pkcs8v1().map_err(unusable)?.as_ref(), password),
            Pair::Rsa(pair) => encrypted::seal(pair.as_der().map_err(unusable)?.as_ref(), password),
        }
    }

    pub(crate) fn sign(&self, scheme: Scheme, message: &Message) -> Result<Vec<u8>> {
        let rsa = |pair: &RsaKeyPair, padding: &dyn RsaEncoding, hash: Hash| {
            let prehash = Prehash::import_less_safe(&message.hash(hash)?, hash.algorithm()).map_err(unusable)?;
            let mut signature = vec![0; pair.public_modulus_len()];
            pair.sign_digest(padding, &prehash, &mut signature).map_err(unusable)?;
            Ok(signature)
        };
        match (&self.pair, scheme) {
            (Pair::Ecdsa(pair, widest), Scheme::Ecdsa(hash)) => {
                // ECDSA signs the hash as a number (FIPS 186-5, 6.4.1), and leading zeros leave that unchanged. The
                // library wants each curve's own width, while cosign wants SHA-256 on every curve.
                let digest = message.hash(hash)?;
                let padded = [vec![0; widest.algorithm().output_len().saturating_sub(digest.len())], digest].concat();
                let prehash = Prehash::import_less_safe(&padded, widest.algorithm()).map_err(unusable)?;
                Ok(pair.sign_digest(&prehash).map_err(unusable)?.as_ref().to_vec())
            }
            (Pair::Ed25519(pair), Scheme::Ed25519) => {
                Ok(pair.try_sign(&message.bytes()?).map_err(unusable)?.as_ref().to_vec())
            }
            (Pair::Rsa(pair), Scheme::Pkcs1(Hash::Sha256)) => rsa(pair, &lc::RSA_PKCS1_SHA256, Hash::Sha256),
            (Pair::Rsa(pair), Scheme::Pss(Hash::Sha256)) => rsa(pair, &lc::RSA_PSS_SHA256, Hash::Sha256),
            (Pair::Rsa(pair), Scheme::Pss(Hash::Sha384)) => rsa(pair, &lc::RSA_PSS_SHA384, Hash::Sha384),
            (Pair::Rsa(pair), Scheme::Pss(Hash::Sha512)) => rsa(pair, &lc::RSA_PSS_SHA512, Hash::Sha512),
            _ => Err(unusable(scheme)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_signature_verifies_for_its_own_message_in_both_encodings() {
        for key_type in [KeyType::P256, KeyType::P384, KeyType::Ed25519, KeyType::Rsa2048] {
            let key = PrivateKey::generate(key_type).unwrap();
            let public = key.public();
            let signature = key.sign(public.kind().cosign_schemes()[0], &Message::of("one")).unwrap();
            assert!(public.verifies_cosign(&Message::of("one"), &signature).unwrap(), "{key_type:?}");
            assert!(!public.verifies_cosign(&Message::of("two"), &signature).unwrap(), "{key_type:?}");
            assert_eq!(public.der_signature(&public.bare_signature(&signature)), signature, "{key_type:?}");
        }
    }

    #[test]
    fn rsa_pss_verifies_with_each_usual_salt_and_hash() {
        use lc::RsaPssSaltLength::{Custom, Digest, Max};
        let key = PrivateKey::generate(KeyType::Rsa2048).unwrap();
        let Pair::Rsa(pair) = &key.pair else { unreachable!() };
        for encoding in [&lc::RSA_PSS_SHA256, &lc::RSA_PSS_SHA384, &lc::RSA_PSS_SHA512] {
            for salt in [Digest, Max, Custom(0), Custom(20), Custom(32)] {
                let mut signature = vec![0; pair.public_modulus_len()];
                let random = aws_lc_rs::rand::SystemRandom::new();
                pair.sign(&encoding.copy_with_pss_salt_length(salt), &random, b"one", &mut signature).unwrap();
                assert!(
                    key.public().verifies_cosign(&Message::of("one"), &signature).unwrap(),
                    "{encoding:?} {salt:?}"
                );
                assert!(!key.public().verifies_cosign(&Message::of("two"), &signature).unwrap());
            }
        }
    }

    #[test]
    fn an_encrypted_key_opens_with_its_password_only() {
        let key = PrivateKey::generate(KeyType::P256).unwrap();
        let file = key.encrypt(b"right").unwrap();
        let open = |password: &str| PrivateKey::parse(file.as_bytes(), || Ok(password.into()));
        assert_eq!(open("right").unwrap().public(), key.public());
        crate::testing::assert_fails(open("wrong"), "the password is wrong");
    }
}
