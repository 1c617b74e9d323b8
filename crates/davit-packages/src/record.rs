//! A version's record: where it came from, and what its folder held when it was complete.

use std::collections::BTreeSet;
use std::path::PathBuf;

use davit_base::{Result, task::Cancel};
use davit_oci::{Descriptor, Digest};
use jiff::Timestamp;
use serde::de::{DeserializeOwned, IgnoredAny};
use serde::{Deserialize, Serialize};

use super::inventory::{self, Differences, Inventory};
use super::layout::Agent;
use super::{Id, stored};

/// `Files` is [`Inventory`] where the list of files is wanted; skipping it is much quicker.
#[derive(Debug, Serialize, Deserialize)]
pub struct Record<Files = IgnoredAny> {
    pub format: u32,
    pub origin: Origin,
    pub installed_at: Timestamp,
    pub bytes: u64,
    pub files: Files,
}

/// Enough to make the version again, but for its post-install command.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Origin {
    pub reference: String,
    pub version: Option<String>,
    pub digest: Digest,
    pub index_digest: Option<Digest>,
    pub layer: Descriptor,
    pub signed: bool,
    pub executables: Executables,
    pub post_install: bool,
}

/// Paths in the package that get the right to run.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Executables {
    /// Must be in the archive.
    pub declared: BTreeSet<String>,
    /// Named by a command. The post-install command may be what makes them.
    pub implied: BTreeSet<String>,
}

/// One version of a package on this host.
#[derive(Clone, Debug, Serialize)]
pub struct Installed {
    pub agent: Id,
    pub package: Id,
    /// The version's own folder.
    pub dir: PathBuf,
    /// The link to whichever version is active.
    pub current: PathBuf,
    pub active: bool,
    pub reference: String,
    /// The publisher's version annotation, or else the tag.
    pub version: Option<String>,
    /// Of this platform's manifest.
    pub digest: Digest,
    pub index_digest: Option<Digest>,
    pub layer_digest: Digest,
    /// Whether a signature was checked.
    pub signed: bool,
    pub installed_at: Timestamp,
    /// The sum of its files' sizes.
    pub bytes: u64,
}

impl<Files> Record<Files> {
    pub fn describe(&self, agent: &Agent, package: &Id, version: &Id, active: bool) -> Installed {
        let origin = self.origin.clone();
        Installed {
            agent: agent.id.clone(),
            package: package.clone(),
            dir: agent.stored(package, version),
            current: agent.current(package),
            active,
            reference: origin.reference,
            version: origin.version,
            digest: origin.digest,
            index_digest: origin.index_digest,
            layer_digest: origin.layer.digest,
            signed: origin.signed,
            installed_at: self.installed_at,
            bytes: self.bytes,
        }
    }
}

impl Agent {
    pub fn read_record<Files: DeserializeOwned>(&self, package: &Id, version: &Id) -> Result<Record<Files>> {
        let path = self.record(package, version);
        stored::read(&path)?.ok_or_else(|| stored::damaged(&path, "is missing"))
    }

    /// Reads every file of a version, and compares it with the record.
    pub fn inspect(&self, package: &Id, version: &Id, cancel: &Cancel) -> Result<(Record<Inventory>, Differences)> {
        let record = self.read_record(package, version)?;
        let differences = inventory::compare(&self.stored(package, version), &record.files, cancel)?;
        Ok((record, differences))
    }
}
