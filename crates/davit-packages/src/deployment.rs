//! What an agent runs, as installs and rollbacks report it.

use std::collections::BTreeMap;

use davit_base::{Error, Id, Result};
use serde::Serialize;

use crate::agent_dir::AgentDir;
use crate::error::not_installed;
use crate::json;
use crate::record::Installed;
use crate::state::{State, TypeName};
use crate::template::{self, Command};

/// Versions of one agent's packages that are active together, or will be, and the commands that run them.
#[derive(Clone, Debug, Serialize)]
pub struct Deployment {
    pub agent: Id,
    pub agent_type: Option<TypeName>,
    pub packages: Vec<Installed>,
    pub commands: BTreeMap<String, Command>,
}

/// The result of an install or a rollback.
#[derive(Clone, Debug, Serialize)]
pub struct Outcome {
    #[serde(flatten)]
    pub deployment: Deployment,
    /// False if the deployment was active already, and intact.
    pub changed: bool,
}

impl Deployment {
    /// Describes the versions that are active in `state`, from their records.
    pub(crate) fn read(agent: &AgentDir, state: &State) -> Result<Self> {
        Self::read_with(agent, state, Err)
    }

    /// Like [`Deployment::read`], but leaves out a package whose record is damaged, so that the others can go back.
    pub(crate) fn read_sound(agent: &AgentDir, state: &State) -> Result<Self> {
        Self::read_with(agent, state, |error| {
            tracing::warn!("{error}");
            Ok(())
        })
    }

    fn read_with(agent: &AgentDir, state: &State, on_damage: fn(Error) -> Result<()>) -> Result<Self> {
        let mut packages = Vec::new();
        let mut dirs = BTreeMap::new();
        for (package, version) in state.active_versions() {
            dirs.insert(package.clone(), agent.stored(package, version));
            match Installed::read(agent, package, version, true) {
                Err(error) if json::is_damage(&error) => on_damage(error)?,
                installed => packages.push(installed?),
            }
        }

        let mut deployment = Self { agent: agent.id.clone(), agent_type: None, packages, commands: BTreeMap::new() };
        if let Some(applied) = &state.agent_type {
            deployment.agent_type = Some(applied.name.clone());
            deployment.commands = template::render_all(&applied.commands, &dirs)?;
        }
        Ok(deployment)
    }

    pub fn package(&self, id: &Id) -> Result<&Installed> {
        self.packages.iter().find(|installed| installed.package == *id).ok_or_else(|| not_installed(id))
    }
}
