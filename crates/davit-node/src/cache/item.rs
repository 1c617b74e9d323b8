//! One file in the cache.

use std::fs::File;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use davit_base::Id;
use davit_oci::Digest;
use jiff::Timestamp;
use serde::Serialize;

/// How far in the future a file's time may be and still count as recent, as after a small correction by NTP.
const MAX_CLOCK_SKEW: Duration = Duration::from_secs(10);

/// Among items that were last used at the same time, an earlier kind is evicted first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(into = "&'static str")]
pub enum Kind {
    /// Work in progress, or a dead process's leftover.
    Temporary,
    /// The first part of a blob.
    Download,
    Blob,
    /// A flat disk, or the record of a stack.
    Disk,
    /// One disk of any number of stacks.
    StackedDisk,
    LayerIndex,
    Manifest,
    Signatures,
}

impl Kind {
    pub const ALL: [Self; 8] = [
        Self::Temporary,
        Self::Download,
        Self::Blob,
        Self::Disk,
        Self::StackedDisk,
        Self::LayerIndex,
        Self::Manifest,
        Self::Signatures,
    ];

    pub fn is_disk(self) -> bool {
        matches!(self, Self::Disk | Self::StackedDisk)
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Temporary => "temporary",
            Self::Download => "download",
            Self::Blob => "blob",
            Self::Disk => "disk",
            Self::StackedDisk => "stacked_disk",
            Self::LayerIndex => "layer_index",
            Self::Manifest => "manifest",
            Self::Signatures => "signatures",
        }
    }
}

impl From<Kind> for &'static str {
    fn from(kind: Kind) -> Self {
        kind.name()
    }
}

#[derive(Clone, Debug, Serialize)]
pub struct Item {
    pub kind: Kind,
    /// For a disk or for signatures, the digest of their image. For a stacked disk, its key.
    pub digest: Option<Digest>,
    pub path: PathBuf,
    /// The allocated size. A disk's includes its metadata and its hash tree, and not the blocks that it shares
    /// with a disk that stays longer.
    pub bytes: u64,
    pub last_used: Timestamp,
    pub pinned_by: Vec<Id>,
    /// A live process has leased the item, or it describes a disk that is held.
    pub in_use: bool,
}

impl Item {
    pub fn new(kind: Kind, path: PathBuf, bytes: u64, last_used: SystemTime) -> Self {
        // A time in the future dates from before the clock was set back, so it is older than any that is not.
        let is_future = last_used > SystemTime::now() + MAX_CLOCK_SKEW;
        let last_used = if is_future { Timestamp::UNIX_EPOCH } else { last_used.try_into().unwrap_or_default() };
        Self { kind, digest: None, path, bytes, last_used, pinned_by: Vec::new(), in_use: false }
    }

    /// Whether eviction must leave the item alone.
    pub fn is_held(&self) -> bool {
        self.in_use || !self.pinned_by.is_empty()
    }
}

/// A root disk's name among pins and leases: the last two parts of its path, as in `sha256/<hex>.ext4`.
pub fn disk_name(path: &Path) -> String {
    let folder = path.parent().and_then(Path::file_name).unwrap_or_default();
    let file = path.file_name().unwrap_or_default();
    format!("{}/{}", folder.display(), file.display())
}

/// Records a use of a file. If that fails, the file is only evicted a little early.
pub fn touch(path: &Path) {
    let _ = File::open(path).and_then(|file| file.set_modified(SystemTime::now()));
}
