//! The users of an htpasswd file, and HTTP Basic credentials (RFC 7617).

use std::collections::HashMap;
use std::path::Path;

use base64::{Engine, prelude::BASE64_STANDARD};
use davit_base::{Error, Result, task, text};
use davit_oci::Digest;
use tokio::sync::Semaphore;

use crate::recent::Recent;

/// bcrypt is slow by design. With this many checks at once, wrong passwords cannot take every core from pulls.
const CHECKS: usize = 2;

const REMEMBERED: u64 = 10_000;

pub struct Users {
    hashes: HashMap<String, String>,
    /// Fingerprints of credentials that were right, so that only a client's first request pays for bcrypt.
    accepted: Recent<Digest, ()>,
    checks: Semaphore,
}

/// The name and the password in an `Authorization` header.
pub fn basic_credentials(header: &[u8]) -> Option<(String, Vec<u8>)> {
    let (scheme, encoded) = std::str::from_utf8(header).ok()?.split_once(' ')?;
    let decoded = BASE64_STANDARD.decode(encoded.trim()).ok().filter(|_| scheme.eq_ignore_ascii_case("basic"))?;
    let colon = decoded.iter().position(|byte| *byte == b':')?;
    Some((String::from_utf8(decoded[..colon].to_vec()).ok()?, decoded[colon + 1..].to_vec()))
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
        Ok(Self { hashes, accepted: Recent::new(REMEMBERED), checks: Semaphore::new(CHECKS) })
    }

    pub fn has(&self, name: &str) -> bool {
        self.hashes.contains_key(name)
    }

    pub async fn accepts(&self, name: &str, password: Vec<u8>) -> Result<bool> {
        // An unknown name is checked against somebody's hash, so that the time does not tell which names exist.
        let Some(hash) = self.hashes.get(name).or(self.hashes.values().next()).cloned() else { return Ok(false) };
        let fingerprint = Digest::of(&[hash.as_bytes(), name.as_bytes(), b":", &password].concat());
        let remembered = || self.accepted.get(&fingerprint).is_some();
        if remembered() {
            return Ok(true);
        }
        let _turn = self.checks.acquire().await;
        let right =
            remembered() || task::blocking(move || Ok(bcrypt::verify(password, &hash).unwrap_or(false))).await?;
        let accepted = right && self.has(name);
        if accepted {
            self.accepted.insert(fingerprint, (), 1);
        }
        Ok(accepted)
    }
}
