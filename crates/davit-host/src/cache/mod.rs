//! The cache as a whole: root disks, blobs, manifests and kept signatures, and the room that they take.
//!
//! `survey` finds what is there and who holds it, `evict` removes what nobody holds, `room` decides when and how much,
//! `status` says whether the node can take new starts, and `check` finds and mends damage. All of them go by the
//! folders, and none needs the database, so they work on a disk that is full to the last block.

mod check;
mod evict;
mod room;
mod status;
mod survey;

use std::collections::HashSet;
use std::fs::File;
use std::path::Path;
use std::time::{Duration, SystemTime};

use davit_base::units::{Size, Span};
use davit_base::{Result, task};
use davit_store::Root;
use davit_store::database::Database;
use serde::{Deserialize, Serialize};

pub use self::check::{Checked, Damage, Outcome};
use self::evict::Goal;
pub(crate) use self::room::Room;
pub use self::status::{Pool, Status};
use self::survey::Survey;
pub use self::survey::{Item, Kind};
use crate::metrics::Tally;
use crate::{Host, instance};

/// The `[cache]` table of `davit.toml`.
#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct CacheConfig {
    /// The high-water mark. With none, only the file system limits the cache.
    pub max_bytes: Option<Size>,
    /// Where eviction stops.
    pub target_bytes: Option<Size>,
    /// The high-water mark of the file system. Eviction stops at twice as much.
    pub min_free_bytes: Option<Size>,
    /// For one pull and its build.
    pub pull_timeout: Span,
}

impl Default for CacheConfig {
    fn default() -> Self {
        // Enough for 10 GB at 3 MB/s. A stalled download ends much sooner, by the limits under [network].
        Self {
            max_bytes: None,
            target_bytes: None,
            min_free_bytes: None,
            pull_timeout: Span(Duration::from_secs(3600)),
        }
    }
}

impl CacheConfig {
    fn max(&self) -> u64 {
        self.max_bytes.map_or(u64::MAX, |size| size.0)
    }

    /// By default four fifths of the mark, so that one eviction serves several builds.
    fn target(&self) -> u64 {
        self.target_bytes.map_or(self.max() / 5 * 4, |size| size.0.min(self.max()))
    }

    /// By default 1 GiB, and a twentieth of a small file system.
    fn min_free(&self, pool: Pool) -> u64 {
        self.min_free_bytes.map_or((pool.size_bytes / 20).min(1 << 30), |size| size.0)
    }
}

/// A root disk's name among pins and leases: the last two parts of its path, as in `sha256/<hex>.ext4`.
pub(crate) fn disk_name(path: &Path) -> String {
    let part = |path: Option<&Path>| path.and_then(Path::file_name).unwrap_or_default().display().to_string();
    format!("{}/{}", part(path.parent()), part(Some(path)))
}

/// Records a use. If that fails, the file is only evicted a little early.
pub(crate) fn touch(path: &Path) {
    let _ = File::open(path).and_then(|file| file.set_modified(SystemTime::now()));
}

/// Runs blocking work on a root off the async threads.
pub(crate) async fn with_root<T: Send + 'static>(
    root: &Root,
    work: impl FnOnce(&Root) -> Result<T> + Send + 'static,
) -> Result<T> {
    let root = root.clone();
    task::blocking(move || work(&root)).await
}

#[derive(Clone)]
pub struct Cache {
    host: Host,
}

impl Host {
    pub fn cache(&self) -> Cache {
        Cache { host: self.clone() }
    }
}

#[derive(Debug, Serialize)]
pub struct Listing {
    pub bytes: u64,
    /// In the order of eviction.
    pub items: Vec<Item>,
}

#[derive(Clone, Copy, Debug, Default, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct GcRequest {
    /// In place of the configured target.
    pub max_bytes: Option<Size>,
    pub dry_run: bool,
}

#[derive(Debug, Default, Serialize)]
pub struct Collected {
    pub dry_run: bool,
    pub removed: Vec<Item>,
    pub freed_bytes: u64,
    /// What the cache holds afterwards.
    pub bytes: u64,
    /// False if what is pinned or in use keeps the cache above the size that was asked for.
    pub reached_target: bool,
}

impl Cache {
    async fn survey(&self, spared: HashSet<String>) -> Result<Survey> {
        with_root(&self.host.root, move |root| Survey::take(root, &spared)).await
    }

    pub async fn list(&self) -> Result<Listing> {
        let survey = self.survey(HashSet::new()).await?;
        Ok(Listing { bytes: survey.bytes(), items: survey.items })
    }

    /// Removes leftovers and the blobs that nothing names, then evicts down to the targets, passed marks or not.
    pub async fn gc(&self, request: GcRequest) -> Result<Collected> {
        let Host { root, config, .. } = &self.host;
        let GcRequest { max_bytes, dry_run } = request;
        if !dry_run {
            match instance::reconcile(root).await {
                // That davit may pin in a way that this one cannot see.
                Err(error) if error.reason() == Database::TOO_NEW => return Err(error),
                Err(error) => tracing::warn!("{error}"),
                Ok(()) => {}
            }
        }
        let packages = self.host.packages();
        let leftovers = packages.sweep(dry_run).await?;
        // A package's layer lets `check --repair` mend it offline, which is worth its room until room is short.
        let layers = packages.list(None).await.unwrap_or_default().into_iter().map(|package| package.layer_digest);
        let goal = Goal {
            max_bytes: max_bytes.map_or(config.cache.target(), |size| size.0),
            free_bytes: config.cache.min_free(Pool::at(root.path())?).saturating_mul(2),
            unneeded_but: Some(layers.collect()),
            dry_run,
            ..Goal::default()
        };
        let tally = Tally::default();
        let collected = goal.pursue(root, &tally).await;
        tally.save(root).await;
        let mut collected = collected?;
        for leftover in leftovers {
            collected.freed_bytes += leftover.bytes;
            collected.removed.push(Item::new(Kind::Temporary, leftover.path, leftover.bytes, SystemTime::now()));
        }
        Ok(collected)
    }

    /// Evicts if a mark is passed, as it can be with no build: guests write, and pins go.
    pub async fn relieve(&self) {
        let tally = Tally::default();
        Room::for_nothing(&self.host, &tally).after_build(false).await;
        tally.save(&self.host.root).await;
    }
}
