//! Finds versions whose files differ from their records, and mends or removes them.

use std::path::PathBuf;

use davit_base::task::{self, Cancel};
use davit_base::{Error, ErrorKind, Result};
use davit_oci::Reference;
use serde::Serialize;

use super::layout::{self, Agent};
use super::record::Record;
use super::version::Version;
use super::{Id, Packages, State};

/// Enough to see what happened.
const MOST_PROBLEMS: usize = 20;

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

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Repaired {
    Mended,
    Removed,
}

/// Turns a failure to read what davit stored into a description of the damage.
fn or_problem<T>(result: Result<T>) -> Result<Result<T, String>> {
    match result {
        Err(error) if error.kind() == ErrorKind::Storage => Ok(Err(error.to_string())),
        other => other.map(Ok),
    }
}

impl Agent {
    fn damaged_state(&self, problem: String) -> Damage {
        Damage { agent: self.id.clone(), package: None, dir: self.dir(), active: true, problems: vec![problem] }
    }

    fn damage(&self, state: &State, cancel: &Cancel) -> Result<Vec<Damage>> {
        let mut found = Vec::new();
        if !self.links_match(state) {
            found.push(self.damaged_state("a `current` link does not lead to the active version".into()));
        }
        for (package, version) in state.kept() {
            let mut problems = match or_problem(self.inspect(package, version, cancel))? {
                Ok((_, differences)) => [differences.altered, differences.added].concat(),
                Err(problem) => vec![problem],
            };
            if let more @ 1.. = problems.len().saturating_sub(MOST_PROBLEMS) {
                problems.splice(MOST_PROBLEMS.., [format!("and {more} more")]);
            }
            if !problems.is_empty() {
                let (dir, active) = (self.stored(package, version), state.active(package) == Some(version));
                found.push(Damage { agent: self.id.clone(), package: Some(package.clone()), dir, active, problems });
            }
        }
        Ok(found)
    }

    fn rewrite_state(&self) -> Result<Repaired> {
        let state = match or_problem(self.state())? {
            Ok(state) => state,
            Err(problem) => {
                Some(self.state_from_links()?).filter(|state| !state.packages.is_empty()).ok_or_else(|| {
                    let hint = format!("run `davit uninstall --agent {}`, and install it again", self.id);
                    Error::storage(problem).hint(hint)
                })?
            }
        };
        self.switch_to(&state).map(|()| Repaired::Mended)
    }
}

impl Packages {
    /// Reads every file of every kept version. Takes no lock, and changes nothing.
    pub async fn check(&self) -> Result<Vec<Damage>> {
        let root = self.host.state_dir.clone();
        task::cancellable(move |cancel| {
            let mut found = Vec::new();
            for agent in layout::agents(&root)? {
                let damage = or_problem(agent.consistently(|state| agent.damage(state, &cancel)))?;
                found.extend(damage.unwrap_or_else(|problem| vec![agent.damaged_state(problem)]));
            }
            Ok(found)
        })
        .await
    }

    /// Makes a damaged version again from the layer that its record names, which drops any files that were added.
    /// Where that cannot be done, a previous version is removed; an active one stays as it is, and that is an error.
    pub async fn repair(&self, damage: &Damage) -> Result<Repaired> {
        let agent = self.agent(&damage.agent);
        let (Some(package), Some(name)) = (damage.package.clone(), layout::version_of(&damage.dir)) else {
            return agent.locked(Agent::rewrite_state).await;
        };
        let repaired = match self.rebuild(&agent, &package, &name).await {
            Ok(()) => Ok(Repaired::Mended),
            Err(error) => {
                let remove = move |agent: &Agent| {
                    let mut state = agent.state()?;
                    if state.active(&package) == Some(&name) {
                        let error =
                            error.context(format_args!("cannot mend {}", agent.stored(&package, &name).display()));
                        return Err(error.hint("it is the active version, so it stays; install it again, or roll back"));
                    }
                    state.forget_previous(|other, version| (other, version) == (&package, &name));
                    agent.switch_to(&state).map(|()| Repaired::Removed)
                };
                agent.locked(remove).await
            }
        };
        self.tidy(&agent.id).await;
        repaired
    }

    async fn rebuild(&self, agent: &Agent, package: &Id, name: &Id) -> Result<()> {
        let version = Version::lock(agent, package, name).await?;
        let Record { origin, .. }: Record = agent.read_record(package, name)?;
        if origin.post_install {
            return Err(Error::storage("a post-install command made part of it, and a repair runs no command"));
        }
        let source = self.host.cached_source(&origin.reference.parse::<Reference>()?.location);
        let files = self.unpack(&version, &origin, &source).await?;
        version.place().await?;
        version.complete(origin, files).await.map(drop)
    }
}
