//! Takes the agent's executable from a package in a registry, by way of the installer.

use std::fs::{self, File};
use std::path::{Path, PathBuf};

use davit_base::{Error, IoContext, Result, task};
use davit_oci::{Platform, Reference};
use davit_packages::{Id, Packages, Request};
use davit_store::files;
use davit_trust::TrustOptions;

use super::executable::Executable;
use super::staged::StagedUpgrade;

/// A package is unpacked under this agent id for as long as it takes to copy the executable out of it.
const SCRATCH_AGENT: &str = "davit-supervisor";

/// Stages the file that is named `binary` in the package, as the successor of `executable`.
pub async fn stage(
    packages: &Packages,
    reference: Reference,
    trust: &TrustOptions,
    binary: &str,
    executable: Executable,
) -> Result<StagedUpgrade> {
    let agent: Id = SCRATCH_AGENT.parse()?;
    let package: Id = "agent".parse()?;
    let request = Request {
        agent: agent.clone(),
        package: package.clone(),
        reference,
        platform: Platform::host(),
        executables: Vec::new(),
    };
    let unpacked = packages.stage(request, trust).await?;

    let folder = unpacked.deployment().package(&package)?.dir.clone();
    let binary = binary.to_owned();
    let result = task::cancellable(move |cancel| {
        let path = find_executable(&folder, &binary)?;
        let file = File::open(&path).at("open", &path)?;
        let size = file.metadata().at("inspect", &path)?.len();
        let candidate = executable.stage(file, size, &cancel)?;
        drop(unpacked);
        StagedUpgrade::executable(executable, candidate)
    })
    .await;

    packages.prune_or_warn(&agent).await;
    result
}

/// Looks where a tarball is searched: at the top, and else in the one folder that has the file. A link does not
/// count, since its target need not be signed.
fn find_executable(package: &Path, binary: &str) -> Result<PathBuf> {
    let package = fs::canonicalize(package).at("find", package)?;
    let is_regular = |path: &PathBuf| path.is_file() && fs::canonicalize(path).is_ok_and(|real| real == *path);
    let at_top = package.join(binary);
    if is_regular(&at_top) {
        return Ok(at_top);
    }

    let nested: Vec<PathBuf> = files::list(&package)?.iter().map(|dir| dir.join(binary)).filter(is_regular).collect();
    match &nested[..] {
        [only] => Ok(only.clone()),
        [] => Err(Error::invalid(format!("the package holds no file named `{binary}`"))),
        _ => Err(Error::invalid(format!("the package holds more than one file named `{binary}`"))),
    }
}
