//! The top of the command line.

use crate::commands::Command;
use crate::context::GlobalArgs;

/// Takes signed software from an OCI registry to a host: as a root disk, a package or an agent's upgrade
#[derive(clap::Parser)]
#[command(name = "davit", version, max_term_width = 110, arg_required_else_help = true)]
#[command(after_help = "Examples:
  davit copy ghcr.io/acme/app:v1 registry.example/app --key cosign.pub
  davit disk registry.example/app:v1 --key cosign.pub
  davit help copy")]
pub struct Cli {
    #[command(subcommand)]
    pub command: Command,
    #[command(flatten)]
    pub global: GlobalArgs,
}
