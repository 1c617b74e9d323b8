//! Makes room around one build or start, and gives `disk_full` where there can be none.
//!
//! There are two marks: the cache's size, and the free space of its file system. While neither is passed, each step
//! here costs a `statvfs`, and with `max_bytes` set also a `stat` of each cached file.

use std::collections::HashSet;
use std::sync::atomic::{AtomicBool, Ordering};

use davit_base::units::Size;
use davit_base::{Error, ErrorKind, Result, task};
use davit_store::durable::Staged;
use davit_store::{Lease, files};
use davit_trust::Admitted;

use super::evict::Goal;
use super::status::{self, Pools};
use super::{Item, Kind, Pool, Survey, survey, touch};
use crate::Node;
use crate::disk::DiskFiles;
use crate::disk::DiskKey;
use crate::metrics::Tally;

/// For a file system's own metadata, a record and a lease: a scratch disk starts at about a quarter of this.
const SLACK: u64 = 1 << 20;

/// Layers unpack to about this many times their size.
const USUAL_RATIO: u64 = 3;

const FREE_SOME: &str = "eviction cannot free enough: delete instances, or make room on that file system";

pub(crate) struct Room<'a> {
    node: &'a Node,
    tally: &'a Tally,
    /// The disk and its manifests, as a lease names them.
    results: HashSet<String>,
    blobs: Vec<String>,
    /// Of the layers that are not cached.
    to_download: u64,
    /// Of all the layers, if their disk goes into the cache.
    to_unpack: u64,
    /// Whether it was `max_bytes` that refused the disk, and not the file system.
    refused: AtomicBool,
}

impl<'a> Room<'a> {
    pub fn for_nothing(node: &'a Node, tally: &'a Tally) -> Self {
        let (results, blobs) = Default::default();
        Self { node, tally, results, blobs, to_download: 0, to_unpack: 0, refused: false.into() }
    }

    /// For an image's layers, and with a key for its disk. The layers that are cached count as used now.
    pub fn for_image(node: &'a Node, admitted: &Admitted, key: Option<&DiskKey>, tally: &'a Tally) -> Self {
        let mut room = Self::for_nothing(node, tally);
        room.results.extend([admitted.top(), admitted.manifest()].map(|manifest| manifest.digest().to_string()));
        room.results.extend(key.map(|key| key.name(&node.host.state_dir)));
        for blob in admitted.manifest().blobs() {
            let path = node.host.state_dir.blob(&blob.digest);
            match path.exists() {
                true => touch(&path),
                false => room.to_download = room.to_download.saturating_add(blob.size),
            }
            room.to_unpack = room.to_unpack.saturating_add(key.map_or(0, |_| blob.size));
            room.blobs.push(blob.digest.to_string());
        }
        // The build refuses such an image with a better reason, and a false size must not empty the cache.
        if room.to_download.max(room.to_unpack) > node.config.disk.max_unpacked_bytes.0 {
            (room.to_download, room.to_unpack) = (0, 0);
        }
        room
    }

    fn names(&self) -> HashSet<String> {
        self.results.iter().chain(&self.blobs).cloned().collect()
    }

    pub async fn lease(&self) -> Result<Lease> {
        Lease::take(&self.node.host.state_dir, self.names()).await
    }

    /// What eviction must reach for so many more bytes in the cache and on its file system, if they pass a mark.
    async fn goal(&self, cached: u64, written: u64) -> Result<Option<Goal>> {
        let (root, limits) = (self.node.host.state_dir.clone(), &self.node.config.cache);
        let pool = Pool::at(root.path())?;
        let mut goal = None;
        if pool.free_bytes < limits.min_free(pool).saturating_add(written) {
            let free_bytes = limits.min_free(pool).saturating_mul(2).saturating_add(written);
            goal = Some(Goal { free_bytes, ..Goal::default() });
        }
        if limits.max_bytes.is_some() {
            let items = task::blocking(move || survey::scan(&root)).await?;
            if items.iter().map(|item| item.bytes).sum::<u64>().saturating_add(cached) > limits.max() {
                goal.get_or_insert_default().max_bytes = limits.target().saturating_sub(cached);
            }
        }
        Ok(goal)
    }

    /// Evicts for the build. One that cannot fit whatever goes fails here, and costs the cache nothing.
    pub async fn before_build(&self) -> Result<()> {
        let least = self.to_download.saturating_add(self.to_unpack);
        let likely = self.to_unpack.saturating_mul(USUAL_RATIO).saturating_add(self.to_download);
        let Some(goal) = self.goal(least, likely.saturating_add(SLACK)).await? else { return Ok(()) };
        let survey = self.node.cache().survey(self.names()).await?;
        if least > status::room_on_disk(self.node, &survey)?.unwrap_or(0) {
            return Err(self.no_free_space(&survey, least));
        }
        if self.to_unpack > 0 && survey.pinned_bytes() >= self.node.config.cache.max() {
            return Err(self.past_the_mark(&survey, self.to_unpack));
        }
        evict(Goal { spared: self.names(), ..goal }, self.node, self.tally).await.map(drop)
    }

    /// Refuses a finished disk that does not fit under `max_bytes` beside the pinned ones.
    pub async fn admit_disk(&self, disk: &Staged) -> Result<()> {
        if self.node.config.cache.max_bytes.is_none() || self.goal(0, 0).await?.is_none() {
            return Ok(());
        }
        let (survey, bytes) = (self.node.cache().survey(HashSet::new()).await?, files::allocated(disk.path()));
        // A damaged disk that this one replaces is held by the build's own lease.
        let replaced = survey.bytes_of(|item| self.results.contains(&super::disk_name(&item.path)));
        if survey.pinned_bytes().saturating_sub(replaced) + bytes <= self.node.config.cache.max() {
            return Ok(());
        }
        self.refused.store(true, Ordering::Relaxed);
        Err(self.past_the_mark(&survey, bytes))
    }

    /// Succeeds if it freed something, so that the build is worth another try. Each round doubles the free space.
    pub async fn after_running_out(&self, error: Error) -> Result<()> {
        let root = &self.node.host.state_dir;
        if self.refused.load(Ordering::Relaxed) {
            self.after_build(false).await;
            return Err(error);
        }
        let free_bytes = Pool::at(root.path())?.free_bytes.saturating_mul(2).saturating_add(SLACK);
        let goal = Goal { free_bytes, spared: self.names(), ..Goal::default() };
        if evict(goal, self.node, self.tally).await?.iter().any(|item| item.kind != Kind::Temporary) {
            tracing::info!("{error}; trying again after an eviction");
            return Ok(());
        }
        // How much it needs is not known, only that this was too little.
        let room = status::room(self.node, &self.node.cache().survey(HashSet::new()).await?)?.unwrap_or(0);
        status::degrade(root, (room + room / 8).saturating_add(SLACK));
        Err(error.hint(FREE_SOME))
    }

    /// Evicts if a mark is passed now. The disk is there whatever happens here, so a failure is only logged.
    pub async fn after_build(&self, disk_added: bool) {
        if disk_added {
            status::recover(&self.node.host.state_dir);
        }
        let evicted = async {
            let Some(goal) = self.goal(0, 0).await? else { return Ok(()) };
            evict(Goal { spared: self.results.clone(), ..goal }, self.node, self.tally).await.map(drop)
        };
        if let Err(error) = evicted.await {
            tracing::warn!("cannot evict: {error}");
        }
    }

    /// A guest must have somewhere to write: the volume pool keeps its minimum free. Evicting helps with that only if
    /// the cache is on the same file system, and never takes `disk` or what describes it.
    pub async fn for_scratch(node: &Node, disk: String, tally: &Tally) -> Result<()> {
        let pools = Pools::of(&node.host.state_dir)?;
        let needed = node.config.cache.min_free(pools.volume).max(SLACK);
        if pools.volume.free_bytes >= needed {
            return Ok(());
        }
        let evictable = node.cache().survey([disk.clone()].into()).await?.bytes_of(|item| !item.is_held());
        if pools.are_one() && pools.volume.free_bytes.saturating_add(evictable) >= needed {
            let goal = Goal { free_bytes: needed.saturating_mul(2), spared: [disk].into(), ..Goal::default() };
            evict(goal, node, tally).await?;
        }
        let (folder, free) = (node.host.state_dir.instances(), Pools::of(&node.host.state_dir)?.volume.free_bytes);
        if free >= needed {
            return Ok(());
        }
        let (folder, free, needed) = (folder.display(), Size(free), Size(needed));
        let message = format!("no room for a scratch disk: {folder} has {free} free, and must keep {needed}");
        Err(Error::new(ErrorKind::DiskFull, message).hint(FREE_SOME))
    }

    fn no_free_space(&self, survey: &Survey, needed: u64) -> Error {
        status::degrade(&self.node.host.state_dir, needed);
        let (root, needed, pinned) =
            (self.node.host.state_dir.path().display(), Size(needed), Size(survey.pinned_bytes()));
        let message = format!("no room in {root} for the {needed} or more that the image needs; {pinned} is pinned");
        Error::new(ErrorKind::DiskFull, message).hint(FREE_SOME)
    }

    fn past_the_mark(&self, survey: &Survey, needed: u64) -> Error {
        status::degrade(&self.node.host.state_dir, needed);
        let (max, needed, pinned) = (Size(self.node.config.cache.max()), Size(needed), Size(survey.pinned_bytes()));
        let message = format!("no room for a disk of {needed}: the cache may have {max}, and {pinned} is pinned");
        Error::new(ErrorKind::DiskFull, message)
            .hint("delete instances, or raise `max_bytes` under [cache] in davit.toml")
    }
}

/// Returns what went. What could not go is only a warning, since the rest may have made the room.
async fn evict(goal: Goal, node: &Node, tally: &Tally) -> Result<Vec<Item>> {
    let collected = goal.pursue(&node.host.state_dir, tally).await?;
    if let Some(error) = collected.failure {
        tracing::warn!("cannot evict: {error}");
    }
    Ok(collected.removed)
}
