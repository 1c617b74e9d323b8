//! A version's record: where it came from, and what its folder held when it was complete.

use std::collections::BTreeSet;
use std::path::PathBuf;

use davit_base::{Id, Result, task::Cancel};
use davit_oci::{Descriptor, Digest};
use davit_store::durable;
use jiff::Timestamp;
use serde::de::{DeserializeOwned, IgnoredAny};
use serde::{Deserialize, Serialize};

use crate::agent_dir::AgentDir;
use crate::inventory::{self, Differences, Inventory};
use crate::json;

/// `Files` is [`Inventory`] where the list of files is wanted; skipping it is much quicker.
#[derive(Debug, Serialize, Deserialize)]
pub struct Record<Files = IgnoredAny> {
    pub format: u32,
    pub origin: Origin,
    pub installed_at: Timestamp,
    pub bytes: u64,
    pub files: Files,
}

/// Enough to make the version again, except for its post-install command.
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
    /// These must be in the archive.
    pub declared: BTreeSet<String>,
    /// These are named by a command. The post-install command may be what makes them.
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
    /// The digest of this platform's manifest.
    pub digest: Digest,
    pub index_digest: Option<Digest>,
    pub layer_digest: Digest,
    /// Whether a signature was checked.
    pub signed: bool,
    pub installed_at: Timestamp,
    /// The sum of its files' sizes.
    pub bytes: u64,
}

impl Installed {
    pub(crate) fn read(agent: &AgentDir, package: &Id, version: &Id, active: bool) -> Result<Self> {
        let record: Record = Record::read(agent, package, version)?;
        Ok(record.describe(agent, package, version, active))
    }
}

impl Record<Inventory> {
    pub fn new(origin: Origin, files: Inventory) -> Self {
        Self { format: json::FORMAT, origin, installed_at: Timestamp::now(), bytes: inventory::bytes(&files), files }
    }

    pub fn write(&self, agent: &AgentDir, package: &Id, version: &Id) -> Result<()> {
        let path = agent.record(package, version);
        agent.create_dir_all(durable::parent(&path))?;
        let staged = durable::Staged::file_in(durable::parent(&path))?;
        staged.write_all(&json::encode(self)?)?;
        agent.share(staged.path())?;
        staged.commit(&path)
    }
}

impl<Files: DeserializeOwned> Record<Files> {
    pub fn read(agent: &AgentDir, package: &Id, version: &Id) -> Result<Self> {
        let path = agent.record(package, version);
        json::read(&path)?.ok_or_else(|| json::missing(&path))
    }

    pub fn describe(&self, agent: &AgentDir, package: &Id, version: &Id, active: bool) -> Installed {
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

/// A version's record, and how its folder differs from that.
pub struct Inspection {
    pub record: Record<Inventory>,
    pub differences: Differences,
}

/// Reads every file of a version, and compares it with the record.
pub fn inspect(agent: &AgentDir, package: &Id, version: &Id, cancel: &Cancel) -> Result<Inspection> {
    let record: Record<Inventory> = Record::read(agent, package, version)?;
    let differences = inventory::compare(&agent.stored(package, version), &record.files, cancel)?;
    Ok(Inspection { record, differences })
}
