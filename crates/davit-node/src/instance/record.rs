//! `instance.json`: what an instance was created from.

use davit_base::units::Size;
use davit_base::{Error, Id, Result};
use davit_store::database::InstanceRow;
use serde::{Deserialize, Serialize};

use super::options::Options;
use super::spec::{Image, Spec};
use crate::cache::disk_name;
use crate::disk::{Disk, Process};

/// Version 2 added the options. A record without any is written as version 1, which an earlier davit reads too.
const VERSION: u32 = 2;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Record {
    pub version: u32,
    pub id: Id,
    pub image: Image,
    pub ephemeral_disk_bytes: Size,
    /// The root disk's path under `rootdisks/`.
    pub rootdisk: String,
    pub rootdisk_key: String,
    /// The image's process, before the options.
    pub process: Process,
    #[serde(rename = "davit", default, skip_serializing_if = "Options::is_default")]
    pub options: Options,
    pub created_at: jiff::Timestamp,
}

fn version_for(options: &Options) -> u32 {
    if options.is_default() { 1 } else { VERSION }
}

impl Record {
    pub(super) fn new(id: Id, spec: &Spec, disk: Disk) -> Self {
        Self {
            version: version_for(&spec.options),
            id,
            image: spec.image.clone().with_absolute_path(),
            ephemeral_disk_bytes: spec.ephemeral_disk_bytes,
            rootdisk: disk_name(&disk.path),
            rootdisk_key: disk.meta.rootdisk_key,
            process: disk.meta.process,
            options: spec.options.clone(),
            created_at: jiff::Timestamp::now(),
        }
    }

    /// The record after a later spec for the same disks. The image's process is read anew, as a later davit may
    /// understand more of its config.
    pub(super) fn updated(self, spec: &Spec, disk: Disk) -> Self {
        Self { version: version_for(&spec.options), options: spec.options.clone(), process: disk.meta.process, ..self }
    }

    /// A spec for the instance's disks, without its variables.
    pub(super) fn disk_spec(&self) -> Spec {
        Spec::new(self.image.clone(), self.ephemeral_disk_bytes, self.options.clone())
    }

    /// Returns `None` if the record is damaged, or another instance's. A record that a later davit wrote is an error, so
    /// that it is never taken for damage.
    pub(super) fn parse(bytes: &[u8], id: &Id) -> Result<Option<Self>> {
        #[derive(Deserialize)]
        struct Versioned {
            version: u32,
        }
        if let Ok(Versioned { version }) = serde_json::from_slice(bytes)
            && version > VERSION
        {
            let message =
                format!("the record of instance {id} has the version {version}, and this davit knows {VERSION}");
            return Err(Error::storage(message).hint("upgrade davit"));
        }
        Ok(serde_json::from_slice::<Self>(bytes).ok().filter(|record| record.id == *id))
    }

    /// The database's copy of the record.
    pub(super) fn row(&self) -> Result<InstanceRow> {
        let record = serde_json::to_string(self).map_err(Error::storage)?;
        Ok(InstanceRow { id: self.id.to_string(), rootdisk: self.rootdisk.clone(), record })
    }
}
