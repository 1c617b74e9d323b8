//! What there is to run when the supervisor starts, and whether it is still what the state says.

use std::path::Path;

use davit_base::{ErrorKind, Result, text};
use davit_oci::{Digest, Platform};
use davit_packages::{AgentType, Deployment};
use serde_json::json;

use super::{executable::Executable, version};
use crate::agent::Launch;
use crate::state::ConfiguredType;
use crate::supervisor::Supervisor;

/// The commands of an agent type, in the order of their names.
pub fn launches(deployment: &Deployment) -> Vec<Launch> {
    let commands = deployment.commands.values().cloned();
    commands
        .map(|it| Launch { program: it.path.into(), args: it.args, env: it.env, workdir: it.workdir.map(Into::into) })
        .collect()
}

/// Stands for an agent type's packages and commands, as a file's digest does for an executable.
pub fn digest(deployment: &Deployment) -> Digest {
    let packages: Vec<_> = deployment.packages.iter().map(|package| &package.digest).collect();
    let commands =
        deployment.commands.values().map(|it| json!([it.path, it.args, Vec::from_iter(&it.env), it.workdir]));
    Digest::of(json!([packages, commands.collect::<Vec<_>>()]).to_string().as_bytes())
}

impl Supervisor {
    pub(crate) async fn restore_agent(&mut self) -> Result<()> {
        self.undo_interrupted().await?;
        let config = self.config.clone();
        if let Some(executable) = self.upgrades.fetcher.executable() {
            self.find_executable(&executable).await?;
        }
        if let Some(source) = &config.agent.agent_type {
            let deployment = self.find_type(source).await?;
            self.forget_unless(|| Ok(digest(&deployment)))?;
            self.commands = launches(&deployment);
            if let Some(version) = deployment.agent_type.and_then(|name| name.version) {
                self.upgrades.own_version = version;
            }
        }
        if config.agent.package.refuse_downgrade && self.version().is_empty() {
            tracing::warn!("the agent's version is unknown, so its first upgrade may be to any; set agent.version");
        }
        self.report_remembered();
        Ok(())
    }

    /// The operator may have replaced the agent by other means. It then runs, but not under the offer's name.
    fn forget_unless(&mut self, present: impl FnOnce() -> Result<Digest>) -> Result<()> {
        if let Some(installed) = &self.storage.state().installed
            && installed.digest != present()?
        {
            tracing::warn!("the agent is no longer the {} that the server installed", installed.label.version);
            self.storage.note(|state| (state.installed, state.failed) = (None, None));
        }
        Ok(())
    }

    async fn find_executable(&mut self, executable: &Executable) -> Result<()> {
        executable.check()?;
        if self.config.capabilities.accepts_packages {
            if !executable.is_replaceable() {
                tracing::warn!("upgrades will fail: this user cannot write the folder of {}", executable.0.display());
            }
            executable.tidy().unwrap_or_else(|error| tracing::warn!("{error}"));
        }
        self.forget_unless(|| executable.digest())?;
        if self.storage.state().installed.is_none() {
            match version::ask(&self.config.agent, &executable.0).await {
                Ok(Some(version)) => self.upgrades.own_version = version,
                Ok(None) => {}
                Err(error) => tracing::warn!("{error}"),
            }
        }
        self.commands = vec![Launch { program: executable.0.clone(), ..Launch::default() }];
        Ok(())
    }

    /// Installs `agent.type` the first time, and whenever it or its settings have changed. Otherwise what is active
    /// runs, with no network, so that a restart neither undoes an upgrade nor waits for a registry.
    async fn find_type(&mut self, source: &str) -> Result<Deployment> {
        let (agent, fetcher) = (&self.config.agent, self.upgrades.fetcher.clone());
        let (packages, is_remote) = (fetcher.packages(), source.starts_with("oci://"));
        let written = if is_remote { source.to_owned() } else { text::read(Path::new(source))? };
        let variables: Vec<_> = agent.variables.iter().map(|(name, value)| [name, &value.0]).collect();
        let digest = Digest::of(json!([written, variables, agent.id]).to_string().as_bytes());
        let mut fallback = None;
        if let Some(known) = &self.storage.state().agent_type {
            let active = packages.active(&known.agent).await?;
            if !active.commands.is_empty() && known.digest == digest {
                return Ok(active);
            }
            fallback = Some(active).filter(|active| !active.commands.is_empty());
        }
        let install = async {
            let agent_type = match is_remote {
                true => packages.fetch_type(&source.parse()?, &Platform::host(), &fetcher.trust).await?,
                false => AgentType::read(Path::new(source))?,
            };
            fetcher.stage_type(&packages, agent_type, agent.id.clone()).await?.activate().await
        };
        let installed = tokio::select! {
            installed = install => installed,
            () = self.stop.clone() => Err(davit_base::Error::cancelled()),
        };
        match (installed, fallback) {
            (Ok(outcome), _) => {
                let configured = ConfiguredType { agent: outcome.deployment.agent.clone(), digest };
                self.storage.save(|state| state.agent_type = Some(configured))?;
                Ok(outcome.deployment)
            }
            (Err(error), Some(active)) if error.kind() == ErrorKind::Network => {
                tracing::warn!("{error}; running the agent type from before");
                Ok(active)
            }
            (Err(error), _) => Err(error),
        }
    }
}
