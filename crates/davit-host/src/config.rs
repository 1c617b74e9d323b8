//! `davit.toml`. Each table belongs to the part of davit that reads it.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use davit_base::{Result, text};
use davit_registry::ServeConfig;
use davit_remote::{NetworkConfig, RegistryConfig};
use davit_store::durable;
use davit_trust::TrustOptions;
use serde::Deserialize;

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct Config {
    pub root: Option<PathBuf>,
    pub network: NetworkConfig,
    pub registries: BTreeMap<String, RegistryConfig>,
    pub serve: ServeConfig,
    pub trust: TrustOptions,
    pub packages: crate::packages::PackagesConfig,
    pub disk: crate::disk::DiskConfig,
    pub cache: crate::cache::CacheConfig,
    pub firecracker: crate::instance::Firecracker,
    pub daemon: crate::daemon::DaemonConfig,
}

impl Config {
    /// Relative paths in the file start at its folder.
    pub fn read(path: &Path) -> Result<Self> {
        let mut config: Self = text::read_toml(path)?;
        let base = durable::parent(path);
        config.root = config.root.map(|root| base.join(root));
        config.network.anchor(base);
        config.registries.values_mut().for_each(|registry| registry.anchor(base));
        config.serve.anchor(base);
        config.trust.anchor(base);
        config.firecracker.anchor(base);
        config.daemon.anchor(base);
        Ok(config)
    }

    /// The first of `$XDG_CONFIG_HOME/davit/davit.toml` and `/etc/davit/davit.toml` that exists. The working folder
    /// is not searched: a file that happens to lie there must not change whom davit trusts.
    pub fn find() -> Result<Self> {
        let folder = |name| std::env::var_os(name).map(PathBuf::from).filter(|path| path.is_absolute());
        let own = folder("XDG_CONFIG_HOME").or_else(|| Some(folder("HOME")?.join(".config")));
        let mut candidates = own.into_iter().chain(["/etc".into()]).map(|folder| folder.join("davit/davit.toml"));
        candidates.find(|path| path.exists()).map_or_else(|| Ok(Self::default()), |path| Self::read(&path))
    }
}
