//! Finds a registry's credential: in `davit.toml`, in podman's `auth.json`, in Docker's `config.json`, or through a
//! credential helper that one of those names.
//!
//! Nothing is cached, so a long-running process sees a rotated password. Files are parsed as untyped JSON, because a
//! typed parser's complaint would quote the value.

use std::path::{Path, PathBuf};
use std::{process::Stdio, time::Duration};

use base64::{Engine, engine::general_purpose::STANDARD_NO_PAD};
use davit_base::{Error, Result, text};
use serde_json::Value;
use tokio::io::AsyncWriteExt;

use crate::config::{NetworkConfig, RegistryConfig, Scheme, canonical_host};

/// Long enough to unlock a keychain at its prompt.
const HELPER_TIMEOUT: Duration = Duration::from_secs(60);

/// The name under which Docker keeps Docker Hub's credential.
const DOCKER_HUB: &str = "https://index.docker.io/v1/";

/// The user name that marks a password as a refresh token.
pub(crate) const REFRESH_TOKEN_USER: &str = "<token>";

/// Has no `Debug`, so that it cannot end up in a log.
pub(crate) enum Credential {
    Password {
        username: String,
        password: String,
    },
    /// An OAuth refresh token, to trade for access tokens.
    RefreshToken(String),
    AccessToken(String),
}

pub(crate) struct Found {
    pub credential: Credential,
    /// The file or helper that gave it, for messages.
    pub origin: String,
}

pub(crate) async fn find(
    host: &str,
    repository: &str,
    registry: &RegistryConfig,
    network: &NetworkConfig,
) -> Result<Option<Found>> {
    if let Some(login) = &registry.login {
        return Ok(Some(Found { credential: password(&login.username, &login.password), origin: "the caller".into() }));
    }
    if let Some(found) = from_config(host, registry)? {
        return Ok(Some(found));
    }
    for path in network.auth_file.clone().map_or_else(default_files, |path| vec![path]) {
        let content = text::read(&path)?;
        if content.trim().is_empty() {
            continue;
        }
        if let Some(found) = in_file(&text::parse_json(&content, path.display())?, &path, host, repository).await? {
            return Ok(Some(found));
        }
    }
    Ok(None)
}

fn from_config(host: &str, registry: &RegistryConfig) -> Result<Option<Found>> {
    let (credential, path) = match (&registry.username, &registry.password_file, &registry.token_file) {
        (None, None, None) => return Ok(None),
        (Some(name), Some(path), None) => {
            (Credential::Password { username: name.clone(), password: read_secret(path)? }, path)
        }
        (None, None, Some(path)) => (Credential::AccessToken(read_secret(path)?), path),
        _ => {
            let table = format!("[registries.\"{host}\"]");
            return Err(Error::usage(format!("{table} needs either username and password_file, or token_file")));
        }
    };
    Ok(Some(Found { credential, origin: path.display().to_string() }))
}

/// White space around the secret is dropped, since editors add it.
fn read_secret(path: &Path) -> Result<String> {
    match text::read(path)?.trim() {
        "" => Err(Error::usage(format!("{} is empty", path.display()))),
        secret => Ok(secret.to_owned()),
    }
}

/// In podman's order, which ends with Docker's file. A file that a variable names comes first.
fn default_files() -> Vec<PathBuf> {
    let variable = |name| std::env::var_os(name).filter(|value| !value.is_empty()).map(PathBuf::from);
    let under = |name, file: &str| variable(name).map(|folder| folder.join(file));
    let docker = under("DOCKER_CONFIG", "config.json");
    let files = [
        variable("REGISTRY_AUTH_FILE"),
        docker.clone(),
        under("XDG_RUNTIME_DIR", "containers/auth.json"),
        under("XDG_CONFIG_HOME", "containers/auth.json").or_else(|| under("HOME", ".config/containers/auth.json")),
        under("HOME", ".docker/config.json").filter(|_| docker.is_none()),
    ];
    files.into_iter().flatten().filter(|path| path.exists()).collect()
}

async fn in_file(file: &Value, path: &Path, host: &str, repository: &str) -> Result<Option<Found>> {
    let name = format!("{host}/{repository}");
    if let Some(helper) = entries(&file["credHelpers"], &name).into_iter().find_map(non_empty) {
        return Ok(from_helper(helper, host).await);
    }
    for entry in entries(&file["auths"], &name) {
        if let Some(credential) = from_entry(entry).map_err(|error| error.context(path.display()))? {
            return Ok(Some(Found { credential, origin: path.display().to_string() }));
        }
    }
    match non_empty(&file["credsStore"]) {
        Some(helper) => Ok(from_helper(helper, host).await),
        None => Ok(None),
    }
}

/// The values whose key covers `host/repository`, the most specific first. Podman's keys may name a namespace;
/// Docker's may be URLs, whose path means nothing.
fn entries<'a>(table: &'a Value, name: &str) -> Vec<&'a Value> {
    let covering = table.as_object().into_iter().flatten().filter_map(|(key, value)| {
        let (scheme, key) = Scheme::split(key);
        let (host, namespace) = key.split_once('/').unwrap_or((key, ""));
        let namespace = if scheme.is_some() { "" } else { namespace };
        let prefix = format!("{}/{namespace}", canonical_host(host));
        let rest = name.strip_prefix(prefix.trim_end_matches('/'))?;
        (rest.is_empty() || rest.starts_with('/')).then_some(((rest.len(), scheme.is_some()), value))
    });
    let mut covering: Vec<_> = covering.collect();
    covering.sort_by_key(|(rank, _)| *rank);
    covering.into_iter().map(|(_, value)| value).collect()
}

fn non_empty(value: &Value) -> Option<&str> {
    value.as_str().filter(|text| !text.is_empty())
}

fn from_entry(entry: &Value) -> Result<Option<Credential>> {
    if let Some(token) = non_empty(&entry["registrytoken"]) {
        return Ok(Some(Credential::AccessToken(token.to_owned())));
    }
    if let Some(token) = non_empty(&entry["identitytoken"]) {
        return Ok(Some(Credential::RefreshToken(token.to_owned())));
    }
    let Some(auth) = non_empty(&entry["auth"]) else {
        let pair = non_empty(&entry["username"]).zip(entry["password"].as_str());
        return Ok(pair.map(|(username, secret)| password(username, secret)));
    };
    let auth: String = auth.chars().filter(|c| *c != '=' && !c.is_whitespace()).collect();
    let decoded = STANDARD_NO_PAD.decode(auth).ok().and_then(|bytes| String::from_utf8(bytes).ok());
    // `echo user:password | base64` leaves a line end in.
    match decoded.as_deref().and_then(|pair| pair.trim_end_matches(['\r', '\n']).split_once(':')) {
        Some(("", "")) => Ok(None),
        Some((username, secret)) => Ok(Some(password(username, secret))),
        None => Err(Error::usage("an `auth` value is not the base64 of USER:PASSWORD").hint("log in again")),
    }
}

fn password(username: &str, password: &str) -> Credential {
    Credential::Password { username: username.to_owned(), password: password.to_owned() }
}

/// A broken helper costs a warning, not the pull: public images need no credential.
async fn from_helper(helper: &str, host: &str) -> Option<Found> {
    let program = format!("docker-credential-{helper}");
    let asked = run_helper(&program, if host == "docker.io" { DOCKER_HUB } else { host });
    let answer = tokio::time::timeout(HELPER_TIMEOUT, asked).await.unwrap_or_else(|_| Err("it gave no answer".into()));
    match answer {
        Ok(credential) => credential.map(|credential| Found { credential, origin: program }),
        Err(cause) => {
            tracing::warn!("going on without the credential helper {program}: {cause}");
            None
        }
    }
}

/// Runs `get` of Docker's credential helper protocol. What the helper prints stays out of the error.
async fn run_helper(program: &str, server: &str) -> Result<Option<Credential>, String> {
    if program.contains('/') {
        return Err("its name holds a slash".into());
    }
    let mut command = tokio::process::Command::new(program);
    command.arg("get").stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::null()).kill_on_drop(true);
    let mut child = command.spawn().map_err(|cause| cause.to_string())?;
    if let Some(mut stdin) = child.stdin.take() {
        // A helper that serves one registry may answer without reading.
        let _ = stdin.write_all(server.as_bytes()).await;
    }
    let output = child.wait_with_output().await.map_err(|cause| cause.to_string())?;
    if !output.status.success() {
        let absent = String::from_utf8_lossy(&output.stdout).contains("credentials not found");
        return if absent { Ok(None) } else { Err(format!("it ended with {}", output.status)) };
    }
    let answer: Value = serde_json::from_slice(&output.stdout).map_err(|_| "its answer is not JSON")?;
    Ok(non_empty(&answer["Secret"]).map(|secret| match answer["Username"].as_str().unwrap_or_default() {
        REFRESH_TOKEN_USER => Credential::RefreshToken(secret.to_owned()),
        username => password(username, secret),
    }))
}
