//! The config files that the agent is given: the operator's own, and the server's.
//!
//! Each config from the server gets a folder of its own, named by its digest. The files reach the agent byte for byte,
//! one after another, and the agent merges them.

use std::path::{Path, PathBuf};

use davit_base::{Error, Result};
use davit_oci::Digest;
use davit_store::{durable, files};
use prost::Message;

use crate::config::{ConfigPath, REMOTE_CONFIG};
use crate::opamp::messages::{ConfigMap, RemoteConfig};
use crate::state::{OpaqueHash, StoredConfig, StoredFile};

/// Each file costs two arguments and an fsync.
const MAX_FILES: usize = 256;
/// The file name for the config with an empty name, which is the usual one.
const UNNAMED: &str = "remote.yaml";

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

    /// Removes every config but `keep`.
    pub fn prune(&self, keep: Option<&StoredConfig>) -> Result<()> {
        let keep = keep.map(|config| self.folder(config));
        for folder in files::list(&self.0)? {
            if Some(&folder) != keep.as_ref() {
                durable::remove(&folder)?;
            }
        }
        Ok(())
    }

    /// Lists the `local` files and then the server's, unless `$REMOTE_CONFIG` gives those another position.
    pub fn agent_files(&self, local: &[ConfigPath], mut remote: Option<&StoredConfig>) -> Vec<AgentFile> {
        let mut files = Vec::new();
        for ConfigPath(path) in local {
            if path == Path::new(REMOTE_CONFIG) {
                files.extend(self.remote_files(remote.take()));
            } else {
                let name = path.to_string_lossy().into_owned();
                files.push(AgentFile { path: path.clone(), name, content_type: String::new() });
            }
        }
        files.extend(self.remote_files(remote));
        files
    }

    fn remote_files(&self, config: Option<&StoredConfig>) -> Vec<AgentFile> {
        let Some(config) = config else { return Vec::new() };
        let folder = self.folder(config);
        let agent_file = |file: &StoredFile| AgentFile {
            path: folder.join(file_name(&file.name)),
            name: file.name.clone(),
            content_type: file.content_type.clone(),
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
