//! Docker's credential helpers: programs named `docker-credential-NAME` that get, store and erase a login.
//!
//! What a helper prints may be a secret, so it stays out of errors.

use std::process::{Output, Stdio};
use std::time::Duration;

use davit_base::{Error, Result};
use davit_oci::json;
use serde_json::{Value, json};
use tokio::io::AsyncWriteExt;

use super::credential::{Credential, REFRESH_TOKEN_USER};

/// Long enough to unlock a keychain at its prompt.
const TIMEOUT: Duration = Duration::from_secs(60);

pub(super) struct Helper {
    pub program: String,
}

impl Helper {
    pub fn named(name: &str) -> Self {
        Self { program: format!("docker-credential-{name}") }
    }

    pub async fn get(&self, server: &str) -> Result<Option<Credential>> {
        let output = self.run("get", server).await?;
        // The protocol has no other sign for this than the text.
        if !output.status.success() && String::from_utf8_lossy(&output.stdout).contains("credentials not found") {
            return Ok(None);
        }
        self.check(&output)?;

        let reply: Value = serde_json::from_slice(&output.stdout).map_err(|_| self.error("its answer is not JSON"))?;
        let text = |key| json::field(&reply, key).map(Value::as_str).map_err(|cause| self.error(cause));
        let Some(secret) = text("Secret")?.filter(|secret| !secret.is_empty()) else { return Ok(None) };
        Ok(Some(match text("Username")?.unwrap_or_default() {
            REFRESH_TOKEN_USER => Credential::RefreshToken(secret.to_owned()),
            username => Credential::password(username, secret),
        }))
    }

    pub async fn store(&self, server: &str, username: &str, password: &str) -> Result<()> {
        let login = json!({"ServerURL": server, "Username": username, "Secret": password});
        let output = self.run("store", &login.to_string()).await?;
        // A helper that fails prints why on stdout. Only here is it known which secret that must not hold.
        let text = String::from_utf8_lossy(&output.stdout);
        let why = text.lines().next().filter(|_| !text.contains('{') && !text.contains(password));
        match why {
            Some(why) if !output.status.success() => Err(self.error(format!("{why:.200}"))),
            _ => self.check(&output),
        }
    }

    pub async fn erase(&self, server: &str) -> Result<()> {
        self.check(&self.run("erase", server).await?)
    }

    async fn run(&self, action: &str, input: &str) -> Result<Output> {
        if self.program.contains('/') {
            return Err(self.error("its name holds a slash"));
        }
        let mut command = tokio::process::Command::new(&self.program);
        command.arg(action).stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::null()).kill_on_drop(true);
        let exchange = async {
            let mut child = command.spawn()?;
            if let Some(mut stdin) = child.stdin.take() {
                // A helper that serves one registry may answer without reading.
                let _ = stdin.write_all(input.as_bytes()).await;
            }
            child.wait_with_output().await
        };
        let output = tokio::time::timeout(TIMEOUT, exchange).await.map_err(|_| self.error("it gave no answer"))?;
        output.map_err(|cause| {
            let error = self.error(&cause);
            if cause.kind() != std::io::ErrorKind::NotFound {
                return error.with_source(cause);
            }
            error
                .hint("install it, or remove its `credsStore` or `credHelpers` entry from Docker's config.json")
                .with_source(cause)
        })
    }

    fn check(&self, output: &Output) -> Result<()> {
        if output.status.success() { Ok(()) } else { Err(self.error(format!("it ended with {}", output.status))) }
    }

    fn error(&self, cause: impl std::fmt::Display) -> Error {
        Error::usage(format!("the credential helper {}: {cause}", self.program))
    }
}
