//! Packages and agent types in the library's API.

use std::collections::BTreeMap;
use std::fmt;
use std::path::PathBuf;
use std::time::SystemTime;

use davit_oci::Platform;
use davit_packages::{self as inner, AgentType, Id, Request, TypeRequest};
use davit_trust::TrustOptions;

use crate::services::Services;
use crate::time::system_time;
use crate::{Client, Result, Signer};

/// What to install. A mistake in it is an error of the operation that it is given to.
#[derive(Clone, Debug)]
#[must_use]
pub struct Install {
    source: InstallSource,
    agent: Option<String>,
    platform: Option<String>,
    executables: Vec<String>,
    variables: BTreeMap<String, String>,
}

#[derive(Clone, Debug)]
enum InstallSource {
    Package { package: String, reference: String },
    TypeFile(PathBuf),
    Type(String),
}

impl Install {
    fn of(source: InstallSource) -> Self {
        Self { source, agent: None, platform: None, executables: Vec::new(), variables: BTreeMap::new() }
    }

    /// One package, such as `registry.example.com/agents/probe:1.2.0`. The two ids are plain names of your choice.
    pub fn package(reference: impl Into<String>, agent: impl Into<String>, package: impl Into<String>) -> Self {
        Self::of(InstallSource::Package { package: package.into(), reference: reference.into() }).agent(agent)
    }

    /// The packages of the agent type in this YAML file.
    pub fn agent_type_file(path: impl Into<PathBuf>) -> Self {
        Self::of(InstallSource::TypeFile(path.into()))
    }

    /// The packages of a published agent type, which is verified like they are.
    pub fn agent_type(reference: impl Into<String>) -> Self {
        Self::of(InstallSource::Type(reference.into()))
    }

    /// The agent to install into. For an agent type, the default is its name.
    pub fn agent(self, agent: impl Into<String>) -> Self {
        Self { agent: Some(agent.into()), ..self }
    }

    /// Which platform to take from an index, such as `linux/arm64`. By default, this host's.
    pub fn platform(self, platform: impl Into<String>) -> Self {
        Self { platform: Some(platform.into()), ..self }
    }

    /// For a package: a path in it that must be there, and is made executable.
    pub fn executable(mut self, path: impl Into<String>) -> Self {
        self.executables.push(path.into());
        self
    }

    /// For an agent type: the value of one of its variables.
    pub fn variable(mut self, name: impl Into<String>, value: impl Into<String>) -> Self {
        self.variables.insert(name.into(), value.into());
        self
    }

    async fn stage(self, services: Services, trust: TrustOptions) -> davit_base::Result<inner::Staged> {
        let Self { source, agent, platform, executables, variables } = self;
        let packages = services.packages();
        let platform = platform.map_or_else(|| Ok(Platform::host()), |platform| platform.parse())?;
        let misplaced = |cause| Err(davit_base::Error::usage(cause));
        let agent_type = match source {
            InstallSource::Package { .. } if !variables.is_empty() => {
                return misplaced("only an agent type has variables");
            }
            InstallSource::Package { package, reference } => {
                let agent = agent.unwrap_or_default().parse()?;
                let package = package.parse()?;
                let request = Request { agent, package, reference: reference.parse()?, platform, executables };
                return packages.stage(request, &trust).await;
            }
            _ if !executables.is_empty() => return misplaced("an agent type names its executables itself"),
            InstallSource::TypeFile(path) => AgentType::read(&path)?,
            InstallSource::Type(reference) => packages.fetch_type(&reference.parse()?, &platform, &trust).await?,
        };
        packages.stage_type(TypeRequest { agent: optional_id(agent)?, agent_type, variables, platform }, &trust).await
    }
}

fn optional_id(id: Option<String>) -> davit_base::Result<Option<Id>> {
    id.map(|id| id.parse()).transpose()
}

/// One version of a package on this host.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Package {
    /// The agent's id.
    pub agent: String,
    /// The package's id.
    pub id: String,
    /// This version's own folder.
    pub dir: PathBuf,
    /// A link to whichever version is active.
    pub current: PathBuf,
    /// Whether this version is that one.
    pub active: bool,
    /// What it was installed from.
    pub reference: String,
    /// The publisher's version annotation, or else the tag.
    pub version: Option<String>,
    /// The digest of its manifest.
    pub digest: String,
    /// Whether a signature was checked.
    pub signed: bool,
    /// When it was extracted.
    pub installed_at: SystemTime,
}

impl Package {
    fn of(installed: inner::Installed) -> Self {
        let inner::Installed { dir, current, active, reference, version, signed, .. } = installed;
        let agent = installed.agent.to_string();
        let id = installed.package.to_string();
        let digest = installed.digest.to_string();
        let installed_at = system_time(installed.installed_at);
        Self { agent, id, dir, current, active, reference, version, digest, signed, installed_at }
    }
}

/// A command of an agent type, with every placeholder filled in. It is meant to be run with no shell.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Command {
    /// The program.
    pub path: PathBuf,
    /// Its arguments.
    pub args: Vec<String>,
    /// Variables to add to its environment.
    pub env: BTreeMap<String, String>,
    /// The folder to run it in, if the agent type names one.
    pub workdir: Option<PathBuf>,
}

/// Versions of one agent's packages that are active together, or will be, and the commands that run them.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Deployment {
    /// The agent's id.
    pub agent: String,
    /// By id. From an install, the packages that it named; otherwise all the agent's.
    pub packages: BTreeMap<String, Package>,
    /// By name. Empty without an agent type.
    pub commands: BTreeMap<String, Command>,
    /// Whether the operation changed what is active, or repaired its files, so that a running agent should be restarted.
    pub changed: bool,
}

impl Deployment {
    fn of(deployment: inner::Deployment, changed: bool) -> Self {
        let packages = deployment.packages.into_iter().map(Package::of).map(|package| (package.id.clone(), package));
        let commands = deployment.commands.into_iter().map(|(name, inner::Command { path, args, env, workdir })| {
            (name, Command { path: path.into(), args, env, workdir: workdir.map(PathBuf::from) })
        });
        Self {
            agent: deployment.agent.to_string(),
            packages: packages.collect(),
            commands: commands.collect(),
            changed,
        }
    }

    fn after(outcome: inner::Outcome) -> Self {
        Self::of(outcome.deployment, outcome.changed)
    }
}

/// Versions that are verified and complete on disk, and not yet active.
///
/// While it lives, nothing removes them, and another install of the same versions waits for it. Dropped, it leaves
/// them to the agent's next install, which uses or removes them.
#[must_use = "nothing is switched until `activate` is called"]
pub struct Staged {
    client: Client,
    staged: inner::Staged,
    deployment: Deployment,
}

impl Staged {
    /// The staged packages and their commands, for example to try them out first.
    pub fn deployment(&self) -> &Deployment {
        &self.deployment
    }

    /// Who signed the package of this id. Empty if unsigned content was allowed, or if no such package is staged.
    pub fn signers(&self, package: &str) -> Vec<Signer> {
        let found = self.staged.signers.iter().find(|(id, _)| id.as_str() == package);
        found.map(|(_, signers)| Signer::list(signers)).unwrap_or_default()
    }

    /// Makes them all active in one step, then removes the versions that are no longer kept.
    pub async fn activate(self) -> Result<Deployment> {
        self.client.run(|_| self.staged.activate()).await.map(Deployment::after)
    }
}

impl fmt::Debug for Staged {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Staged").field(&self.deployment).finish()
    }
}

impl Client {
    /// Verifies, downloads, extracts and switches. After any error, what was active still is.
    pub async fn install(&self, install: Install) -> Result<Deployment> {
        self.stage(install).await?.activate().await
    }

    /// All of [`Client::install`] but the switch, for a caller that chooses its moment.
    pub async fn stage(&self, install: Install) -> Result<Staged> {
        let staged = self.run(|services| install.stage(services, self.trust.clone())).await?;
        Ok(Staged { client: self.clone(), deployment: Deployment::of(staged.deployment().clone(), false), staged })
    }

    /// Goes back to the previous version of a package, or with `None` to the previous agent type, once its files have
    /// matched their record. Packages that switched together go back together. It uses no network.
    pub async fn rollback(&self, agent: &str, package: Option<&str>) -> Result<Deployment> {
        let agent = agent.to_owned();
        let package = package.map(str::to_owned);
        let operation = |services: Services| async move {
            services.packages().rollback(&agent.parse()?, optional_id(package)?.as_ref(), false).await
        };
        self.run(operation).await.map(Deployment::after)
    }

    /// Removes every version of a package, or with `None` of all the agent's packages.
    pub async fn uninstall(&self, agent: &str, package: Option<&str>) -> Result<()> {
        let agent = agent.to_owned();
        let package = package.map(str::to_owned);
        let operation = |services: Services| async move {
            services.packages().uninstall(&agent.parse()?, optional_id(package)?.as_ref()).await
        };
        self.run(operation).await.map(drop)
    }

    /// What is active now. An agent that was never installed has no packages.
    pub async fn deployment(&self, agent: &str) -> Result<Deployment> {
        let agent = agent.to_owned();
        let active = self.run(|services| async move { services.packages().active(&agent.parse()?).await }).await?;
        Ok(Deployment::of(active, false))
    }

    /// Every kept version of every package: by agent and package, the active version first.
    pub async fn packages(&self) -> Result<Vec<Package>> {
        let all = self.run(|services| async move { services.packages().list(None).await }).await?;
        Ok(all.into_iter().map(Package::of).collect())
    }
}
