//! The global flags, and what a command gets from them.

use std::path::PathBuf;

use clap::Args;
use davit::internal::{Config, Services};
use davit_base::Result;
use davit_host::Host;

use crate::output::Output;

#[derive(Args)]
#[command(next_help_heading = "Global options")]
pub struct GlobalArgs {
    /// Where davit keeps its state [default: $DAVIT_ROOT, /var/lib/davit for root, else ~/.local/share/davit]
    #[arg(long, global = true, value_name = "DIR", value_parser = crate::values::path_not_stdout())]
    pub root: Option<PathBuf>,
    /// The config file [default: $DAVIT_CONFIG, ~/.config/davit/davit.toml, /etc/davit/davit.toml]
    #[arg(long, global = true, value_name = "FILE")]
    pub config: Option<PathBuf>,
    /// Print the result, errors and logs as JSON
    #[arg(long, global = true)]
    pub json: bool,
    /// Print only the result and errors
    #[arg(long, short, global = true)]
    pub quiet: bool,
    /// Say more about what is going on; twice for every request
    #[arg(long, short, global = true, action = clap::ArgAction::Count, conflicts_with = "quiet")]
    pub verbose: u8,
    /// Use no network
    #[arg(long, global = true)]
    pub offline: bool,
    /// Allow plain HTTP to registries beyond loopback
    #[arg(long, global = true, alias = "plain-http")]
    pub allow_insecure_registry: bool,
    /// Read registry logins from this file, in the format of Docker's config.json
    #[arg(long, global = true, value_name = "FILE", aliases = ["auth-file", "registry-config"])]
    pub authfile: Option<PathBuf>,
    /// Also trust the certificate authorities in this PEM file for TLS
    #[arg(long, global = true, value_name = "FILE")]
    pub ca_file: Option<PathBuf>,
    /// How often to repeat a request that failed
    #[arg(long, global = true, value_name = "N", alias = "retry-times")]
    pub retries: Option<u32>,
    /// skopeo's and oras's way to write `-vv`.
    #[arg(long, global = true, hide = true, conflicts_with = "quiet")]
    pub debug: bool,
}

pub struct Context {
    pub global: GlobalArgs,
    pub output: Output,
}

impl Context {
    pub fn host(&self) -> Result<Host> {
        Ok(self.services()?.host)
    }

    pub fn services(&self) -> Result<Services> {
        self.services_with(self.global.config.clone())
    }

    /// For a command whose `--config` is not `davit.toml`.
    pub fn services_with(&self, config_file: Option<PathBuf>) -> Result<Services> {
        let named = config_file.or(path_from_env("DAVIT_CONFIG"));
        let mut config = named.map_or_else(Config::find, |path| Config::read(&path))?;
        config.root = self.global.root.clone().or(path_from_env("DAVIT_ROOT")).or(config.root);
        config.network.offline = self.global.offline;
        config.network.allow_insecure_registry = self.global.allow_insecure_registry;
        config.network.auth_file = self.global.authfile.clone().or(config.network.auth_file);
        config.network.ca_file = self.global.ca_file.clone().or(config.network.ca_file);
        config.network.retries = self.global.retries.or(config.network.retries);
        Services::new(config, crate::progress::listener(!self.global.quiet && !self.global.json))
    }
}

/// Unit files and compose files often leave a variable empty, so an empty one counts as unset.
fn path_from_env(variable: &str) -> Option<PathBuf> {
    std::env::var_os(variable).filter(|path| !path.is_empty()).map(PathBuf::from)
}
