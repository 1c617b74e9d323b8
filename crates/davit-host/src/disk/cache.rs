//! The cache of root disks under `rootdisks/`.
//!
//! A disk is read-only, and is never changed once it has its name. Its `.meta.json` gets its name first, so a disk
//! that exists is complete and described. A builder holds the key's lock; whoever else wants that disk waits for the
//! lock and then finds it.

use std::path::PathBuf;
use std::sync::Arc;

use davit_base::{Error, IoContext, Result, task};
use davit_oci::{Digest, Source};
use davit_store::durable::{self, Staged};
use davit_store::{Lock, Root, files};
use davit_trust::Admitted;
use serde::Serialize;

use super::{FORMAT_VERSION, Meta, Request, build, build_failed};
use crate::Host;

/// Everything that a disk's bytes depend on, beside the format version.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct DiskKey {
    pub digest: Digest,
    /// In bytes, if the size was not left to davit.
    pub size: Option<u64>,
}

impl DiskKey {
    pub fn new(admitted: &Admitted, request: &Request) -> Result<Self> {
        Ok(Self { digest: admitted.manifest().digest().clone(), size: request.bytes()? })
    }

    fn size_suffix(&self) -> String {
        self.size.map(|size| format!("-{size}")).unwrap_or_default()
    }

    /// The `rootdisk_key` of the metadata.
    pub fn hex(&self) -> String {
        Digest::of(format!("{}{FORMAT_VERSION}{}", self.digest, self.size_suffix()).as_bytes()).hex().to_owned()
    }

    /// A later format version goes into these names too, so that a disk in use is never replaced by another.
    fn file(&self, root: &Root, extension: &str) -> PathBuf {
        let name = format!("{}{}.{extension}", self.digest.hex(), self.size_suffix());
        root.rootdisks().join(self.digest.algorithm().name()).join(name)
    }

    pub fn path(&self, root: &Root) -> PathBuf {
        self.file(root, "ext4")
    }

    pub fn meta_path(&self, root: &Root) -> PathBuf {
        self.file(root, "meta.json")
    }

    pub fn lock_path(&self, root: &Root) -> PathBuf {
        root.lock(&format!("disk-{}", self.hex()))
    }

    /// The cached disk. One whose metadata is missing or does not fit it counts as absent.
    pub fn find(&self, root: &Root) -> Result<Option<Disk>> {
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

/// The cached disk of an image, built first if it is not there.
pub async fn ensure(host: &Host, source: Arc<dyn Source>, admitted: &Admitted, request: &Request) -> Result<Disk> {
    let key = DiskKey::new(admitted, request)?;
    let mut lock = None;
    let disk = loop {
        match (key.find(&host.root)?, lock) {
            (Some(disk), _) => break disk,
            (None, None) => lock = Some(Lock::exclusive(&key.lock_path(&host.root)).await?),
            (None, Some(lock)) => return add(host, source, admitted, request, lock).await.map_err(build_failed),
        }
    };
    request.check_platform(&disk.meta.platform)?;
    build::keep_manifests(host, &*source, admitted).await?;
    Ok(disk)
}

async fn add(host: &Host, source: Arc<dyn Source>, admitted: &Admitted, request: &Request, lock: Lock) -> Result<Disk> {
    let key = DiskKey::new(admitted, request)?;
    let (path, meta_path, tmp) = (key.path(&host.root), key.meta_path(&host.root), host.root.tmp());
    let staged = task::blocking(move || {
        durable::create_dir_all(&tmp)?;
        durable::sweep(&tmp)?;
        Staged::file_in(&tmp)
    });
    let (staged, meta) = build::build(host, source, admitted, request, staged.await?).await?;
    task::blocking(move || {
        let _lock = lock;
        staged.set_mode(0o444)?;
        durable::write(&meta_path, &serde_json::to_vec_pretty(&meta).map_err(Error::storage)?)?;
        staged.commit(&path)?;
        Ok(Disk { path, cached: false, meta })
    })
    .await
}
