use std::collections::BTreeMap;
use std::path::PathBuf;

use clap::ArgGroup;
use davit_base::{Result, text};
use davit_oci::{Platform, Reference};
use davit_packages::{AgentType, Id, Installed, Outcome, Request, TypeRequest};
use serde::Serialize;

use crate::{context::Context, output::Output, trust_args::TrustArgs};

/// Verify and install a package and print its folder, or an agent type and print its commands
#[derive(clap::Args)]
#[command(group(ArgGroup::new("what").required(true).args(["reference", "file", "agent_type"])))]
#[command(after_help = "Examples:
  davit install registry.example/agents/probe:1.2.0 --agent probe \\
    --package main --key cosign.pub
  davit install --file probe.yaml --var version=1.2.0 --key cosign.pub")]
pub struct Args {
    /// The package
    #[arg(value_name = "REF", requires_all = ["agent", "package"])]
    reference: Option<Reference>,
    /// The agent that it belongs to [default for an agent type: its name]
    #[arg(long, value_name = "ID")]
    agent: Option<Id>,
    /// The package's name within the agent
    #[arg(long, value_name = "ID", conflicts_with_all = ["file", "agent_type"])]
    package: Option<Id>,
    /// A path in the package to make executable, whatever its mode; repeatable
    #[arg(long = "executable", value_name = "PATH", conflicts_with_all = ["file", "agent_type"])]
    executables: Vec<String>,
    /// Install the packages of the agent type in this YAML file
    #[arg(long, short, value_name = "FILE")]
    file: Option<PathBuf>,
    /// Install the packages of a published agent type
    #[arg(long, value_name = "REF")]
    agent_type: Option<Reference>,
    /// Set a variable of the agent type; repeatable
    #[arg(long = "var", value_name = "NAME=VALUE", value_parser = crate::values::key_value, conflicts_with = "reference")]
    variables: Vec<(String, String)>,
    /// Read variables from a YAML or JSON map; --var wins over it
    #[arg(long, value_name = "FILE", conflicts_with = "reference")]
    var_file: Option<PathBuf>,
    /// The platform to pick from an index [default: this host's]
    #[arg(long, value_name = "OS/ARCH[/VARIANT]")]
    platform: Option<Platform>,
    /// Install this package unsigned while its agent type's key URL lists no key; the host's rules still apply
    #[arg(long, value_name = "AGENT/PACKAGE", conflicts_with = "reference")]
    allow_no_keys: Vec<String>,
    #[command(flatten)]
    trust: TrustArgs,
}

impl Args {
    pub async fn run(self, context: &Context) -> Result<()> {
        let packages = context.services()?.packages();
        let trust = davit_trust::TrustOptions { allow_no_keys: self.allow_no_keys, ..self.trust.into() };
        let platform = self.platform.unwrap_or_else(Platform::host);
        let staged = if let (Some(reference), Some(agent), Some(package)) =
            (self.reference, self.agent.clone(), self.package.clone())
        {
            packages
                .stage(Request { agent, package, reference, platform, executables: self.executables }, &trust)
                .await?
        } else {
            let from_file = self.var_file.map(|path| text::read_yaml::<BTreeMap<_, _>>(&path)).transpose()?;
            let variables = from_file.into_iter().flatten().chain(self.variables).collect();
            let agent_type = match self.agent_type {
                Some(reference) => packages.fetch_type(&reference, &platform, &trust).await?,
                None => AgentType::read(&self.file.unwrap_or_default())?,
            };
            packages.stage_type(TypeRequest { agent: self.agent, agent_type, variables, platform }, &trust).await?
        };
        print(context.output, &staged.activate().await?, self.package.as_ref())
    }
}

/// For one package, its folder. For a whole agent, its commands, or its packages' folders if it has none.
pub fn print(output: Output, outcome: &Outcome, package: Option<&Id>) -> Result<()> {
    #[derive(Serialize)]
    struct PackageResult<'a> {
        #[serde(flatten)]
        installed: &'a Installed,
        changed: bool,
    }
    let Outcome { deployment, changed } = outcome;
    match package.map(|package| deployment.package(package)).transpose()? {
        Some(installed) => output.result(&PackageResult { installed, changed: *changed }, [installed.dir.display()]),
        None if deployment.commands.is_empty() => {
            output.result(outcome, deployment.packages.iter().map(|installed| installed.dir.display()))
        }
        None => output.result(outcome, deployment.commands.values()),
    }
}
