//! An instance as `show` and `list` describe it, and as a guest to boot.

use std::path::PathBuf;

use davit_base::{Error, Result};
use davit_store::files;
use davit_vm::{Environment, Guest, HashTreeFile, Hostname, Network, Outcome, ProcessSettings, RootDiskFile};
use serde::Serialize;

use super::dir::InstanceDir;
use super::env_file;
use super::record::Record;
use crate::disk::{Drive, HashTree, Process};

/// The file in an instance's folder to which davit's init writes its workload's outcome.
pub(super) const STATUS_FILE: &str = "status";

#[derive(Clone, Debug, Serialize)]
pub struct Instance {
    #[serde(flatten)]
    pub record: Record,
    /// The flat disk, or the record of a stack.
    pub rootdisk_path: PathBuf,
    /// The root disks with their hash trees, lowest first. It is listed only for an instance with a stack or with verity,
    /// and is empty while the cache lacks one of the disks.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub drives: Vec<Drive>,
    pub scratch_path: PathBuf,
    pub dir: PathBuf,
    /// How the workload last ended under a Firecracker config with davit's init. Only `show` reads it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub exit: Option<Exit>,
}

#[derive(Clone, Debug, Serialize)]
pub struct Exit {
    pub status: u8,
    /// Why the workload could not run, if the status is the init's.
    pub error: Option<String>,
}

impl Instance {
    pub(super) fn new(dir: &InstanceDir, record: Record) -> Self {
        let mut drives = Vec::new();
        if (record.options.stacked || record.options.verity)
            && let Ok(Some(disk)) = dir.disk_files(&record).find()
        {
            drives = disk.drives;
        }
        Self {
            rootdisk_path: dir.rootdisk(&record),
            drives,
            scratch_path: dir.scratch(),
            dir: dir.path(),
            exit: None,
            record,
        }
    }

    #[must_use]
    pub(super) fn with_exit(mut self) -> Self {
        if let Ok(Some(sector)) = files::read_optional(&self.dir.join(STATUS_FILE))
            && let Some(Outcome { status, failure }) = Outcome::decode(&sector)
        {
            self.exit = Some(Exit { status, error: failure });
        }
        self
    }

    /// The paths of the root disks, lowest first.
    pub fn root_disk_paths(&self) -> Vec<PathBuf> {
        if self.record.options.stacked {
            self.drives.iter().map(|drive| drive.path.clone()).collect()
        } else {
            vec![self.rootdisk_path.clone()]
        }
    }

    /// The spec's process on top of the image's.
    pub fn process(&self) -> ProcessSettings {
        self.record.options.process.clone().over(image_settings(&self.record.process))
    }

    /// Blocks, since it reads the instance's variables.
    pub fn guest(&self) -> Result<Guest> {
        let Record { id, options, process, .. } = &self.record;
        let mut env = Environment::from_entries(&process.env);
        env.extend(env_file::read(&self.dir, &self.record)?);
        Ok(Guest {
            root_disks: self.root_disks()?,
            scratch: self.scratch_path.clone(),
            keeps_scratch: !options.temporary,
            process: self.process(),
            env,
            hostname: options.hostname.clone().unwrap_or_else(|| Hostname::of_instance(id)),
            network: options.network.clone().map(Network::Tap),
        })
    }

    /// An instance that asks for verity never boots without it.
    fn root_disks(&self) -> Result<Vec<RootDiskFile>> {
        let options = &self.record.options;
        if !options.stacked && !options.verity {
            return Ok(vec![RootDiskFile { path: self.rootdisk_path.clone(), verity: None }]);
        }
        if self.drives.is_empty() || (options.verity && self.drives.iter().any(|drive| drive.verity.is_none())) {
            let error = Error::storage(format!("a root disk or hash tree of instance {} is missing", self.record.id));
            return Err(error.hint("create the instance again, which builds them and keeps its data"));
        }
        let root_disk = |drive: &Drive| RootDiskFile {
            path: drive.path.clone(),
            verity: drive.verity.clone().filter(|_| options.verity).map(hash_tree_file),
        };
        Ok(self.drives.iter().map(root_disk).collect())
    }
}

fn hash_tree_file(tree: HashTree) -> HashTreeFile {
    let HashTree { path, root_hash, salt, data_blocks, hash_start_block } = tree;
    HashTreeFile { path, root_hash, salt, data_blocks, hash_start_block }
}

fn image_settings(image: &Process) -> ProcessSettings {
    let stop_signal = image.stop_signal.as_deref().filter(|name| !name.is_empty()).and_then(|name| {
        name.parse().inspect_err(|error| tracing::warn!("ignoring the image's StopSignal: {error}")).ok()
    });
    ProcessSettings {
        entrypoint: Some(image.entrypoint.clone()),
        cmd: Some(image.cmd.clone()),
        user: Some(image.user.clone()),
        working_dir: Some(image.working_dir.clone()),
        stop_signal,
        stop_timeout_ms: None,
    }
}
