//! How `cache gc` and `cache check` reach the installed packages, which share the state folder but not this crate.

use async_trait::async_trait;
use davit_base::Result;

use super::report::Checked;
use crate::cache::Item;

#[async_trait]
pub trait PackageMaintenance: Send + Sync {
    /// Removes what interrupted installs left behind, and lists it.
    async fn prune(&self, dry_run: bool) -> Result<Vec<Item>>;

    /// Adds each damaged package to `checked`.
    async fn check(&self, repair: bool, checked: &mut Checked) -> Result<()>;
}
