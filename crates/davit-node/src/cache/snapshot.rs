//! What the cache holds at one moment, and who keeps each item there.

use std::collections::{HashMap, HashSet};

use davit_base::Result;
use davit_oci::{Digest, Manifest, resolve};
use davit_store::{Lease, Lock, StateDir, durable, files};
use jiff::Timestamp;

use super::disk_meta::{self, ImageRecord, STACK_SUFFIX};
use super::item::{Item, Kind, disk_name};
use super::pins::{PinSource, Pins};
use super::scan::{read_item, scan};
use super::shared_blocks;

/// An item that is not held stays so only while the caller holds the `GcLock`.
pub struct CacheSnapshot {
    /// Least recently used first.
    pub items: Vec<Item>,
    pub instances: u64,
    /// The blobs that a cached manifest names.
    pub referenced_blobs: HashSet<Digest>,
}

impl CacheSnapshot {
    /// The names in `spared` count as leased.
    pub fn take(state_dir: &StateDir, pins: &dyn PinSource, spared: &HashSet<String>) -> Result<Self> {
        // Read the leases before the pins: a start gives up its lease only once its pin exists.
        let leased = &Lease::names(state_dir)? | spared;
        let pins = pins.pins()?;

        let mut items = scan(state_dir)?;
        for path in pins.staged.iter().cloned() {
            items.extend(read_item(Kind::Temporary, path)?);
        }
        for item in &mut items {
            item.in_use = is_in_use(state_dir, item, &leased)?;
            if item.kind == Kind::Disk {
                item.pinned_by = pins.by_disk.get(&disk_name(&item.path)).cloned().unwrap_or_default();
            }
        }

        inherit_use_from_stacks(&mut items, &pins)?;
        let manifests = read_manifests(&items)?;
        inherit_use_from_disks(&mut items, &manifests);
        items.sort_by_key(|item| (item.last_used, item.kind));
        shared_blocks::discount(&mut items);
        Ok(Self {
            items,
            instances: pins.by_disk.values().map(|holders| holders.len() as u64).sum(),
            referenced_blobs: manifests.iter().flat_map(Manifest::blobs).map(|blob| blob.digest.clone()).collect(),
        })
    }

    pub fn bytes(&self) -> u64 {
        self.bytes_where(|_| true)
    }

    pub fn bytes_where(&self, predicate: impl Fn(&Item) -> bool) -> u64 {
        self.items.iter().filter(|item| predicate(item)).map(|item| item.bytes).sum()
    }

    /// The size of the disks that cannot be evicted.
    pub fn pinned_bytes(&self) -> u64 {
        self.bytes_where(|item| item.kind.is_disk() && item.is_held())
    }

    pub fn evictable_bytes(&self) -> u64 {
        self.bytes_where(|item| !item.is_held())
    }
}

fn is_in_use(state_dir: &StateDir, item: &Item, leased: &HashSet<String>) -> Result<bool> {
    let is_leased = item.digest.as_ref().is_some_and(|digest| leased.contains(digest.as_str()));
    Ok(match (item.kind, &item.digest) {
        (Kind::Disk, _) => leased.contains(&disk_name(&item.path)),
        (Kind::Temporary, None) => durable::abandoned(&item.path).is_none(),
        (Kind::Download, Some(digest)) => is_leased || Lock::try_exclusive(&state_dir.blob_lock(digest))?.is_none(),
        _ => is_leased,
    })
}

/// Leaves out the manifests that are damaged, or have just been removed.
fn read_manifests(items: &[Item]) -> Result<Vec<Manifest>> {
    let mut manifests = Vec::new();
    for item in items.iter().filter(|item| item.kind == Kind::Manifest) {
        if let Some(bytes) = files::read_optional(&item.path)?
            && let Ok(manifest) = Manifest::parse(bytes)
        {
            manifests.push(manifest);
        }
    }
    Ok(manifests)
}

/// A stacked disk is used, leased and pinned whenever a stack that lists it is.
fn inherit_use_from_stacks(items: &mut [Item], pins: &Pins) -> Result<()> {
    let mut stacks_by_key: HashMap<Digest, Vec<Item>> = HashMap::new();
    let mut readable = HashSet::new();
    for stack in items.iter().filter(|item| item.kind == Kind::Disk && disk_meta::is_stack(&item.path)) {
        let Some(record) = disk_meta::read::<ImageRecord>(&stack.path)? else { continue };
        readable.insert(disk_name(&stack.path));
        for key in record.stack {
            stacks_by_key.entry(key).or_default().push(stack.clone());
        }
    }
    // Without its record, there is no telling which disks a pinned stack needs.
    let holds_all = pins.by_disk.keys().any(|name| name.ends_with(STACK_SUFFIX) && !readable.contains(name));

    for disk in items.iter_mut().filter(|item| item.kind == Kind::StackedDisk) {
        disk.in_use |= holds_all;
        let Some(stacks) = disk.digest.as_ref().and_then(|key| stacks_by_key.get(key)) else { continue };
        for stack in stacks {
            disk.last_used = disk.last_used.max(stack.last_used);
            disk.in_use |= stack.in_use;
            disk.pinned_by.extend_from_slice(&stack.pinned_by);
        }
    }
    Ok(())
}

/// How the disks of one image, or of all the images below an index, are used.
#[derive(Clone, Copy, Default)]
struct DiskUse {
    last_used: Timestamp,
    is_held: bool,
}

impl DiskUse {
    fn merge(&mut self, other: Self) {
        self.last_used = self.last_used.max(other.last_used);
        self.is_held |= other.is_held;
    }
}

/// A start with the registry down needs the image's manifest, its indexes and its signatures. So these count as used
/// whenever their disk was, and as in use while it is held.
fn inherit_use_from_disks(items: &mut [Item], manifests: &[Manifest]) {
    let mut uses: HashMap<Digest, DiskUse> = HashMap::new();
    for disk in items.iter().filter(|item| item.kind == Kind::Disk) {
        if let Some(digest) = &disk.digest {
            let disk_use = DiskUse { last_used: disk.last_used, is_held: disk.is_held() };
            uses.entry(digest.clone()).or_default().merge(disk_use);
        }
    }

    // A layer's index is worth keeping for as long as a disk has the layer, but no start needs it.
    let mut layer_uses: HashMap<&Digest, DiskUse> = HashMap::new();
    for manifest in manifests {
        let Some(&disk_use) = uses.get(manifest.digest()) else { continue };
        for layer in manifest.layers() {
            layer_uses.entry(&layer.digest).or_default().merge(disk_use);
        }
    }
    for index in items.iter_mut().filter(|item| item.kind == Kind::LayerIndex) {
        if let Some(disk_use) = index.digest.as_ref().and_then(|digest| layer_uses.get(digest)) {
            index.last_used = index.last_used.max(disk_use.last_used);
        }
    }

    // Each pass carries the uses up by at least one level of indexes.
    for _ in 0..resolve::MAX_NESTING {
        for index in manifests {
            for entry in index.manifests() {
                if let Some(&below) = uses.get(&entry.digest) {
                    uses.entry(index.digest().clone()).or_default().merge(below);
                }
            }
        }
    }

    for item in items.iter_mut().filter(|item| matches!(item.kind, Kind::Manifest | Kind::Signatures)) {
        if let Some(disk_use) = item.digest.as_ref().and_then(|digest| uses.get(digest)) {
            item.last_used = item.last_used.max(disk_use.last_used);
            item.in_use |= disk_use.is_held;
        }
    }
}
