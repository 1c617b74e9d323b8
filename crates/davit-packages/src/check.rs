//! Finds versions whose files differ from their records, and repairs or removes them.

use std::path::PathBuf;
use std::sync::Arc;

use davit_base::task::{self, Cancel};
use davit_base::{Error, Id, Result};
use davit_oci::Reference;
use davit_store::{StateDir, durable};
use serde::Serialize;

use crate::agent_dir::AgentDir;
use crate::inventory::Differences;
use crate::record::{self, Origin, Record};
use crate::state::State;
use crate::unpack::Unpacker;
use crate::version::LockedVersion;
use crate::{json, prune, state_store, version_name};

/// Enough to see what happened.
const MAX_PROBLEMS: usize = 20;

#[derive(Clone, Debug, Serialize)]
pub struct Damage {
    pub agent: Id,
    /// `None` if it is the agent's state or links that are damaged.
    pub package: Option<Id>,
    pub dir: PathBuf,
    pub active: bool,
    /// Such as `bin/agent was changed`.
    pub problems: Vec<String>,
}

impl Damage {
    fn of_state(agent: &AgentDir, problem: String) -> Self {
        Self { agent: agent.id.clone(), package: None, dir: agent.path(), active: true, problems: vec![problem] }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Repaired {
    Mended,
    Removed,
}

pub fn find_damage(state_dir: &StateDir, cancel: &Cancel) -> Result<Vec<Damage>> {
    let mut found = Vec::new();
    for agent in AgentDir::all(state_dir)? {
        match state_store::read_consistently(&agent, |state| agent_damage(&agent, state, cancel)) {
            Ok(damage) => found.extend(damage),
            Err(error) if json::is_damage(&error) => found.push(Damage::of_state(&agent, error.to_string())),
            Err(error) => return Err(error),
        }
    }
    Ok(found)
}

fn agent_damage(agent: &AgentDir, state: &State, cancel: &Cancel) -> Result<Vec<Damage>> {
    let mut found = Vec::new();
    if !state_store::links_match(agent, state) {
        found.push(Damage::of_state(agent, "a `current` link does not lead to the active version".into()));
    }
    for (package, version) in state.kept_versions() {
        let problems = version_problems(agent, package, version, cancel)?;
        if !problems.is_empty() {
            found.push(Damage {
                agent: agent.id.clone(),
                package: Some(package.clone()),
                dir: agent.stored(package, version),
                active: state.is_active(package, version),
                problems,
            });
        }
    }
    Ok(found)
}

fn version_problems(agent: &AgentDir, package: &Id, version: &Id, cancel: &Cancel) -> Result<Vec<String>> {
    let differences = match record::inspect(agent, package, version, cancel) {
        Ok(inspection) => inspection.differences,
        Err(error) if json::is_damage(&error) => return Ok(vec![error.to_string()]),
        Err(error) => return Err(error),
    };
    let mut problems = [differences.altered, differences.added].concat();
    if problems.len() > MAX_PROBLEMS {
        let omitted = problems.split_off(MAX_PROBLEMS).len();
        problems.push(format!("and {omitted} more"));
    }
    Ok(problems)
}

pub async fn repair(unpacker: &Unpacker<'_>, agent: &AgentDir, damage: &Damage) -> Result<Repaired> {
    let (Some(package), Some(version)) = (damage.package.clone(), version_name::of_path(&damage.dir)) else {
        return agent.with_lock(rewrite_state).await;
    };
    let repaired = match repair_version(unpacker, agent, &package, &version).await {
        Ok(()) => Ok(Repaired::Mended),
        Err(RepairError::Hopeless(error)) => {
            agent.with_lock(move |agent| forget_unless_active(agent, &package, &version, error)).await
        }
        Err(RepairError::Inconclusive(error)) => {
            Err(error.context(format_args!("cannot mend {}", damage.dir.display())))
        }
    };
    prune::prune_or_warn(agent).await;
    repaired
}

/// Writes the state and its links again. If the state is damaged, the links tell which versions are active.
fn rewrite_state(agent: &AgentDir) -> Result<Repaired> {
    let state = match state_store::load(agent) {
        Err(error) if json::is_damage(&error) => {
            let state = state_store::load_from_links(agent)?;
            if state.packages.is_empty() {
                return Err(error.hint(format!("run `davit uninstall --agent {}`, and install it again", agent.id)));
            }
            state
        }
        loaded => loaded?,
    };
    state_store::save(agent, &state)?;
    Ok(Repaired::Mended)
}

enum RepairError {
    /// The version is damaged for certain, and no later repair can make it again.
    Hopeless(Error),
    /// The version may be sound, or a later repair may succeed. It stays.
    Inconclusive(Error),
}

impl From<Error> for RepairError {
    fn from(error: Error) -> Self {
        Self::Inconclusive(error)
    }
}

async fn repair_version(unpacker: &Unpacker<'_>, agent: &AgentDir, package: &Id, name: &Id) -> Result<(), RepairError> {
    let version = LockedVersion::lock(agent, package, name).await?;
    let is_altered = match inspect(&version).await {
        Ok(differences) if differences.altered.is_empty() => return Ok(remove_added(version, differences).await?),
        Ok(_) => true,
        Err(error) if json::is_lost(&error) => return Err(RepairError::Hopeless(error)),
        // A file that cannot be read is worth a rebuild, but is no ground for removing the version.
        Err(error) if json::is_damage(&error) => false,
        Err(error) => return Err(error.into()),
    };

    let Record { origin, .. }: Record = Record::read(agent, package, name)?;
    let can_be_rebuilt = !origin.post_install;
    let Err(error) = rebuild(unpacker, &version, origin).await else { return Ok(()) };
    // Wrong bytes may be one proxy's fault, so only "not found" shows that the layer is lost.
    if is_altered && (error.is_not_found() || !can_be_rebuilt || !version.dir().exists()) {
        return Err(RepairError::Hopeless(error));
    }
    Err(error.into())
}

async fn inspect(version: &Arc<LockedVersion>) -> Result<Differences> {
    let version = Arc::clone(version);
    task::cancellable(move |cancel| {
        Ok(record::inspect(&version.agent, &version.package, &version.name, &cancel)?.differences)
    })
    .await
}

async fn remove_added(version: Arc<LockedVersion>, differences: Differences) -> Result<()> {
    task::blocking(move || {
        differences.added_paths.iter().try_for_each(|path| durable::discard(&version.dir().join(path)))
    })
    .await
}

async fn rebuild(unpacker: &Unpacker<'_>, version: &Arc<LockedVersion>, origin: Origin) -> Result<()> {
    if origin.post_install {
        return Err(Error::storage("a post-install command made part of it, and a repair runs no command"));
    }
    let source = unpacker.host.cached_source(&origin.reference.parse::<Reference>()?.location);
    let files = unpacker.unpack(version, &origin, &source).await?;
    version.move_into_place().await?;
    version.write_record(origin, files).await?;
    Ok(())
}

/// Gives up on a version whose rebuild failed with `error`.
fn forget_unless_active(agent: &AgentDir, package: &Id, version: &Id, error: Error) -> Result<Repaired> {
    let mut state = state_store::load(agent)?;
    if state.is_active(package, version) {
        let error = error.context(format_args!("cannot mend {}", agent.stored(package, version).display()));
        return Err(error.hint("it is the active version, so it stays; install it again, or roll back"));
    }
    state.forget_previous(|other_package, other_version| other_package == package && other_version == version);
    state_store::save(agent, &state)?;
    Ok(Repaired::Removed)
}
