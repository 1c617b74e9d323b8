//! The top of the command line.

use clap::{Args, FromArgMatches, Parser};

use crate::commands::Command;
use crate::context::GlobalArgs;

/// Takes signed software from an OCI registry to a host: as a root disk, a package or an agent's upgrade
#[derive(Parser)]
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

impl Cli {
    /// Describing every command to clap takes over a millisecond, so the first attempt describes only the one that
    /// seems to be named. Help, aliases and the suggestions for a mistake need them all.
    pub fn from_arguments() -> Result<Self, clap::Error> {
        Self::parse_as_one_command().map_or_else(Self::try_parse, Ok)
    }

    fn parse_as_one_command() -> Option<Self> {
        let named = std::env::args_os().skip(1).find_map(|word| Command::describe_one(word.to_str()?))?;
        let davit = GlobalArgs::augment_args(clap::Command::new("davit")).subcommand(named);
        Self::from_arg_matches(&davit.try_get_matches().ok()?).ok()
    }
}
