//! Finds a root disk in the cache, or builds it there.
//!
//! The builder holds the disk's build lock. Whoever else wants that disk waits for the lock and then finds the disk.
//! Meanwhile it shares the waiters' lock, which tells the builder that its work is still wanted.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use davit_base::{Error, ErrorKind, Result, task};
use davit_disk::{Build, Built, DiskConfig, DiskKey, Request, WrongIndex, build_failed, stack};
use davit_host::Host;
use davit_oci::Source;
use davit_store::durable;
use davit_store::{BlobError, Lease, Lock, reflink};
use davit_trust::Admitted;
use tokio_util::sync::CancellationToken;

use super::files::{Disk, DiskFiles, Drive};
use super::{commit, donors};
use crate::blocking::with_state_dir;
use crate::cache::{self, Cache, CacheResult, SpaceManager};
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

impl DiskBuild<'_> {
    /// The cached disk, built first if it is not there. Only a lease or a pin keeps it from being evicted.
    pub async fn cached_disk(&self) -> Result<Disk> {
        let disk = async { self.with_hash_trees(self.find_or_build().await?).await }.await;
        disk.map_err(build_failed).inspect_err(|error| self.batch.count_failure(error))
    }

    pub(super) fn files(&self) -> Result<DiskFiles> {
        let key = DiskKey::new(self.admitted, self.request)?;
        Ok(DiskFiles::new(&self.host.state_dir, &key))
    }

    /// `result` is `None` if the disk does not go into the cache.
    pub(super) fn space_manager(&self, result: Option<CacheResult>) -> SpaceManager<'_> {
        SpaceManager::new(self.cache, self.admitted, result, self.config.max_unpacked_bytes, self.batch)
    }

    /// The disks of the image's stack, or none if a flat disk is wanted.
    fn parts(&self) -> Vec<stack::Part> {
        if self.request.stacked { stack::parts(self.admitted.manifest().layers()) } else { Vec::new() }
    }

    fn cached_parts(&self) -> Result<Vec<stack::Part>> {
        let mut cached = Vec::new();
        for part in self.parts() {
            if Drive::find_part(&self.host.state_dir, &part.key)?.is_some() {
                cached.push(part);
            }
        }
        Ok(cached)
    }

    fn cache_result(&self, files: &DiskFiles) -> Result<CacheResult> {
        let mut names = vec![files.name()];
        names.extend(self.parts().iter().map(|part| part.key.to_string()));

        // Too low an estimate costs only a second try, after an eviction.
        let state_dir = &self.host.state_dir;
        let has_reflinks = reflink::is_likely_in(&state_dir.rootdisks());
        let cached_parts = self.cached_parts()?;
        let mut cached_layer_bytes: u64 = 0;
        for (place, layer) in self.admitted.manifest().layers().iter().enumerate() {
            let is_in_cached_part = cached_parts.iter().any(|part| part.layers.contains(&place));
            if is_in_cached_part || (has_reflinks && state_dir.layer_index(&layer.digest).exists()) {
                cached_layer_bytes = cached_layer_bytes.saturating_add(layer.size);
            }
        }
        Ok(CacheResult { names, cached_layer_bytes })
    }

    async fn with_hash_trees(&self, disk: Disk) -> Result<Disk> {
        if !self.request.verity {
            return Ok(disk);
        }
        loop {
            let mut drives = disk.drives.clone();
            match task::cancellable(move |cancel| commit::add_hash_trees(&mut drives, &cancel).map(|()| drives)).await {
                Ok(drives) => return Ok(Disk { drives, ..disk }),
                Err(error) if error.kind() == ErrorKind::DiskFull => {
                    let space = self.space_manager(Some(self.cache_result(&self.files()?)?));
                    space.evict_after_enospc(error).await?;
                }
                Err(error) => return Err(error),
            }
        }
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
            let files = files.clone();
            let meta = disk.meta.clone();
            if let Err(error) = task::blocking(move || files.update_meta(meta)).await {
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
        let space = self.space_manager(Some(self.cache_result(files)?));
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
        let state_dir = self.host.state_dir.clone();
        let folder =
            if self.request.stacked { state_dir.stacked_disks() } else { durable::parent(&files.disk).to_owned() };
        prepare_folder(folder.clone()).await?;
        let (built, timer) = self.build_in(&folder, true, &lease).await?;
        let staged: Vec<_> = built.disks.iter().flatten().map(|disk| &disk.file).collect();
        space.check_fits(&staged).await?;

        let files = files.clone();
        let parts: Vec<_> = self.parts().into_iter().map(|part| part.key).collect();
        let disk = task::blocking(move || {
            // Both must last until the commit ends, even if the caller's future is dropped.
            let _lock = lock;
            let _lease = lease;
            commit::commit(&state_dir, &files, &parts, built)
        })
        .await?;
        timer.finish();
        Ok(disk)
    }

    /// Runs one build that stages its disks in `folder`, and times it. The lease proves that the
    /// image's layers and a stack's cached disks are not evicted.
    pub(super) async fn build_in(&self, folder: &Path, is_for_cache: bool, _: &Lease) -> Result<(Built, BuildTimer)> {
        let timer = BuildTimer::start(self.batch);
        let host = Host { progress: timer.watch(self.host.progress.clone()), ..self.host.clone() };
        let layers = self.admitted.manifest().layers().iter().map(|layer| layer.digest.clone()).collect();
        let build = Build {
            host: &host,
            config: self.config,
            source: Arc::clone(&self.source),
            admitted: self.admitted,
            request: self.request,
            folder,
            donors: with_state_dir(&host.state_dir, |state_dir| donors::find(state_dir, layers)).await?,
            cached_parts: self.cached_parts()?.into_iter().map(|part| part.key).collect(),
            index_layers: is_for_cache,
        };

        Ok((run_despite_corrupt_layers(&build).await?, timer))
    }
}

/// A cached layer or an index that turns out to be wrong is removed, and the build starts over without it.
async fn run_despite_corrupt_layers(build: &Build<'_>) -> Result<Built> {
    loop {
        let error = match build.run().await {
            Ok(built) => return Ok(built),
            Err(error) => error,
        };
        if let Some(WrongIndex(layer)) = error.find() {
            let index = build.host.state_dir.layer_index(layer);
            task::blocking(move || durable::remove(&index)).await?;
        } else if !BlobError::is_corrupt(&error) {
            return Err(error);
        }
        tracing::warn!("{error}");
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

/// Creates `folder`, and removes what dead processes staged there.
pub(super) async fn prepare_folder(folder: PathBuf) -> Result<()> {
    task::blocking(move || {
        durable::create_dir_all(&folder)?;
        durable::sweep(&folder)
    })
    .await
}
