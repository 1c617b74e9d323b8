//! `cache gc` and `cache check`, which cover the cache, the instances, the database and the installed packages.

mod check;
mod file_damage;
mod gc;
mod packages;
mod report;

use std::sync::Arc;

use davit_base::Result;
use davit_trust::Trust;

use self::check::Check;
pub use self::gc::GcRequest;
pub use self::packages::PackageMaintenance;
pub use self::report::{Checked, Damage, Outcome};
use crate::cache::{Cache, Collected};
use crate::instance::Instances;

#[derive(Clone)]
pub struct Maintenance {
    pub(crate) cache: Cache,
    pub(crate) instances: Instances,
    pub(crate) packages: Arc<dyn PackageMaintenance>,
}

impl Maintenance {
    /// Removes leftovers and the blobs that nothing names, then evicts down to the targets, whether or not a limit is
    /// exceeded. What cannot be removed is an error, once the rest is done.
    pub async fn gc(&self, request: GcRequest) -> Result<Collected> {
        if !request.dry_run {
            self.instances.remove_abandoned().await;
        }
        gc::run(&self.cache, &*self.packages, request).await
    }

    /// Finds damage, and with `repair` repairs it. A pinned disk is built again, if `repair` admits its image.
    pub async fn check(&self, repair: Option<&Trust>) -> Result<Checked> {
        let check = Check { cache: &self.cache, instances: &self.instances, repair, report: Checked::default() };
        check.run(&*self.packages).await
    }
}
