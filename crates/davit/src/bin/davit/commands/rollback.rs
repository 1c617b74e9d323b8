use davit_base::Result;
use davit_packages::Id;

use crate::context::Context;

/// Go back to the previous version of a package or an agent type, with no network
#[derive(clap::Args)]
#[command(after_help = "Examples:
  davit rollback --agent probe --package main")]
pub struct Args {
    /// The agent
    #[arg(long, value_name = "ID")]
    agent: Id,
    /// The package; those that an agent type switched together with it go back too [default: the agent type]
    #[arg(long, value_name = "ID")]
    package: Option<Id>,
    /// Go back even if that version's files were changed after its install
    #[arg(long)]
    force: bool,
}

impl Args {
    pub async fn run(self, context: &Context) -> Result<()> {
        let outcome = context.services()?.packages().rollback(&self.agent, self.package.as_ref(), self.force).await?;
        super::install::print(context.output, &outcome, self.package.as_ref())
    }
}
