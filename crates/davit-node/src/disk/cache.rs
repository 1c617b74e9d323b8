//! The cache of root disks under `rootdisks/`.
//!
//! A disk is read-only, and is never changed once it has its name. Its `.meta.json` gets its name first, so a disk
//! that exists is complete and described. A builder holds the key's lock; whoever else wants that disk waits for the
//! lock and then finds it, and shares a second lock meanwhile, which tells the builder that its work is wanted. A
//! disk's last use is the modification time of its metadata.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use davit_base::{Error, ErrorKind, IoContext, Result, task};
use davit_host::Host;
use davit_oci::Source;
use davit_store::durable::{self, Staged};
use davit_store::{BlobError, Lease, Lock, LockName, StateDir, files};
use davit_trust::Admitted;
use serde::Serialize;
use tokio_util::sync::CancellationToken;

use crate::Node;
use crate::cache::{self, Room};
use crate::metrics::{self, Meter, Tally};
use davit_disk::{DiskKey, Meta, Request, build_failed, pull_failed};

/// How often a builder that no longer wants its disk asks whether anyone else does.
const ASK_EVERY: Duration = Duration::from_millis(25);

/// Where the cache keeps the disk of a key.
pub trait DiskFiles {
    fn file(&self, root: &StateDir, extension: &str) -> PathBuf;
    fn name(&self, root: &StateDir) -> String;
    fn path(&self, root: &StateDir) -> PathBuf;
    fn meta_path(&self, root: &StateDir) -> PathBuf;
    fn lock_path(&self, root: &StateDir) -> PathBuf;
    fn find(&self, root: &StateDir) -> Result<Option<Disk>>;
}

impl DiskFiles for DiskKey {
    /// A later format version goes into these names too, so that a disk in use is never replaced by another.
    fn file(&self, root: &StateDir, extension: &str) -> PathBuf {
        let name = format!("{}{}.{extension}", self.digest.hex(), self.size_suffix());
        root.rootdisks().join(self.digest.algorithm().name()).join(name)
    }

    /// How pins and leases name the disk.
    fn name(&self, root: &StateDir) -> String {
        cache::disk_name(&self.path(root))
    }

    fn path(&self, root: &StateDir) -> PathBuf {
        self.file(root, "ext4")
    }

    fn meta_path(&self, root: &StateDir) -> PathBuf {
        self.file(root, "meta.json")
    }

    fn lock_path(&self, root: &StateDir) -> PathBuf {
        root.lock(LockName::Disk(&self.hex()))
    }

    /// The cached disk. One whose metadata is missing or does not fit it counts as absent.
    fn find(&self, root: &StateDir) -> Result<Option<Disk>> {
        let path = self.path(root);
        let Some(file) = files::optional(std::fs::metadata(&path)).at("inspect", &path)? else { return Ok(None) };
        let meta =
            files::read_optional(&self.meta_path(root))?.and_then(|bytes| serde_json::from_slice::<Meta>(&bytes).ok());
        let meta = meta.filter(|meta| meta.rootdisk_key == self.hex() && meta.size_bytes == file.len());
        Ok(meta.map(|meta| Disk { path, cached: true, meta }))
    }
}

#[derive(Clone, Debug, Serialize)]
pub struct Disk {
    pub path: PathBuf,
    /// False if this call built it.
    pub cached: bool,
    #[serde(flatten)]
    pub meta: Meta,
}

/// One caller's wish for an image's disk.
pub struct Wish<'a> {
    pub node: &'a Node,
    pub source: Arc<dyn Source>,
    pub admitted: &'a Admitted,
    pub request: &'a Request,
    /// The caller saves it.
    pub tally: Tally,
    /// Once this is cancelled, a build goes on only for as long as someone else waits for it.
    pub withdrawn: CancellationToken,
}

/// The cached disk of an image, built first if it is not there.
pub async fn ensure(node: &Node, source: Arc<dyn Source>, admitted: &Admitted, request: &Request) -> Result<Disk> {
    let wish = Wish::new(node, source, admitted, request);
    let disk = wish.disk().await;
    wish.tally.save(&node.host.state_dir).await;
    disk
}

impl<'a> Wish<'a> {
    pub fn new(node: &'a Node, source: Arc<dyn Source>, admitted: &'a Admitted, request: &'a Request) -> Self {
        Self { node, source, admitted, request, tally: Tally::default(), withdrawn: CancellationToken::new() }
    }

    /// The cached disk, built first if it is not there. Only a lease or a pin keeps it from being evicted.
    pub async fn disk(&self) -> Result<Disk> {
        let disk = self.find_or_build().await.map_err(build_failed);
        disk.inspect_err(|error| self.tally.failed(error))
    }

    async fn find_or_build(&self) -> Result<Disk> {
        let (root, key) = (&self.node.host.state_dir, DiskKey::new(self.admitted, self.request)?);
        let (lock_path, waiters) = (key.lock_path(root), root.lock(LockName::DiskWaiters(&key.hex())));
        if let Some(disk) = key.find(root)? {
            if lock_path.exists() {
                settle(&disk, None).await?;
            }
            return self.reuse(&key, disk).await;
        }
        let lock = match Lock::try_exclusive(&lock_path)? {
            Some(lock) => lock,
            None => {
                let waiting = Lock::shared(&waiters).await?;
                let lock = self.withdrawn.run_until_cancelled(Lock::exclusive(&lock_path)).await;
                waiting.leave(&waiters)?;
                lock.ok_or_else(Error::cancelled)??
            }
        };
        if let Some(disk) = key.find(root)? {
            settle(&disk, Some(lock)).await?;
            return self.reuse(&key, disk).await;
        }
        let unwanted = async {
            self.withdrawn.cancelled().await;
            while Lock::try_exclusive(&waiters)?.is_none() {
                tokio::time::sleep(ASK_EVERY).await;
            }
            Err(Error::cancelled())
        };
        tokio::select! {
            disk = self.add(&key, Arc::new(lock)) => disk,
            cancelled = unwanted => cancelled,
        }
    }

    async fn reuse(&self, key: &DiskKey, disk: Disk) -> Result<Disk> {
        self.hit(key, &disk)?;
        davit_disk::keep_manifests(&self.node.host, &*self.source, self.admitted).await?;
        Ok(disk)
    }

    /// Counts a use of a cached disk, if it suits the request.
    pub(super) fn hit(&self, key: &DiskKey, disk: &Disk) -> Result<()> {
        self.request.check_platform(&disk.meta.platform)?;
        cache::touch(&key.meta_path(&self.node.host.state_dir));
        self.tally.add(&metrics::HITS, "", 1);
        Ok(())
    }

    async fn add(&self, key: &DiskKey, lock: Arc<Lock>) -> Result<Disk> {
        self.tally.add(&metrics::MISSES, "", 1);
        let room = Room::for_image(self.node, self.admitted, Some(key), &self.tally);
        room.before_build().await?;
        let disk = loop {
            match self.attempt(key, &room, Arc::clone(&lock)).await {
                Err(error) if error.kind() == ErrorKind::DiskFull => room.after_running_out(error).await?,
                disk => break disk,
            }
        };
        drop(lock);
        room.after_build(disk.is_ok()).await;
        disk
    }

    async fn attempt(&self, key: &DiskKey, room: &Room<'_>, lock: Arc<Lock>) -> Result<Disk> {
        let root = &self.node.host.state_dir;
        let lease = room.lease().await?;
        let (path, meta_path) = (key.path(root), key.meta_path(root));
        let (staged, meta, meter) = self.build_into(stage_in(root.tmp()).await?, &lease).await?;
        room.admit_disk(&staged).await?;
        let disk = task::blocking(move || {
            let _held = (lock, lease);
            staged.set_mode(0o444)?;
            let describe = || durable::write(&meta_path, &serde_json::to_vec_pretty(&meta).map_err(Error::storage)?);
            match path.exists() {
                // A damaged disk has the name, and must not pass for the one that the new metadata describes.
                true => staged.commit(&path).and_then(|()| describe())?,
                false => describe().and_then(|()| staged.commit(&path))?,
            }
            Ok(Disk { path, cached: false, meta })
        });
        disk.await.inspect(|_| meter.built())
    }

    /// One build, counted and within the time limit. The lease shows that its layers stay.
    pub(super) async fn build_into(&self, staged: Staged, _: &Lease) -> Result<(Staged, Meta, Meter)> {
        let (host, meter) = Meter::start(&self.node.host, &self.tally);
        let limit = self.node.config.cache.pull_timeout;
        let built = self.build_past_rot(&host, staged);
        let (staged, meta) = tokio::time::timeout(limit.0, built).await.map_err(|_| {
            let late = Error::network(format!("{} was not pulled within {limit}", self.admitted.reference()));
            pull_failed(late.hint("the next try resumes; `pull_timeout` under [cache] in davit.toml allows more time"))
        })??;
        Ok((staged, meta, meter))
    }

    /// A cached layer that turns out damaged is removed, and the build starts over and downloads it.
    async fn build_past_rot(&self, host: &Host, mut staged: Staged) -> Result<(Staged, Meta)> {
        let folder = durable::parent(staged.path()).to_owned();
        loop {
            match davit_disk::build(
                host,
                &self.node.config.disk,
                Arc::clone(&self.source),
                self.admitted,
                self.request,
                staged,
            )
            .await
            {
                Err(error) if BlobError::is_corrupt(&error) => tracing::warn!("{error}"),
                built => return built,
            }
            staged = stage_in(folder.clone()).await?;
        }
    }
}

/// Syncs the name of a disk whose builder may have died before it did. Its lock file is the sign of that, and goes after.
async fn settle(disk: &Disk, lock: Option<Lock>) -> Result<()> {
    let folder = durable::parent(&disk.path).to_owned();
    task::blocking(move || durable::sync_dir(&folder).map(|()| drop(lock))).await
}

/// An empty file in `folder`, which is first rid of what dead processes left there.
pub(super) async fn stage_in(folder: PathBuf) -> Result<Staged> {
    task::blocking(move || {
        durable::create_dir_all(&folder)?;
        durable::sweep(&folder)?;
        Staged::file_in(&folder)
    })
    .await
}
