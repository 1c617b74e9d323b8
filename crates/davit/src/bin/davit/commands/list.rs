use davit_base::{Result, units::Size};
use davit_packages::{Id, Installed};
use serde::Serialize;

use crate::{context::Context, output::table};

/// List the installed packages, each with its active and its previous version
#[derive(clap::Args)]
#[command(after_help = "Examples:
  davit list --agent probe")]
pub struct Args {
    /// Only this agent's
    #[arg(long, value_name = "ID")]
    agent: Option<Id>,
    /// Only packages of this name
    #[arg(long, value_name = "ID")]
    package: Option<Id>,
}

#[derive(Serialize)]
struct Listing<'a> {
    packages: &'a [Installed],
}

impl Args {
    pub async fn run(self, context: &Context) -> Result<()> {
        let mut versions = context.services()?.packages().list(self.agent.as_ref()).await?;
        versions.retain(|installed| self.package.as_ref().is_none_or(|package| *package == installed.package));
        let rows = versions.iter().map(|installed| {
            [
                installed.agent.to_string(),
                installed.package.to_string(),
                installed.version.clone().unwrap_or_else(|| format!("{:.19}", installed.digest)),
                if installed.active { "active" } else { "previous" }.into(),
                if installed.signed { "yes" } else { "no" }.into(),
                Size(installed.bytes).to_string(),
                format!("{:.0}", installed.installed_at),
                installed.reference.clone(),
            ]
        });
        let heading = ["AGENT", "PACKAGE", "VERSION", "STATE", "SIGNED", "SIZE", "INSTALLED", "REFERENCE"];
        context.output.result(&Listing { packages: &versions }, table(heading, rows))
    }
}
