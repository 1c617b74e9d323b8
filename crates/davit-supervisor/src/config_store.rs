//! The server's configs on disk. Each gets a folder of its own, named by its digest, and its files are kept byte for
//! byte.

use std::path::{Path, PathBuf};

use davit_base::{Error, Result};
use davit_oci::Digest;
use davit_store::{durable, files};
use prost::Message;

use crate::opamp::messages::{ConfigMap, RemoteConfig};
use crate::state::{OpaqueHash, StoredConfig, StoredFile};
use crate::storage::is_digest;

/// Each file costs two arguments and an fsync.
const MAX_FILES: usize = 256;
/// The file name for the config with an empty name, which is the usual one.
const UNNAMED: &str = "remote.yaml";

/// Linux's limit.
const MAX_NAME_BYTES: usize = 255;

/// A config as the server offered it, with its content.
#[derive(Clone)]
pub struct OfferedConfig {
    pub stored: StoredConfig,
    content: ConfigMap,
}

impl From<RemoteConfig> for OfferedConfig {
    fn from(offered: RemoteConfig) -> Self {
        let mut content = offered.config.unwrap_or_default();
        content.files.retain(|_, file| !file.body.is_empty());

        let mut files = Vec::new();
        for (name, file) in &content.files {
            files.push(StoredFile { name: name.clone(), content_type: file.content_type.clone() });
        }
        // The config with no name is specific to this agent, so it comes last and wins.
        files.sort_by_key(|file| file.name.is_empty());

        let digest = Digest::of(&content.encode_to_vec());
        Self { stored: StoredConfig { hash: OpaqueHash(offered.config_hash), digest, files }, content }
    }
}

/// One file on the agent's command line.
pub struct AgentFile {
    pub path: PathBuf,
    /// The file's name in the effective config.
    pub name: String,
    pub content_type: String,
    /// The file is the operator's, and not the server's.
    pub is_local: bool,
}

impl AgentFile {
    pub fn local(path: &Path) -> Self {
        Self {
            path: path.to_owned(),
            name: path.to_string_lossy().into_owned(),
            content_type: String::new(),
            is_local: true,
        }
    }
}

/// The `configs/` folder of the storage directory.
pub struct ConfigStore(pub PathBuf);

impl ConfigStore {
    pub fn folder(&self, config: &StoredConfig) -> PathBuf {
        self.0.join(config.digest.hex())
    }

    pub fn write(&self, config: &OfferedConfig) -> Result<()> {
        if config.content.files.len() > MAX_FILES {
            return Err(Error::invalid(format!("it has more files than the limit of {MAX_FILES}")));
        }
        if let Some(name) = config.content.files.keys().find(|name| file_name(name).len() > MAX_NAME_BYTES) {
            return Err(Error::invalid(format!("the name of its file {name:.40}… is too long")));
        }
        let folder = self.folder(&config.stored);
        if folder.is_dir() {
            return Ok(());
        }

        durable::create_dir_all(&self.0)?;
        let staged = durable::Staged::dir_in(&self.0)?;
        // A config holds the credentials of whatever the agent talks to.
        staged.set_mode(0o700)?;
        for (name, file) in &config.content.files {
            durable::write(&staged.path().join(file_name(name)), &file.body)?;
        }
        staged.commit(&folder)
    }

    /// Whether a config's folder is known to be gone. An error in looking for it says nothing.
    pub fn is_lost(&self, config: &StoredConfig) -> bool {
        self.folder(config).try_exists().is_ok_and(|exists| !exists)
    }

    /// Removes every config but `keep`. The operator may have files here too, so only a folder that is named by a
    /// digest counts as a config.
    pub fn prune(&self, keep: Option<&StoredConfig>) -> Result<()> {
        let keep = keep.map(|config| self.folder(config));
        for folder in files::list(&self.0)? {
            let is_config = folder.file_name().is_some_and(is_digest) && folder.is_dir() && !folder.is_symlink();
            if is_config && Some(&folder) != keep.as_ref() {
                durable::remove(&folder)?;
            }
        }
        durable::sweep(&self.0)
    }

    pub fn files(&self, config: &StoredConfig) -> Vec<AgentFile> {
        let folder = self.folder(config);
        let agent_file = |file: &StoredFile| AgentFile {
            path: folder.join(file_name(&file.name)),
            name: file.name.clone(),
            content_type: file.content_type.clone(),
            is_local: false,
        };
        config.files.iter().map(agent_file).collect()
    }
}

/// Percent-encodes a name from the server as a plain file name. No two names give the same result.
fn file_name(name: &str) -> String {
    if name.is_empty() {
        return UNNAMED.to_owned();
    }
    let mut encoded = String::new();
    for (index, byte) in name.bytes().enumerate() {
        let is_plain = byte.is_ascii_alphanumeric() || b"-_.".contains(&byte);
        // A leading dot would hide the file or leave the folder, and `UNNAMED` is taken.
        let is_reserved = index == 0 && (byte == b'.' || name == UNNAMED);
        if is_plain && !is_reserved {
            encoded.push(char::from(byte));
        } else {
            encoded.push_str(&format!("%{byte:02X}"));
        }
    }
    encoded
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_become_plain_and_stay_distinct() {
        for (name, file) in [
            ("", "remote.yaml"),
            ("remote.yaml", "%72emote.yaml"),
            ("%72emote.yaml", "%2572emote.yaml"),
            ("collector.yaml", "collector.yaml"),
            ("../a/b", "%2E.%2Fa%2Fb"),
            ("..", "%2E."),
            ("é\0", "%C3%A9%00"),
        ] {
            assert_eq!(file_name(name), file);
        }
    }
}
