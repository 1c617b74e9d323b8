//! Instances: a pinned root disk and a scratch disk for one microVM. davit prepares them, and runs no VM.

mod copies;
mod create;
mod delete;
mod fetch;
mod firecracker;
mod folder;
mod mend;
mod pins;
mod record;
mod spec;
mod turn;

use std::path::PathBuf;

use davit_base::{Error, Result, task};
use serde::Serialize;

pub(crate) use self::copies::reconcile;
pub use self::create::Created;
pub use self::delete::Deleted;
pub use self::fetch::Fetched;
pub use self::firecracker::{Firecracker, Machine};
use self::folder::Folder;
pub(crate) use self::folder::settle;
pub(crate) use self::pins::{Pins, ids};
pub use self::record::Record;
pub use self::spec::{Image, Spec};
use crate::Node;
use crate::cache::with_root;
pub use davit_base::Id;

/// The `reason` for an id that another spec has taken.
pub const EXISTS: &str = "instance_exists";

#[derive(Clone, Debug, Serialize)]
pub struct Instance {
    #[serde(flatten)]
    pub record: Record,
    pub rootdisk_path: PathBuf,
    pub scratch_path: PathBuf,
    pub dir: PathBuf,
}

impl Instance {
    fn new(folder: &Folder, record: Record) -> Self {
        Self { rootdisk_path: folder.rootdisk(&record), scratch_path: folder.scratch(), dir: folder.path(), record }
    }
}

/// Cloning is cheap, and dropping any of its futures cancels the work.
#[derive(Clone)]
pub struct Instances {
    node: Node,
}

impl Node {
    pub fn instances(&self) -> Instances {
        Instances { node: self.clone() }
    }
}

/// At the highest level, so that a warning carries its fields too.
fn span(id: &Id) -> tracing::Span {
    tracing::error_span!("instance", instance_id = id.as_str(), resolved_digest = tracing::field::Empty)
}

impl Instances {
    fn folder(&self, id: &Id) -> Folder {
        Folder { root: self.node.host.state_dir.clone(), id: id.clone() }
    }

    pub async fn show(&self, id: &Id) -> Result<Instance> {
        let folder = self.folder(id);
        task::blocking(move || match folder.record()? {
            Some(record) => Ok(Instance::new(&folder, record)),
            None => {
                Err(Error::not_found(format!("there is no instance {}", folder.id)).hint("see `davit instance list`"))
            }
        })
        .await
    }

    /// By id. One whose record is lost is left out, with a warning.
    pub async fn list(&self) -> Result<Vec<Instance>> {
        with_root(&self.node.host.state_dir, |root| {
            let read = |id| {
                let folder = Folder { root: root.clone(), id };
                let record = folder.record().inspect_err(|error| tracing::warn!("{error}")).ok()??;
                Some(Instance::new(&folder, record))
            };
            Ok(ids(root)?.into_iter().filter_map(read).collect())
        })
        .await
    }
}
