//! The cache as a whole: root disks, blobs, manifests and kept signatures, and the room that they take.
//!
//! `survey` finds what is there and who holds it, `evict` removes what nobody holds, `room` decides when and how much,
//! `gc` does so on request, `status` says whether the node can take new starts, and `check` finds and mends damage. All
//! of them go by the folders, and none needs the database, so they work on a disk that is full to the last block.

mod check;
mod config;
mod evict;
mod gc;
mod packages;
mod room;
mod status;
mod survey;

use std::collections::HashSet;
use std::fs::File;
use std::path::Path;
use std::time::SystemTime;

use davit_base::{Result, task};
use davit_store::StateDir;
use serde::Serialize;

pub use self::check::{Checked, Damage, Outcome};
pub use self::config::CacheConfig;
pub use self::evict::Collected;
pub use self::gc::GcRequest;
pub use self::packages::PackageMaintenance;
pub(crate) use self::room::Room;
pub use self::status::{Pool, Status};
use self::survey::Survey;
pub use self::survey::{Item, Kind};
use crate::Node;
use crate::metrics::Tally;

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
    root: &StateDir,
    work: impl FnOnce(&StateDir) -> Result<T> + Send + 'static,
) -> Result<T> {
    let root = root.clone();
    task::blocking(move || work(&root)).await
}

#[derive(Clone)]
pub struct Cache {
    node: Node,
}

impl Node {
    pub fn cache(&self) -> Cache {
        Cache { node: self.clone() }
    }
}

#[derive(Debug, Serialize)]
pub struct Listing {
    pub bytes: u64,
    /// In the order of eviction.
    pub items: Vec<Item>,
}

impl Cache {
    async fn survey(&self, spared: HashSet<String>) -> Result<Survey> {
        with_root(&self.node.host.state_dir, move |root| Survey::take(root, &spared)).await
    }

    pub async fn list(&self) -> Result<Listing> {
        let survey = self.survey(HashSet::new()).await?;
        Ok(Listing { bytes: survey.bytes(), items: survey.items })
    }

    /// Evicts if a mark is passed, as it can be with no build: guests write, and pins go.
    pub async fn relieve(&self) {
        let tally = Tally::default();
        Room::for_nothing(&self.node, &tally).after_build(false).await;
        tally.save(&self.node.host.state_dir).await;
    }
}
