use davit_base::Result;
use davit_packages::Id;
use serde_json::json;

use crate::context::Context;

/// Remove every version of a package, or of all an agent's packages
#[derive(clap::Args)]
#[command(after_help = "Examples:
  davit uninstall --agent probe")]
pub struct Args {
    /// The agent
    #[arg(long, value_name = "ID")]
    agent: Id,
    /// The package [default: all]
    #[arg(long, value_name = "ID")]
    package: Option<Id>,
}

impl Args {
    pub async fn run(self, context: &Context) -> Result<()> {
        let removed = context.services()?.packages().uninstall(&self.agent, self.package.as_ref()).await?;
        let lines = removed.iter().map(|package| format!("removed {}/{package}", self.agent));
        context.output.result(&json!({"agent": self.agent, "removed": removed}), lines)
    }
}
