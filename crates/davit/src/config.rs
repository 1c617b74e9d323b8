//! `davit.toml`. Each table belongs to the crate that reads it, and this module puts them together.

use std::collections::BTreeMap;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use davit_base::text::{self, Syntax};
use davit_base::{Error, Result};
use davit_remote::{NetworkConfig, RegistryConfig};
use davit_store::durable;
use davit_trust::TrustOptions;
use serde::Deserialize;

const HOST_FILE: &str = "/etc/davit/davit.toml";

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct Config {
    /// The files that this was read from.
    #[serde(skip)]
    pub files: Vec<PathBuf>,
    pub root: Option<PathBuf>,
    pub network: NetworkConfig,
    pub registries: BTreeMap<String, RegistryConfig>,
    #[cfg(feature = "cli")]
    pub serve: davit_registry::ServeConfig,
    /// Without the registry server, its table is accepted and not read.
    #[cfg(not(feature = "cli"))]
    pub serve: serde::de::IgnoredAny,
    pub trust: TrustOptions,
    pub packages: davit_packages::PackagesConfig,
    pub disk: davit_disk::DiskConfig,
    pub cache: davit_node::cache::CacheConfig,
    pub firecracker: davit_node::instance::Firecracker,
    pub daemon: davit_node::daemon::DaemonConfig,
}

impl Config {
    /// Relative paths in the file start at its folder.
    pub fn read(path: &Path) -> Result<Self> {
        let content = text::read(path)?;
        let mut config: Self = text::parse_toml(&content, path.display())?;
        config.check(|key| Syntax::Toml.place(&content, path.display(), key))?;
        config.files = vec![path.to_owned()];
        let base = durable::parent(path);
        config.root = config.root.map(|root| base.join(root));
        config.network.anchor(base);
        config.registries.values_mut().for_each(|registry| registry.anchor(base));
        #[cfg(feature = "cli")]
        config.serve.anchor(base);
        config.trust.anchor(base);
        config.firecracker.anchor(base);
        config.daemon.anchor(base);
        Ok(config)
    }

    /// The folder that `serve` stores in, if the file names one.
    fn registry_folder(&self) -> Option<&PathBuf> {
        #[cfg(feature = "cli")]
        if let Some(davit_registry::StorageLocation::Folder(folder)) = &self.serve.storage {
            return Some(folder);
        }
        None
    }

    /// Refuses what would parse, and then quietly do something else than it says.
    fn check(&self, place: impl Fn(&[&str]) -> String) -> Result<()> {
        let created: [(&[&str], _); 3] = [
            (&["root"], self.root.as_ref()),
            (&["serve", "storage"], self.registry_folder()),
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

    /// `$XDG_CONFIG_HOME/davit/davit.toml` if it exists, and else `/etc/davit/davit.toml`. The host's `[trust]` applies
    /// in both cases. The working folder is not searched: a file that happens to lie there must not change whom davit
    /// trusts.
    pub fn find() -> Result<Self> {
        let folder = |name| std::env::var_os(name).map(PathBuf::from).filter(|path| path.is_absolute());
        let own = folder("XDG_CONFIG_HOME").or_else(|| Some(folder("HOME")?.join(".config")));
        // A broken link or a closed `/etc/davit` is an error, or its trust rules would lapse unnoticed. A closed home
        // is not: `sudo -u` leaves HOME at another user's.
        let own = own.map(|folder| folder.join("davit/davit.toml")).filter(|path| path.symlink_metadata().is_ok());
        let is_absent = |cause: std::io::Error| matches!(cause.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory);
        let system = Some(HOST_FILE.into());
        let system = system.filter(|path: &PathBuf| !path.symlink_metadata().is_err_and(is_absent));
        match (own, system) {
            (Some(own), Some(system)) => Ok(Self::read(&own)?.with_host_trust(Self::read(&system)?)),
            (Some(path), None) | (None, Some(path)) => Self::read(&path),
            (None, None) => Ok(Self::default()),
        }
    }

    /// A user's config, with the host's trust rules in force beside its own.
    fn with_host_trust(mut self, host: Self) -> Self {
        self.trust = self.trust.over(&TrustOptions { is_hosts: true, origin: Some(HOST_FILE), ..host.trust });
        self.files.extend(host.files);
        self
    }
}
