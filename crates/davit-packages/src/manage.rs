//! What needs no network: listing, rolling back and uninstalling.

use std::collections::BTreeMap;

use davit_base::task::{self, Cancel};
use davit_base::{Error, ErrorKind, Result};

use super::layout::{self, Agent};
use super::record::Record;
use super::{Deployment, Id, Installed, Outcome, Packages, State, template};

impl Agent {
    fn installed(&self, state: &State, (package, version): (&Id, &Id)) -> Result<Installed> {
        let record: Record = self.read_record(package, version)?;
        Ok(record.describe(self, package, version, state.active(package) == Some(version)))
    }

    fn deployment(&self, state: &State) -> Result<Deployment> {
        let packages = state.actives().map(|active| self.installed(state, active)).collect::<Result<Vec<_>>>()?;
        let dirs = packages.iter().map(|installed| (installed.package.clone(), installed.dir.clone())).collect();
        let (agent_type, commands) = match &state.agent_type {
            Some(applied) => (Some(applied.name.clone()), template::render_all(&applied.commands, &dirs)?),
            None => (None, BTreeMap::new()),
        };
        Ok(Deployment { agent: self.id.clone(), agent_type, packages, commands })
    }

    /// Reads with no lock, so that it needs no right to write and holds no switch up. If the state changed meanwhile,
    /// it reads again.
    pub(super) fn consistently<T>(&self, read: impl Fn(&State) -> Result<T>) -> Result<T> {
        loop {
            let state = self.state()?;
            let result = read(&state);
            if self.state()? == state {
                return result;
            }
        }
    }

    fn is_complete(&self, package: &Id, version: &Id) -> bool {
        self.record(package, version).is_file() && self.stored(package, version).is_dir()
    }

    fn must_be_intact(&self, package: &Id, version: &Id) -> Result<()> {
        let (_, differences) = self.inspect(package, version, &Cancel::default())?;
        differences.altered.first().map_or(Ok(()), |first| {
            Err(Error::verification(format!("{}: {first}", self.stored(package, version).display()))
                .hint("mend it with `davit cache check --repair`, or roll back to it as it is with --force"))
        })
    }

    /// Switches from `before` to `state`, whose active versions must all be on disk.
    fn go_to(&self, before: &State, state: &State) -> Result<Outcome> {
        if let Some((package, version)) = state.actives().find(|(package, version)| !self.is_complete(package, version))
        {
            return Err(Error::not_found(format!("{} is gone", self.stored(package, version).display()))
                .hint("install that version again"));
        }
        let deployment = self.deployment(state)?;
        self.change(before, state)?;
        Ok(Outcome { deployment, changed: !state.runs_as(before) })
    }
}

impl Packages {
    /// Every kept version, of one agent or of all: by agent and package, the active version first.
    pub async fn list(&self, agent: Option<&Id>) -> Result<Vec<Installed>> {
        let (root, only) = (self.host.state_dir.clone(), agent.map(|id| self.agent(id)));
        task::blocking(move || {
            let mut all = Vec::new();
            for agent in only.map_or_else(|| layout::agents(&root), |only| Ok(vec![only]))? {
                let read = |state: &State| state.kept().map(|kept| agent.installed(state, kept)).collect();
                all.extend(agent.consistently::<Vec<_>>(read)?);
            }
            Ok(all)
        })
        .await
    }

    /// What is active now. An agent that was never installed has no packages.
    pub async fn active(&self, agent: &Id) -> Result<Deployment> {
        let agent = self.agent(agent);
        task::blocking(move || agent.consistently(|state| agent.deployment(state))).await
    }

    /// The state to give to [`Packages::restore`] if the next switch turns out badly.
    pub async fn state(&self, agent: &Id) -> Result<State> {
        let agent = self.agent(agent);
        task::blocking(move || agent.state()).await
    }

    /// Goes back to a state from before the last switch, as if that had never happened. Doing it twice, or when the
    /// switch never came, is harmless. It reads no package's files, so it is as quick as a switch, and it works
    /// on a disk that the new version has filled.
    pub async fn restore(&self, agent: &Id, mut state: State) -> Result<Outcome> {
        let restore = move |agent: &Agent| {
            state.forget_previous(|package, version| !agent.is_complete(package, version));
            let before = agent.state()?;
            match agent.go_to(&before, &state) {
                Err(error) if error.kind() == ErrorKind::DiskFull && agent.return_to(&state)? => {
                    Ok(Outcome { deployment: agent.deployment(&state)?, changed: !state.runs_as(&before) })
                }
                outcome => outcome,
            }
        };
        self.agent(agent).locked(restore).await
    }

    /// Makes the previous version active, and keeps the active one as the previous. Unless `force` is set, it first
    /// checks that version's files against their record.
    pub async fn rollback(&self, agent: &Id, package: Option<&Id>, force: bool) -> Result<Outcome> {
        let package = package.cloned();
        let roll_back = move |agent: &Agent| {
            let before = agent.state()?;
            let mut state = before.clone();
            state.roll_back(package.as_ref()).map_err(|error| error.context(format_args!("agent {}", agent.id)))?;
            let mut returning = state.actives().filter(|(id, version)| !force && before.active(id) != Some(version));
            returning.try_for_each(|(package, version)| agent.must_be_intact(package, version))?;
            agent.go_to(&before, &state)
        };
        let outcome = self.agent(agent).locked(roll_back).await?;
        self.tidy(agent).await;
        Ok(outcome)
    }

    /// Removes every version of one package, or of all the agent's. Gives the packages that went.
    pub async fn uninstall(&self, agent: &Id, package: Option<&Id>) -> Result<Vec<Id>> {
        let package = package.cloned();
        let forget = move |agent: &Agent| {
            let named = |error: Error| error.context(format_args!("agent {}", agent.id));
            let Some(package) = package else {
                if agent.active().symlink_metadata().is_err() {
                    return Err(named(Error::not_found("it has no packages").hint("see `davit list`")));
                }
                // From the folders, so that an agent whose state is damaged can be removed too.
                let stored = layout::named_folders(&agent.dir().join(layout::STORED))?;
                agent.switch_to(&State::default())?;
                return Ok(stored.into_iter().map(|(package, _)| package).collect());
            };
            let mut state = agent.state()?;
            let had_type = state.agent_type.is_some();
            state.remove(&package).map_err(named)?;
            agent.switch_to(&state)?;
            if had_type && state.agent_type.is_none() && !state.packages.is_empty() {
                tracing::warn!("agent {} has no commands any more: its agent type needs {package}", agent.id);
            }
            Ok(vec![package])
        };
        let removed = self.agent(agent).locked(forget).await;
        // Also when there was nothing to forget: an uninstall that was killed leaves files for the next one.
        let pruned = self.prune(agent).await;
        removed.and_then(|removed| pruned.map(|()| removed))
    }
}
