//! What a signature covers: bytes in memory, or a file that is known by its SHA-256.
//!
//! Most schemes need only that digest. Those that need another hash, or the bytes, read the file again, and that
//! read is checked against the digest: a file that changes meanwhile cannot lend its signature to another.

use std::fs::File;
use std::io::Read;
use std::path::PathBuf;

use aws_lc_rs::digest as lc;
use bytes::Bytes;
use davit_base::{Error, IoContext, Result, units::Size};
use davit_oci::{Digest, Verifier};
use der::oid::{ObjectIdentifier, db::rfc5912};

/// Plain Ed25519 takes its whole message at once. Agents and their archives are far smaller than this.
const MAX_IN_MEMORY: u64 = 1 << 30;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Hash {
    Sha256,
    Sha384,
    Sha512,
}

impl Hash {
    pub fn algorithm(self) -> &'static lc::Algorithm {
        match self {
            Self::Sha256 => &lc::SHA256,
            Self::Sha384 => &lc::SHA384,
            Self::Sha512 => &lc::SHA512,
        }
    }

    pub fn bits(self) -> usize {
        8 * self.algorithm().output_len()
    }

    pub fn oid(self) -> ObjectIdentifier {
        match self {
            Self::Sha256 => rfc5912::ID_SHA_256,
            Self::Sha384 => rfc5912::ID_SHA_384,
            Self::Sha512 => rfc5912::ID_SHA_512,
        }
    }

    pub fn of(self, bytes: &[u8]) -> Vec<u8> {
        lc::digest(self.algorithm(), bytes).as_ref().to_vec()
    }
}

/// Cloning is cheap. For a file, the methods do blocking I/O.
#[derive(Clone, Debug)]
pub enum Message {
    Bytes(Bytes),
    File { digest: Digest, path: Option<PathBuf> },
}

impl Message {
    pub fn of(bytes: impl Into<Bytes>) -> Self {
        Self::Bytes(bytes.into())
    }

    pub fn hash(&self, hash: Hash) -> Result<Vec<u8>> {
        match (self, hash) {
            (Self::Bytes(bytes), _) => Ok(hash.of(bytes)),
            (Self::File { digest, .. }, Hash::Sha256) => hex::decode(digest.hex()).map_err(Error::invalid),
            _ => {
                let mut context = lc::Context::new(hash.algorithm());
                self.read(u64::MAX, |chunk| context.update(chunk))?;
                Ok(context.finish().as_ref().to_vec())
            }
        }
    }

    pub fn bytes(&self) -> Result<Bytes> {
        let mut whole = Vec::new();
        self.read(MAX_IN_MEMORY, |chunk| whole.extend_from_slice(chunk))?;
        Ok(whole.into())
    }

    /// The bytes, if they can be had and are no more than `limit`.
    pub fn bytes_if_within(&self, limit: u64) -> Result<Option<Bytes>> {
        let size = match self {
            Self::Bytes(bytes) => Some(bytes.len() as u64),
            Self::File { path: Some(path), .. } => {
                path.metadata().ok().filter(|file| file.is_file()).map(|file| file.len())
            }
            Self::File { path: None, .. } => None,
        };
        size.filter(|size| *size <= limit).map(|_| self.bytes()).transpose()
    }

    fn read(&self, limit: u64, mut take: impl FnMut(&[u8])) -> Result<()> {
        let (digest, path) = match self {
            Self::Bytes(bytes) => {
                take(bytes);
                return Ok(());
            }
            Self::File { digest, path: Some(path) } => (digest, path),
            Self::File { path: None, .. } => {
                return Err(Error::verification("its scheme needs more than the file's SHA-256")
                    .hint("name the file itself in place of its digest"));
            }
        };
        let mut file = File::open(path).at("open", path)?;
        if file.metadata().at("inspect", path)?.len() > limit {
            let message = format!("plain Ed25519 takes files of up to {}", Size(limit));
            return Err(Error::invalid(message).context(path.display()).hint("sign it with an ECDSA or RSA key"));
        }

        let mut verifier = Verifier::new(digest.clone(), None);
        let mut buffer = vec![0; 1 << 16];
        loop {
            let count = file.read(&mut buffer).at("read", path)?;
            if count == 0 || verifier.seen() > limit {
                return verifier.finish();
            }
            verifier.update(&buffer[..count])?;
            take(&buffer[..count]);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::Fixture;

    #[test]
    fn a_file_that_changed_gives_no_hash_and_one_that_is_gone_is_a_local_error() {
        let fixture = Fixture::new();
        let path = fixture.write("file", "content");
        let message = Message::File { digest: Digest::of(b"content"), path: Some(path.clone()) };
        assert_eq!(message.hash(Hash::Sha512).unwrap(), Hash::Sha512.of(b"content"));

        fixture.write("file", "altered");
        assert!(!message.hash(Hash::Sha512).unwrap_err().is_local());
        std::fs::remove_file(path).unwrap();
        assert!(message.hash(Hash::Sha512).unwrap_err().is_local());
    }
}
