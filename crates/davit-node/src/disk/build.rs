//! Finds a root disk in the cache, or builds it there.
//!
//! The builder holds the disk's build lock. Whoever else wants that disk waits for the lock and then finds the disk.
//! Meanwhile it shares the waiters' lock, which tells the builder that its work is still wanted.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use davit_base::{Error, ErrorKind, Result, task};
use davit_disk::{DiskConfig, DiskKey, Meta, Request, build_failed, pull_failed};
use davit_host::Host;
use davit_oci::Source;
use davit_store::durable::{self, Staged};
use davit_store::{BlobError, Lease, Lock};
use davit_trust::Admitted;
use tokio_util::sync::CancellationToken;

use super::files::{Disk, DiskFiles};
use crate::cache::{self, Cache, SpaceManager};
use crate::metrics::{self, BuildTimer, MetricsBatch};

/// How often a cancelled builder checks whether anyone still waits for its disk.
const WAITERS_POLL_INTERVAL: Duration = Duration::from_millis(25);

/// One caller's request for an image's disk.
pub struct DiskBuild<'a> {
    pub host: &'a Host,
    pub cache: &'a Cache,
    pub config: &'a DiskConfig,
    pub source: Arc<dyn Source>,
    pub admitted: &'a Admitted,
    pub request: &'a Request,
    /// The caller saves it.
    pub batch: &'a MetricsBatch,
    /// Once this is cancelled, a build goes on only for as long as another caller waits for it.
    pub cancel: CancellationToken,
}

/// A complete disk that does not have its name yet.
pub(super) struct StagedDisk {
    pub file: Staged,
    pub meta: Meta,
    pub timer: BuildTimer,
}

impl DiskBuild<'_> {
    /// The cached disk, built first if it is not there. Only a lease or a pin keeps it from being evicted.
    pub async fn cached_disk(&self) -> Result<Disk> {
        let disk = self.find_or_build().await.map_err(build_failed);
        disk.inspect_err(|error| self.batch.count_failure(error))
    }

    pub(super) fn files(&self) -> Result<DiskFiles> {
        let key = DiskKey::new(self.admitted, self.request)?;
        Ok(DiskFiles::new(&self.host.state_dir, &key))
    }

    /// `disk` is the disk's name if it goes into the cache.
    pub(super) fn space_manager(&self, disk: Option<String>) -> SpaceManager<'_> {
        SpaceManager::new(self.cache, self.admitted, disk, self.config.max_unpacked_bytes, self.batch)
    }

    async fn find_or_build(&self) -> Result<Disk> {
        let files = self.files()?;
        if let Some(disk) = files.find()? {
            if files.build_lock.exists() {
                fsync_disk_name(&disk, None).await?;
            }
            return self.reuse(&files, disk).await;
        }

        let lock = self.lock(&files).await?;
        if let Some(disk) = files.find()? {
            fsync_disk_name(&disk, Some(lock)).await?;
            return self.reuse(&files, disk).await;
        }
        tokio::select! {
            disk = self.build_with_eviction(&files, Arc::new(lock)) => disk,
            unwanted = self.until_unwanted(&files) => unwanted.and(Err(Error::cancelled())),
        }
    }

    async fn lock(&self, files: &DiskFiles) -> Result<Lock> {
        if let Some(lock) = Lock::try_exclusive(&files.build_lock)? {
            return Ok(lock);
        }
        let waiting = Lock::shared(&files.waiters_lock).await?;
        let lock = self.cancel.run_until_cancelled(Lock::exclusive(&files.build_lock)).await;
        waiting.leave(&files.waiters_lock)?;
        lock.ok_or_else(Error::cancelled)?
    }

    /// Completes once this caller has cancelled and no other waits for the disk.
    async fn until_unwanted(&self, files: &DiskFiles) -> Result<()> {
        self.cancel.cancelled().await;
        while Lock::try_exclusive(&files.waiters_lock)?.is_none() {
            tokio::time::sleep(WAITERS_POLL_INTERVAL).await;
        }
        Ok(())
    }

    async fn reuse(&self, files: &DiskFiles, mut disk: Disk) -> Result<Disk> {
        self.record_hit(files, &mut disk).await?;
        davit_disk::keep_manifests(self.host, &*self.source, self.admitted).await?;
        Ok(disk)
    }

    /// Counts a use of a cached disk. Fails if the disk is for another platform than the one that was asked for.
    pub(super) async fn record_hit(&self, files: &DiskFiles, disk: &mut Disk) -> Result<()> {
        if davit_disk::refresh_process(self.host, &*self.source, self.admitted.manifest(), &mut disk.meta).await? {
            let path = files.meta.clone();
            let text = serde_json::to_vec_pretty(&disk.meta).map_err(Error::storage)?;
            if let Err(error) = task::blocking(move || durable::write(&path, &text)).await {
                tracing::warn!("the disk's metadata is not updated: {error}");
            }
        }
        self.request.check_platform(&disk.meta.platform)?;
        cache::touch(&files.meta);
        self.batch.add(&metrics::HITS, "", 1);
        Ok(())
    }

    async fn build_with_eviction(&self, files: &DiskFiles, lock: Arc<Lock>) -> Result<Disk> {
        self.batch.add(&metrics::MISSES, "", 1);
        let space = self.space_manager(Some(files.name()));
        space.before_build().await?;

        let disk = loop {
            match self.build_and_commit(files, &space, Arc::clone(&lock)).await {
                Err(error) if error.kind() == ErrorKind::DiskFull => space.evict_after_enospc(error).await?,
                disk => break disk,
            }
        };
        drop(lock);
        space.after_build(disk.is_ok()).await;
        disk
    }

    async fn build_and_commit(&self, files: &DiskFiles, space: &SpaceManager<'_>, lock: Arc<Lock>) -> Result<Disk> {
        let lease = space.lease().await?;
        let empty = stage_in(self.host.state_dir.tmp()).await?;
        let StagedDisk { file, meta, timer } = self.build_into(empty, &lease).await?;
        space.check_fits(&file).await?;

        let files = files.clone();
        let disk = task::blocking(move || {
            // Both must last until the commit ends, even if the caller's future is dropped.
            let _lock = lock;
            let _lease = lease;
            commit(file, &meta, &files)?;
            Ok(Disk { path: files.disk, cached: false, meta })
        })
        .await?;
        timer.finish();
        Ok(disk)
    }

    /// Runs one build, timed and within `pull_timeout`. The lease proves that the image's layers are not evicted.
    pub(super) async fn build_into(&self, file: Staged, _: &Lease) -> Result<StagedDisk> {
        let timer = BuildTimer::start(self.batch);
        let host = Host { progress: timer.watch(self.host.progress.clone()), ..self.host.clone() };

        let limit = self.cache.config.pull_timeout;
        let Ok(built) = tokio::time::timeout(limit.0, self.build_despite_corrupt_layers(&host, file)).await else {
            let error = Error::network(format!("{} was not pulled within {limit}", self.admitted.reference()))
                .hint("the next try resumes; `pull_timeout` under [cache] in davit.toml allows more time");
            return Err(pull_failed(error));
        };
        let (file, meta) = built?;
        Ok(StagedDisk { file, meta, timer })
    }

    /// A cached layer that turns out to be corrupt has been removed, so the build starts over and downloads it.
    async fn build_despite_corrupt_layers(&self, host: &Host, mut file: Staged) -> Result<(Staged, Meta)> {
        let folder = durable::parent(file.path()).to_owned();
        loop {
            let source = Arc::clone(&self.source);
            match davit_disk::build(host, self.config, source, self.admitted, self.request, file).await {
                Err(error) if BlobError::is_corrupt(&error) => tracing::warn!("{error}"),
                built => return built,
            }
            file = stage_in(folder.clone()).await?;
        }
    }
}

/// Gives a built disk and its metadata their names.
fn commit(disk: Staged, meta: &Meta, files: &DiskFiles) -> Result<()> {
    disk.set_mode(0o444)?;
    let meta = serde_json::to_vec_pretty(meta).map_err(Error::storage)?;
    if files.disk.exists() {
        // A damaged disk has the name. Replace it first, or the new metadata would make it pass for sound.
        disk.commit(&files.disk)?;
        durable::write(&files.meta, &meta)
    } else {
        durable::write(&files.meta, &meta)?;
        disk.commit(&files.disk)
    }
}

/// Syncs the name of a disk whose builder may have died before it did so. The builder's lock file is the sign of that,
/// so `lock` is released, and the file removed, only afterwards.
async fn fsync_disk_name(disk: &Disk, lock: Option<Lock>) -> Result<()> {
    let folder = durable::parent(&disk.path).to_owned();
    task::blocking(move || {
        let _lock = lock;
        durable::sync_dir(&folder)
    })
    .await
}

/// Creates an empty staged file in `folder`, after removing what dead processes staged there.
pub(super) async fn stage_in(folder: PathBuf) -> Result<Staged> {
    task::blocking(move || {
        durable::create_dir_all(&folder)?;
        durable::sweep(&folder)?;
        Staged::file_in(&folder)
    })
    .await
}
