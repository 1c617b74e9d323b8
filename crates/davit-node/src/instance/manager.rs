//! The operations on a node's instances.

use std::collections::HashMap;

use davit_base::{Error, Id, Result, task};
use davit_store::StateDir;
use davit_store::database::Change;
use davit_trust::Trust;
use serde::Serialize;
use tracing::Instrument;

use super::create::{Created, Creation};
use super::description::Instance;
use super::dir::InstanceDir;
use super::fetch::{self, Fetched};
use super::locks::InstanceLocks;
use super::pins::ids;
use super::spec::{Image, Spec};
use crate::blocking::with_state_dir;
use crate::cache;
use crate::disk::DiskStore;
use crate::metrics::MetricsBatch;

#[derive(Debug, Serialize)]
pub struct Deleted {
    pub id: Id,
    /// False if there was no such instance.
    pub deleted: bool,
    /// Whether a `create` was under way.
    pub interrupted: bool,
}

/// Cloning is cheap, and dropping any of its futures cancels the work.
#[derive(Clone)]
pub struct Instances {
    disks: DiskStore,
}

impl Instances {
    pub(crate) fn new(disks: DiskStore) -> Self {
        Self { disks }
    }

    fn state_dir(&self) -> &StateDir {
        &self.disks.host.state_dir
    }

    fn dir(&self, id: &Id) -> InstanceDir {
        InstanceDir::new(self.state_dir(), id.clone())
    }

    /// Creating an instance again changes nothing, except that it restores missing files.
    pub async fn create(&self, id: &Id, spec: Spec, trust: &Trust) -> Result<Created> {
        let span = span(id);
        span.record("resolved_digest", spec.image.resolved_digest.as_str());
        let creation = Creation { disks: &self.disks, dir: self.dir(id), trust, batch: MetricsBatch::default() };
        let digest = spec.image.resolved_digest.clone();
        let created = creation.run(spec).instrument(span).await;
        created.map_err(|error| error.with_field("instance_id", id).with_field("resolved_digest", digest))
    }

    /// Verifies the image and builds its disk, with no pin.
    pub async fn prefetch(&self, image: &Image, trust: &Trust) -> Result<Fetched> {
        let span = tracing::error_span!("prefetch", resolved_digest = image.resolved_digest.as_str());
        fetch::prefetch(&self.disks, image, trust).instrument(span).await
    }

    pub async fn show(&self, id: &Id) -> Result<Instance> {
        let dir = self.dir(id);
        task::blocking(move || match dir.record()? {
            Some(record) => Ok(Instance::new(&dir, record)),
            None => Err(Error::not_found(format!("there is no instance {}", dir.id)).hint("see `davit instance list`")),
        })
        .await
    }

    /// Sorted by id. An instance whose record is lost is left out, with a warning.
    pub async fn list(&self) -> Result<Vec<Instance>> {
        with_state_dir(self.state_dir(), |state_dir| {
            let mut instances = Vec::new();
            for id in ids(state_dir)? {
                let dir = InstanceDir::new(state_dir, id);
                match dir.record() {
                    Ok(Some(record)) => instances.push(Instance::new(&dir, record)),
                    Ok(None) => {}
                    Err(error) => tracing::warn!("{error}"),
                }
            }
            Ok(instances)
        })
        .await
    }

    /// Interrupts a `create` of the instance in any process, and removes its folder, and with that its pin.
    pub async fn delete(&self, id: &Id) -> Result<Deleted> {
        self.lock_and_remove(id).instrument(span(id)).await
    }

    async fn lock_and_remove(&self, id: &Id) -> Result<Deleted> {
        let (lock, interrupted) = InstanceLocks::new(self.state_dir(), id).lock_for_deletion().await?;
        let dir = self.dir(id);
        let (deleted, _lock) = task::blocking(move || {
            if let Ok(Some(record)) = dir.record_or_copy() {
                tracing::Span::current().record("resolved_digest", record.image.resolved_digest.as_str());
                // The disk was in use until now, however long ago the instance started.
                cache::touch(&cache::meta_path(&dir.rootdisk(&record)));
            }
            Ok((dir.remove()?, lock))
        })
        .await?;

        let batch = MetricsBatch::default();
        batch.push(Change::Remove(id.to_string()));
        batch.save(self.state_dir()).await;
        tracing::info!(deleted, interrupted, "the instance is gone");
        Ok(Deleted { id: id.clone(), deleted, interrupted })
    }

    /// Restores an instance's files, and rebuilds its root disk if that is gone or has lost its metadata.
    /// `failed_images` remembers the builds that failed, so that a thousand instances of one image do not each try.
    pub(crate) async fn repair(
        &self,
        id: &Id,
        trust: &Trust,
        failed_images: &mut HashMap<String, Error>,
    ) -> Result<()> {
        let lock = InstanceLocks::new(self.state_dir(), id).lock().await?;
        let dir = self.dir(id);
        let Some(record) = dir.record()? else { return Ok(()) };
        let image = record.image.clone();
        let _lock = task::blocking(move || dir.restore(&record).map(|()| lock)).await?;
        if image.disk_files(self.state_dir()).find()?.is_some() {
            return Ok(());
        }

        let name = format!("{} {}", image.top(), image.resolved_digest);
        if let Some(error) = failed_images.get(&name) {
            return Err(error.clone());
        }
        if let Err(error) = self.prefetch(&image, trust).instrument(span(id)).await {
            failed_images.insert(name, error.clone());
            return Err(error);
        }
        Ok(())
    }
}

/// The span has the highest level, so that even a warning carries its fields.
fn span(id: &Id) -> tracing::Span {
    tracing::error_span!("instance", instance_id = id.as_str(), resolved_digest = tracing::field::Empty)
}
