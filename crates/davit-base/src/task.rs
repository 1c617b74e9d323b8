//! Blocking work inside async code. Dropping a future is how davit cancels; this module carries that to threads.

use std::io::{self, Read};
use std::sync::{Arc, Mutex, PoisonError};
use std::thread::{self, Scope, ScopedJoinHandle};
use std::time::Duration;

use tokio_util::sync::CancellationToken;

use crate::{Error, Result};

/// How often blocking work that has not begun checks whether it can still get a thread.
const THREAD_CHECK_INTERVAL: Duration = Duration::from_millis(250);

/// After so many checks in a row, the work fails.
const MAX_FAILED_THREAD_CHECKS: u32 = 8;

/// A [`CancellationToken`] as blocking work uses it: cancellation shows as an error.
#[derive(Clone, Debug, Default)]
pub struct Cancel(CancellationToken);

impl Cancel {
    pub fn cancel(&self) {
        self.0.cancel();
    }

    /// Fails once the work is cancelled.
    pub fn check(&self) -> Result<()> {
        if self.0.is_cancelled() { Err(Error::cancelled()) } else { Ok(()) }
    }

    /// Wraps `reader` so that its reads fail once the work is cancelled.
    pub fn watch(&self, reader: impl Read) -> impl Read {
        CancellableReader { cancel: self, reader }
    }
}

impl From<CancellationToken> for Cancel {
    fn from(token: CancellationToken) -> Self {
        Self(token)
    }
}

struct CancellableReader<'a, R> {
    cancel: &'a Cancel,
    reader: R,
}

impl<R: Read> Read for CancellableReader<'_, R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.cancel.check()?;
        self.reader.read(buffer)
    }
}

/// Runs short blocking work off the async threads. It runs to its end even if the future is dropped, so it
/// must own the locks that it relies on.
pub async fn blocking<T: Send + 'static>(work: impl FnOnce() -> Result<T> + Send + 'static) -> Result<T> {
    cancellable(|_| work()).await
}

/// Runs long blocking work, which should call [`Cancel::check`] often. Dropping the future cancels it.
pub async fn cancellable<T: Send + 'static>(work: impl FnOnce(Cancel) -> Result<T> + Send + 'static) -> Result<T> {
    let token = CancellationToken::new();
    let cancel = Cancel::from(token.clone());
    let _cancel_on_drop = token.drop_guard();

    let span = tracing::Span::current();
    let pending = Arc::new(Pending::new(move || span.in_scope(|| work(cancel))));
    let task = tokio::task::spawn_blocking({
        let pending = Arc::clone(&pending);
        move || pending.take().map(|work| work())
    });
    let joined = tokio::select! {
        biased;
        joined = task => joined,
        error = until_starved(&pending) => return Err(error),
    };
    match joined {
        Ok(Some(result)) => result,
        Err(failure) if failure.is_panic() => std::panic::resume_unwind(failure.into_panic()),
        Ok(None) | Err(_) => Err(Error::cancelled()),
    }
}

/// Work that no thread has begun. Whoever takes it first has it.
struct Pending<F>(Mutex<Option<F>>);

impl<F> Pending<F> {
    fn new(work: F) -> Self {
        Self(Mutex::new(Some(work)))
    }

    fn take(&self) -> Option<F> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner).take()
    }

    fn is_waiting(&self) -> bool {
        self.0.lock().unwrap_or_else(PoisonError::into_inner).is_some()
    }
}

/// Completes if the work cannot get a thread, and then drops it.
///
/// When the system refuses a thread, tokio queues the work for one that exists. That never comes if all of those wait
/// for this work.
async fn until_starved<F>(pending: &Pending<F>) -> Error {
    let mut failed_checks = 0;
    loop {
        tokio::time::sleep(THREAD_CHECK_INTERVAL).await;
        if !pending.is_waiting() {
            return std::future::pending().await;
        }
        let Err(cause) = thread::Builder::new().spawn(|| {}).map(thread::JoinHandle::join) else {
            // The limit allows a thread again, and tokio tries to start one only for new work.
            tokio::task::spawn_blocking(|| {});
            failed_checks = 0;
            continue;
        };
        failed_checks += 1;
        if failed_checks >= MAX_FAILED_THREAD_CHECKS && pending.take().is_some() {
            return no_thread(cause);
        }
    }
}

/// The error for a thread that the system refused.
pub fn no_thread(cause: io::Error) -> Error {
    Error::storage(format!("cannot start a thread: {cause}"))
        .hint("raise the limit on processes: `ulimit -u`, systemd's TasksMax, or the container's pids limit")
        .with_source(cause)
}

/// Work that [`spawn_or_run`] has started or done.
pub enum Spawned<'scope, T> {
    Running(ScopedJoinHandle<'scope, Option<T>>),
    Done(Option<T>),
}

impl<T> Spawned<'_, T> {
    /// Waits for the result. A panic of the thread continues here.
    pub fn join(self) -> T {
        let result = match self {
            Self::Running(thread) => thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)),
            Self::Done(result) => result,
        };
        result.expect("the work is taken only by whoever runs it")
    }
}

/// Runs `work` on a new thread, or on this one if the system refuses a thread. So `work` must not wait for its caller.
pub fn spawn_or_run<'scope, T: Send + 'scope>(
    scope: &'scope Scope<'scope, '_>,
    work: impl FnOnce() -> T + Send + 'scope,
) -> Spawned<'scope, T> {
    let pending = Arc::new(Pending::new(work));
    let for_thread = Arc::clone(&pending);
    match thread::Builder::new().spawn_scoped(scope, move || for_thread.take().map(|work| work())) {
        Ok(thread) => Spawned::Running(thread),
        Err(_) => Spawned::Done(pending.take().map(|work| work())),
    }
}

#[cfg(test)]
mod tests {
    use tokio::sync::oneshot;

    use super::*;
    use crate::ErrorKind;

    #[tokio::test]
    async fn dropping_the_future_fails_the_reads_of_its_thread() {
        let (report_start, started) = oneshot::channel();
        let (report_end, ended) = oneshot::channel();
        let endless = cancellable(move |cancel| {
            report_start.send(()).unwrap();
            let cause = io::copy(&mut cancel.watch(io::repeat(0)), &mut io::sink()).unwrap_err();
            report_end.send(Error::unwrap_io(cause, Error::storage).kind()).unwrap();
            Ok(())
        });

        tokio::select! {
            _ = endless => panic!("the work ended by itself"),
            _ = started => {}
        }
        assert_eq!(ended.await.unwrap(), ErrorKind::Cancelled);
    }
}
