//! The client. Each area's module adds that area's operations to it.

use std::fmt;
use std::sync::Arc;

use davit_base::progress::Progress;
use davit_oci::Platform;
use davit_trust::{Trust, TrustOptions};

use crate::runtime::ClientRuntime;
use crate::services::Services;
use crate::{Builder, Event, Result};

/// A state folder, network settings and trust rules. Clones share threads and connections.
#[derive(Clone)]
pub struct Client {
    pub(crate) services: Services,
    pub(crate) trust: TrustOptions,
    pub(crate) runtime: Arc<ClientRuntime>,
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
        client.services.host.progress = Progress::new(move |event| listener(Event::of(&event)));
        client
    }

    /// A clone that uses this login for one registry, as [`Builder::login`] does. Use it when a token is renewed.
    #[must_use]
    pub fn with_login(&self, registry: &str, username: &str, password: &str) -> Self {
        let mut client = self.clone();
        client.services.host.client = self.services.host.client.with_login(registry, username, password);
        client
    }

    /// Runs an operation that checks signatures. The keys and policies are read anew for it.
    pub(crate) async fn run_with_trust<T, F>(
        &self,
        operation: impl FnOnce(Services, Trust) -> F + Send + 'static,
    ) -> Result<T>
    where
        T: Send + 'static,
        F: Future<Output = davit_base::Result<T>> + Send + 'static,
    {
        let options = self.trust.clone();
        self.run(|services| async move {
            let trust = services.host.trust(options)?;
            operation(services, trust).await
        })
        .await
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

/// Requests take a platform as text, so that a mistake in it is an error of the operation.
pub(crate) fn parse_platform(text: Option<&str>) -> davit_base::Result<Option<Platform>> {
    text.map(str::parse).transpose()
}
