//! What the cache holds, how much room each thing takes, and who keeps it there.

use std::collections::{HashMap, HashSet};
use std::fs::{self, Metadata};
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use davit_base::{IoContext, Result};
use davit_oci::{Digest, Manifest, resolve};
use davit_store::{Lease, Lock, StateDir, durable, files};
use jiff::Timestamp;
use serde::Serialize;

use super::disk_name;
use crate::instance::Pins;
use davit_base::Id;

/// Of things that were last used at the same time, an earlier kind goes first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(into = "&'static str")]
pub enum Kind {
    /// Work in progress, or a dead process's leftover.
    Temporary,
    /// The first part of a blob.
    Download,
    Blob,
    Disk,
    Manifest,
    Signatures,
}

impl Kind {
    pub const ALL: [Self; 6] =
        [Self::Temporary, Self::Download, Self::Blob, Self::Disk, Self::Manifest, Self::Signatures];

    pub fn name(self) -> &'static str {
        match self {
            Self::Temporary => "temporary",
            Self::Download => "download",
            Self::Blob => "blob",
            Self::Disk => "disk",
            Self::Manifest => "manifest",
            Self::Signatures => "signatures",
        }
    }

    /// Below it are a folder for each digest algorithm, and in those the files.
    fn folder(self, state_dir: &StateDir) -> Option<PathBuf> {
        match self {
            Self::Temporary => None,
            Self::Download => Some(state_dir.downloads()),
            Self::Blob => Some(state_dir.blobs()),
            Self::Disk => Some(state_dir.rootdisks()),
            Self::Manifest => Some(state_dir.manifests()),
            Self::Signatures => Some(state_dir.signatures_dir()),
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
    /// For a disk or its signatures, the image's.
    pub digest: Option<Digest>,
    pub path: PathBuf,
    /// The blocks that it really takes; for a disk, with its metadata.
    pub bytes: u64,
    pub last_used: Timestamp,
    pub pinned_by: Vec<Id>,
    /// A live process works with it, or it describes a disk that is pinned.
    pub in_use: bool,
}

impl Item {
    pub fn new(kind: Kind, path: PathBuf, bytes: u64, used: SystemTime) -> Self {
        let last_used = used.try_into().unwrap_or_default();
        Self { kind, digest: None, path, bytes, last_used, pinned_by: Vec::new(), in_use: false }
    }

    /// `None` if it has just gone.
    fn of(kind: Kind, path: PathBuf) -> Result<Option<Self>> {
        let Some(found) = inspect(&path)? else { return Ok(None) };
        let (bytes, used) = (files::allocated(&path), found.modified().at("inspect", &path)?);
        Ok(Some(Self::new(kind, path, bytes, used)))
    }

    pub fn is_held(&self) -> bool {
        self.in_use || !self.pinned_by.is_empty()
    }

    /// Of a disk.
    pub(super) fn meta_path(&self) -> PathBuf {
        self.path.with_extension("meta.json")
    }
}

fn inspect(path: &Path) -> Result<Option<Metadata>> {
    files::optional(fs::symlink_metadata(path)).at("inspect", path)
}

/// The digest that a path such as `sha256/<hex>` or `sha256/<hex>-<size>.ext4` starts with.
fn digest_of(path: &Path) -> Option<Digest> {
    disk_name(path).split(['-', '.']).next()?.replace('/', ":").parse().ok()
}

/// Sizes and times alone, which is quick. A file that is not davit's is left out, and so is never removed.
pub(super) fn scan(root: &StateDir) -> Result<Vec<Item>> {
    let mut items = Vec::new();
    for path in files::list(&root.tmp())?.into_iter().filter(|path| durable::is_staged(path)) {
        items.extend(Item::of(Kind::Temporary, path)?);
    }
    for (kind, folder) in Kind::ALL.into_iter().filter_map(|kind| Some((kind, kind.folder(root)?))) {
        for algorithm in files::list(&folder)?.into_iter().filter(|path| path.is_dir()) {
            for path in files::list(&algorithm)? {
                if durable::is_staged(&path) {
                    items.extend(Item::of(Kind::Temporary, path)?);
                } else if let Some(digest) = digest_of(&path) {
                    let item = if kind == Kind::Disk { disk(path)? } else { Item::of(kind, path)? };
                    items.extend(item.map(|item| Item { digest: Some(digest), ..item }));
                }
            }
        }
    }
    Ok(items)
}

fn disk(path: PathBuf) -> Result<Option<Item>> {
    if let Some(stem) = path.file_name().and_then(|name| name.to_str()?.strip_suffix(".meta.json")) {
        // Metadata alone is what a builder leaves that dies between its two renames.
        let alone = inspect(&path.with_file_name(format!("{stem}.ext4")))?.is_none();
        return if alone { Item::of(Kind::Temporary, path) } else { Ok(None) };
    }
    if path.extension().is_none_or(|extension| extension != "ext4") {
        return Ok(None);
    }
    let Some(disk) = Item::of(Kind::Disk, path)? else { return Ok(None) };
    Ok(Some(match Item::of(Kind::Disk, disk.meta_path())? {
        Some(meta) => Item { bytes: disk.bytes + meta.bytes, last_used: meta.last_used, ..disk },
        None => disk,
    }))
}

/// It stays true only under [`davit_store::GcLock`].
pub(super) struct Survey {
    /// Least recently used first.
    pub items: Vec<Item>,
    pub instances: u64,
    /// The blobs that a cached manifest names.
    pub named: HashSet<Digest>,
}

impl Survey {
    /// What `spared` names counts as leased.
    pub fn take(root: &StateDir, spared: &HashSet<String>) -> Result<Self> {
        // Leases before pins: a start lets go of its lease only when its pin is there.
        let leased = &Lease::names(root)? | spared;
        let pins = Pins::read(root)?;
        let mut items = scan(root)?;
        for path in &pins.staged {
            items.extend(Item::of(Kind::Temporary, path.clone())?);
        }
        for item in &mut items {
            let is_leased = item.digest.as_ref().is_some_and(|digest| leased.contains(digest.as_str()));
            item.in_use = match (item.kind, &item.digest) {
                (Kind::Disk, _) => {
                    let name = disk_name(&item.path);
                    item.pinned_by = pins.by_disk.get(&name).cloned().unwrap_or_default();
                    leased.contains(&name)
                }
                (Kind::Temporary, None) => durable::abandoned(&item.path).is_none(),
                (Kind::Download, Some(digest)) => is_leased || Lock::try_exclusive(&root.blob_lock(digest))?.is_none(),
                _ => is_leased,
            };
        }
        let named = follow_disks(&mut items)?;
        items.sort_by_key(|item| (item.last_used, item.kind));
        Ok(Self { items, instances: pins.instances, named })
    }

    pub fn bytes(&self) -> u64 {
        self.bytes_of(|_| true)
    }

    pub fn bytes_of(&self, which: impl Fn(&Item) -> bool) -> u64 {
        self.items.iter().filter(|item| which(item)).map(|item| item.bytes).sum()
    }

    /// Of the disks that cannot be evicted.
    pub fn pinned_bytes(&self) -> u64 {
        self.bytes_of(|item| item.kind == Kind::Disk && item.is_held())
    }
}

/// A start with the registry down needs the image's manifest, its indexes and its signatures. So these count as used
/// whenever their disk was, and as in use while it is held. Returns the blobs that the manifests name.
fn follow_disks(items: &mut [Item]) -> Result<HashSet<Digest>> {
    let mut manifests = Vec::new();
    for item in items.iter().filter(|item| item.kind == Kind::Manifest) {
        manifests.extend(files::read_optional(&item.path)?.and_then(|bytes| Manifest::parse(bytes).ok()));
    }
    let mut uses: HashMap<Digest, (Timestamp, bool)> = HashMap::new();
    let raise = |uses: &mut HashMap<_, (Timestamp, bool)>, digest: &Digest, (used, held): (Timestamp, bool)| {
        let known = uses.entry(digest.clone()).or_default();
        *known = (known.0.max(used), known.1 || held);
    };
    for disk in items.iter().filter(|item| item.kind == Kind::Disk) {
        disk.digest.iter().for_each(|digest| raise(&mut uses, digest, (disk.last_used, disk.is_held())));
    }
    for index in (0..resolve::MAX_NESTING).flat_map(|_| &manifests) {
        for entry in index.manifests() {
            uses.get(&entry.digest).copied().into_iter().for_each(|below| raise(&mut uses, index.digest(), below));
        }
    }
    for item in items.iter_mut().filter(|item| matches!(item.kind, Kind::Manifest | Kind::Signatures)) {
        if let Some((used, held)) = item.digest.as_ref().and_then(|digest| uses.get(digest)) {
            (item.last_used, item.in_use) = (item.last_used.max(*used), item.in_use || *held);
        }
    }
    Ok(manifests.iter().flat_map(Manifest::blobs).map(|blob| blob.digest.clone()).collect())
}
