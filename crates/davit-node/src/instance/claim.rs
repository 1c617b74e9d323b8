//! An instance that `davit run` holds while its guest runs.

use std::path::PathBuf;

use davit_base::units::Size;
use davit_base::{Error, Id, Result};
use davit_store::StateDir;

use super::description::Instance;
use super::dir::InstanceDir;
use super::env_file;
use super::options::Options;
use super::pins::ids;
use super::running::RunLock;
use super::spec::Spec;

/// How the ids of temporary instances start, so that finding them reads no other instance's record.
const TEMPORARY_PREFIX: &str = "run-";

pub struct RunRequest {
    /// With none, the instance is temporary.
    pub name: Option<Id>,
    pub scratch_size: Option<Size>,
    pub verity: bool,
}

/// While this lives, the instance can be neither deleted nor claimed again.
pub struct Claimed {
    pub instance: Instance,
    pub(super) run_lock: RunLock,
}

impl Claimed {
    /// A path at which the hypervisor may keep files.
    pub fn work_dir(&self) -> PathBuf {
        self.instance.dir.join("hypervisor")
    }
}

impl RunRequest {
    pub(super) fn id(&self) -> Result<Id> {
        match &self.name {
            Some(name) => Ok(name.clone()),
            None => format!("{TEMPORARY_PREFIX}{:012x}", fastrand::u64(..1 << 48)).parse(),
        }
    }

    /// Completes the spec of a resolved image. An instance that exists keeps its own settings. Blocks.
    pub(super) fn complete(&self, dir: &InstanceDir, mut spec: Spec) -> Result<Spec> {
        match dir.record()? {
            Some(record) if self.name.is_none() => {
                return Err(Error::storage(format!("the random id {} is taken", record.id)).hint("try again"));
            }
            Some(record) => {
                spec.env = env_file::read(&dir.path(), &record)?;
                spec.ephemeral_disk_bytes = record.ephemeral_disk_bytes;
                spec.options = record.options;
            }
            None => spec.options.stacked = true,
        }
        spec.options =
            Options { verity: self.verity || spec.options.verity, temporary: self.name.is_none(), ..spec.options };
        spec.with_scratch_size(self.scratch_size)
    }
}

/// The temporary instances, running or not. Blocks.
pub(super) fn temporary_ids(state_dir: &StateDir) -> Result<Vec<Id>> {
    let mut found = ids(state_dir)?;
    found.retain(|id| {
        id.as_str().starts_with(TEMPORARY_PREFIX) && is_temporary(&InstanceDir::new(state_dir, id.clone()))
    });
    Ok(found)
}

pub(super) fn is_temporary(dir: &InstanceDir) -> bool {
    matches!(dir.own_record(), Ok(Some(record)) if record.options.temporary)
}
