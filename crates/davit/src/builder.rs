//! The settings of a client.

use std::fmt;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use davit_base::progress::Progress;
use davit_base::units::{HumanDuration, Size};
use davit_trust::{InlineKey, TrustOptions};

use crate::config::Config;
use crate::runtime::ClientRuntime;
use crate::services::Services;
use crate::{Client, Error, Result};

/// The settings of a [`Client`]. Each has the meaning of the command's flag or the config key of the same name, and wins
/// over the config file. Trust is the exception: the rules given here and those of the file all apply.
#[derive(Clone, Default)]
#[must_use]
pub struct Builder {
    root: Option<PathBuf>,
    config_file: Option<PathBuf>,
    offline: bool,
    allow_insecure_registry: bool,
    ca_file: Option<PathBuf>,
    logins: Vec<Login>,
    limits: Limits,
    trust: TrustOptions,
    required_attestations: Vec<String>,
}

#[derive(Clone)]
struct Login {
    registry: String,
    username: String,
    password: String,
}

/// `None` leaves a limit to the config file, or to its default.
#[derive(Clone, Default)]
struct Limits {
    retries: Option<u32>,
    pull_timeout: Option<HumanDuration>,
    cache: Option<Size>,
    disk: Option<Size>,
    package: Option<Size>,
}

impl Limits {
    fn apply(self, config: &mut Config) {
        config.network.retries = self.retries.or(config.network.retries);
        config.cache.pull_timeout = self.pull_timeout.unwrap_or(config.cache.pull_timeout);
        config.cache.max_bytes = self.cache.or(config.cache.max_bytes);
        config.disk.max_size = self.disk.unwrap_or(config.disk.max_size);
        config.packages.max_bytes = self.package.unwrap_or(config.packages.max_bytes);
    }
}

impl Builder {
    /// The state folder. By default `/var/lib/davit` for root, else `davit` in the XDG data folder.
    pub fn root(self, root: impl Into<PathBuf>) -> Self {
        Self { root: Some(root.into()), ..self }
    }

    /// A `davit.toml`, for whatever has no method here, such as mirrors. By default none is read.
    pub fn config_file(self, path: impl Into<PathBuf>) -> Self {
        Self { config_file: Some(path.into()), ..self }
    }

    /// Use no network.
    pub fn offline(self, offline: bool) -> Self {
        Self { offline, ..self }
    }

    /// Allow plain HTTP to registries beyond loopback.
    pub fn allow_insecure_registry(self, allow_insecure_registry: bool) -> Self {
        Self { allow_insecure_registry, ..self }
    }

    /// Also trust the certificate authorities in this PEM file for TLS.
    pub fn ca_file(self, path: impl Into<PathBuf>) -> Self {
        Self { ca_file: Some(path.into()), ..self }
    }

    /// The login for one registry, such as `registry.example.com:5000`, in place of any in Docker's or podman's files.
    /// It is never stored or logged. For a token that expires, see [`Client::with_login`].
    pub fn login(
        mut self,
        registry: impl Into<String>,
        username: impl Into<String>,
        password: impl Into<String>,
    ) -> Self {
        self.logins.push(Login { registry: registry.into(), username: username.into(), password: password.into() });
        self
    }

    /// How often to repeat a request that failed.
    pub fn retries(mut self, retries: u32) -> Self {
        self.limits.retries = Some(retries);
        self
    }

    /// The time limit for pulling one image and building its disk.
    pub fn pull_timeout(mut self, timeout: Duration) -> Self {
        self.limits.pull_timeout = Some(HumanDuration(timeout));
        self
    }

    /// The size of the cache above which unpinned disks and blobs are evicted.
    pub fn max_cache_bytes(mut self, bytes: u64) -> Self {
        self.limits.cache = Some(Size(bytes));
        self
    }

    /// The largest size that davit chooses for a root disk. An image that needs more is refused, unless the request gives
    /// a size of its own.
    pub fn max_disk_bytes(mut self, bytes: u64) -> Self {
        self.limits.disk = Some(Size(bytes));
        self
    }

    /// The most that one package may unpack to.
    pub fn max_package_bytes(mut self, bytes: u64) -> Self {
        self.limits.package = Some(Size(bytes));
        self
    }

    /// Also accept signatures by the public key in this file, or by any key at this URL. Each operation reads it anew.
    pub fn key(mut self, file_or_url: impl Into<String>) -> Self {
        self.trust.keys.push(file_or_url.into());
        self
    }

    /// Also accept signatures by the public keys in this PEM text or JWK set. `name` is what [`Signer::name`] and errors
    /// call them.
    ///
    /// [`Signer::name`]: crate::Signer::name
    pub fn key_pem(mut self, name: impl Into<String>, pem: impl Into<Vec<u8>>) -> Self {
        self.trust.inline_keys.push(InlineKey { name: name.into(), content: pem.into() });
        self
    }

    /// Accept keyless signatures by this identity, vouched for by this OIDC issuer. For patterns, or for several
    /// identities, use a trust policy.
    pub fn certificate_identity(mut self, identity: impl Into<String>, issuer: impl Into<String>) -> Self {
        self.trust.certificate_identity = Some(identity.into());
        self.trust.certificate_oidc_issuer = Some(issuer.into());
        self
    }

    /// Sigstore's trusted root, in place of the one from TUF.
    pub fn trusted_root(mut self, path: impl Into<PathBuf>) -> Self {
        self.trust.trusted_root = Some(path.into());
        self
    }

    /// A trust policy file. Each operation reads it anew.
    pub fn trust_policy(mut self, path: impl Into<PathBuf>) -> Self {
        self.trust.trust_policy = Some(path.into());
        self
    }

    /// Count only signatures that are dated, and no older than this.
    pub fn max_signature_age(mut self, age: Duration) -> Self {
        self.trust.max_age = Some(HumanDuration(age));
        self
    }

    /// Also require an attestation of this predicate type: a URI, or a short name such as `slsaprovenance1`.
    pub fn require_attestation(mut self, predicate_type: impl Into<String>) -> Self {
        self.required_attestations.push(predicate_type.into());
        self
    }

    /// Refuse all content whose signature was not verified: where no trust rule applies, and whatever
    /// [`Builder::allow_unsigned`], the config file or a policy allows.
    pub fn require_signature(mut self, require: bool) -> Self {
        self.trust.signed_only = require;
        self
    }

    /// Go on without a signature where no trust rule applies.
    pub fn allow_unsigned(mut self, allow: bool) -> Self {
        self.trust.allow_unsigned = allow;
        self
    }

    /// Starts the client's threads and reads the config file. Nothing is written until an operation needs it.
    pub async fn build(mut self) -> Result<Client> {
        let mut trust = std::mem::take(&mut self.trust);
        for predicate_type in &self.required_attestations {
            trust.require_attestations.push(predicate_type.parse().map_err(Error)?);
        }
        let runtime = Arc::new(ClientRuntime::start()?);
        let services = runtime.run(async move { self.services() }).await?;
        Ok(Client { services, trust, runtime })
    }

    fn services(self) -> davit_base::Result<Services> {
        let mut config = match &self.config_file {
            Some(path) => Config::read(path)?,
            None => Config::default(),
        };
        config.root = self.root.or(config.root);
        config.network.offline = self.offline;
        config.network.allow_insecure_registry = self.allow_insecure_registry;
        config.network.ca_file = self.ca_file.or(config.network.ca_file);
        self.limits.apply(&mut config);

        let mut services = Services::new(config, Progress::default())?;
        for Login { registry, username, password } in &self.logins {
            services.host.client = services.host.client.with_login(registry, username, password);
        }
        Ok(services)
    }
}

/// Leaves out the logins, and the keys because a URL may hold a credential.
impl fmt::Debug for Builder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Builder")
            .field("root", &self.root)
            .field("config_file", &self.config_file)
            .finish_non_exhaustive()
    }
}
