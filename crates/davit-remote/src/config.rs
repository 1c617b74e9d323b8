//! The `[network]` and `[registries."HOST"]` tables of `davit.toml`.

use std::path::{Path, PathBuf};
use std::{fmt, time::Duration};

use davit_base::units::{HumanDuration, Size};
use serde::{Deserialize, Deserializer, de::Error as _};
use url::Url;

/// The `[network]` table of `davit.toml`, with what the global flags add.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct NetworkConfig {
    #[serde(skip)]
    pub offline: bool,
    #[serde(skip)]
    pub allow_insecure_registry: bool,
    /// Trusted for every server, beside the system's roots.
    pub ca_file: Option<PathBuf>,
    /// In place of Docker's and podman's files.
    pub auth_file: Option<PathBuf>,
    /// In place of the proxy variables.
    pub proxy: Option<ProxyUrl>,
    /// Hosts, domains and address ranges that `proxy` does not serve.
    pub no_proxy: Vec<String>,
    /// Attempts after the first. If unset, the number depends on the failure: see `retry`.
    pub retries: Option<u32>,
    /// The longest first wait; later ones double.
    pub retry_delay: HumanDuration,
    #[serde(deserialize_with = "not_zero")]
    pub connect_timeout: HumanDuration,
    #[serde(deserialize_with = "not_zero")]
    pub idle_timeout: HumanDuration,
    /// Bytes a second, averaged over `idle_timeout`, below which a download counts as stalled.
    pub min_speed: Size,
}

impl Default for NetworkConfig {
    fn default() -> Self {
        Self {
            offline: false,
            allow_insecure_registry: false,
            ca_file: None,
            auth_file: None,
            proxy: None,
            no_proxy: Vec::new(),
            retries: None,
            retry_delay: HumanDuration(Duration::from_millis(200)),
            connect_timeout: HumanDuration(Duration::from_secs(10)),
            // A pull-through cache may be silent for a while as it fetches from its own upstream.
            idle_timeout: HumanDuration(Duration::from_secs(30)),
            // Far below any link on which a pull would end, even shared among parallel layers.
            min_speed: Size(1 << 10),
        }
    }
}

fn not_zero<'de, D: Deserializer<'de>>(from: D) -> Result<HumanDuration, D::Error> {
    let duration = HumanDuration::deserialize(from)?;
    if duration.0.is_zero() {
        return Err(D::Error::custom("cannot be zero"));
    }
    Ok(duration)
}

/// One `[registries."HOST"]` table of `davit.toml`.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct RegistryConfig {
    /// Asked in this order, before the registry itself.
    pub mirrors: Vec<Mirror>,
    /// Never read from the registry itself.
    pub mirrors_only: bool,
    pub plain_http: bool,
    pub ca_file: Option<PathBuf>,
    pub cert_file: Option<PathBuf>,
    pub key_file: Option<PathBuf>,
    pub username: Option<String>,
    pub password_file: Option<PathBuf>,
    /// Holds a bearer token that is sent as it is.
    pub token_file: Option<PathBuf>,
    /// Set by [`crate::Client::with_login`]. It takes the place of every other credential.
    #[serde(skip)]
    pub login: Option<Login>,
}

/// A user name and password that are only ever in memory.
#[derive(Clone)]
pub struct Login {
    pub(crate) username: String,
    pub(crate) password: String,
}

impl fmt::Debug for Login {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Login")
    }
}

fn anchor<const N: usize>(paths: [&mut Option<PathBuf>; N], base: &Path) {
    for path in paths.into_iter().flatten() {
        *path = base.join(&*path);
    }
}

impl NetworkConfig {
    /// Makes relative paths start at `base`, the config file's folder.
    pub fn anchor(&mut self, base: &Path) {
        anchor([&mut self.ca_file, &mut self.auth_file], base);
    }
}

impl RegistryConfig {
    /// Fails if the keys for a login do not fit together. `host` is the table's name.
    pub fn check_login(&self, host: &str) -> davit_base::Result<()> {
        match (&self.username, &self.password_file, &self.token_file) {
            (None, None, _) | (Some(_), Some(_), None) => Ok(()),
            _ => Err(davit_base::Error::usage(format!(
                "[registries.\"{host}\"] needs either username and password_file, or token_file"
            ))),
        }
    }

    /// Makes relative paths start at `base`, the config file's folder.
    pub fn anchor(&mut self, base: &Path) {
        let Self { ca_file, cert_file, key_file, password_file, token_file, .. } = self;
        anchor([ca_file, cert_file, key_file, password_file, token_file], base);
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Scheme {
    Http,
    Https,
}

impl Scheme {
    pub fn name(self) -> &'static str {
        match self {
            Self::Http => "http",
            Self::Https => "https",
        }
    }

    /// Splits `https://rest` into the scheme, if there is one, and the rest.
    pub fn split(text: &str) -> (Option<Self>, &str) {
        match text.split_once("://") {
            Some(("http", rest)) => (Some(Self::Http), rest),
            Some(("https", rest)) => (Some(Self::Https), rest),
            _ => (None, text),
        }
    }
}

/// A registry's name as a reference has it, from any spelling that config files use.
pub(crate) fn canonical_host(text: &str) -> String {
    let host = Scheme::split(text.trim()).1.trim_end_matches('/').to_ascii_lowercase();
    if matches!(host.as_str(), "index.docker.io" | "registry-1.docker.io") { "docker.io".to_owned() } else { host }
}

/// A registry's name as a user typed it: `HOST[:PORT]`, or its URL as `docker login` takes it.
pub fn parse_host(text: &str) -> davit_base::Result<String> {
    let text = text.trim();
    let text = text.strip_prefix("docker://").or(text.strip_prefix("oci://")).unwrap_or(text);
    let host = Scheme::split(text).1.trim_end_matches('/');
    let host = canonical_host(host.strip_suffix("/v1").or(host.strip_suffix("/v2")).unwrap_or(host));
    if !davit_oci::is_host(&host) {
        let shown = davit_oci::hide_password(text);
        return Err(davit_base::Error::usage(format!("`{shown}` is not a registry such as registry.example:5000")));
    }
    Ok(host)
}

/// `[SCHEME://]HOST[/PREFIX]`: a registry that holds another's repositories, under `PREFIX` if given.
#[derive(Clone, Debug, Deserialize)]
#[serde(try_from = "String")]
pub struct Mirror {
    pub(crate) scheme: Option<Scheme>,
    pub(crate) host: String,
    /// Empty, or with a `/` at its end.
    pub(crate) prefix: String,
}

impl TryFrom<String> for Mirror {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let (scheme, rest) = Scheme::split(text.trim());
        let (host, prefix) = rest.split_once('/').unwrap_or((rest, ""));
        let prefix = prefix.trim_end_matches('/');
        let is_host = !host.contains(['@', '?', '#', '\\']) && Url::parse(&format!("https://{host}")).is_ok();
        if !is_host || !(prefix.is_empty() || davit_oci::is_repository(prefix)) {
            // The text stays out of the message, as it may hold a password.
            return Err("a mirror is HOST or HOST/PREFIX, with an optional http:// or https:// and no user name");
        }
        let prefix = if prefix.is_empty() { String::new() } else { format!("{prefix}/") };
        Ok(Self { scheme, host: canonical_host(host), prefix })
    }
}

const PROXY_SCHEMES: [&str; 6] = ["http", "https", "socks5", "socks5h", "socks4", "socks4a"];

/// A proxy's URL, which may hold a password and so is never shown.
#[derive(Clone, Deserialize)]
#[serde(try_from = "String")]
pub struct ProxyUrl(pub(crate) Url);

impl TryFrom<String> for ProxyUrl {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let text = if text.contains("://") { text } else { format!("http://{text}") };
        let url = Url::parse(&text).ok().filter(|url| PROXY_SCHEMES.contains(&url.scheme()));
        url.map(Self).ok_or("a proxy is an http://, https://, socks5://, socks5h://, socks4:// or socks4a:// URL")
    }
}

impl fmt::Debug for ProxyUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("ProxyUrl")
    }
}
