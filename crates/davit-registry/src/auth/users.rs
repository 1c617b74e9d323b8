//! The users of an htpasswd file, and HTTP Basic credentials (RFC 7617).

use std::collections::HashMap;
use std::path::Path;

use base64::{Engine, prelude::BASE64_STANDARD};
use davit_base::{Error, Result, task, text};
use davit_oci::Digest;
use quick_cache::sync::Cache;
use tokio::sync::Semaphore;

/// bcrypt is slow by design. With this many checks at once, wrong passwords cannot take every core from pulls.
const MAX_CONCURRENT_CHECKS: usize = 2;

const MAX_CACHED_LOGINS: usize = 10_000;

pub struct Users {
    hashes: HashMap<String, String>,
    /// Fingerprints of credentials that were right, so that only a client's first request pays for bcrypt.
    accepted: Cache<Digest, ()>,
    checks: Semaphore,
}

pub struct Credentials {
    pub name: String,
    pub password: Vec<u8>,
}

impl Credentials {
    /// Parses an `Authorization` header of the Basic scheme.
    pub fn from_basic(header: &[u8]) -> Option<Self> {
        let (scheme, encoded) = std::str::from_utf8(header).ok()?.split_once(' ')?;
        if !scheme.eq_ignore_ascii_case("basic") {
            return None;
        }
        let decoded = BASE64_STANDARD.decode(encoded.trim()).ok()?;
        let colon = decoded.iter().position(|byte| *byte == b':')?;
        Some(Self { name: String::from_utf8(decoded[..colon].to_vec()).ok()?, password: decoded[colon + 1..].to_vec() })
    }
}

impl Users {
    pub fn read(path: &Path) -> Result<Self> {
        let mut hashes = HashMap::new();
        for (number, line) in (1..).zip(text::read(path)?.lines().map(str::trim)) {
            if line.is_empty() || line.starts_with('#') {
                continue;
            }
            let wrong = |cause: &str| Error::usage(format!("{}:{number}: {cause}", path.display()));
            let entry = line.split_once(':').map(|(name, hash)| (name.trim(), hash.trim()));
            let Some((name, hash)) =
                entry.filter(|(name, hash)| !name.is_empty() && hash.parse::<bcrypt::HashParts>().is_ok())
            else {
                return Err(wrong("the line is not NAME:BCRYPT-HASH").hint("make it with `htpasswd -nB NAME`"));
            };
            if hashes.insert(name.to_owned(), hash.to_owned()).is_some() {
                return Err(wrong(&format!("the user {name} is listed twice")));
            }
        }

        if hashes.is_empty() {
            tracing::warn!("{} has no users, so nobody can log in", path.display());
        }
        Ok(Self { hashes, accepted: Cache::new(MAX_CACHED_LOGINS), checks: Semaphore::new(MAX_CONCURRENT_CHECKS) })
    }

    pub fn has(&self, name: &str) -> bool {
        self.hashes.contains_key(name)
    }

    pub fn password_hash(&self, name: &str) -> Option<&str> {
        self.hashes.get(name).map(String::as_str)
    }

    pub async fn accepts(&self, name: &str, password: Vec<u8>) -> Result<bool> {
        // An unknown name is checked against somebody's hash, so that the time does not tell which names exist.
        let Some(hash) = self.hashes.get(name).or(self.hashes.values().next()).cloned() else { return Ok(false) };
        let fingerprint = Digest::of(&[hash.as_bytes(), name.as_bytes(), b":", &password].concat());
        let is_cached = || self.accepted.get(&fingerprint).is_some();
        if is_cached() {
            return Ok(true);
        }

        let _permit = self.checks.acquire().await;
        let matches =
            is_cached() || task::blocking(move || Ok(bcrypt::verify(password, &hash).unwrap_or(false))).await?;
        let accepted = matches && self.has(name);
        if accepted {
            self.accepted.insert(fingerprint, ());
        }
        Ok(accepted)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn basic_credentials_split_at_the_first_colon() {
        let header = format!("bAsIc {}", BASE64_STANDARD.encode("ann:a:b"));
        let credentials = Credentials::from_basic(header.as_bytes()).unwrap();
        assert_eq!(credentials.name, "ann");
        assert_eq!(credentials.password, b"a:b");
        for malformed in ["Basic", "Basic !!", "Basic YW5u", "Digest YW5uOmE="] {
            assert!(Credentials::from_basic(malformed.as_bytes()).is_none(), "{malformed}");
        }
    }
}
