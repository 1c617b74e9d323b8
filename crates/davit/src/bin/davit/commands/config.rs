use std::path::PathBuf;

use davit::internal::{ConfigFile, Services};
use davit_base::Result;
use davit_registry::{Server, StorageLocation};
use davit_remote::TlsFiles;
use davit_trust::TrustOptions;
use serde_json::json;

use crate::context::Context;

/// Show or check davit's configuration, and name the files that it comes from
#[derive(clap::Args)]
#[command(after_help = "Examples:
  davit config show
  davit config check --config /etc/davit/davit.toml")]
pub struct Args {
    #[command(subcommand)]
    action: Action,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Print the state folder and what each config file sets, with passwords in URLs hidden
    #[command(after_help = "Examples:
  davit config show --json")]
    Show,
    /// Check the config files and the keys, policies and certificates that they name, with no network
    #[command(after_help = "Examples:
  davit config check --config new.toml")]
    Check,
}

impl Args {
    pub async fn run(self, context: &Context) -> Result<()> {
        let services = context.services()?;
        let files = services.config.files.iter().map(|path| ConfigFile::read(path)).collect::<Result<Vec<_>>>()?;
        match self.action {
            Action::Show => show(context, &services, &files),
            Action::Check => check(context, &services, &files),
        }
    }
}

fn show(context: &Context, services: &Services, files: &[ConfigFile]) -> Result<()> {
    let state_dir = services.host.state_dir.path().display().to_string();
    let mut lines = vec![format!("# The state folder is {state_dir}.")];
    if files.is_empty() {
        lines.push("# No config file was read, so every key has its default.".to_owned());
    }
    for file in files {
        lines.extend([String::new(), format!("# From {}:", file.path.display())]);
        lines.extend(file.settings.to_string().lines().map(str::to_owned));
    }
    context.output.result(&json!({"root": state_dir, "files": files}), lines)
}

fn check(context: &Context, services: &Services, files: &[ConfigFile]) -> Result<()> {
    let mut read: Vec<PathBuf> = Vec::new();
    for file in files {
        read.push(file.path.clone());
        read.extend(file.check_named_files()?);
    }
    check_tables(services)?;

    let read: Vec<String> = read.iter().map(|path| path.display().to_string()).collect();
    let mut lines: Vec<String> = read.iter().map(|path| format!("read {path}")).collect();
    lines.push(
        if files.is_empty() { "no config file was found; the defaults apply" } else { "the config is valid" }
            .to_owned(),
    );
    context.output.result(&json!({"valid": true, "files": read}), lines)
}

/// The checks that each table's own command makes when it starts.
fn check_tables(services: &Services) -> Result<()> {
    let config = &services.config;
    services.host.trust(TrustOptions::default())?;
    for (host, registry) in
        config.registries.iter().filter(|(_, registry)| registry.cert_file.is_some() || registry.key_file.is_some())
    {
        let files =
            TlsFiles { ca_file: None, cert_file: registry.cert_file.clone(), key_file: registry.key_file.clone() };
        files.client_config().map_err(|error| error.context(format_args!("[registries.\"{host}\"]")))?;
    }
    for (host, registry) in config.registries.iter() {
        registry.check_login(host)?;
    }
    davit_node::daemon::check(&config.daemon).map_err(|error| error.context("[daemon]"))?;

    let default_storage = StorageLocation::Folder(services.host.state_dir.registry_storage());
    let storage = config.serve.storage.as_ref().unwrap_or(&default_storage);
    Server::check(&config.serve, storage).map_err(|error| error.context("[serve]"))
}
