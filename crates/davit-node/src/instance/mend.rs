//! Finds the instances that lack something, and puts it back.

use std::collections::HashMap;

use davit_base::{Error, Result, task};
use davit_trust::Trust;
use tracing::Instrument;

use super::folder::Folder;
use super::{Id, Instances, ids, span};
use crate::cache::with_root;
use crate::disk::DiskFiles;

/// An instance that `cache check` must look at.
pub(crate) struct Flawed {
    pub id: Id,
    pub rootdisk: Option<String>,
    pub problems: Vec<&'static str>,
}

impl Instances {
    /// The instances that lack something, or pin one of these disks.
    pub(crate) async fn flawed(&self, damaged_disks: Vec<String>) -> Result<Vec<Flawed>> {
        with_root(&self.node.host.state_dir, move |root| {
            let mut flawed = Vec::new();
            for id in ids(root)? {
                let folder = Folder { root: root.clone(), id };
                let problems = match folder.any_record()? {
                    Some(record) => folder.problems(&record)?,
                    None => vec!["its record is lost"],
                };
                let rootdisk = folder.pin()?;
                let is_hit = rootdisk.as_ref().is_some_and(|disk| damaged_disks.contains(disk));
                // It may have been deleted meanwhile.
                if (is_hit || !problems.is_empty()) && folder.exists()? {
                    flawed.push(Flawed { id: folder.id, rootdisk, problems });
                }
            }
            Ok(flawed)
        })
        .await
    }

    /// Puts back an instance's files, and builds its root disk again if that is gone or has lost its metadata.
    /// `failed` has the images that could not be built, so that a thousand instances do not each try in vain.
    pub(crate) async fn mend(&self, id: &Id, trust: &Trust, failed: &mut HashMap<String, Error>) -> Result<()> {
        let folder = self.folder(id);
        let lock = folder.turn().await?;
        let Some(record) = folder.record()? else { return Ok(()) };
        let image = record.image.clone();
        let _lock = task::blocking(move || folder.restore(&record).map(|()| lock)).await?;
        if image.disk().find(&self.node.host.state_dir)?.is_some() {
            return Ok(());
        }
        let name = format!("{} {}", image.top(), image.resolved_digest);
        if let Some(error) = failed.get(&name) {
            return Err(error.clone());
        }
        let built = self.prefetch(&image, trust).instrument(span(id)).await;
        built.map(drop).inspect_err(|error| drop(failed.insert(name, error.clone())))
    }
}
