use std::path::{Path, PathBuf};

use davit_base::Result;
use davit_remote::{AuthFile, parse_host};
use serde::Serialize;

use crate::{auth_edit::AuthEdit, context::Context};

/// Remove a registry's login from Docker's and podman's files and their credential helpers
#[derive(clap::Args)]
#[command(after_help = "Examples:\n  davit logout registry.example")]
pub struct Args {
    /// The registry, such as registry.example:5000
    #[arg(value_name = "HOST")]
    host: String,
}

#[derive(Serialize)]
struct LoggedOut<'a> {
    registry: &'a str,
    /// The files that had a login, or whose helper had one.
    files: &'a [PathBuf],
}

impl Args {
    pub async fn run(self, context: &Context) -> Result<()> {
        let registry = parse_host(&self.host)?;
        let client = context.host()?.client;

        // One broken file must not keep the login in the others.
        let mut files = Vec::new();
        let mut first_error = None;
        for path in AuthFile::search_path(client.network()).into_iter().filter(|path| path.exists()) {
            match erase(&path, &registry).await {
                Ok(true) => files.push(path),
                Ok(false) => {}
                Err(error) => first_error = first_error.or(Some(error)),
            }
        }
        if let Some(error) = first_error {
            return Err(error);
        }
        if client.has_configured_credential(&registry) {
            tracing::warn!("davit's config file still names a credential for {registry}");
        }

        let state = if files.is_empty() { "was not logged in to" } else { "logged out of" };
        context.output.result(&LoggedOut { registry: &registry, files: &files }, [format!("{state} {registry}")])
    }
}

async fn erase(path: &Path, registry: &str) -> Result<bool> {
    let mut edit = AuthEdit::open(path).await?;
    let erased = edit.file.erase(registry).await;
    edit.save().await?;
    erased
}
