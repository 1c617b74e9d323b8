//! `instance.json`: what an instance was created from.

use davit_base::units::Size;
use davit_base::{Error, Id, Result};
use davit_store::database::InstanceRow;
use serde::{Deserialize, Serialize};

use super::spec::{Image, Spec};
use crate::cache::disk_name;
use crate::disk::{Disk, Process};

const VERSION: u32 = 1;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Record {
    pub version: u32,
    pub id: Id,
    pub image: Image,
    pub ephemeral_disk_bytes: Size,
    /// The root disk's path under `rootdisks/`.
    pub rootdisk: String,
    pub rootdisk_key: String,
    pub process: Process,
    pub created_at: jiff::Timestamp,
}

impl Record {
    pub(super) fn new(id: Id, spec: Spec, disk: Disk) -> Self {
        Self {
            version: VERSION,
            id,
            image: spec.image.with_absolute_path(),
            ephemeral_disk_bytes: spec.ephemeral_disk_bytes,
            rootdisk: disk_name(&disk.path),
            rootdisk_key: disk.meta.rootdisk_key,
            process: disk.meta.process,
            created_at: jiff::Timestamp::now(),
        }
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
