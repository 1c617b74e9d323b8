//! Runs operations away from the caller, and cancels one when its future is dropped.

use tokio::runtime::{Handle, Runtime};
use tokio_util::task::AbortOnDropHandle;

use crate::{Error, Result};

/// A runtime of the client's own, so that no file operation ever runs on one of the caller's threads.
pub struct ClientRuntime {
    handle: Handle,
    runtime: Option<Runtime>,
}

impl ClientRuntime {
    pub fn start() -> Result<Self> {
        let mut builder = tokio::runtime::Builder::new_multi_thread();
        // One for the network, and one to go on while the other touches a file. Heavy work gets threads of its own.
        let runtime = builder.worker_threads(2).thread_name("davit").enable_all().build();
        let runtime = runtime.map_err(|cause| {
            Error(davit_base::Error::storage(format!("cannot start threads: {cause}")).with_source(cause))
        })?;
        Ok(Self { handle: runtime.handle().clone(), runtime: Some(runtime) })
    }

    pub async fn run<T: Send + 'static>(
        &self,
        work: impl Future<Output = davit_base::Result<T>> + Send + 'static,
    ) -> Result<T> {
        match AbortOnDropHandle::new(self.handle.spawn(work)).await {
            Ok(result) => result.map_err(Error),
            Err(failure) if failure.is_panic() => std::panic::resume_unwind(failure.into_panic()),
            Err(_) => Err(Error(davit_base::Error::cancelled())),
        }
    }
}

impl Drop for ClientRuntime {
    fn drop(&mut self) {
        // A plain drop would wait for the threads, and panics inside another runtime.
        if let Some(runtime) = self.runtime.take() {
            runtime.shutdown_background();
        }
    }
}
