//! The client and its settings. Its operations are in `disks` and `packages`.

use std::fmt;
use std::path::PathBuf;
use std::sync::Arc;

use davit_base::progress::Progress;
use davit_trust::TrustOptions;

use crate::config::Config;
use crate::runtime::ClientRuntime;
use crate::services::Services;
use crate::{Event, Result};

/// The settings of a [`Client`]. Each has the meaning of the command's flag of the same name.
#[derive(Clone, Default)]
#[must_use]
pub struct Builder {
    root: Option<PathBuf>,
    config_file: Option<PathBuf>,
    offline: bool,
    allow_insecure_registry: bool,
    trust: TrustOptions,
}

impl Builder {
    /// The state folder. By default `/var/lib/davit` for root, else `davit` in the XDG data folder.
    pub fn root(self, root: impl Into<PathBuf>) -> Self {
        Self { root: Some(root.into()), ..self }
    }

    /// A `davit.toml`, for mirrors, retries, limits and trust. By default none is read.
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

    /// Also accept signatures by the public key in this file, or by any key at this URL. Each operation reads it anew.
    pub fn key(mut self, file_or_url: impl Into<String>) -> Self {
        self.trust.keys.push(file_or_url.into());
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

    /// Go on without a signature where no trust rule applies.
    pub fn allow_unsigned(mut self, allow: bool) -> Self {
        self.trust.allow_unsigned = allow;
        self
    }

    /// Starts the client's threads and reads the config file. Nothing is written until an operation needs it.
    pub async fn build(self) -> Result<Client> {
        let Self { root, config_file, offline, allow_insecure_registry, trust } = self;
        let runtime = Arc::new(ClientRuntime::start()?);
        let services = runtime.run(async move {
            let mut config = config_file.map_or_else(|| Ok(Config::default()), |path| Config::read(&path))?;
            config.root = root.or(config.root);
            config.network.offline = offline;
            config.network.allow_insecure_registry = allow_insecure_registry;
            Services::new(config, Progress::default())
        });
        Ok(Client { services: services.await?, trust, runtime })
    }
}

/// Leaves the keys out: a URL may hold a credential.
impl fmt::Debug for Builder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Builder")
            .field("root", &self.root)
            .field("config_file", &self.config_file)
            .finish_non_exhaustive()
    }
}

/// A state folder, network settings and trust rules. Clones share threads and connections.
#[derive(Clone)]
pub struct Client {
    services: Services,
    pub(crate) trust: TrustOptions,
    runtime: Arc<ClientRuntime>,
}

impl Client {
    /// The default settings, which trust nothing.
    pub fn builder() -> Builder {
        Builder::default()
    }

    /// A clone whose operations report to `listener`. It is called on the client's threads, and the work waits for
    /// it, so it should only pass the event on, for example into a channel.
    #[must_use]
    pub fn with_events(&self, listener: impl Fn(Event) + Send + Sync + 'static) -> Self {
        let mut client = self.clone();
        client.services.host.progress = Progress::new(move |event| {
            if let Some(event) = Event::of(&event) {
                listener(event);
            }
        });
        client
    }

    /// Runs an operation on the client's threads.
    pub(crate) async fn run<T, F>(&self, operation: impl FnOnce(Services) -> F) -> Result<T>
    where
        T: Send + 'static,
        F: Future<Output = davit_base::Result<T>> + Send + 'static,
    {
        self.runtime.run(operation(self.services.clone())).await
    }
}

impl fmt::Debug for Client {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Client").field("root", &self.services.host.state_dir.path()).finish_non_exhaustive()
    }
}
