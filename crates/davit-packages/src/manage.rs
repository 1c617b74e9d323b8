//! The operations that need no network: listing, rolling back and uninstalling. All of them block, and all but
//! [`list`] expect the caller to hold the agent's lock.

use davit_base::task::Cancel;
use davit_base::{Error, ErrorKind, Id, Result};

use crate::agent_dir::{self, AgentDir, STORED};
use crate::deployment::{Deployment, Outcome};
use crate::record::{self, Installed};
use crate::state::State;
use crate::state_store;

pub fn list(agents: &[AgentDir]) -> Result<Vec<Installed>> {
    let mut all = Vec::new();
    for agent in agents {
        all.extend(state_store::read_consistently(agent, |state| kept_versions(agent, state))?);
    }
    Ok(all)
}

fn kept_versions(agent: &AgentDir, state: &State) -> Result<Vec<Installed>> {
    let read = |(package, version)| Installed::read(agent, package, version, state.is_active(package, version));
    state.kept_versions().map(read).collect()
}

pub fn restore(agent: &AgentDir, mut state: State) -> Result<Outcome> {
    state.forget_previous(|package, version| !agent.has_version(package, version));
    let before = state_store::load(agent)?;
    match switch(agent, &before, &state) {
        Err(error) if error.kind() == ErrorKind::DiskFull && state_store::return_to(agent, &state)? => {
            Ok(Outcome { deployment: Deployment::read(agent, &state)?, changed: !state.runs_as(&before) })
        }
        outcome => outcome,
    }
}

pub fn roll_back(agent: &AgentDir, package: Option<&Id>, force: bool) -> Result<Outcome> {
    let before = state_store::load(agent)?;
    let mut state = before.clone();
    state.roll_back(package).map_err(|error| in_agent(agent, error))?;

    for (package, version) in state.active_versions() {
        if !force && !before.is_active(package, version) {
            require_intact(agent, package, version)?;
        }
    }
    switch(agent, &before, &state)
}

fn require_intact(agent: &AgentDir, package: &Id, version: &Id) -> Result<()> {
    let inspection = record::inspect(agent, package, version, &Cancel::default())?;
    match inspection.differences.altered.first() {
        None => Ok(()),
        Some(first) => Err(Error::verification(format!("{}: {first}", agent.stored(package, version).display()))
            .hint("mend it with `davit cache check --repair`, or roll back to it as it is with --force")),
    }
}

/// Switches from `before` to `state`, whose active versions must all be on disk.
fn switch(agent: &AgentDir, before: &State, state: &State) -> Result<Outcome> {
    for (package, version) in state.active_versions() {
        if !agent.has_version(package, version) {
            let message = format!("{} is gone", agent.stored(package, version).display());
            return Err(Error::not_found(message).hint("install that version again"));
        }
    }

    let deployment = Deployment::read(agent, state)?;
    state_store::save_if_changed(agent, before, state)?;
    Ok(Outcome { deployment, changed: !state.runs_as(before) })
}

/// Empties the agent's state, and returns the packages that it had. Pruning removes their files.
pub fn forget_agent(agent: &AgentDir) -> Result<Vec<Id>> {
    if agent.active().symlink_metadata().is_err() {
        return Err(in_agent(agent, Error::not_found("it has no packages").hint("see `davit list`")));
    }
    // The names come from the folders, so that an agent whose state is damaged can be removed too.
    let packages = agent_dir::subfolder_ids(&agent.path().join(STORED))?;
    state_store::save(agent, &State::default())?;
    Ok(packages)
}

/// Takes one package out of the agent's state, and returns it. Pruning removes its files.
pub fn forget_package(agent: &AgentDir, package: Id) -> Result<Vec<Id>> {
    let mut state = state_store::load(agent)?;
    let had_type = state.agent_type.is_some();
    state.remove(&package).map_err(|error| in_agent(agent, error))?;
    state_store::save(agent, &state)?;

    if had_type && state.agent_type.is_none() && !state.packages.is_empty() {
        tracing::warn!("agent {} has no commands any more: its agent type needs {package}", agent.id);
    }
    Ok(vec![package])
}

fn in_agent(agent: &AgentDir, error: Error) -> Error {
    error.context(format_args!("agent {}", agent.id))
}
