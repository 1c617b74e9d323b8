//! An instance as `show` and `list` describe it.

use std::path::PathBuf;

use serde::Serialize;

use super::dir::InstanceDir;
use super::record::Record;

#[derive(Clone, Debug, Serialize)]
pub struct Instance {
    #[serde(flatten)]
    pub record: Record,
    pub rootdisk_path: PathBuf,
    pub scratch_path: PathBuf,
    pub dir: PathBuf,
}

impl Instance {
    pub(super) fn new(dir: &InstanceDir, record: Record) -> Self {
        Self { rootdisk_path: dir.rootdisk(&record), scratch_path: dir.scratch(), dir: dir.path(), record }
    }
}
