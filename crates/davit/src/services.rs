//! Builds each crate's entry point from one config. The binary and the library both start here.

use std::sync::Arc;
use std::time::SystemTime;

use async_trait::async_trait;
use davit_base::{Result, progress::Progress};
use davit_host::Host;
use davit_node::cache::{Item, Kind};
use davit_node::maintenance::{Checked, Outcome, PackageMaintenance};
use davit_node::{Node, NodeConfig};
use davit_packages::{Packages, Repaired};
use davit_store::StateDir;

use crate::config::Config;

/// Making one changes nothing on disk, and cloning is cheap.
#[derive(Clone)]
pub struct Services {
    pub config: Arc<Config>,
    pub host: Host,
}

impl Services {
    pub fn new(config: Config, progress: Progress) -> Result<Self> {
        let state_path = match &config.root {
            Some(path) => path.clone(),
            None => StateDir::default_path()?,
        };
        let host = Host {
            state_dir: StateDir::new(&state_path)?,
            client: davit_remote::Client::new(config.network.clone(), config.registries.clone()),
            trust_options: Arc::new(config.trust.clone()),
            progress,
        };
        Ok(Self { config: Arc::new(config), host })
    }

    /// The same services with no progress events, for a command that runs for days.
    #[must_use]
    pub fn without_progress(mut self) -> Self {
        self.host.progress = Progress::default();
        self
    }

    pub fn packages(&self) -> Packages {
        Packages::new(self.host.clone(), self.config.packages)
    }

    pub fn node(&self) -> Node {
        let config = NodeConfig {
            disk: self.config.disk.clone(),
            cache: self.config.cache,
            firecracker: self.config.firecracker.clone(),
            daemon: self.config.daemon.clone(),
        };
        Node {
            host: self.host.clone(),
            config: Arc::new(config),
            packages: Arc::new(InstalledPackages(self.packages())),
        }
    }
}

/// The packages, as the cache's commands see them.
struct InstalledPackages(Packages);

#[async_trait]
impl PackageMaintenance for InstalledPackages {
    async fn prune(&self, dry_run: bool) -> Result<Vec<Item>> {
        let leftovers = self.0.prune_all(dry_run).await?;
        let now = SystemTime::now();
        Ok(leftovers.into_iter().map(|left| Item::new(Kind::Temporary, left.path, left.bytes, now)).collect())
    }

    async fn check(&self, repair: bool, checked: &mut Checked) -> Result<()> {
        for damage in self.0.check().await? {
            let outcome = if repair { Some(self.0.repair(&damage).await.map(outcome_of)) } else { None };
            checked.add("package", damage.dir, damage.problems.join("; "), outcome);
        }
        Ok(())
    }
}

fn outcome_of(repaired: Repaired) -> Outcome {
    match repaired {
        Repaired::Mended => Outcome::Repaired,
        Repaired::Removed => Outcome::Removed,
    }
}
