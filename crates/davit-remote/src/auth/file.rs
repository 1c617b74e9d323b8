//! Docker's `config.json` and podman's `auth.json`, which share a format: where they are, and the logins in them.
//!
//! A file is parsed as untyped JSON. A typed parser's complaint would quote a secret, and would drop the keys that
//! belong to other tools when the file is written back.

use std::path::{Path, PathBuf};

use base64::Engine;
use base64::engine::general_purpose::{STANDARD, STANDARD_NO_PAD};
use davit_base::{Error, Result, text};
use davit_oci::json;
use serde_json::{Map, Value, json};

use super::credential::Credential;
use super::helper::Helper;
use crate::config::{NetworkConfig, Scheme, canonical_host};

/// The name under which Docker keeps Docker Hub's credential.
const DOCKER_HUB: &str = "https://index.docker.io/v1/";

pub struct AuthFile {
    path: PathBuf,
    document: Value,
    changed: bool,
}

impl AuthFile {
    /// The files to search for a credential, in podman's order, which ends with Docker's file. A file that a variable
    /// names comes first.
    pub fn search_path(network: &NetworkConfig) -> Vec<PathBuf> {
        if let Some(path) = &network.auth_file {
            return vec![path.clone()];
        }
        let docker = in_folder("DOCKER_CONFIG", "config.json");
        let mut paths = vec![path_variable("REGISTRY_AUTH_FILE"), docker.clone()];
        match in_folder("XDG_RUNTIME_DIR", "containers/auth.json") {
            Some(path) => paths.push(Some(path)),
            // Without the variable, as under sudo, skopeo and podman use the first. Rootless podman uses the second.
            None => {
                let user = rustix::process::getuid().as_raw();
                paths.push(Some(format!("/run/containers/{user}/auth.json").into()));
                paths.push(Some(format!("/run/user/{user}/containers/auth.json").into()));
            }
        }
        let podman = in_folder("XDG_CONFIG_HOME", "containers/auth.json");
        paths.push(podman.or_else(|| in_folder("HOME", ".config/containers/auth.json")));
        if docker.is_none() {
            paths.push(in_folder("HOME", ".docker/config.json"));
        }
        paths.into_iter().flatten().filter(|path| path.exists()).collect()
    }

    /// The file for a new login. By default that is Docker's, which every other tool reads too.
    pub fn login_path(network: &NetworkConfig) -> Result<PathBuf> {
        let named = network.auth_file.clone().or_else(|| path_variable("REGISTRY_AUTH_FILE"));
        named
            .or_else(|| in_folder("DOCKER_CONFIG", "config.json"))
            .or_else(|| in_folder("HOME", ".docker/config.json"))
            .ok_or_else(|| Error::usage("there is no file to keep the login in").hint("set HOME or DOCKER_CONFIG"))
    }

    pub fn read(path: &Path) -> Result<Self> {
        let content = text::read(path)?;
        if content.trim().is_empty() {
            return Ok(Self::empty(path));
        }
        let document: Value = text::parse_json(&content, path.display())?;
        if !document.is_object() {
            return Err(Error::usage(format!("{} holds no JSON object", path.display())));
        }
        Ok(Self { path: path.to_owned(), document, changed: false })
    }

    pub fn empty(path: &Path) -> Self {
        Self { path: path.to_owned(), document: json!({}), changed: false }
    }

    /// The file's new content, if [`Self::store`] or [`Self::erase`] changed it.
    pub fn changed_content(&self) -> Option<String> {
        self.changed.then(|| format!("{:#}\n", self.document))
    }

    /// Whether the file has an entry or a helper of its own for the registry.
    pub fn mentions(&self, host: &str) -> bool {
        let has_key = |table| self.table(table).is_ok_and(|table| table.iter().any(|entry| entry.host == host));
        has_key("auths") || has_key("credHelpers")
    }

    /// The registry's namespaces that have a login of their own, which wins over the registry's.
    pub fn namespaces(&self, host: &str) -> Vec<String> {
        let entries = self.table("auths").unwrap_or_default().into_iter();
        let own = entries.filter(|entry| entry.host == host && !entry.namespace.is_empty());
        own.map(|entry| entry.namespace.to_owned()).collect()
    }

    /// Keeps a login with the file's credential helper, or else in the file. Returns the helper's name, if any.
    pub async fn store(&mut self, host: &str, username: &str, password: &str) -> Result<Option<String>> {
        let helper = self.helper(host, "")?;
        let entry = match &helper {
            Some(helper) => {
                helper.store(server_name(host), username, password).await?;
                // Docker lists a login only if it has an entry, even an empty one.
                json!({})
            }
            None => json!({"auth": STANDARD.encode(format!("{username}:{password}"))}),
        };

        let auths = self.auths_mut()?;
        auths.retain(|key, _| !matches!(split_key(key), (key_host, "") if key_host == host));
        auths.insert(server_name(host).to_owned(), entry);
        self.changed = true;
        Ok(helper.map(|helper| helper.program))
    }

    /// Removes the registry's logins from the file and from its helper. Returns whether there was one.
    pub async fn erase(&mut self, host: &str) -> Result<bool> {
        if self.table("auths")?.iter().any(|entry| entry.host == host) {
            self.auths_mut()?.retain(|key, _| split_key(key).0 != host);
            self.changed = true;
        }
        if let Some(helper) = self.helper(host, "")?
            && helper.get(server_name(host)).await?.is_some()
        {
            helper.erase(server_name(host)).await?;
            return Ok(true);
        }
        Ok(self.changed)
    }

    /// The registry's own helper, or else the store for all. An empty name for a registry means that it has none.
    pub(super) fn helper(&self, host: &str, repository: &str) -> Result<Option<Helper>> {
        let name = match self.covering("credHelpers", host, repository)?.first() {
            Some(own) => own,
            None => self.field(&self.document, "credsStore")?,
        };
        Ok(non_empty(name).map(Helper::named))
    }

    /// The credential in the most specific entry that has one.
    pub(super) fn inline_credential(&self, host: &str, repository: &str) -> Result<Option<Credential>> {
        for entry in self.covering("auths", host, repository)? {
            if let Some(credential) = self.credential_in(entry)? {
                return Ok(Some(credential));
            }
        }
        Ok(None)
    }

    fn credential_in(&self, entry: &Value) -> Result<Option<Credential>> {
        let text = |key| self.field(entry, key).map(non_empty);
        if let Some(token) = text("registrytoken")? {
            return Ok(Some(Credential::AccessToken(token.to_owned())));
        }
        if let Some(token) = text("identitytoken")? {
            return Ok(Some(Credential::RefreshToken(token.to_owned())));
        }
        let Some(auth) = text("auth")? else {
            let pair = text("username")?.zip(self.field(entry, "password")?.as_str());
            return Ok(pair.map(|(username, password)| Credential::password(username, password)));
        };

        let auth: String = auth.chars().filter(|letter| *letter != '=' && !letter.is_whitespace()).collect();
        let decoded = STANDARD_NO_PAD.decode(auth).ok().and_then(|bytes| String::from_utf8(bytes).ok());
        // `echo user:password | base64` leaves a line end in.
        match decoded.as_deref().and_then(|pair| pair.trim_end_matches(['\r', '\n']).split_once(':')) {
            Some(("", "")) => Ok(None),
            Some((username, password)) => Ok(Some(Credential::password(username, password))),
            None => Err(self.invalid("an `auth` value is not the base64 of USER:PASSWORD").hint("log in again")),
        }
    }

    /// The values of a table whose keys cover the repository, the most specific first.
    fn covering(&self, table: &str, host: &str, repository: &str) -> Result<Vec<&Value>> {
        let mut entries = self.table(table)?;
        entries.retain(|entry| entry.host == host && Path::new(repository).starts_with(entry.namespace));
        entries.sort_by_key(|entry| (std::cmp::Reverse(entry.namespace.len()), entry.is_url));
        Ok(entries.into_iter().map(|entry| entry.value).collect())
    }

    fn table(&self, name: &str) -> Result<Vec<Entry<'_>>> {
        let Some(table) = self.field(&self.document, name)?.as_object() else { return Ok(Vec::new()) };
        let entries = table.iter().map(|(key, value)| {
            let (host, namespace) = split_key(key);
            Entry { host, namespace, is_url: Scheme::split(key).0.is_some(), value }
        });
        Ok(entries.collect())
    }

    fn auths_mut(&mut self) -> Result<&mut Map<String, Value>> {
        let key =
            json::key(&self.document, "auths").map_err(|cause| self.invalid(cause))?.unwrap_or("auths").to_owned();
        let no_object = self.invalid("`auths` is no JSON object");
        let auths = &mut self.document[key];
        if auths.is_null() {
            *auths = json!({});
        }
        auths.as_object_mut().ok_or(no_object)
    }

    fn field<'a>(&self, object: &'a Value, name: &str) -> Result<&'a Value> {
        json::field(object, name).map_err(|cause| self.invalid(cause))
    }

    fn invalid(&self, cause: impl std::fmt::Display) -> Error {
        Error::usage(cause).context(self.path.display())
    }
}

struct Entry<'a> {
    host: String,
    namespace: &'a str,
    is_url: bool,
    value: &'a Value,
}

/// The host and the namespace of a key. Podman's keys may name a namespace; Docker's may be URLs, whose path means
/// nothing.
fn split_key(key: &str) -> (String, &str) {
    let (scheme, rest) = Scheme::split(key);
    let (host, path) = rest.split_once('/').unwrap_or((rest, ""));
    (canonical_host(host), if scheme.is_some() { "" } else { path.trim_end_matches('/') })
}

/// The registry's name in Docker's file and for its helpers.
pub(super) fn server_name(host: &str) -> &str {
    if host == "docker.io" { DOCKER_HUB } else { host }
}

fn non_empty(value: &Value) -> Option<&str> {
    value.as_str().filter(|text| !text.is_empty())
}

fn path_variable(name: &str) -> Option<PathBuf> {
    std::env::var_os(name).filter(|value| !value.is_empty()).map(PathBuf::from)
}

fn in_folder(variable: &str, file: &str) -> Option<PathBuf> {
    path_variable(variable).map(|folder| folder.join(file))
}
