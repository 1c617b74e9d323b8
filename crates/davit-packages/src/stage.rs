//! An install in two halves. Staging verifies, downloads, extracts and runs post-install commands, and changes nothing
//! that is active. The switch then takes a few small writes.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use davit_base::progress::{Event, Progress, Stage};
use davit_base::task::{self, Cancel};
use davit_base::{Error, Id, Result};
use davit_host::Host;
use davit_oci::{Platform, Reference};
use davit_store::{durable, reserve};
use davit_trust::TrustOptions;

use crate::agent_dir::AgentDir;
use crate::agent_type::{AgentType, PackageSpec};
use crate::deployment::{Deployment, Outcome};
use crate::inventory::{self, Inventory};
use crate::record::{self, Executables, Inspection, Installed};
use crate::state::AppliedType;
use crate::template::{self, Command, Template};
use crate::unpack::Unpacker;
use crate::verify::{self, Verified};
use crate::version::LockedVersion;
use crate::{hook, json, processes, prune, state_store};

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

/// Does the first half of an install.
pub struct Stager<'a> {
    pub host: &'a Host,
    pub unpacker: Unpacker<'a>,
    pub trust: &'a TrustOptions,
}

/// A version that this install has unpacked, and that has no record yet.
struct Unpacked<'a> {
    package: &'a Verified,
    version: &'a Arc<LockedVersion>,
    files: Inventory,
}

impl Stager<'_> {
    pub async fn stage_package(&self, request: Request) -> Result<Staged> {
        let Request { agent, package, reference, platform, executables } = request;
        let executables = Executables { declared: executables.into_iter().collect(), ..Executables::default() };
        let spec = PackageSpec { package, reference, key_url: None, executables, hook: None };
        self.stage_all(&AgentDir::new(&self.host.state_dir, &agent), vec![spec], &platform).await
    }

    pub async fn stage_type(&self, request: TypeRequest) -> Result<Staged> {
        let name = request.agent_type.name();
        let resolved = request.agent_type.resolve(&request.variables)?;
        let agent = AgentDir::new(&self.host.state_dir, request.agent.as_ref().unwrap_or(&name.name));
        let mut staged = self.stage_all(&agent, resolved.packages, &request.platform).await?;

        let commands = template::render_all(&resolved.commands, &package_dirs(&staged.versions))?;
        if let Err(error) = require_programs(&resolved.commands, &commands) {
            drop(staged);
            prune::prune_or_warn(&agent).await;
            return Err(error);
        }

        let versions = staged.versions.iter().map(|version| (version.package.clone(), version.name.clone())).collect();
        staged.deployment.agent_type = Some(name.clone());
        staged.deployment.commands = commands;
        staged.agent_type = Some(AppliedType { name, versions, commands: resolved.commands });
        Ok(staged)
    }

    async fn stage_all(&self, agent: &AgentDir, specs: Vec<PackageSpec>, platform: &Platform) -> Result<Staged> {
        self.host.progress.send(Event::Stage(Stage::Verifying));
        let mut verified = Vec::new();
        for spec in specs {
            verified.push(verify::verify(self.host, &agent.id, spec, platform, self.trust).await?);
        }

        let result = self.materialise(agent, &verified).await;
        if result.is_err() {
            prune::prune_or_warn(agent).await;
        }
        result
    }

    async fn materialise(&self, agent: &AgentDir, verified: &[Verified]) -> Result<Staged> {
        let mut versions = Vec::new();
        for package in verified {
            versions.push(LockedVersion::lock(agent, &package.spec.package, &package.version_name(verified)?).await?);
        }
        // What a killed install left may be just what fills the disk.
        prune::prune_or_warn(agent).await;
        let renames = find_renames(agent, verified, &versions).await?;

        let mut packages = Vec::new();
        let mut unpacked = Vec::new();
        for (package, version) in verified.iter().zip(&versions) {
            match reuse_if_intact(version, package.origin.signed).await? {
                Some(installed) => packages.push(installed),
                None => unpacked.push(self.unpack(package, version).await?),
            }
        }
        let has_new_folders = !unpacked.is_empty();
        packages.extend(self.complete(unpacked, &package_dirs(&versions)).await?);
        packages.sort_by(|one, other| one.package.cmp(&other.package));

        Ok(Staged {
            agent: agent.clone(),
            progress: self.host.progress.clone(),
            deployment: Deployment { agent: agent.id.clone(), agent_type: None, packages, commands: BTreeMap::new() },
            agent_type: None,
            versions,
            renames,
            has_new_folders,
            signers: verified.iter().map(|package| (package.spec.package.clone(), package.signers.clone())).collect(),
        })
    }

    async fn unpack<'a>(&self, package: &'a Verified, version: &'a Arc<LockedVersion>) -> Result<Unpacked<'a>> {
        self.host.progress.send(Event::Stage(Stage::Unpacking));
        let files = self.unpacker.unpack(version, &package.origin, &package.source).await;
        let files = files.map_err(|error| error.context(&package.spec.reference))?;
        Ok(Unpacked { package, version, files })
    }

    /// Moves the versions to their final folders, runs their post-install commands, and writes their records.
    async fn complete(&self, unpacked: Vec<Unpacked<'_>>, dirs: &BTreeMap<Id, PathBuf>) -> Result<Vec<Installed>> {
        // The commands run in the final folders, since they tend to write those paths into the files that they make.
        for Unpacked { version, .. } in &unpacked {
            version.move_into_place().await?;
        }
        let mut hooks_ran = false;
        for Unpacked { package, version, .. } in &unpacked {
            let Some(hook) = &package.spec.hook else { continue };
            self.host.progress.send(Event::Stage(Stage::PostInstall));
            let command = hook.command.render(dirs)?;
            let timeout = hook.timeout;
            let version = Arc::clone(version);
            task::cancellable(move |cancel| hook::run(&command, timeout, &version, &cancel)).await?;
            hooks_ran = true;
        }

        let mut installed = Vec::new();
        for Unpacked { package, version, mut files } in unpacked {
            let mut origin = package.origin.clone();
            if hooks_ran {
                let files_now = list_final_folder(version).await?;
                // Another package's command may have written here.
                origin.post_install |= files_now != files;
                files = files_now;
            }
            installed.push(version.write_record(origin, files).await?);
        }
        Ok(installed)
    }
}

/// An active version that is installed again under another reference, such as by its digest after its tag.
struct Rename {
    package: Id,
    old: Id,
    new: Id,
}

async fn find_renames(agent: &AgentDir, verified: &[Verified], versions: &[Arc<LockedVersion>]) -> Result<Vec<Rename>> {
    let agent = agent.clone();
    let (state, references) = task::blocking(move || {
        let state = state_store::load(&agent)?;
        let mut references = BTreeMap::new();
        for (package, version) in state.active_versions() {
            match Installed::read(&agent, package, version, true) {
                Err(error) if json::is_damage(&error) => {}
                installed => {
                    references.insert(package.clone(), installed?.reference);
                }
            }
        }
        Ok((state, references))
    })
    .await?;

    let mut renames = Vec::new();
    for (package, version) in verified.iter().zip(versions) {
        if let Some(old) = state.active(&version.package)
            && *old != version.name
            && package.is_same_release(old, verified, &references)
        {
            renames.push(Rename { package: version.package.clone(), old: old.clone(), new: version.name.clone() });
        }
    }
    Ok(renames)
}

fn package_dirs(versions: &[Arc<LockedVersion>]) -> BTreeMap<Id, PathBuf> {
    versions.iter().map(|version| (version.package.clone(), version.dir())).collect()
}

/// Fails if a command's program should be in a package, and is not.
fn require_programs(
    templates: &BTreeMap<String, Command<Template>>,
    commands: &BTreeMap<String, Command>,
) -> Result<()> {
    for (name, template) in templates {
        if let Some((package, path)) = template.path.path_in_package()
            && !Path::new(&commands[name].path).is_file()
        {
            return Err(Error::invalid(format!("the package {package} has no `{path}` for the command {name}")));
        }
    }
    Ok(())
}

async fn list_final_folder(version: &Arc<LockedVersion>) -> Result<Inventory> {
    let version = Arc::clone(version);
    task::cancellable(move |cancel| inventory::sync_and_list(&version.dir(), &cancel)).await
}

/// Describes the version if it is there already, with every file of its record intact.
async fn reuse_if_intact(version: &Arc<LockedVersion>, signed: bool) -> Result<Option<Installed>> {
    let version = Arc::clone(version);
    task::cancellable(move |cancel| reuse_blocking(&version, signed, &cancel)).await
}

fn reuse_blocking(version: &LockedVersion, signed: bool, cancel: &Cancel) -> Result<Option<Installed>> {
    let LockedVersion { agent, package, name, .. } = version;
    let Inspection { mut record, differences } = match record::inspect(agent, package, name, cancel) {
        Err(error) if json::is_damage(&error) => return Ok(None),
        other => other?,
    };
    if let Some(first) = differences.altered.first() {
        tracing::warn!("{}: {first}, so it is installed again", version.dir().display());
        return Ok(None);
    }
    // An added file may be the agent's own data, which an install must not remove.
    if let Some(first) = differences.added.first() {
        tracing::warn!("{}: {first} after the install", version.dir().display());
    }

    // The install that wrote the record may have been killed before it synced the record's name.
    durable::sync_dir(durable::parent(&agent.record(package, name)))?;
    if signed && !record.origin.signed {
        record.origin.signed = true;
        record.write(agent, package, name)?;
    }
    Ok(Some(record.describe(agent, package, name, false)))
}

/// Versions that are verified and complete on disk, and not yet active. While this lives, they are not pruned, and
/// another install of the same versions waits.
pub struct Staged {
    /// Who signed each package.
    pub signers: BTreeMap<Id, Vec<davit_trust::Signer>>,
    agent: AgentDir,
    progress: Progress,
    deployment: Deployment,
    agent_type: Option<AppliedType>,
    versions: Vec<Arc<LockedVersion>>,
    renames: Vec<Rename>,
    /// Whether any version was unpacked. If that version was active already, it was repaired under whatever runs from
    /// it, which counts as a change.
    has_new_folders: bool,
}

impl Staged {
    /// The staged packages, and the commands that will run them.
    pub fn deployment(&self) -> &Deployment {
        &self.deployment
    }

    /// Makes all the versions active in one step, and removes nothing: see [`crate::Packages::prune_or_warn`].
    pub async fn switch(self) -> Result<Outcome> {
        // The caller may restore the old state, so every folder that it names must stay.
        self.switch_keeping(|_, _, _| true).await
    }

    /// `keeps_alias` decides which earlier folders of the active releases stay.
    async fn switch_keeping(self, keeps_alias: fn(&AgentDir, &Id, &Id) -> bool) -> Result<Outcome> {
        let Self { agent, progress, mut deployment, agent_type, versions, renames, has_new_folders, signers: _ } = self;
        progress.send(Event::Stage(Stage::Switching));

        let switch = move |agent: &AgentDir| {
            let before = state_store::load(agent)?;
            let mut state = before.clone();
            for Rename { package, old, new } in &renames {
                state.rename_active(package, old, new);
            }
            if let Some(agent_type) = agent_type {
                state.set_type(agent_type);
            } else {
                for version in &versions {
                    state.set(&version.package, Some(&version.name));
                }
            }
            state.retain_aliases(|package, version| keeps_alias(agent, package, version));

            state_store::save_if_changed(agent, &before, &state)?;
            // The new version can fill the disk, and going back must work then.
            reserve::stock(agent.state_dir().path());
            Ok(has_new_folders || !state.runs_as(&before))
        };
        let changed = agent.with_lock(switch).await?;

        for installed in &mut deployment.packages {
            installed.active = true;
        }
        Ok(Outcome { deployment, changed })
    }

    /// Switches, and then removes the versions that are no longer kept.
    pub async fn activate(self) -> Result<Outcome> {
        let agent = self.agent.clone();
        let is_in_use = |agent: &AgentDir, package: &Id, version: &Id| {
            processes::any_uses(&[agent.stored(package, version), agent.current(package)])
        };
        let outcome = self.switch_keeping(is_in_use).await;
        prune::prune_or_warn(&agent).await;
        outcome
    }
}
