//! An install in two halves. Staging verifies, downloads, extracts and runs post-install commands, and changes nothing
//! that is active. The switch then takes a few small writes.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use davit_base::progress::Event;
use davit_base::{Error, ErrorKind, Result, task};
use davit_oci::{Platform, Reference};
use davit_store::durable;
use davit_trust::TrustOptions;

use super::agent_type::{Hook, Wanted};
use super::inventory::{self, Inventory};
use super::layout::Agent;
use super::record::Executables;
use super::state::Applied;
use super::verify::Verified;
use super::version::Version;
use super::{AgentType, Deployment, Id, Installed, Outcome, Packages, hook, step, stored, template};

/// One package, by its reference.
#[derive(Clone, Debug)]
pub struct Request {
    pub agent: Id,
    pub package: Id,
    pub reference: Reference,
    pub platform: Platform,
    /// Paths in the package that must be there, and are made executable.
    pub executables: Vec<String>,
}

/// All the packages of an agent type.
#[derive(Clone, Debug)]
pub struct TypeRequest {
    /// By default, the agent type's name.
    pub agent: Option<Id>,
    pub agent_type: AgentType,
    pub variables: BTreeMap<String, String>,
    pub platform: Platform,
}

/// Versions that are verified and complete on disk, and not yet active. While this lives, no sweep takes them, and
/// another install of the same versions waits.
pub struct Staged {
    packages: Packages,
    deployment: Deployment,
    applied: Option<Applied>,
    versions: Vec<Arc<Version>>,
    /// Some folder is new. If its version was active already, it was mended under whatever runs from it.
    any_fresh: bool,
}

fn dirs(versions: &[Arc<Version>]) -> BTreeMap<Id, PathBuf> {
    versions.iter().map(|version| (version.package.clone(), version.dir())).collect()
}

impl Packages {
    /// `trust` goes on top of the config file's, as flags do.
    pub async fn stage(&self, request: Request, trust: &TrustOptions) -> Result<Staged> {
        let Request { agent, package, reference, platform, executables } = request;
        let executables = Executables { declared: executables.into_iter().collect(), ..Executables::default() };
        let wanted = Wanted { package, reference, key_url: None, executables, hook: None };
        self.stage_all(self.agent(&agent), vec![wanted], &platform, trust).await
    }

    pub async fn stage_type(&self, request: TypeRequest, trust: &TrustOptions) -> Result<Staged> {
        let (name, resolved) = (request.agent_type.name(), request.agent_type.resolve(&request.variables)?);
        let agent = self.agent(request.agent.as_ref().unwrap_or(&name.name));
        let mut staged = self.stage_all(agent.clone(), resolved.packages, &request.platform, trust).await?;
        let commands = template::render_all(&resolved.commands, &dirs(&staged.versions))?;
        for (command, template) in &resolved.commands {
            if let Some((package, path)) = template.path.path_in_package()
                && !Path::new(&commands[command].path).is_file()
            {
                drop(staged);
                self.tidy(&agent.id).await;
                return Err(Error::invalid(format!("the package {package} has no `{path}` for the command {command}")));
            }
        }
        let versions = staged.versions.iter().map(|version| (version.package.clone(), version.name.clone())).collect();
        (staged.deployment.agent_type, staged.deployment.commands) = (Some(name.clone()), commands);
        staged.applied = Some(Applied { name, versions, commands: resolved.commands });
        Ok(staged)
    }

    async fn stage_all(
        &self,
        agent: Agent,
        wanted: Vec<Wanted>,
        platform: &Platform,
        trust: &TrustOptions,
    ) -> Result<Staged> {
        self.host.progress.send(Event::Stage(step::VERIFYING));
        let mut verified = Vec::new();
        for wanted in wanted {
            verified.push(self.verify(wanted, platform, trust).await?);
        }
        let result = self.materialise(&agent, &verified).await;
        if result.is_err() {
            self.tidy(&agent.id).await;
        }
        result
    }

    async fn materialise(&self, agent: &Agent, verified: &[Verified]) -> Result<Staged> {
        let mut versions = Vec::new();
        for package in verified {
            versions.push(Version::lock(agent, &package.wanted.package, &package.name(verified)?).await?);
        }
        // What a killed install left may be just what fills the disk.
        self.prune(&agent.id).await?;
        let (mut packages, mut fresh) = (Vec::new(), Vec::new());
        for (package, version) in verified.iter().zip(&versions) {
            if let Some(installed) = reuse(version, package.origin.signed).await? {
                packages.push(installed);
                continue;
            }
            self.host.progress.send(Event::Stage(step::UNPACKING));
            let unpacked = self.unpack(version, &package.origin, &package.source).await;
            fresh.push((package, version, unpacked.map_err(|error| error.context(&package.wanted.reference))?));
        }
        let any_fresh = !fresh.is_empty();
        for (_, version, _) in &fresh {
            version.place().await?;
        }
        // In the final folder, since such commands tend to write its path into the files that they make.
        let mut hooks_ran = false;
        for (package, version, _) in &fresh {
            if let Some(hook) = &package.wanted.hook {
                self.post_install(hook, version, &dirs(&versions)).await?;
                hooks_ran = true;
            }
        }
        for (package, version, mut files) in fresh {
            let mut origin = package.origin.clone();
            if hooks_ran {
                let extracted = std::mem::replace(&mut files, seal_again(version).await?);
                // Another package's command may have written here.
                origin.post_install |= extracted != files;
            }
            packages.push(version.complete(origin, files).await?);
        }
        packages.sort_by(|one, other| one.package.cmp(&other.package));
        let deployment = Deployment { agent: agent.id.clone(), agent_type: None, packages, commands: BTreeMap::new() };
        Ok(Staged { packages: self.clone(), deployment, applied: None, versions, any_fresh })
    }

    async fn post_install(&self, hook: &Hook, version: &Arc<Version>, dirs: &BTreeMap<Id, PathBuf>) -> Result<()> {
        self.host.progress.send(Event::Stage(step::POST_INSTALL));
        let (command, timeout, version) = (hook.command.render(dirs)?, hook.timeout, Arc::clone(version));
        task::cancellable(move |cancel| hook::run(&command, timeout, &version, &cancel)).await
    }
}

async fn seal_again(version: &Arc<Version>) -> Result<Inventory> {
    let version = Arc::clone(version);
    task::cancellable(move |cancel| inventory::seal(&version.dir(), &cancel)).await
}

/// The version, if it is there already and every file of its record is intact.
async fn reuse(version: &Arc<Version>, signed: bool) -> Result<Option<Installed>> {
    let version = Arc::clone(version);
    task::cancellable(move |cancel| {
        let (Version { agent, package, name, .. }, dir) = (&*version, version.dir());
        let (mut record, differences) = match agent.inspect(package, name, &cancel) {
            Err(error) if error.kind() == ErrorKind::Storage => return Ok(None),
            other => other?,
        };
        if let Some(first) = differences.altered.first() {
            tracing::warn!("{}: {first}, so it is installed again", dir.display());
            return Ok(None);
        }
        // Perhaps the agent's own data, which is not an install's to remove.
        if let Some(first) = differences.added.first() {
            tracing::warn!("{}: {first} after the install", dir.display());
        }
        // The install that wrote the record may have been killed before this step.
        durable::sync_dir(durable::parent(&agent.record(package, name)))?;
        if signed && !record.origin.signed {
            record.origin.signed = true;
            durable::write(&agent.record(package, name), &stored::encode(&record)?)?;
        }
        Ok(Some(record.describe(agent, package, name, false)))
    })
    .await
}

impl Staged {
    /// The staged packages, and the commands that will run them.
    pub fn deployment(&self) -> &Deployment {
        &self.deployment
    }

    /// Makes them all active in one step, and removes nothing: see [`Packages::tidy`].
    pub async fn switch(self) -> Result<Outcome> {
        let Self { packages, mut deployment, applied, versions, any_fresh } = self;
        packages.host.progress.send(Event::Stage(step::SWITCHING));
        let switch = move |agent: &Agent| {
            let before = agent.state()?;
            let mut state = before.clone();
            match applied {
                Some(applied) => state.set_type(applied),
                None => versions.iter().for_each(|version| state.set(&version.package, Some(&version.name))),
            }
            agent.change(&before, &state)?;
            Ok(any_fresh || !state.runs_as(&before))
        };
        let changed = packages.agent(&deployment.agent).locked(switch).await?;
        deployment.packages.iter_mut().for_each(|installed| installed.active = true);
        Ok(Outcome { deployment, changed })
    }

    /// Switches, and then removes the versions that are no longer kept.
    pub async fn activate(self) -> Result<Outcome> {
        let (packages, agent) = (self.packages.clone(), self.deployment.agent.clone());
        let outcome = self.switch().await;
        packages.tidy(&agent).await;
        outcome
    }
}
