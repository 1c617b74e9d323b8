//! The paths under davit's root. Nothing is created until it is needed.

use std::path::{Path, PathBuf};

use davit_base::{Error, IoContext, Result};
use davit_oci::Digest;

#[derive(Clone, Debug)]
pub struct StateDir(PathBuf);

impl StateDir {
    /// The paths that davit prints are absolute, so the root is made so.
    pub fn new(path: &Path) -> Result<Self> {
        std::path::absolute(path).map(Self).at("use the root", path)
    }

    /// `/var/lib/davit` for root, else `davit` in the XDG data folder.
    pub fn default_path() -> Result<PathBuf> {
        if rustix::process::geteuid().is_root() {
            return Ok("/var/lib/davit".into());
        }
        let folder = |name| std::env::var_os(name).map(PathBuf::from).filter(|path| path.is_absolute());
        let data = folder("XDG_DATA_HOME").or_else(|| Some(folder("HOME")?.join(".local/share")));
        let data = data.ok_or_else(|| Error::usage("HOME is not set").hint("pass --root DIR, or set DAVIT_ROOT"))?;
        Ok(data.join("davit"))
    }

    pub fn path(&self) -> &Path {
        &self.0
    }

    fn by_digest(&self, folder: &str, digest: &Digest) -> PathBuf {
        self.0.join(folder).join(digest.algorithm().name()).join(digest.hex())
    }

    pub fn blob(&self, digest: &Digest) -> PathBuf {
        self.by_digest("oci/blobs", digest)
    }

    pub fn manifest(&self, digest: &Digest) -> PathBuf {
        self.by_digest("oci/manifests", digest)
    }

    /// A download that can be resumed. Its writer holds [`StateDir::blob_lock`].
    pub fn partial(&self, digest: &Digest) -> PathBuf {
        self.by_digest("tmp/downloads", digest)
    }

    pub fn blob_lock(&self, digest: &Digest) -> PathBuf {
        self.lock(&format!("blob-{}", digest.hex()))
    }

    pub fn lock(&self, name: &str) -> PathBuf {
        self.0.join("locks").join(name)
    }

    pub fn rootdisks(&self) -> PathBuf {
        self.0.join("rootdisks")
    }

    pub fn instances(&self) -> PathBuf {
        self.0.join("instances")
    }

    pub fn packages(&self) -> PathBuf {
        self.0.join("packages")
    }

    pub fn tmp(&self) -> PathBuf {
        self.0.join("tmp")
    }

    pub fn registry_caps(&self) -> PathBuf {
        self.0.join("registry_caps.json")
    }

    pub fn database(&self) -> PathBuf {
        self.0.join("davit.db")
    }
}
