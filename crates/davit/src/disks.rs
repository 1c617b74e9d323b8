//! Root disks in the library's API.

use std::path::PathBuf;

use davit_base::units::Size;
use davit_node::disk;

use crate::{Client, Result, Signer};

/// Which root disk to make. A mistake in it is an error of [`Client::disk`].
#[derive(Clone, Debug)]
#[must_use]
pub struct DiskRequest {
    reference: String,
    platform: Option<String>,
    size: Option<u64>,
    output: Option<PathBuf>,
    stacked: bool,
    verity: bool,
}

impl DiskRequest {
    /// The disk of an image, such as `registry.example.com/app:1.4`.
    pub fn new(reference: impl Into<String>) -> Self {
        Self { reference: reference.into(), platform: None, size: None, output: None, stacked: false, verity: false }
    }

    /// Which platform to take from an index, such as `linux/arm64`. By default, Linux on this host's architecture.
    pub fn platform(self, platform: impl Into<String>) -> Self {
        Self { platform: Some(platform.into()), ..self }
    }

    /// The disk's size. By default, 1.2 times what the image needs and at least 512 MiB.
    pub fn size(self, bytes: u64) -> Self {
        Self { size: Some(bytes), ..self }
    }

    /// Write this file. By default the disk is a read-only file in the cache, from which it can be evicted.
    pub fn output(self, path: impl Into<PathBuf>) -> Self {
        Self { output: Some(path.into()), ..self }
    }

    /// Make a stack of read-only disks for overlayfs, which releases of an image share. It takes no size and no output.
    pub fn stacked(self) -> Self {
        Self { stacked: true, ..self }
    }

    /// Also write a dm-verity hash tree for each disk.
    pub fn verity(self) -> Self {
        Self { verity: true, ..self }
    }
}

/// An ext4 root disk, and what its image says to start in it.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Disk {
    /// The file. For a stack this is its record in the cache, and [`Disk::drives`] has the disks.
    pub path: PathBuf,
    /// The ext4 files, lowest first. A flat disk has one.
    pub drives: Vec<Drive>,
    /// Their length.
    pub size: u64,
    /// The digest of the image's manifest.
    pub digest: String,
    /// Whether a signature was checked.
    pub signed: bool,
    /// Who signed the image. Empty if no trust rule applied.
    pub signers: Vec<Signer>,
    /// The image's entrypoint.
    pub entrypoint: Vec<String>,
    /// The arguments that follow it.
    pub cmd: Vec<String>,
    /// Each as `NAME=VALUE`.
    pub env: Vec<String>,
    /// Empty if the image names none.
    pub user: String,
    /// Empty if the image names none.
    pub working_dir: String,
}

/// One ext4 file.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Drive {
    /// The file.
    pub path: PathBuf,
    /// Present after [`DiskRequest::verity`], and whenever the cache has one.
    pub hash_tree: Option<HashTree>,
}

/// A dm-verity hash tree, with the superblock that `veritysetup` reads.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct HashTree {
    /// The file.
    pub path: PathBuf,
    /// In hex.
    pub root_hash: String,
}

impl Drive {
    fn new(drive: disk::Drive) -> Self {
        let hash_tree = drive.verity.map(|tree| HashTree { path: tree.path, root_hash: tree.root_hash });
        Self { path: drive.path, hash_tree }
    }
}

impl Client {
    /// Verifies an image and gives its root disk, as `davit disk` does. **Where no trust rule applies, it checks digests
    /// alone**, unless the client [requires a signature](crate::Builder::require_signature). The cache may evict the disk; an
    /// [instance](Client::create_instance) pins it.
    pub async fn disk(&self, request: DiskRequest) -> Result<Disk> {
        let DiskRequest { reference, platform, size, output, stacked, verity } = request;
        let trust = self.trust.clone();
        self.run(|services| async move {
            let request = disk::Request {
                size: size.map(Size),
                platform: platform.map(|name| name.parse()).transpose()?,
                stacked,
                verity,
            };
            let (made, admitted) = services
                .node()
                .disks()
                .get(&services.host.trust(trust)?, &reference.parse()?, &request, output.as_deref())
                .await?;
            let disk::Process { entrypoint, cmd, env, user, working_dir, .. } = made.meta.process;
            let digest = made.meta.resolved_digest.to_string();
            let signed = !admitted.signers().is_empty();
            Ok(Disk {
                path: made.path,
                drives: made.drives.into_iter().map(Drive::new).collect(),
                size: made.meta.size_bytes,
                digest,
                signed,
                signers: Signer::list(admitted.signers()),
                entrypoint,
                cmd,
                env,
                user,
                working_dir,
            })
        })
        .await
    }
}
