//! The operations that need no network: listing, rolling back and uninstalling. All of them block, and all but
//! the lists expect the caller to hold the agent's lock.

use davit_base::task::Cancel;
use davit_base::{Error, ErrorKind, Id, Result};
use davit_store::{StateDir, files, reserve};
use rustix::io::Errno;

use crate::agent_dir::{self, AgentDir, STORED};
use crate::deployment::{Deployment, Outcome};
use crate::record::{self, Installed};
use crate::state::State;
use crate::{json, state_store};

pub fn list_all(state_dir: &StateDir) -> Result<Vec<Installed>> {
    let mut all = Vec::new();
    for agent in AgentDir::all(state_dir)? {
        match list(&agent) {
            Ok(versions) => all.extend(versions),
            // Trouble with one agent does not hide the others. A limit of this host would hit them all.
            Err(error) if is_about_one_agent(&error) => tracing::warn!("agent {} is left out: {error}", agent.id),
            Err(error) => return Err(error),
        }
    }
    Ok(all)
}

fn is_about_one_agent(error: &Error) -> bool {
    json::is_damage(error) || error.errno() == Some(Errno::ACCESS) || !error.is_local()
}

pub fn list(agent: &AgentDir) -> Result<Vec<Installed>> {
    let results: Vec<Result<Installed>> = state_store::read_consistently(agent, |state| {
        let read = |(package, version)| Installed::read(agent, package, version, state.is_active(package, version));
        Ok(state.kept_versions().map(read).collect())
    })?;

    let mut versions = Vec::new();
    for result in results {
        match result {
            Err(error) if json::is_damage(&error) => tracing::warn!("{error}; run `davit cache check --repair`"),
            result => versions.push(result?),
        }
    }
    Ok(versions)
}

pub fn restore(agent: &AgentDir, mut state: State) -> Result<Outcome> {
    state.forget_previous(|package, version| !agent.has_version(package, version));
    let before = state_store::load(agent)?;
    switch(agent, &before, &state)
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

/// Switches from `before` to `state`, whose returning versions must all be on disk.
fn switch(agent: &AgentDir, before: &State, state: &State) -> Result<Outcome> {
    for (package, version) in state.active_versions() {
        if !before.is_active(package, version) && !agent.has_version(package, version) {
            let message = format!("{} is gone", agent.stored(package, version).display());
            return Err(Error::not_found(message).hint("install that version again"));
        }
    }

    let deployment = Deployment::read_sound(agent, state)?;
    save_even_when_full(agent, before, state)?;
    Ok(Outcome { deployment, changed: !state.runs_as(before) })
}

/// On a full disk, spends the reserve, and without one reuses a state folder.
fn save_even_when_full(agent: &AgentDir, before: &State, state: &State) -> Result<()> {
    let folder = agent.state_dir().path();
    match reserve::retry_when_full(folder, || state_store::save_if_changed(agent, before, state)) {
        Err(error) if error.kind() == ErrorKind::DiskFull && state_store::save_in_place(agent, state)? => Ok(()),
        saved => saved,
    }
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
    let before = state_store::load(agent)?;
    let mut state = before.clone();
    state.remove(&package).map_err(|error| in_agent(agent, error))?;
    save_even_when_full(agent, &before, &state)?;

    if before.agent_type.is_some() && state.agent_type.is_none() && !state.packages.is_empty() {
        tracing::warn!("agent {} has no commands any more: its agent type needs {package}", agent.id);
    }
    Ok(vec![package])
}

/// Gives the reserve back once no agent and no instance is left that could need it.
pub fn release_unused_reserve(state_dir: &StateDir) -> Result<()> {
    if files::list(&state_dir.packages())?.is_empty() && files::list(&state_dir.instances())?.is_empty() {
        reserve::release(state_dir.path());
    }
    Ok(())
}

fn in_agent(agent: &AgentDir, error: Error) -> Error {
    error.context(format_args!("agent {}", agent.id))
}
