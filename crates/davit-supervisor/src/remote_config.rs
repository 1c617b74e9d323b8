//! Config from the server. Each one gets a folder of its own, and counts only once the agent has proved itself on it.
//! So going back needs no write, and neither does a kill halfway: the state still names the folder from before.
//!
//! The files reach the agent byte for byte. It gets them one after another, and does its own merging.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use davit_base::{Error, ErrorKind, Result, text};
use davit_oci::Digest;
use davit_store::{durable, files};
use prost::Message;

use crate::config::REMOTE_CONFIG;
use crate::opamp::messages::{ConfigFile, ConfigMap, ConfigStage, EffectiveConfig, RemoteConfig, RemoteConfigStatus};
use crate::state::{AppliedConfig, AppliedFile, FailedConfig, Hash};
use crate::supervisor::Supervisor;

/// Each file costs two arguments and an fsync.
const MAX_FILES: usize = 256;
/// The file of the config that has no name, which is the usual one.
const UNNAMED: &str = "remote.yaml";

/// One file that the agent is given.
pub struct Given {
    pub path: PathBuf,
    /// In the effective config.
    name: String,
    content_type: String,
}

/// A name from the server as a plain file name. No two names give the same one.
fn file_name(name: &str) -> String {
    let keeps = |at, byte: u8| byte.is_ascii_alphanumeric() || b"-_".contains(&byte) || (byte == b'.' && at > 0);
    let spell = |(at, byte)| match keeps(at, byte) && !(at == 0 && name == UNNAMED) {
        true => char::from(byte).to_string(),
        false => format!("%{byte:02X}"),
    };
    if name.is_empty() { UNNAMED.to_owned() } else { name.bytes().enumerate().map(spell).collect() }
}

impl Supervisor {
    /// The server's config that is in force. Turning the capability off turns it off too.
    pub(crate) fn applied_config(&self) -> Option<&AppliedConfig> {
        self.storage.state().config.as_ref().filter(|_| self.config.capabilities.accepts_remote_config)
    }

    pub(crate) fn config_folder(&self, remote: &AppliedConfig) -> PathBuf {
        self.storage.configs().join(remote.digest.hex())
    }

    /// The local files, and then the server's unless `config_files` gives those another place.
    pub(crate) fn config_files(&self, remote: Option<&AppliedConfig>) -> Vec<Given> {
        let local = self.config.agent.config_files.iter().map(|file| &file.0);
        let is_marker = |path: &&PathBuf| *path == Path::new(REMOTE_CONFIG);
        let place = local.clone().position(|path| is_marker(&path));
        let local = local.filter(|path| !is_marker(path)).map(|path| Given {
            path: path.clone(),
            name: path.to_string_lossy().into_owned(),
            content_type: String::new(),
        });
        let remote = remote.into_iter().flat_map(|config| {
            config.files.iter().map(|AppliedFile { name, content_type }| Given {
                path: self.config_folder(config).join(file_name(name)),
                name: name.clone(),
                content_type: content_type.clone(),
            })
        });
        let mut given: Vec<Given> = local.collect();
        let place = place.unwrap_or(given.len());
        given.splice(place..place, remote);
        given
    }

    /// Forgets a config whose files are gone, removes those that nothing names, and reports what is in force.
    pub(crate) fn restore_config(&mut self) {
        let stored = self.storage.state().config.as_ref();
        if stored.is_some_and(|config| !self.config_folder(config).is_dir()) {
            tracing::warn!("the config from the server is gone from {}", self.storage.configs().display());
            self.storage.note(|state| state.config = None);
        }
        self.tidy_configs();
        // A server sends its config again only if it sees another hash, so a failure that may not repeat is left out.
        let state = self.storage.state();
        match (state.failed_config.as_ref().filter(|failed| self.bars(&failed.barred_under)), &state.config) {
            (Some(failed), _) => self.report_config(&failed.hash, ConfigStage::Failed, &failed.cause),
            (None, Some(applied)) => self.report_config(&applied.hash, ConfigStage::Applied, ""),
            (None, None) => self.report_config(&Hash::default(), ConfigStage::Unset, ""),
        }
    }

    fn tidy_configs(&self) {
        let keep = self.storage.state().config.as_ref().map(|config| self.config_folder(config));
        let tidied = files::list(&self.storage.configs()).and_then(|folders| {
            let mut unused = folders.iter().filter(|folder| Some(*folder) != keep.as_ref());
            unused.try_for_each(|folder| durable::remove(folder).map(drop))
        });
        tidied.unwrap_or_else(|error| tracing::warn!("{error}"));
    }

    fn report_config(&self, hash: &Hash, stage: ConfigStage, cause: &str) {
        let (last_remote_config_hash, error_message) = (hash.0.clone(), cause.to_owned());
        let status = RemoteConfigStatus { last_remote_config_hash, status: stage.into(), error_message };
        self.reporter.update(|report| report.remote_config_status = Some(status));
    }

    /// Reports the files in force, as they are on disk now.
    pub(crate) fn report_effective_config(&self) {
        let read = |Given { path, name, content_type }| {
            let body = text::read_bytes(&path).inspect_err(|error| tracing::warn!("{error}")).ok()?;
            Some((name, ConfigFile { body, content_type }))
        };
        let files = self.config_files(self.applied_config()).into_iter().filter_map(read).collect();
        let effective = Arc::new(EffectiveConfig { config: Some(ConfigMap { files }) });
        self.reporter.update(|report| report.effective_config = Some(effective));
    }

    pub(crate) async fn offer_config(&mut self, offered: RemoteConfig) {
        let (hash, mut content) = (Hash(offered.config_hash), offered.config.unwrap_or_default());
        content.files.retain(|_, file| !file.body.is_empty());
        let digest = Digest::of(&content.encode_to_vec());
        // The config with no name is the agent's own, so it comes last and wins.
        let mut files: Vec<_> = content.files.iter().collect();
        files.sort_by_key(|(name, _)| name.is_empty());
        let files = files
            .into_iter()
            .map(|(name, file)| AppliedFile { name: name.clone(), content_type: file.content_type.clone() });
        let candidate = AppliedConfig { hash: hash.clone(), digest: digest.clone(), files: files.collect() };

        let state = self.storage.state();
        let failed = state.failed_config.as_ref().filter(|failed| failed.hash == hash && failed.digest == digest);
        if let Some(failed) = failed.filter(|failed| self.bars(&failed.barred_under) || self.config_was_tried) {
            return self.report_config(&hash, ConfigStage::Failed, &failed.cause);
        }
        if state.config.as_ref().map_or(content.files.is_empty(), |applied| applied.digest == digest) {
            if state.failed_config.is_some() || state.config.as_ref().is_none_or(|applied| applied.hash != hash) {
                let written = self.write_config(&candidate, &content);
                written.unwrap_or_else(|error| tracing::warn!("{error}"));
                self.storage.note(|state| (state.config, state.failed_config) = (Some(candidate), None));
            }
            return self.report_config(&hash, ConfigStage::Applied, "");
        }

        tracing::info!("applying a config from the server");
        self.report_config(&hash, ConfigStage::Applying, "");
        self.config_was_tried = true;
        match self.try_config(candidate, &content).await {
            Ok(()) => {
                tracing::info!("the config is applied");
                self.report_effective_config();
                self.report_config(&hash, ConfigStage::Applied, "");
                self.tidy_configs();
            }
            Err(error) if error.kind() == ErrorKind::Cancelled => self.restore_config(),
            Err(error) => {
                let cause = error.to_string();
                tracing::warn!("the config is not applied: {cause}");
                let barred_under = self.bar_for(&error);
                let failed = FailedConfig { hash: hash.clone(), digest, cause: cause.clone(), barred_under };
                self.storage.note(|state| state.failed_config = Some(failed));
                self.report_config(&hash, ConfigStage::Failed, &cause);
                self.tidy_configs();
            }
        }
    }

    async fn try_config(&mut self, candidate: AppliedConfig, content: &ConfigMap) -> Result<()> {
        self.write_config(&candidate, content)?;
        self.agent.run(self.launches(Some(&candidate))).await;
        let before = self.storage.state().config.clone();
        let mut result = self.agent.prove(&self.stop).await;
        if result.is_ok() {
            result = self.storage.save(|state| (state.config, state.failed_config) = (Some(candidate), None));
            if result.is_err() {
                self.storage.note(|state| state.config = before);
            }
        }
        if result.is_err() {
            self.restart().await;
        }
        result
    }

    fn write_config(&self, config: &AppliedConfig, content: &ConfigMap) -> Result<()> {
        if content.files.len() > MAX_FILES {
            return Err(Error::invalid(format!("it has more files than the limit of {MAX_FILES}")));
        }
        let folder = self.config_folder(config);
        if folder.is_dir() {
            return Ok(());
        }
        durable::create_dir_all(&self.storage.configs())?;
        let staged = durable::Staged::dir_in(&self.storage.configs())?;
        // A config holds the credentials of whatever the agent talks to.
        staged.set_mode(0o700)?;
        for (name, file) in &content.files {
            durable::write(&staged.path().join(file_name(name)), &file.body)?;
        }
        staged.commit(&folder)
    }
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
