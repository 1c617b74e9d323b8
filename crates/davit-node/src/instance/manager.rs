//! The operations on a node's instances.

use std::collections::HashMap;

use davit_base::{Error, Id, Result, task};
use davit_oci::Reference;
use davit_store::database::Change;
use davit_store::{Lock, StateDir};
use davit_trust::Trust;
use serde::Serialize;
use tracing::Instrument;

use super::claim::{self, Claimed, RunRequest};
use super::create::{Created, Creation};
use super::description::Instance;
use super::dir::InstanceDir;
use super::fetch::{self, Fetched};
use super::locks::InstanceLocks;
use super::pins::ids;
use super::running::{self, RUNNING, RunLock};
use super::spec::Spec;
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

    /// Resolves and verifies `reference` for this host, and returns a spec for its image.
    pub async fn resolve(&self, reference: &Reference, trust: &Trust) -> Result<Spec> {
        fetch::resolve(&self.disks, reference, trust).await
    }

    /// Creating an instance again keeps its scratch disk, restores missing files, and replaces its options.
    pub async fn create(&self, id: &Id, spec: Spec, trust: &Trust) -> Result<Created> {
        let (created, _lock) = self.create_and_keep_lock(id, spec, trust, None).await?;
        Ok(created)
    }

    async fn create_and_keep_lock(
        &self,
        id: &Id,
        spec: Spec,
        trust: &Trust,
        held: Option<Lock>,
    ) -> Result<(Created, Lock)> {
        let span = span(id);
        span.record("resolved_digest", spec.image.resolved_digest.as_str());
        let creation = Creation { disks: &self.disks, dir: self.dir(id), trust, batch: MetricsBatch::default() };
        let digest = spec.image.resolved_digest.clone();
        let created = creation.run(spec, held).instrument(span).await;
        created.map_err(|error| error.with_field("instance_id", id).with_field("resolved_digest", digest))
    }

    /// Creates or finds the instance for a `davit run`, and marks it as running.
    pub async fn claim(&self, reference: &Reference, request: RunRequest, trust: &Trust) -> Result<Claimed> {
        let id = request.id()?;
        let spec = self.resolve(reference, trust).await?;
        let dir = self.dir(&id);
        // The instance's own settings are read under its lock, or this would write back what a `create` has replaced.
        let lock = InstanceLocks::new(self.state_dir(), &id).lock().await?;
        let spec = task::blocking(move || {
            running::check_stopped(&dir)?;
            request.complete(&dir, spec)
        })
        .await?;

        let (created, _lock) = self.create_and_keep_lock(&id, spec, trust, Some(lock)).await?;
        Ok(Claimed { instance: created.instance, run_lock: RunLock::acquire(&self.dir(&id))? })
    }

    /// Ends a run. A temporary instance is deleted.
    pub async fn release(&self, claimed: Claimed) -> Result<()> {
        let Claimed { instance, run_lock } = claimed;
        drop(run_lock);
        if instance.record.options.temporary {
            self.delete(&instance.record.id).await?;
        }
        Ok(())
    }

    /// Deletes the temporary instances whose `davit run` was killed. A failure is only a warning.
    pub async fn remove_abandoned(&self) {
        let ids = with_state_dir(self.state_dir(), claim::temporary_ids).await;
        for id in ids.inspect_err(|error| tracing::warn!("{error}")).unwrap_or_default() {
            if let Err(error) = self.remove_if_abandoned(&id).instrument(span(&id)).await
                && error.reason() != RUNNING
            {
                tracing::warn!("{error}");
            }
        }
    }

    /// Unlike a `delete`, this neither waits for a start of the instance nor cancels one.
    async fn remove_if_abandoned(&self, id: &Id) -> Result<()> {
        if let Some(lock) = InstanceLocks::new(self.state_dir(), id).try_lock()?
            && claim::is_temporary(&self.dir(id))
        {
            self.remove(id, lock).await?;
            tracing::info!("removed the instance of a run that was killed");
        }
        Ok(())
    }

    /// Verifies the spec's image and builds its disks, with no pin.
    pub async fn prefetch(&self, spec: &Spec, trust: &Trust) -> Result<Fetched> {
        let span = tracing::error_span!("prefetch", resolved_digest = spec.image.resolved_digest.as_str());
        fetch::prefetch(&self.disks, spec, trust).instrument(span).await
    }

    pub async fn show(&self, id: &Id) -> Result<Instance> {
        let dir = self.dir(id);
        task::blocking(move || match dir.record()? {
            Some(record) => Ok(Instance::new(&dir, record).with_exit()),
            None => Err(Error::not_found(format!("there is no instance {}", dir.id)).hint("see `davit instance list`")),
        })
        .await
    }

    /// Sorted by id. An instance whose record is lost or unreadable is left out, with a warning.
    pub async fn list(&self) -> Result<Vec<Instance>> {
        with_state_dir(self.state_dir(), |state_dir| {
            let mut instances = Vec::new();
            for id in ids(state_dir)? {
                let dir = InstanceDir::new(state_dir, id);
                match dir.record() {
                    Ok(Some(record)) => instances.push(Instance::new(&dir, record)),
                    Ok(None) => {}
                    Err(error) if error.is_resource_limit() => return Err(error),
                    Err(error) => tracing::warn!("{error}"),
                }
            }
            Ok(instances)
        })
        .await
    }

    /// Interrupts a `create` of the instance in any process, and removes its folder, and with that its pin. An
    /// instance that is running is refused.
    pub async fn delete(&self, id: &Id) -> Result<Deleted> {
        self.lock_and_remove(id).instrument(span(id)).await
    }

    async fn lock_and_remove(&self, id: &Id) -> Result<Deleted> {
        let (lock, interrupted) = InstanceLocks::new(self.state_dir(), id).lock_for_deletion().await?;
        let deleted = self.remove(id, lock).await?;
        tracing::info!(deleted, interrupted, "the instance is gone");
        Ok(Deleted { id: id.clone(), deleted, interrupted })
    }

    /// Returns whether the instance existed.
    async fn remove(&self, id: &Id, lock: Lock) -> Result<bool> {
        let dir = self.dir(id);
        let (deleted, _lock) = task::blocking(move || {
            running::check_stopped(&dir)?;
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
        Ok(deleted)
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
        let spec = record.disk_spec();
        let (is_complete, _lock) = task::blocking(move || {
            dir.restore(&record)?;
            Ok((dir.has_all_drives(&record)?, lock))
        })
        .await?;
        if is_complete {
            return Ok(());
        }

        let name = format!("{} {}", spec.image.top(), spec.disk_files(self.state_dir()).name());
        if let Some(error) = failed_images.get(&name) {
            return Err(error.clone());
        }
        if let Err(error) = self.prefetch(&spec, trust).instrument(span(id)).await {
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
