//! Takes signed software from an OCI registry to a host.
//!
//! A [`Client`] does what the `davit` command does, on the same root and safely beside it. `examples/embed.rs` shows
//! an agent that upgrades itself while its own loop goes on.
//!
//! - **Nothing blocks the caller.** A client works on threads of its own. Its futures are `Send`, only wait, and run
//!   on any executor.
//! - **Dropping a future cancels its work**, and temporary files go shortly after. A switch that has begun is finished,
//!   so what is active is always the old or the new, whole.
//! - **Progress** comes through [`Client::with_events`], and warnings through the `tracing` crate.
#![warn(missing_docs)]

mod disks;
mod packages;

use std::fmt;
use std::path::PathBuf;
use std::sync::Arc;

use davit_base::progress::{self, Progress};
use davit_host::{Config, Host, packages::step};
use davit_trust::TrustOptions;
use tokio::runtime::{Handle, Runtime};
use tokio::task::AbortHandle;

pub use disks::{Disk, DiskRequest};
pub use packages::{Command, Deployment, Install, Package, Staged};

/// The result of every operation.
pub type Result<T> = std::result::Result<T, Error>;

/// A failed operation. It displays as one line that names the thing and the cause.
#[derive(Clone, Debug)]
pub struct Error(davit_base::Error);

/// What went wrong, at the grain that a program can act on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ErrorKind {
    /// A signature, digest or policy check failed, or no trust rule covers the content.
    Verification,
    /// An argument or a configuration file is wrong.
    Usage,
    /// The thing does not exist.
    NotFound,
    /// The server refused access.
    Denied,
    /// A server could not be reached, even after retries.
    Network,
    /// Content is malformed, or passes a limit.
    InvalidContent,
    /// Local storage failed.
    Storage,
    /// Local storage has no room.
    DiskFull,
    /// A post-install command failed.
    Hook,
    /// None of these.
    Other,
}

impl Error {
    /// What went wrong.
    pub fn kind(&self) -> ErrorKind {
        use davit_base::ErrorKind as Inner;
        match self.0.kind() {
            Inner::Verification => ErrorKind::Verification,
            Inner::Usage => ErrorKind::Usage,
            Inner::NotFound => ErrorKind::NotFound,
            Inner::Denied => ErrorKind::Denied,
            Inner::Network => ErrorKind::Network,
            Inner::InvalidContent => ErrorKind::InvalidContent,
            Inner::Storage => ErrorKind::Storage,
            Inner::DiskFull => ErrorKind::DiskFull,
            Inner::Hook => ErrorKind::Hook,
            _ => ErrorKind::Other,
        }
    }

    /// The stable `reason` that the command prints with `--json`, such as `disk_full`.
    pub fn reason(&self) -> &str {
        self.0.reason()
    }

    /// What a person can do about it, in the terms of the `davit` command.
    pub fn hint(&self) -> Option<&str> {
        self.0.hint_text()
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl std::error::Error for Error {}

/// How far an operation has come.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Event {
    /// References are being resolved, and signatures checked.
    Verifying,
    /// A package is being downloaded and extracted.
    Unpacking,
    /// More of a blob has arrived. One that is in the cache sends none of these.
    #[non_exhaustive]
    Downloaded {
        /// Which blob.
        digest: String,
        /// How much of it is here.
        bytes: u64,
        /// Its size, if known.
        total: Option<u64>,
    },
    /// A post-install command is running.
    PostInstall,
    /// The new versions are being made active.
    Switching,
    /// A root disk is being downloaded and built.
    BuildingDisk,
}

impl Event {
    fn of(event: &progress::Event<'_>) -> Option<Self> {
        Some(match *event {
            progress::Event::Stage(step::VERIFYING) => Self::Verifying,
            progress::Event::Stage(step::UNPACKING) => Self::Unpacking,
            progress::Event::Stage(step::POST_INSTALL) => Self::PostInstall,
            progress::Event::Stage(step::SWITCHING) => Self::Switching,
            progress::Event::Stage(davit_host::disk::BUILDING) => Self::BuildingDisk,
            progress::Event::Stage(_) => return None,
            progress::Event::Transfer { id, done, total, .. } => {
                Self::Downloaded { digest: id.into(), bytes: done, total }
            }
        })
    }
}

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
    /// Where the state is kept. By default `/var/lib/davit` for root, else `davit` in the XDG data folder.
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
        let threads = Arc::new(Threads::start()?);
        let host = threads.run(async move {
            let mut config = config_file.map_or_else(|| Ok(Config::default()), |path| Config::read(&path))?;
            config.root = root.or(config.root);
            config.network.offline = offline;
            config.network.allow_insecure_registry = allow_insecure_registry;
            Host::new(config, Progress::default())
        });
        Ok(Client { host: host.await?, trust, threads })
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

/// A davit root, the network and the rules of trust. Clones share threads and connections.
#[derive(Clone)]
pub struct Client {
    host: Host,
    trust: TrustOptions,
    threads: Arc<Threads>,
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
        client.host.progress = Progress::new(move |event| Event::of(&event).into_iter().for_each(&listener));
        client
    }

    /// Runs an operation on the client's threads.
    async fn run<T, F>(&self, operation: impl FnOnce(Host) -> F) -> Result<T>
    where
        T: Send + 'static,
        F: Future<Output = davit_base::Result<T>> + Send + 'static,
    {
        self.threads.run(operation(self.host.clone())).await
    }
}

impl fmt::Debug for Client {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Client").field("root", &self.host.root.path()).finish_non_exhaustive()
    }
}

/// A runtime of the client's own, so that no file operation ever runs on one of the caller's threads.
struct Threads {
    handle: Handle,
    runtime: Option<Runtime>,
}

struct AbortOnDrop(AbortHandle);

impl Threads {
    fn start() -> Result<Self> {
        let mut builder = tokio::runtime::Builder::new_multi_thread();
        // One for the network, and one to go on while the other touches a file. Heavy work gets threads of its own.
        let runtime = builder.worker_threads(2).thread_name("davit").enable_all().build();
        let runtime =
            runtime.map_err(|cause| Error(davit_base::Error::storage(format!("cannot start threads: {cause}"))))?;
        Ok(Self { handle: runtime.handle().clone(), runtime: Some(runtime) })
    }

    async fn run<T: Send + 'static>(
        &self,
        work: impl Future<Output = davit_base::Result<T>> + Send + 'static,
    ) -> Result<T> {
        let task = self.handle.spawn(work);
        let _cancel = AbortOnDrop(task.abort_handle());
        match task.await {
            Ok(result) => result.map_err(Error),
            Err(failure) if failure.is_panic() => std::panic::resume_unwind(failure.into_panic()),
            Err(_) => Err(Error(davit_base::Error::cancelled())),
        }
    }
}

impl Drop for Threads {
    fn drop(&mut self) {
        // A plain drop would wait for the threads, and panics inside another runtime.
        self.runtime.take().into_iter().for_each(Runtime::shutdown_background);
    }
}

impl Drop for AbortOnDrop {
    fn drop(&mut self) {
        self.0.abort();
    }
}
