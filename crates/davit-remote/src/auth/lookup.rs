//! Finds a registry's credential: in `davit.toml`, in podman's and Docker's files, or through a helper that one of
//! those names. Nothing is cached, so a long-running process sees a rotated password.

use std::path::Path;

use davit_base::{Error, Result, text};

use super::credential::Credential;
use super::file::{AuthFile, server_name};
use crate::config::RegistryConfig;
use crate::transport::Transport;

#[derive(Default)]
pub(crate) struct Lookup {
    pub credential: Option<Credential>,
    /// The file or helper that gave the credential, for messages.
    pub origin: Option<String>,
    /// A file that could not be used, and might have held the right credential.
    pub broken_file: Option<Error>,
}

impl Lookup {
    fn found(credential: Credential, origin: impl ToString) -> Self {
        Self { credential: Some(credential), origin: Some(origin.to_string()), broken_file: None }
    }
}

/// A broken file or helper costs a warning, not the pull: public images need no credential.
pub(crate) async fn find(
    host: &str,
    repository: &str,
    config: &RegistryConfig,
    transport: &Transport,
) -> Result<Lookup> {
    if let Some(found) = from_config(host, config)? {
        return Ok(found);
    }
    let mut broken_file = None;
    for path in AuthFile::search_path(&transport.network) {
        match from_file(&path, host, repository, transport).await {
            Ok(Some(found)) => return Ok(Lookup { broken_file, ..found }),
            Ok(None) => {}
            Err(error) => {
                transport.warnings.warn_once(&format!("going on without the logins in a file: {error}"));
                broken_file.get_or_insert(error);
            }
        }
    }
    Ok(Lookup { broken_file, ..Lookup::default() })
}

fn from_config(host: &str, config: &RegistryConfig) -> Result<Option<Lookup>> {
    if let Some(login) = &config.login {
        return Ok(Some(Lookup::found(Credential::password(&login.username, &login.password), "the caller")));
    }
    config.check_login(host)?;
    let (credential, path) = match (&config.username, &config.password_file, &config.token_file) {
        (Some(username), Some(path), _) => (Credential::password(username, &read_secret(path)?), path),
        (_, _, Some(path)) => (Credential::AccessToken(read_secret(path)?), path),
        _ => return Ok(None),
    };
    Ok(Some(Lookup::found(credential, path.display())))
}

/// White space around the secret is dropped, since editors add it.
fn read_secret(path: &Path) -> Result<String> {
    match text::read(path)?.trim() {
        "" => Err(Error::usage(format!("{} is empty", path.display()))),
        secret => Ok(secret.to_owned()),
    }
}

/// A helper comes first, as it does for Docker: an entry in the file may be left from before the helper was set up.
async fn from_file(path: &Path, host: &str, repository: &str, transport: &Transport) -> Result<Option<Lookup>> {
    let file = AuthFile::read(path)?;
    if let Some(helper) = file.helper(host, repository)? {
        match helper.get(server_name(host)).await {
            Ok(Some(credential)) => return Ok(Some(Lookup::found(credential, helper.program))),
            Ok(None) => {}
            Err(error) => transport.warnings.warn_once(&format!("going on without {error}")),
        }
    }
    Ok(file.inline_credential(host, repository)?.map(|credential| Lookup::found(credential, path.display())))
}
