//! Finds the agent to run when the supervisor starts, and checks that it is still what the state says.

use std::path::Path;

use davit_base::{Error, ErrorKind, Result, text};
use davit_oci::{Digest, Platform};
use davit_packages::{AgentType, Deployment};
use serde_json::json;

use super::executable::Executable;
use super::fetch::Fetcher;
use super::staged::{deployment_commands, deployment_digest};
use super::trial::remove_unused_version;
use super::version::Banner;
use crate::agent::Launch;
use crate::runner::Runner;
use crate::state::ConfiguredType;

/// Sets the runner's commands and local version.
pub async fn find_agent(runner: &mut Runner, fetcher: &Fetcher) -> Result<()> {
    if let Some(executable) = fetcher.executable() {
        find_executable(runner, fetcher, &executable).await?;
    }
    if let Some(source) = &fetcher.config.agent.agent_type {
        let deployment = find_agent_type(runner, fetcher, source).await?;
        forget_if_replaced(runner, || Ok(deployment_digest(&deployment)))?;
        runner.command_line.commands = deployment_commands(&deployment);
        if let Some(version) = deployment.agent_type.and_then(|name| name.version) {
            runner.local_version = version;
        }
    }
    if runner.config.agent.package.refuse_downgrade && runner.version().is_empty() {
        tracing::warn!("the agent's version is unknown, so its first upgrade may be to any; set agent.version");
    }
    Ok(())
}

/// The operator may have replaced the agent by other means. It then runs, but not under the offer's name.
fn forget_if_replaced(runner: &mut Runner, present_digest: impl FnOnce() -> Result<Digest>) -> Result<()> {
    if let Some(installed) = &runner.storage.state().installed
        && installed.digest != present_digest()?
    {
        tracing::warn!("the agent is no longer the {} that an upgrade installed", installed.offer.version);
        runner.storage.save_or_warn(|state| {
            state.installed = None;
            state.failed_upgrade = None;
        });
    }
    Ok(())
}

async fn find_executable(runner: &mut Runner, fetcher: &Fetcher, executable: &Executable) -> Result<()> {
    executable.check()?;
    if runner.config.takes_upgrades() {
        if !executable.is_replaceable() {
            tracing::warn!("upgrades will fail: this user cannot write the folder of {}", executable.0.display());
        }
        remove_unused_version(runner, fetcher).await;
    }

    forget_if_replaced(runner, || executable.digest())?;
    if runner.storage.state().installed.is_none() {
        match printed_version(runner, executable).await {
            Ok(Some(version)) => runner.local_version = version,
            Ok(None) => {}
            Err(error) => tracing::warn!("{error}"),
        }
    }
    runner.command_line.commands = vec![Launch { program: executable.0.clone(), ..Launch::default() }];
    Ok(())
}

async fn printed_version(runner: &Runner, executable: &Executable) -> Result<Option<String>> {
    let Some(banner) = Banner::query(&runner.config.agent, &executable.0).await? else { return Ok(None) };
    Ok(Some(banner.version()?.to_owned()))
}

/// Installs `agent.type` the first time, and whenever it or its settings have changed. Otherwise the active version
/// runs, with no network, so that a restart neither undoes an upgrade nor waits for a registry.
async fn find_agent_type(runner: &mut Runner, fetcher: &Fetcher, source: &str) -> Result<Deployment> {
    let agent = &fetcher.config.agent;
    let content = if is_reference(source) { source.to_owned() } else { text::read(Path::new(source))? };
    let variables: Vec<_> = agent.variables.iter().map(|(name, value)| [name, &value.0]).collect();
    let digest = Digest::of(json!([content, variables, agent.id]).to_string().as_bytes());

    let mut fallback = None;
    if let Some(configured) = &runner.storage.state().agent_type {
        let active = fetcher.packages().active(&configured.agent).await?;
        if !active.commands.is_empty() {
            if configured.digest == digest {
                return Ok(active);
            }
            fallback = Some(active);
        }
    }

    let installed = tokio::select! {
        installed = install_agent_type(fetcher, source) => installed,
        () = runner.shutdown.requested() => Err(Error::cancelled()),
    };
    match (installed, fallback) {
        (Ok(deployment), _) => {
            let configured = ConfiguredType { agent: deployment.agent.clone(), digest };
            runner.storage.save(|state| state.agent_type = Some(configured))?;
            Ok(deployment)
        }
        (Err(error), Some(active)) if error.kind() == ErrorKind::Network => {
            tracing::warn!("{error}; running the agent type from before");
            Ok(active)
        }
        (Err(error), _) => Err(error),
    }
}

async fn install_agent_type(fetcher: &Fetcher, source: &str) -> Result<Deployment> {
    let packages = fetcher.packages();
    let agent_type = if is_reference(source) {
        packages.fetch_type(&source.parse()?, &Platform::host(), &fetcher.trust).await?
    } else {
        AgentType::read(Path::new(source))?
    };
    let staged = fetcher.stage_agent_type(&packages, agent_type, fetcher.config.agent.id.clone()).await?;
    Ok(staged.activate().await?.deployment)
}

fn is_reference(source: &str) -> bool {
    source.starts_with("oci://")
}
