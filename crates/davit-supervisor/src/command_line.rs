//! Builds the agent's command lines: its own commands, with the config files that the supervisor gives it.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use davit_base::Result;
use serde_json::{Value, json};
use tokio::sync::watch;
use uuid::Uuid;

use crate::agent::Launch;
use crate::collector::extension::{ExtensionReport, ExtensionServer};
use crate::collector::extension_list::{ExtensionLists, files_in_args};
use crate::collector::snippets;
use crate::config::{Config, ConfigEntry};
use crate::config_store::{AgentFile, ConfigStore};
use crate::generated::GeneratedFiles;
use crate::opamp::messages::ConnectionSettingsOffers;
use crate::state::StoredConfig;

/// Tells an agent that takes no config flag where the server's files are.
const CONFIG_FOLDER_VARIABLE: &str = "DAVIT_REMOTE_CONFIG_DIR";

/// Everything that the agent is configured with, apart from the supervisor's file.
#[derive(Clone, Default)]
pub struct Setup {
    pub remote: Option<StoredConfig>,
    pub own_telemetry: Option<ConnectionSettingsOffers>,
    /// `startup_fallback_configs` take the place of `config_files`.
    pub uses_fallback: bool,
}

/// The paths that one run of the agent is given.
#[derive(Default)]
pub struct ConfigPaths {
    pub files: Vec<PathBuf>,
    remote_folder: Option<PathBuf>,
    /// The generated files and links that this run needs.
    pub generated: Vec<PathBuf>,
    /// The collector's OpAMP extension is set up to report to the supervisor.
    pub has_extension: bool,
    /// The collector runs on a pipeline that collects nothing, since it has no config yet.
    pub is_idle: bool,
}

pub struct CommandLine {
    config: Arc<Config>,
    pub configs: ConfigStore,
    pub generated: GeneratedFiles,
    /// The agent's own commands, before the supervisor's file and the server add to them.
    pub commands: Vec<Launch>,
    /// Whether the agent has the collector's OpAMP extension.
    pub has_extension: bool,
    extension_reports: watch::Sender<ExtensionReport>,
    /// Started when it is first needed.
    extension_server: Option<ExtensionServer>,
}

impl CommandLine {
    pub fn new(
        config: Arc<Config>,
        configs: ConfigStore,
        generated: GeneratedFiles,
        extension_reports: watch::Sender<ExtensionReport>,
    ) -> Self {
        Self {
            config,
            configs,
            generated,
            commands: Vec::new(),
            has_extension: false,
            extension_reports,
            extension_server: None,
        }
    }

    /// The operator's and the server's files, in the agent's order.
    pub fn source_files(&self, setup: &Setup) -> Vec<AgentFile> {
        self.entries(setup).iter().flat_map(|entry| self.files_of(entry, setup)).collect()
    }

    fn files_of(&self, entry: &ConfigEntry, setup: &Setup) -> Vec<AgentFile> {
        match (entry, &setup.remote) {
            (ConfigEntry::File(path), _) => vec![AgentFile::local(path)],
            (ConfigEntry::Remote, Some(remote)) => self.configs.files(remote),
            _ => Vec::new(),
        }
    }

    /// `config_files`, with each placeholder once, at the default position of the collector's supervisor.
    fn entries(&self, setup: &Setup) -> Vec<ConfigEntry> {
        let agent = &self.config.agent;
        let mut entries = Vec::new();
        if setup.uses_fallback {
            entries.extend(agent.startup_fallback_configs.iter().map(|path| ConfigEntry::File(path.0.clone())));
        } else {
            for entry in &agent.config_files {
                if matches!(entry, ConfigEntry::File(_)) || !entries.contains(entry) {
                    entries.push(entry.clone());
                }
            }
        }

        if !entries.contains(&ConfigEntry::OwnTelemetry) {
            entries.insert(0, ConfigEntry::OwnTelemetry);
        }
        for last in [ConfigEntry::OpampExtension, ConfigEntry::Remote] {
            if !entries.contains(&last) {
                entries.push(last);
            }
        }
        entries
    }

    /// The operator's and the server's files alone. Unlike [`CommandLine::prepare`], this needs no write.
    pub fn plain_paths(&self, setup: &Setup) -> ConfigPaths {
        ConfigPaths {
            files: self.source_files(setup).into_iter().map(|file| file.path).collect(),
            remote_folder: setup.remote.as_ref().map(|remote| self.configs.folder(remote)),
            ..ConfigPaths::default()
        }
    }

    /// Writes the files that the supervisor adds, and returns them in their positions among the others.
    pub async fn prepare(&mut self, setup: &Setup, uid: Uuid) -> Result<ConfigPaths> {
        let plain = self.plain_paths(setup);
        let Some(flag) = self.config.agent.config_flag() else { return Ok(plain) };
        let in_args = files_in_args(&self.operator_args(), flag);
        let lists = ExtensionLists::read(&[&in_args[..], &plain.files].concat());

        let mut paths = ConfigPaths { remote_folder: plain.remote_folder, ..ConfigPaths::default() };
        // Adding the extension adds a list, which must not replace one that is unknown.
        paths.has_extension = self.has_extension && lists.is_some_and(|lists| !lists.has_opamp_server);
        if plain.files.is_empty() && in_args.is_empty() {
            let is_before_first_config = self.config.capabilities.accepts_remote_config && setup.remote.is_none();
            paths.is_idle = paths.has_extension && is_before_first_config;
            if !paths.is_idle {
                paths.has_extension = false;
                return Ok(paths);
            }
            self.add_snippet(&mut paths, &snippets::idle_pipeline())?;
        }

        for entry in self.entries(setup) {
            match (&entry, &setup.own_telemetry) {
                (ConfigEntry::OwnTelemetry, Some(offer)) => self.add_own_telemetry(&mut paths, offer)?,
                (ConfigEntry::OpampExtension, _) if paths.has_extension => self.add_extension(&mut paths, uid).await?,
                _ => paths.files.extend(self.files_of(&entry, setup).into_iter().map(|file| file.path)),
            }
        }

        let lists = ExtensionLists::read(&[&in_args[..], &paths.files].concat());
        if let Some(joined) = lists.as_ref().and_then(ExtensionLists::joined_if_needed) {
            self.add_snippet(&mut paths, &snippets::extension_list(joined))?;
        }
        Ok(paths)
    }

    fn add_snippet(&self, paths: &mut ConfigPaths, snippet: &Value) -> Result<()> {
        let path = self.generated.store(format!("{snippet:#}\n").as_bytes(), "yaml")?;
        paths.generated.push(path.clone());
        paths.files.push(path);
        Ok(())
    }

    fn add_own_telemetry(&self, paths: &mut ConfigPaths, offer: &ConnectionSettingsOffers) -> Result<()> {
        let mut store =
            |pem: &[u8]| self.generated.store(pem, "pem").inspect(|path| paths.generated.push(path.clone()));
        match snippets::own_telemetry(offer, &mut store)? {
            Some(snippet) => self.add_snippet(paths, &snippet),
            None => Ok(()),
        }
    }

    async fn add_extension(&mut self, paths: &mut ConfigPaths, uid: Uuid) -> Result<()> {
        let agent = &self.config.agent;
        let address = match &self.extension_server {
            Some(server) => server.address,
            None => {
                let server = ExtensionServer::start(agent.opamp_server_port, self.extension_reports.clone()).await?;
                self.extension_server.insert(server).address
            }
        };
        self.add_snippet(paths, &snippets::opamp_extension(address, uid, &agent.description))
    }

    /// Replaces each path by a link with a fixed name, so that the next config can have the same command line.
    /// Empty files fill the positions that this config does not use.
    pub fn use_links(&self, paths: &mut ConfigPaths) -> Result<()> {
        /// One file from the server, its telemetry settings, the OpAMP extension and the joined list.
        const USUAL_ADDITIONS: usize = 4;
        if paths.files.is_empty() {
            return Ok(());
        }
        let running_links = (0..).take_while(|index| self.generated.0.join(link_name(*index)).is_symlink()).count();
        let positions = running_links.max(self.config.agent.local_files().count() + USUAL_ADDITIONS);
        let given = paths.files.len();
        while paths.files.len() < positions {
            self.add_snippet(paths, &json!({}))?;
        }
        // The padding goes first, so that the last file is still the one that wins.
        paths.files.rotate_left(given);

        for (index, file) in paths.files.iter_mut().enumerate() {
            *file = self.generated.link(&link_name(index), file)?;
            paths.generated.push(file.clone());
        }
        // With no config from the server, the link leads nowhere.
        let folder = self.generated.link("remote", paths.remote_folder.as_deref().unwrap_or(Path::new("none")))?;
        paths.generated.push(folder.clone());
        paths.remote_folder = Some(folder);
        Ok(())
    }

    fn operator_args(&self) -> Vec<String> {
        let own = self.commands.first().map(|command| command.args.clone()).unwrap_or_default();
        own.into_iter().chain(self.config.agent.args.iter().map(|arg| arg.0.clone())).collect()
    }

    pub fn launches(&self, paths: &ConfigPaths) -> Vec<Launch> {
        let agent = &self.config.agent;
        let mut launches = self.commands.clone();
        if let Some(first) = launches.first_mut() {
            first.args = self.operator_args();
            if let Some(flag) = agent.config_flag() {
                for file in &paths.files {
                    first.args.extend([flag.to_owned(), file.to_string_lossy().into_owned()]);
                }
            }
        }
        for launch in &mut launches {
            launch.env.extend(agent.environment());
            if let Some(folder) = &paths.remote_folder {
                launch.env.insert(CONFIG_FOLDER_VARIABLE.to_owned(), folder.to_string_lossy().into_owned());
            }
        }
        launches
    }
}

fn link_name(index: usize) -> String {
    format!("config-{index}.yaml")
}
