//! The layout of the state folder, which `--root` names. Nothing in it is created until it is needed.
//!
//! ```text
//! oci/blobs/<algorithm>/<hex>         cached blobs
//! oci/manifests/<algorithm>/<hex>     cached manifests and indexes
//! oci/signatures/<algorithm>/<hex>    an image's signatures, for a start without the registry
//! rootdisks/                          cached root disks
//! rootdisks/stacked/                  the disks of stacks, which images share
//! layers/<algorithm>/<hex>            the index of each layer that went into a disk
//! instances/                          one folder for each instance
//! boot/                               initramfs files and unpacked kernels, for guests
//! packages/                           one folder for each agent
//! registry/                           the default storage of `davit serve`
//! sigstore/                           cached copies of Sigstore's trusted root
//! tmp/                                work in progress
//! tmp/downloads/<algorithm>/<hex>     downloads that can be resumed
//! locks/                              lock files (see `LockName`) and leases
//! davit.db                            counters, and a copy of each instance's record
//! davit.sock                          the daemon's default socket
//! degraded                            present while a build was refused for lack of space
//! .reserve/                           space that is set aside for a full disk (see `reserve`)
//! registry_caps.json                  which registries have the referrers API
//! ```

use std::fs::DirBuilder;
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::{Path, PathBuf};

use davit_base::{Error, IoContext, Result};
use davit_oci::Digest;

use crate::{LockName, files, managed};

#[derive(Clone, Debug)]
pub struct StateDir(PathBuf);

impl StateDir {
    /// Makes `path` absolute, because davit prints paths under it, and registers it as a [managed] folder.
    pub fn new(path: &Path) -> Result<Self> {
        let path = std::path::absolute(path).at("use the root", path)?;
        managed::register(&path);
        Ok(Self(path))
    }

    /// `/var/lib/davit` for the superuser, else `davit` in the XDG data folder.
    pub fn default_path() -> Result<PathBuf> {
        if rustix::process::geteuid().is_root() {
            return Ok("/var/lib/davit".into());
        }
        if let Some(data_home) = absolute_path_from_env("XDG_DATA_HOME") {
            return Ok(data_home.join("davit"));
        }
        match absolute_path_from_env("HOME") {
            Some(home) => Ok(home.join(".local/share/davit")),
            None => Err(Error::usage("HOME is not set").hint("pass --root DIR, or set DAVIT_ROOT")),
        }
    }

    pub fn path(&self) -> &Path {
        &self.0
    }

    pub fn blobs(&self) -> PathBuf {
        self.0.join("oci/blobs")
    }

    pub fn blob(&self, digest: &Digest) -> PathBuf {
        by_digest(&self.blobs(), digest)
    }

    pub fn manifests(&self) -> PathBuf {
        self.0.join("oci/manifests")
    }

    pub fn manifest(&self, digest: &Digest) -> PathBuf {
        by_digest(&self.manifests(), digest)
    }

    pub fn signatures_dir(&self) -> PathBuf {
        self.0.join("oci/signatures")
    }

    /// The file that holds the signatures of the image with this digest.
    pub fn signatures(&self, image: &Digest) -> PathBuf {
        by_digest(&self.signatures_dir(), image)
    }

    pub fn downloads(&self) -> PathBuf {
        self.tmp().join("downloads")
    }

    /// A download that can be resumed. Its writer holds [`StateDir::blob_lock`].
    pub fn partial(&self, digest: &Digest) -> PathBuf {
        by_digest(&self.downloads(), digest)
    }

    pub fn locks(&self) -> PathBuf {
        self.0.join("locks")
    }

    pub fn lock(&self, name: LockName<'_>) -> PathBuf {
        self.locks().join(name.to_string())
    }

    pub fn blob_lock(&self, digest: &Digest) -> PathBuf {
        self.lock(LockName::Blob(digest.hex()))
    }

    pub fn rootdisks(&self) -> PathBuf {
        self.0.join("rootdisks")
    }

    pub fn stacked_disks(&self) -> PathBuf {
        self.rootdisks().join("stacked")
    }

    pub fn layer_indexes(&self) -> PathBuf {
        self.0.join("layers")
    }

    pub fn layer_index(&self, layer: &Digest) -> PathBuf {
        by_digest(&self.layer_indexes(), layer)
    }

    pub fn boot(&self) -> PathBuf {
        self.0.join("boot")
    }

    pub fn instances(&self) -> PathBuf {
        self.0.join("instances")
    }

    pub fn packages(&self) -> PathBuf {
        self.0.join("packages")
    }

    pub fn registry_storage(&self) -> PathBuf {
        self.0.join("registry")
    }

    pub fn sigstore(&self) -> PathBuf {
        self.0.join("sigstore")
    }

    pub fn tmp(&self) -> PathBuf {
        self.0.join("tmp")
    }

    /// A folder for temporary files that never enter the cache, such as an unpacked archive. It is `tmp/`, or, if this
    /// user cannot write there, a private folder in the system's temporary folder.
    pub fn scratch(&self) -> PathBuf {
        let tmp = self.tmp();
        if files::check_writable(&tmp).is_ok() { tmp } else { private_temp_dir().unwrap_or(tmp) }
    }

    pub fn database(&self) -> PathBuf {
        self.0.join("davit.db")
    }

    pub fn daemon_socket(&self) -> PathBuf {
        self.0.join("davit.sock")
    }

    pub fn degraded_marker(&self) -> PathBuf {
        self.0.join("degraded")
    }

    pub fn registry_caps(&self) -> PathBuf {
        self.0.join("registry_caps.json")
    }
}

fn by_digest(folder: &Path, digest: &Digest) -> PathBuf {
    folder.join(digest.algorithm().name()).join(digest.hex())
}

/// Returns `None` if somebody else has taken the name.
fn private_temp_dir() -> Option<PathBuf> {
    let user = rustix::process::geteuid().as_raw();
    let path = std::env::temp_dir().join(format!("davit-{user}"));
    // It may exist already, which the check below covers.
    let _ = DirBuilder::new().mode(0o700).create(&path);
    let found = path.symlink_metadata().ok()?;
    (found.is_dir() && found.uid() == user && found.mode() & 0o077 == 0).then_some(path)
}

/// The XDG specification says to ignore a relative path.
fn absolute_path_from_env(variable: &str) -> Option<PathBuf> {
    std::env::var_os(variable).map(PathBuf::from).filter(|path| path.is_absolute())
}
