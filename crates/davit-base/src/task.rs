//! Blocking work inside async code. Dropping a future is how davit cancels; this module carries that to threads.

use std::io::{self, Read};

use tokio_util::sync::CancellationToken;

use crate::{Error, Result};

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
    match tokio::task::spawn_blocking(move || span.in_scope(|| work(cancel))).await {
        Ok(result) => result,
        Err(failure) if failure.is_panic() => std::panic::resume_unwind(failure.into_panic()),
        Err(_) => Err(Error::cancelled()),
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
