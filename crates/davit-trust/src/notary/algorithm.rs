//! The JOSE names of signature algorithms (RFC 7518, section 3.1), and which one each Notary format takes for a key.

use davit_base::{Error, Result};

use crate::key::{Hash, Kind, PublicKey, Scheme};

#[derive(Clone, Copy)]
pub struct Algorithm {
    pub name: &'static str,
    pub scheme: Scheme,
    key: Kind,
}

const ALGORITHMS: [Algorithm; 10] = [
    Algorithm { name: "RS256", key: Kind::Rsa, scheme: Scheme::Pkcs1(Hash::Sha256) },
    Algorithm { name: "RS384", key: Kind::Rsa, scheme: Scheme::Pkcs1(Hash::Sha384) },
    Algorithm { name: "RS512", key: Kind::Rsa, scheme: Scheme::Pkcs1(Hash::Sha512) },
    Algorithm { name: "PS256", key: Kind::Rsa, scheme: Scheme::Pss(Hash::Sha256) },
    Algorithm { name: "PS384", key: Kind::Rsa, scheme: Scheme::Pss(Hash::Sha384) },
    Algorithm { name: "PS512", key: Kind::Rsa, scheme: Scheme::Pss(Hash::Sha512) },
    Algorithm { name: "ES256", key: Kind::P256, scheme: Scheme::Ecdsa(Hash::Sha256) },
    Algorithm { name: "ES384", key: Kind::P384, scheme: Scheme::Ecdsa(Hash::Sha384) },
    Algorithm { name: "ES512", key: Kind::P521, scheme: Scheme::Ecdsa(Hash::Sha512) },
    Algorithm { name: "EdDSA", key: Kind::Ed25519, scheme: Scheme::Ed25519 },
];

impl Algorithm {
    /// The algorithm of this name, if it fits the key.
    pub fn named(name: &str, key: &PublicKey) -> Option<Self> {
        ALGORITHMS.into_iter().find(|algorithm| algorithm.name == name && algorithm.key == key.kind())
    }

    /// In notation the key dictates the algorithm, so an envelope cannot choose a weaker one.
    pub fn for_notation(key: &PublicKey) -> Result<Self> {
        let algorithm = match (key.kind(), key.bits()) {
            (Kind::P256 | Kind::P384 | Kind::P521, _) => Self::first_for(key),
            (Kind::Rsa, 2048) => Self::named("PS256", key),
            (Kind::Rsa, 3072) => Self::named("PS384", key),
            (Kind::Rsa, 4096) => Self::named("PS512", key),
            _ => None,
        };
        algorithm.ok_or_else(|| {
            Error::verification("notation takes only ECDSA keys, and RSA keys of 2048, 3072 or 4096 bits")
        })
    }

    /// What davit signs nv2 with.
    pub fn for_nv2(key: &PublicKey) -> Result<Self> {
        Self::first_for(key).ok_or_else(|| Error::usage("nv2 does not take this kind of key"))
    }

    fn first_for(key: &PublicKey) -> Option<Self> {
        ALGORITHMS.into_iter().find(|algorithm| algorithm.key == key.kind())
    }
}
