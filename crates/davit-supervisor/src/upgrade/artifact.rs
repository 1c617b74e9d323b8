//! Offers of an `oci://` URL, which go through the installer: a package that holds the executable, or an agent type.

use std::fs::{self, File};
use std::path::Path;

use davit_base::progress::{Event, Progress};
use davit_base::{Error, IoContext, Result, task};
use davit_host::Host;
use davit_oci::{Digest, Platform, Reference};
use davit_packages::{AgentType, Id, Packages, Request, Staged, TypeRequest};
use davit_store::files;
use davit_trust::{NoRule, Want};

use super::fetch::{Fetcher, Ready};
use super::status::Meter;

/// Under this agent id a package is unpacked for as long as it takes to copy the executable out of it.
const SCRATCH_AGENT: &str = "davit-supervisor";

impl Fetcher {
    /// `version` is what it was offered as, and `agent` the id under which the running agent type is installed.
    pub async fn fetch_artifact(
        &self,
        offered: &Reference,
        digest: Option<&Digest>,
        version: &str,
        agent: Option<Id>,
        meter: Meter,
    ) -> Result<Ready> {
        let reference = self.pin(offered, digest).await?;
        let progress = Progress::new(move |event| {
            if let Event::Transfer { done, fresh, total, .. } = event {
                meter(done, fresh, total);
            }
        });
        let packages = Packages::new(Host { progress, ..self.host.clone() }, self.packages);
        let Some(executable) = self.executable() else {
            let agent_type = packages.fetch_type(&reference, &Platform::host(), &self.trust).await?;
            // Before staging, which runs the post-install commands.
            if let Some(own) = agent_type.name().version.filter(|_| self.config.agent.package.refuse_downgrade) {
                super::version::confirm(version, &own)?;
            }
            return self
                .stage_type(&packages, agent_type, agent)
                .await
                .map(|staged| Ready::AgentType(Box::new(staged)));
        };
        let (agent, package): (Id, Id) = (SCRATCH_AGENT.parse()?, "agent".parse()?);
        let request = Request {
            agent: agent.clone(),
            package: package.clone(),
            reference,
            platform: Platform::host(),
            executables: Vec::new(),
        };
        let staged = packages.stage(request, &self.trust).await?;
        let (folder, wanted) =
            (staged.deployment().package(&package)?.dir.clone(), self.config.agent.package.agent_binary.clone());
        let ready = task::cancellable(move |cancel| {
            let (file, size) = open_executable(&folder, &wanted)?;
            let candidate = executable.stage(file, size, &cancel)?;
            drop(staged);
            Ready::executable(executable, candidate)
        });
        let ready = ready.await;
        packages.prune_or_warn(&agent).await;
        ready
    }

    /// Checks the signature and the offered digest, and gives a reference that can lead to nothing else.
    async fn pin(&self, reference: &Reference, offered: Option<&Digest>) -> Result<Reference> {
        let (source, trust) = (self.host.source(&reference.location).await?, self.host.trust(self.trust.clone())?);
        let admitted = trust.admit(&*source, reference, &Want::Platform(Platform::host()), NoRule::Refuse).await?;
        let (top, manifest) = (admitted.top(), admitted.manifest());
        let mut known =
            [top.digest(), manifest.digest()].into_iter().chain(manifest.layers().iter().map(|layer| &layer.digest));
        if let Some(offered) = offered.filter(|offered| !known.any(|digest| digest == *offered)) {
            let found = top.digest();
            return Err(Error::verification(format!(
                "{reference} is {found}, and the offer's content hash is {offered}"
            )));
        }
        Ok(Reference { digest: Some(top.digest().clone()), ..reference.clone() })
    }

    pub async fn stage_type(&self, packages: &Packages, agent_type: AgentType, agent: Option<Id>) -> Result<Staged> {
        let variables =
            self.config.agent.variables.iter().map(|(name, value)| (name.clone(), value.0.clone())).collect();
        let source = agent_type.name().source;
        let request = TypeRequest { agent, agent_type, variables, platform: Platform::host() };
        let staged = packages.stage_type(request, &self.trust).await?;
        match staged.deployment().commands.is_empty() {
            true => Err(Error::invalid(format!("the agent type {source} has no command to run"))),
            false => Ok(staged),
        }
    }
}

/// Looks where [`super::tarball`] looks: at the top, and else in the one folder that has it. A link does
/// not count, since what it leads to need not be signed.
fn open_executable(package: &Path, wanted: &str) -> Result<(File, u64)> {
    let package = fs::canonicalize(package).at("find", package)?;
    let is_regular =
        |path: &&std::path::PathBuf| path.is_file() && fs::canonicalize(path).is_ok_and(|real| real == **path);
    let (top, nested) =
        ([package.join(wanted)], files::list(&package)?.iter().map(|folder| folder.join(wanted)).collect::<Vec<_>>());
    let found: Vec<_> =
        top.iter().find(is_regular).map_or_else(|| nested.iter().filter(is_regular).collect(), |top| vec![top]);
    let [path] = found[..] else {
        let count = if found.is_empty() { "no" } else { "more than one" };
        return Err(Error::invalid(format!("the package holds {count} file named `{wanted}`")));
    };
    let file = File::open(path).at("open", path)?;
    let size = file.metadata().at("inspect", path)?.len();
    Ok((file, size))
}
