//! Blocking work inside async code. Dropping a future is how davit cancels; this carries that to threads.

use std::io::{self, Read};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use crate::{Error, Result};

/// Tells blocking work that nobody waits for it any more.
#[derive(Clone, Debug, Default)]
pub struct Cancel(Arc<AtomicBool>);

impl Cancel {
    pub fn cancel(&self) {
        self.0.store(true, Ordering::Relaxed);
    }

    pub fn check(&self) -> Result<()> {
        if self.0.load(Ordering::Relaxed) { Err(Error::cancelled()) } else { Ok(()) }
    }

    /// `reader`, but it fails once this is cancelled.
    pub fn watch(&self, reader: impl Read) -> impl Read {
        Watched(self, reader)
    }
}

struct Watched<'a, R>(&'a Cancel, R);

impl<R: Read> Read for Watched<'_, R> {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        self.0.check()?;
        self.1.read(into)
    }
}

struct CancelOnDrop(Cancel);

impl Drop for CancelOnDrop {
    fn drop(&mut self) {
        self.0.cancel();
    }
}

/// Runs short blocking work off the async threads. It runs to its end even if the future is dropped, so it
/// must own the locks that it relies on.
pub async fn blocking<T: Send + 'static>(work: impl FnOnce() -> Result<T> + Send + 'static) -> Result<T> {
    cancellable(|_| work()).await
}

/// Runs long blocking work, which should check the flag often: dropping the future sets it.
pub async fn cancellable<T: Send + 'static>(work: impl FnOnce(Cancel) -> Result<T> + Send + 'static) -> Result<T> {
    let guard = CancelOnDrop(Cancel::default());
    let cancel = guard.0.clone();
    let span = tracing::Span::current();
    match tokio::task::spawn_blocking(move || span.in_scope(|| work(cancel))).await {
        Ok(result) => result,
        Err(failure) if failure.is_panic() => std::panic::resume_unwind(failure.into_panic()),
        Err(_) => Err(Error::cancelled()),
    }
}
