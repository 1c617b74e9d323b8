//! `davit.toml`. Each table belongs to the part of davit that reads it.

use std::collections::BTreeMap;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use davit_base::text::{self, Syntax};
use davit_base::{Error, Result};
use davit_registry::{Location, ServeConfig};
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
        let content = text::read(path)?;
        let mut config: Self = text::parse_toml(&content, path.display())?;
        config.check(|key| Syntax::Toml.place(&content, path.display(), key))?;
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

    /// Refuses what would parse, and then quietly do something else than it says.
    fn check(&self, place: impl Fn(&[&str]) -> String) -> Result<()> {
        let storage = if let Some(Location::Folder(folder)) = &self.serve.storage { Some(folder) } else { None };
        let created: [(&[&str], _); 3] = [
            (&["root"], self.root.as_ref()),
            (&["serve", "storage"], storage),
            (&["daemon", "socket"], self.daemon.socket.as_ref()),
        ];
        let is_for_a_shell = |path: &PathBuf| path.starts_with("~") || path.to_string_lossy().starts_with('$');
        if let Some((key, _)) = created.into_iter().find(|(_, path)| path.is_some_and(is_for_a_shell)) {
            let error = Error::usage("`~` and variables are not expanded here").hint("write the whole path");
            return Err(error.context(place(key)));
        }
        for name in self.registries.keys() {
            let host = name.split_once("://").map_or(name.as_str(), |(_, host)| host);
            if host.trim_end_matches('/').contains(['/', '*']) {
                let error =
                    Error::usage("this is not a host").hint("name one registry, as in [registries.\"ghcr.io\"]");
                return Err(error.context(place(&["registries", name])));
            }
        }
        Ok(())
    }

    /// The first of `$XDG_CONFIG_HOME/davit/davit.toml` and `/etc/davit/davit.toml` that exists. The working folder
    /// is not searched: a file that happens to lie there must not change whom davit trusts.
    pub fn find() -> Result<Self> {
        let folder = |name| std::env::var_os(name).map(PathBuf::from).filter(|path| path.is_absolute());
        let own = folder("XDG_CONFIG_HOME").or_else(|| Some(folder("HOME")?.join(".config")));
        // A broken link or a closed `/etc/davit` is an error, or its trust rules would lapse unnoticed. A closed home
        // is not: `sudo -u` leaves HOME at another user's.
        let own = own.map(|folder| folder.join("davit/davit.toml")).filter(|path| path.symlink_metadata().is_ok());
        let is_absent = |cause: std::io::Error| matches!(cause.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory);
        let system = Some("/etc/davit/davit.toml".into());
        let system = system.filter(|path: &PathBuf| !path.symlink_metadata().is_err_and(is_absent));
        own.or(system).map_or_else(|| Ok(Self::default()), |path| Self::read(&path))
    }
}
