//! A verified upgrade that is on disk, ready to be switched to.

use davit_base::Result;
use davit_oci::Digest;
use davit_packages::{Deployment, Staged};
use serde_json::json;

use super::executable::{Candidate, Executable, Hashed};
use crate::agent::Launch;

pub enum StagedUpgrade {
    Executable { executable: Executable, candidate: Candidate, old: Hashed },
    AgentType(Box<Staged>),
}

impl StagedUpgrade {
    /// Hashes the executable that `candidate` is to replace, so call it off the async threads.
    pub fn executable(executable: Executable, candidate: Candidate) -> Result<Self> {
        Ok(Self::Executable { old: executable.hash()?, executable, candidate })
    }
}

/// The commands of an agent type, in the order of their names.
pub fn deployment_commands(deployment: &Deployment) -> Vec<Launch> {
    let mut launches = Vec::new();
    for command in deployment.commands.values().cloned() {
        let workdir = command.workdir.map(Into::into);
        launches.push(Launch { program: command.path.into(), args: command.args, env: command.env, workdir });
    }
    launches
}

/// Identifies an agent type's packages and commands, as a file's digest identifies an executable.
pub fn deployment_digest(deployment: &Deployment) -> Digest {
    let packages: Vec<_> = deployment.packages.iter().map(|package| &package.digest).collect();
    let mut commands = Vec::new();
    for command in deployment.commands.values() {
        commands.push(json!([command.path, command.args, Vec::from_iter(&command.env), command.workdir]));
    }
    Digest::of(json!([packages, commands]).to_string().as_bytes())
}
