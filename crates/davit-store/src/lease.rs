//! Leases keep eviction off what a running process is working with.
//!
//! A lease is a staged file in `locks/` that lists names, one a line, so it ends with its process. Taking one shares the
//! eviction lock for a moment. An evictor holds that lock alone, and so sees every lease that exists until it is done.

use std::collections::HashSet;
use std::fmt::Display;
use std::path::PathBuf;

use davit_base::Result;

use crate::durable::{self, Staged};
use crate::{Lock, Root, files};

#[derive(Debug)]
pub struct Lease {
    _file: Staged,
}

fn eviction(root: &Root) -> PathBuf {
    root.lock("eviction")
}

impl Lease {
    /// A name is a digest, or a root disk's name. What it names may be gone already: look for it afterwards.
    pub async fn take(root: &Root, names: impl IntoIterator<Item: Display>) -> Result<Self> {
        let text: String = names.into_iter().map(|name| format!("{name}\n")).collect();
        let path = eviction(root);
        let no_eviction = Lock::shared(&path).await?;
        let file = Staged::file_in(durable::parent(&path))?;
        file.write_all(text.as_bytes())?;
        no_eviction.leave(&path)?;
        Ok(Self { _file: file })
    }

    /// Keeps new leases, and other evictors, waiting.
    pub async fn hold_off(root: &Root) -> Result<Lock> {
        Lock::exclusive(&eviction(root)).await
    }

    /// The names that live processes have leased.
    pub fn names(root: &Root) -> Result<HashSet<String>> {
        let folder = durable::parent(&eviction(root)).to_owned();
        let dead: HashSet<PathBuf> = durable::leftovers(&folder)?.map(|(path, _)| path).collect();
        let mut names = HashSet::new();
        for path in files::list(&folder)?.iter().filter(|path| durable::is_staged(path) && !dead.contains(*path)) {
            let bytes = files::read_optional(path)?.unwrap_or_default();
            names.extend(String::from_utf8_lossy(&bytes).lines().map(str::to_owned));
        }
        Ok(names)
    }
}
