//! From a spec to a pinned root disk and a scratch disk.
//!
//! A start holds its instance's lock throughout. It also holds a lease on the disk, from before it looks for the disk
//! until the pin exists, so no eviction ever sees that disk unheld.

use std::pin::pin;

use davit_base::{Error, Result, task};
use davit_store::Lock;
use davit_store::database::Change;
use davit_trust::{Signer, Trust};
use serde::Serialize;
use tokio_util::sync::CancellationToken;

use super::description::Instance;
use super::dir::InstanceDir;
use super::fetch::{self, Fetched};
use super::locks::InstanceLocks;
use super::record::Record;
use super::spec::Spec;
use crate::cache::reserve_for_scratch;
use crate::disk::DiskStore;
use crate::metrics::{self, MetricsBatch};

/// The `reason` for an id that another spec has taken.
pub const EXISTS: &str = "instance_exists";

#[derive(Debug, Serialize)]
pub struct Created {
    #[serde(flatten)]
    pub instance: Instance,
    /// False if the instance existed already.
    pub created: bool,
    /// False if its root disk had to be built.
    pub cached: bool,
    pub signers: Vec<Signer>,
}

/// One request to create an instance.
pub struct Creation<'a> {
    pub disks: &'a DiskStore,
    pub dir: InstanceDir,
    pub trust: &'a Trust,
    pub batch: MetricsBatch,
}

impl Creation<'_> {
    /// Takes the instance's lock unless it is `held`, and returns the instance with that lock still held.
    pub async fn run(self, spec: Spec, held: Option<Lock>) -> Result<(Created, Lock)> {
        let result = self.lock_and_create(spec, held).await;
        self.batch.add(&metrics::STARTS, result.as_ref().map_or_else(Error::reason, |_| "ok"), 1);

        // `result` still holds the lock, so a `delete` comes after the database has its copy of the record.
        self.batch.save(&self.disks.host.state_dir).await;
        match result {
            Ok((created, lock)) => {
                tracing::info!(created = created.created, cached = created.cached, "the instance is ready");
                Ok((created, lock))
            }
            Err(error) => {
                tracing::info!(reason = error.reason(), "the instance did not start: {error}");
                Err(error)
            }
        }
    }

    async fn lock_and_create(&self, spec: Spec, held: Option<Lock>) -> Result<(Created, Lock)> {
        let state_dir = &self.disks.host.state_dir;
        let locks = InstanceLocks::new(state_dir, &self.dir.id);
        let lock = match held {
            Some(lock) => lock,
            None => locks.lock().await?,
        };

        let existing = self.dir.record()?;
        let disk_name = spec.disk_files(state_dir).name();
        let mut lease = None;
        if let Some(record) = &existing {
            check_same_disks(record, &spec)?;
        } else {
            reserve_for_scratch(&self.disks.cache, disk_name.clone(), &self.batch).await?;
            lease = Some(fetch::lease(self.disks, &spec, &self.batch).await?);
        }

        let cancel = CancellationToken::new();
        let Fetched { disk, signers } = {
            let mut fetching = pin!(fetch::fetch(self.disks, &spec, self.trust, &self.batch, &cancel));
            tokio::select! {
                biased;
                fetched = &mut fetching => fetched?,
                deleted = locks.until_deletion() => {
                    drop(lock);
                    drop(lease);
                    cancel.cancel();
                    // The fetch ends at once, unless it builds a disk that others wait for.
                    let _ = fetching.await;
                    return Err(deleted);
                }
            }
        };

        let created = existing.is_none();
        let cached = disk.cached;
        if created && !cached {
            reserve_for_scratch(&self.disks.cache, disk_name, &self.batch).await?;
        }

        let dir = self.dir.clone();
        let (instance, lock) = task::blocking(move || {
            let _lease = lease;
            let record = match existing {
                Some(before) => {
                    let record = before.clone().updated(&spec, disk);
                    dir.update(&before, &record, &spec.env)?;
                    dir.restore(&record)?;
                    record
                }
                None => {
                    let record = Record::new(dir.id.clone(), &spec, disk);
                    dir.create(&record, &spec.env)?;
                    record
                }
            };
            Ok((Instance::new(&dir, record), lock))
        })
        .await?;
        self.batch.push(Change::Put(instance.record.row()?));
        Ok((Created { instance, created, cached, signers }, lock))
    }
}

/// The scratch disk is an overlay on particular root disks, so those cannot change.
fn check_same_disks(existing: &Record, spec: &Spec) -> Result<()> {
    let Record { id, image, ephemeral_disk_bytes: size, .. } = existing;
    let is_same_image = image.resolved_digest == spec.image.resolved_digest;
    if is_same_image && *size == spec.ephemeral_disk_bytes && existing.options.stacked == spec.options.stacked {
        return Ok(());
    }
    let stacked = if existing.options.stacked { " on stacked disks" } else { "" };
    let message =
        format!("instance {id} exists, with the image {}{stacked} and a scratch disk of {size}", image.resolved_digest);
    let error = Error::usage(message).or_reason(EXISTS);
    if !is_same_image && spec.verified.is_some() {
        let pinned = image.reference.at_digest(image.index_digest.as_ref().unwrap_or(&image.resolved_digest));
        return Err(error.hint(format!("its data belongs to {pinned}: name that image, or choose another id")));
    }
    if is_same_image && *size != spec.ephemeral_disk_bytes {
        return Err(error.hint("a scratch disk keeps its size: ask for that one, or choose another id"));
    }
    Err(error.hint("delete it first, or choose another id"))
}
