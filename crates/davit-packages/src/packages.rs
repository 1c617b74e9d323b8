//! Every operation on packages. The work itself is in the other modules.

use davit_base::{Id, Result, task};
use davit_host::Host;
use davit_oci::{Platform, Reference};
use davit_store::durable;
use davit_trust::TrustOptions;

use crate::agent_dir::AgentDir;
use crate::agent_type::{self, AgentType};
use crate::check::{self, Damage, Repaired};
use crate::config::PackagesConfig;
use crate::deployment::{Deployment, Outcome};
use crate::prune::{self, Leftover};
use crate::record::Installed;
use crate::stage::{Request, Staged, Stager, TypeRequest};
use crate::state::State;
use crate::unpack::Unpacker;
use crate::{manage, state_store};

/// The packages in a state folder. Cloning is cheap, and dropping any of its futures cancels the work.
#[derive(Clone)]
pub struct Packages {
    host: Host,
    config: PackagesConfig,
}

impl Packages {
    pub fn new(host: Host, config: PackagesConfig) -> Self {
        Self { host, config }
    }

    fn agent_dir(&self, id: &Id) -> AgentDir {
        AgentDir::new(&self.host.state_dir, id)
    }

    fn unpacker(&self) -> Unpacker<'_> {
        Unpacker { host: &self.host, config: self.config }
    }

    /// Fetches an agent type and verifies it. `trust` goes on top of the config file's options, as flags do.
    pub async fn fetch_type(
        &self,
        reference: &Reference,
        platform: &Platform,
        trust: &TrustOptions,
    ) -> Result<AgentType> {
        agent_type::fetch(&self.host, reference, platform, trust).await
    }

    /// Verifies and unpacks one package, and changes nothing that is active.
    pub async fn stage(&self, request: Request, trust: &TrustOptions) -> Result<Staged> {
        Stager { host: &self.host, unpacker: self.unpacker(), trust }.stage_package(request).await
    }

    /// Verifies and unpacks all the packages of an agent type, and changes nothing that is active.
    pub async fn stage_type(&self, request: TypeRequest, trust: &TrustOptions) -> Result<Staged> {
        Stager { host: &self.host, unpacker: self.unpacker(), trust }.stage_type(request).await
    }

    /// Lists every kept version, of one agent or of all: by agent and package, the active version first. What is
    /// damaged is left out, with a warning.
    pub async fn list(&self, agent: Option<&Id>) -> Result<Vec<Installed>> {
        let state_dir = self.host.state_dir.clone();
        let only = agent.map(|id| self.agent_dir(id));
        task::blocking(move || match only {
            Some(agent) => manage::list(&agent),
            None => manage::list_all(&state_dir),
        })
        .await
    }

    /// Describes what is active now. An agent that was never installed has no packages.
    pub async fn active(&self, agent: &Id) -> Result<Deployment> {
        let agent = self.agent_dir(agent);
        task::blocking(move || state_store::read_consistently(&agent, |state| Deployment::read(&agent, state))).await
    }

    /// Returns the state to give to [`Packages::restore`] if the next switch turns out badly.
    pub async fn state(&self, agent: &Id) -> Result<State> {
        let agent = self.agent_dir(agent);
        task::blocking(move || state_store::load(&agent)).await
    }

    /// Goes back to a state from before the last switch, as if that had never happened. Doing it twice, or when the
    /// switch never came, is harmless. It reads no package's files, so it is as quick as a switch, and it works
    /// on a disk that the new version has filled.
    pub async fn restore(&self, agent: &Id, state: State) -> Result<Outcome> {
        self.agent_dir(agent).with_lock(|agent| manage::restore(agent, state)).await
    }

    /// Makes the previous version active, and keeps the active one as the previous. Unless `force` is set, it first
    /// checks that version's files against their record.
    pub async fn rollback(&self, agent: &Id, package: Option<&Id>, force: bool) -> Result<Outcome> {
        let agent = self.agent_dir(agent);
        let package = package.cloned();
        let outcome = agent.with_lock(move |agent| manage::roll_back(agent, package.as_ref(), force)).await?;
        prune::prune_or_warn(&agent).await;
        Ok(outcome)
    }

    /// Removes every version of one package, or of all the agent's. Returns the packages that were removed.
    pub async fn uninstall(&self, agent: &Id, package: Option<&Id>) -> Result<Vec<Id>> {
        let agent = self.agent_dir(agent);
        let removed = match package.cloned() {
            Some(package) => agent.with_lock(|agent| manage::forget_package(agent, package)).await,
            None => agent.with_lock(manage::forget_agent).await,
        };
        // Prune also when there was nothing to forget: an uninstall that was killed leaves files for the next one.
        let pruned = prune::prune(&agent).await;
        let state_dir = self.host.state_dir.clone();
        let released = task::blocking(move || manage::release_unused_reserve(&state_dir)).await;

        let removed = removed?;
        match pruned.and(released) {
            Err(error) if durable::is_protected(&error) => tracing::warn!("{error}"),
            pruned => pruned?,
        }
        Ok(removed)
    }

    /// Removes the versions that the agent no longer keeps. A failure is only logged: what is active is not affected,
    /// and the next install tries again.
    pub async fn prune_or_warn(&self, agent: &Id) {
        prune::prune_or_warn(&self.agent_dir(agent)).await;
    }

    /// Removes the leftovers of every agent, or with `dry_run` only lists them. An agent whose state cannot be read is
    /// left alone, with a warning.
    pub async fn prune_all(&self, dry_run: bool) -> Result<Vec<Leftover>> {
        prune::prune_all(&self.host.state_dir, dry_run).await
    }

    /// Reads every file of every kept version. Takes no lock, and changes nothing.
    pub async fn check(&self) -> Result<Vec<Damage>> {
        let state_dir = self.host.state_dir.clone();
        task::cancellable(move |cancel| check::find_damage(&state_dir, &cancel)).await
    }

    /// Removes the files that were added to a version. If a recorded file is damaged, makes the version again from the
    /// layer that its record names. A previous version is removed only if it is damaged and can never be made again.
    pub async fn repair(&self, damage: &Damage) -> Result<Repaired> {
        check::repair(&self.unpacker(), &self.agent_dir(&damage.agent), damage).await
    }
}
