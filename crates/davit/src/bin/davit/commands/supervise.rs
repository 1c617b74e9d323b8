use davit_base::{Error, Result};
use davit_supervisor::Config;

use crate::{context::Context, trust_args::TrustArgs};

/// Run an agent, and let an OpAMP server configure and upgrade it
///
/// --config names the supervisor's own YAML file, which has the shape of the OpenTelemetry Collector supervisor's.
/// An upgrade must be signed, and is undone if the new agent does not stay healthy.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  davit supervise --config supervisor.yaml --key cosign.pub")]
pub struct Args {
    #[command(flatten)]
    trust: TrustArgs,
}

impl Args {
    pub async fn run(self, context: &Context) -> Result<()> {
        let stop = crate::signals::stop_signal()?;
        let missing = || Error::usage("supervise needs its YAML file").hint("pass --config supervisor.yaml");
        let config = Config::read(context.global.config.as_deref().ok_or_else(missing)?)?;
        // The terminal belongs to the agent's logs, and progress goes to the server.
        let services = context.services_with(None)?.without_progress();
        davit_supervisor::supervise(config, services.host, services.config.packages, self.trust.into(), stop).await
    }
}
