//! The request to end the supervisor.

use futures_util::future::{BoxFuture, FutureExt, Shared};

/// Polls the signal itself, with no task in between. A service manager may signal the agent at the same moment, and
/// the agent's exit must not be seen before the signal that explains it.
#[derive(Clone)]
pub struct Shutdown(Shared<BoxFuture<'static, ()>>);

impl Shutdown {
    pub fn new(signal: impl Future<Output = ()> + Send + 'static) -> Self {
        Self(signal.boxed().shared())
    }

    /// Completes once the shutdown is requested, and at once ever after.
    pub async fn requested(&self) {
        self.0.clone().await;
    }

    pub fn is_requested(&self) -> bool {
        self.requested().now_or_never().is_some()
    }
}
