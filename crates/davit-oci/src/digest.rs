//! Content digests (image-spec, "Descriptors: Digests"), and the check of a stream against one.

use std::{fmt, str::FromStr, sync::Arc};

use aws_lc_rs::digest as lc;
use davit_base::{Error, Result};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Algorithm {
    Sha256,
    Sha512,
}

impl Algorithm {
    pub fn name(self) -> &'static str {
        match self {
            Self::Sha256 => "sha256",
            Self::Sha512 => "sha512",
        }
    }

    pub fn digest(self, bytes: &[u8]) -> Digest {
        let mut hasher = Hasher::new(self);
        hasher.update(bytes);
        hasher.finish()
    }
}

/// `algorithm:hex`, checked: both halves are safe as file names and in URLs.
#[derive(Clone, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Digest {
    algorithm: Algorithm,
    text: Arc<str>,
}

impl Digest {
    /// The SHA-256 digest of `bytes`.
    pub fn of(bytes: &[u8]) -> Self {
        Algorithm::Sha256.digest(bytes)
    }

    pub fn algorithm(&self) -> Algorithm {
        self.algorithm
    }

    pub fn hex(&self) -> &str {
        &self.text[self.algorithm.name().len() + 1..]
    }

    pub fn as_str(&self) -> &str {
        &self.text
    }

    /// The tag that lists this digest's referrers where there is no referrers API (distribution-spec,
    /// "Referrers Tag Schema"). Cosign's simple signing adds `.sig` to it.
    pub fn fallback_tag(&self) -> String {
        format!("{}-{}", self.algorithm.name(), &self.hex()[..64])
    }

    pub fn check(&self, bytes: &[u8]) -> Result<()> {
        let mut verifier = Verifier::new(self.clone(), None);
        verifier.update(bytes)?;
        verifier.finish()
    }
}

impl FromStr for Digest {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let algorithm = match text.split_once(':') {
            Some((_, hex)) if !hex.bytes().all(|b| matches!(b, b'0'..=b'9' | b'a'..=b'f')) => None,
            Some(("sha256", hex)) if hex.len() == 64 => Some(Algorithm::Sha256),
            Some(("sha512", hex)) if hex.len() == 128 => Some(Algorithm::Sha512),
            _ => None,
        };
        let Some(algorithm) = algorithm else {
            let message = format!("`{text:.140}` is not a digest such as sha256:<64 lower-case hex digits>");
            return Err(Error::invalid(message));
        };
        Ok(Self { algorithm, text: text.into() })
    }
}

impl fmt::Display for Digest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.text)
    }
}

impl fmt::Debug for Digest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)
    }
}

impl Serialize for Digest {
    fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        to.serialize_str(&self.text)
    }
}

impl<'de> Deserialize<'de> for Digest {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        String::deserialize(from)?.parse().map_err(serde::de::Error::custom)
    }
}

/// Computes a digest chunk by chunk, with the CPU's SHA instructions where it has them.
#[derive(Clone)]
pub struct Hasher {
    algorithm: Algorithm,
    context: lc::Context,
}

impl Hasher {
    pub fn new(algorithm: Algorithm) -> Self {
        let context = lc::Context::new(match algorithm {
            Algorithm::Sha256 => &lc::SHA256,
            Algorithm::Sha512 => &lc::SHA512,
        });
        Self { algorithm, context }
    }

    pub fn update(&mut self, bytes: &[u8]) {
        self.context.update(bytes);
    }

    pub fn finish(self) -> Digest {
        let text = format!("{}:{}", self.algorithm.name(), hex::encode(self.context.finish()));
        Digest { algorithm: self.algorithm, text: text.into() }
    }
}

impl Default for Hasher {
    fn default() -> Self {
        Self::new(Algorithm::Sha256)
    }
}

impl std::io::Write for Hasher {
    fn write(&mut self, bytes: &[u8]) -> std::io::Result<usize> {
        self.update(bytes);
        Ok(bytes.len())
    }

    fn flush(&mut self) -> std::io::Result<()> {
        Ok(())
    }
}

/// Checks a stream against a digest and, if known, a size. Too many bytes fail at once, and any other mismatch fails
/// at the end.
pub struct Verifier {
    digest: Digest,
    size: Option<u64>,
    seen: u64,
    hasher: Hasher,
}

impl Verifier {
    pub fn new(digest: Digest, size: Option<u64>) -> Self {
        Self { hasher: Hasher::new(digest.algorithm), digest, size, seen: 0 }
    }

    pub fn update(&mut self, bytes: &[u8]) -> Result<()> {
        self.seen += bytes.len() as u64;
        if let Some(size) = self.size.filter(|size| self.seen > *size) {
            return Err(self.mismatch(format!("there are more than the {size} bytes expected")));
        }
        self.hasher.update(bytes);
        Ok(())
    }

    /// How many bytes have passed.
    pub fn seen(&self) -> u64 {
        self.seen
    }

    pub fn finish(&self) -> Result<()> {
        if let Some(size) = self.size.filter(|size| self.seen != *size) {
            return Err(self.mismatch(format!("there are {} bytes, not {size}", self.seen)));
        }
        let actual = self.hasher.clone().finish();
        if actual == self.digest { Ok(()) } else { Err(self.mismatch(format!("its digest is {actual}"))) }
    }

    fn mismatch(&self, how: String) -> Error {
        Error::verification(format!("content does not match {}: {how}", self.digest))
            .hint("the source holds damaged or altered content; publish it again, or use another source")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn parses_only_known_algorithms_in_lower_case() {
        let empty = "sha256:e3b0c44298fc1c149afbf4c8996fb92427ae41e4649b934ca495991b7852b855";
        assert_eq!(empty.parse::<Digest>().unwrap(), Digest::of(b""));
        for text in [&empty[..70], &empty.replace('e', "E"), &empty.replace("sha256", "md5"), "sha256:../x"] {
            assert!(text.parse::<Digest>().is_err(), "{text}");
        }
    }

    #[test]
    fn the_verifier_wants_the_exact_size_and_digest() {
        let check = |size, bytes: &[u8]| {
            let mut verifier = Verifier::new(Digest::of(b"abc"), Some(size));
            verifier.update(bytes).and_then(|()| verifier.finish()).is_ok()
        };
        assert_eq!(
            [check(3, b"abc"), check(2, b"abc"), check(4, b"abc"), check(3, b"abd")],
            [true, false, false, false]
        );
    }
}
