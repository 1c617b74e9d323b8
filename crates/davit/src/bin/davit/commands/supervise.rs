use davit_base::{Error, Result};
use davit_supervisor::Config;

use crate::{context::Context, trust_args::TrustArgs};

/// Run an agent, and upgrade it from an OpAMP server or from a tag in a registry
///
/// --config names the supervisor's own YAML file, which has the shape of the OpenTelemetry Collector supervisor's.
/// An upgrade must be signed, and is undone if the new agent does not stay healthy.
#[derive(clap::Args)]
#[command(after_help = "Examples:\n  davit supervise --config supervisor.yaml")]
pub struct Args {
    #[command(subcommand)]
    command: Option<Command>,
    #[command(flatten)]
    trust: TrustArgs,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Show the agent's version and health, and how the latest upgrade and config fared
    #[command(after_help = "Examples:\n  davit supervise status --config supervisor.yaml --json")]
    Status,
    /// Go back to the executable that the last upgrade replaced
    ///
    /// The supervisor must be running. The release that is left is not installed again until another one has been.
    #[command(after_help = "Examples:\n  davit supervise rollback --config supervisor.yaml")]
    Rollback,
}

impl Args {
    pub async fn run(self, context: &Context) -> Result<()> {
        let missing = || Error::usage("supervise needs its YAML file").hint("pass --config supervisor.yaml");
        let file = context.global.config.as_deref().ok_or_else(missing)?;
        if let Some(command) = self.command {
            let directory = Config::read_storage_directory(file)?;
            let status = match command {
                Command::Status => davit_supervisor::status(&directory).await?,
                Command::Rollback => davit_supervisor::rollback(&directory).await?,
            };
            return context.output.result(&status, status.lines());
        }

        let stop = crate::signals::stop_signal()?;
        let config = Config::read(file)?;
        // The terminal belongs to the agent's logs, and progress goes to the server.
        let services = context.services_with(None)?.without_progress();
        davit_supervisor::supervise(config, services.host, services.config.packages, self.trust.into(), stop).await
    }
}
