//! `instance.json`: what an instance was created from.

use davit_base::units::Size;
use davit_base::{Error, Result};
use davit_store::database::InstanceRow;
use serde::{Deserialize, Serialize};

use super::{Id, Image};
use crate::cache::disk_name;
use crate::disk::{Disk, Process};

const VERSION: u32 = 1;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Record {
    pub version: u32,
    pub id: Id,
    pub image: Image,
    pub ephemeral_disk_bytes: Size,
    /// Under `rootdisks/`.
    pub rootdisk: String,
    pub rootdisk_key: String,
    pub process: Process,
    pub created_at: jiff::Timestamp,
}

impl Record {
    pub(super) fn new(id: Id, image: Image, ephemeral_disk_bytes: Size, disk: Disk) -> Self {
        let (rootdisk, rootdisk_key, process) = (disk_name(&disk.path), disk.meta.rootdisk_key, disk.meta.process);
        let created_at = jiff::Timestamp::now();
        Self { version: VERSION, id, image, ephemeral_disk_bytes, rootdisk, rootdisk_key, process, created_at }
    }

    /// `None` if it is damaged, or another instance's. One that a later davit wrote is an error, so that it is never
    /// taken for damage.
    pub(super) fn parse(bytes: &[u8], id: &Id) -> Result<Option<Self>> {
        #[derive(Deserialize)]
        struct Versioned {
            version: u32,
        }
        if let Some(Versioned { version }) =
            serde_json::from_slice(bytes).ok().filter(|it: &Versioned| it.version > VERSION)
        {
            let error =
                format!("the record of instance {id} has the version {version}, and this davit knows {VERSION}");
            return Err(Error::storage(error).hint("upgrade davit"));
        }
        Ok(serde_json::from_slice::<Self>(bytes).ok().filter(|record| record.id == *id))
    }

    pub(super) fn row(&self) -> Result<InstanceRow> {
        let record = serde_json::to_string(self).map_err(Error::storage)?;
        Ok(InstanceRow { id: self.id.to_string(), rootdisk: self.rootdisk.clone(), record })
    }
}
