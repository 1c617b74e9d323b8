use clap::CommandFactory;
use clap_complete::Shell;
use davit_base::Result;

use crate::context::Context;

/// Print a script that completes davit's commands and flags in a shell
#[derive(clap::Args)]
pub struct Args {
    /// The shell
    shell: Shell,
}

impl Args {
    pub async fn run(self, context: &Context) -> Result<()> {
        let mut script = Vec::new();
        clap_complete::generate(self.shell, &mut crate::cli::Cli::command(), "davit", &mut script);
        context.output.raw(&script)
    }
}
