//! Reading an answer: size caps, the check for a stalled or trickling body, and resuming a cut download.

use std::time::{Duration, Instant};

use bytes::{Buf, Bytes, BytesMut};
use davit_base::units::{HumanDuration, Size};
use davit_base::{Error, Result};
use davit_oci::ByteStream;
use futures_util::stream;
use reqwest::header::{AsHeaderName, CONTENT_RANGE, HeaderMap, HeaderValue, RANGE, TRANSFER_ENCODING};
use reqwest::{Response, StatusCode};
use url::Url;

use crate::failure::{Attempt, Failure, Retries};
use crate::{NetworkConfig, transport::Request};

/// As much of an error's or a redirect's body as is read. Reading it to its end keeps the connection for reuse.
const MAX_NOTE: u64 = 64 << 10;

/// A response whose body is still to come.
///
/// The body must deliver `quota` bytes for each `window` spent waiting for it. That one rule catches both silence and
/// a trickle, and time that the consumer takes does not count against the server.
pub(crate) struct Answer {
    /// The request's method and URL, safe to show.
    pub what: String,
    response: Response,
    window: Duration,
    quota: u64,
    waited: Duration,
    received: u64,
}

impl Answer {
    pub fn new(what: String, response: Response, network: &NetworkConfig) -> Self {
        let window = network.idle_timeout.0;
        let quota = (u128::from(network.min_speed.0).saturating_mul(window.as_millis()) / 1000).max(1);
        let quota = quota.try_into().unwrap_or(u64::MAX);
        Self { what, response, window, quota, waited: Duration::ZERO, received: 0 }
    }

    pub fn status(&self) -> StatusCode {
        self.response.status()
    }

    pub fn url(&self) -> &Url {
        self.response.url()
    }

    pub fn headers(&self) -> &HeaderMap {
        self.response.headers()
    }

    pub fn header(&self, name: impl AsHeaderName) -> Option<&str> {
        self.headers().get(name)?.to_str().ok()
    }

    /// Turns any status but 2xx into a failure.
    pub async fn success(mut self) -> Attempt<Self> {
        if self.status().is_success() {
            return Ok(self);
        }
        let body = self.read(MAX_NOTE).await.unwrap_or_default();
        Err(Failure::of_answer(&self.what, self.status(), self.headers(), &body))
    }

    pub async fn discard(mut self) {
        // At worst the connection is not reused.
        let _ = self.read(MAX_NOTE).await;
    }

    /// The whole body.
    pub async fn read(&mut self, limit: u64) -> Attempt<Bytes> {
        let mut whole = BytesMut::new();
        let mut size = self.response.content_length().unwrap_or(0);
        while size <= limit {
            let Some(piece) = self.piece().await? else { return Ok(whole.freeze()) };
            whole.extend_from_slice(&piece);
            size = whole.len() as u64;
        }
        Err(Error::invalid(format!("{}: the answer is larger than the limit of {}", self.what, Size(limit))).into())
    }

    async fn piece(&mut self) -> Attempt<Option<Bytes>> {
        let start = Instant::now();
        let Ok(piece) = tokio::time::timeout(self.window.saturating_sub(self.waited), self.response.chunk()).await
        else {
            let message =
                format!("{}: stalled, with {} in {}", self.what, Size(self.received), HumanDuration(self.window));
            let hint = "on a very slow link, raise idle_timeout or lower min_speed under [network] in the config file";
            return Err(Failure::transient(message).map(|error| error.hint(hint)));
        };
        let piece = piece.map_err(|cause| Failure::of_connection(&self.what, cause))?;
        self.waited += start.elapsed();
        self.received += piece.as_ref().map_or(0, |piece| piece.len() as u64);
        if self.received >= self.quota {
            (self.waited, self.received) = (Duration::ZERO, 0);
        }
        Ok(piece)
    }
}

/// Asks for the content from `offset` on.
pub(crate) fn from_offset(request: Request, offset: u64) -> Request {
    match HeaderValue::try_from(format!("bytes={offset}-")) {
        Ok(range) if offset > 0 => request.header(RANGE, range),
        _ => request,
    }
}

/// One connection's share of a download.
pub(crate) struct Part {
    /// `None` if the content ends at or before the offset.
    answer: Option<Answer>,
    /// Bytes to drop first, from a server that ignored the range or widened it.
    skip: u64,
    /// The size of the whole content, if the server says.
    total: Option<u64>,
}

impl Part {
    /// Makes sense of the answer to [`from_offset`].
    pub async fn of(answer: Answer, offset: u64) -> Attempt<Self> {
        let range = answer.header(CONTENT_RANGE).and_then(|range| range.strip_prefix("bytes ")?.split_once('/'));
        let total = range.and_then(|(_, total)| total.parse().ok());
        match answer.status() {
            // Whether that is all of it is for the caller's digest to say.
            StatusCode::RANGE_NOT_SATISFIABLE if offset > 0 => Ok(Self { answer: None, skip: 0, total }),
            StatusCode::PARTIAL_CONTENT => {
                let start = range.and_then(|(span, _)| span.split_once('-')?.0.parse().ok());
                let wrong = || Error::network(format!("{}: the answer is not the range asked for", answer.what));
                let skip = start.and_then(|start| offset.checked_sub(start)).ok_or_else(wrong)?;
                Ok(Self { answer: Some(answer), skip, total })
            }
            _ => {
                let answer = answer.success().await?;
                Ok(Self { total: answer.response.content_length(), answer: Some(answer), skip: offset })
            }
        }
    }
}

struct Resuming<O> {
    open: O,
    part: Part,
    retries: Retries,
    position: u64,
    /// Where the present part began.
    start: u64,
    expected: Option<u64>,
}

/// The content from `offset` on, and its whole size if the server says. `open` makes one attempt to get it from a
/// given offset, and is called again after each transient fault. `expected` is the size that the caller knows.
pub(crate) async fn resuming<O, F>(
    network: &NetworkConfig,
    offset: u64,
    expected: Option<u64>,
    open: O,
) -> Result<(ByteStream, Option<u64>)>
where
    O: Fn(u64) -> F + Send + Sync + 'static,
    F: Future<Output = Attempt<Part>> + Send + 'static,
{
    let mut retries = Retries::new(network);
    let part = retries.run(|| open(offset)).await?;
    let total = part.total;
    let state = Resuming { open, part, retries, position: offset, start: offset, expected };
    let pieces = stream::try_unfold(state, |mut state| async move {
        loop {
            match state.piece().await {
                Ok(piece) => return Ok(piece.map(|piece| (piece, state))),
                Err(failure) => {
                    state.pause(failure).await?;
                    let Resuming { open, retries, position, .. } = &mut state;
                    let (open, position) = (&*open, *position);
                    state.part = retries.run(|| open(position)).await?;
                }
            }
        }
    });
    Ok((Box::pin(pieces), total))
}

impl<O> Resuming<O> {
    async fn piece(&mut self) -> Attempt<Option<Bytes>> {
        let Part { answer: Some(answer), skip, total } = &mut self.part else { return Ok(None) };
        while let Some(mut piece) = answer.piece().await? {
            let dropped = piece.len().min(usize::try_from(*skip).unwrap_or(usize::MAX));
            piece.advance(dropped);
            *skip -= dropped as u64;
            if !piece.is_empty() {
                self.position += piece.len() as u64;
                return Ok(Some(piece));
            }
        }
        // A body that the server framed as whole and that is too short is a mismatch, which is never retried. Only
        // one that ends with its connection may have been cut.
        let unframed = !answer.headers().contains_key(TRANSFER_ENCODING);
        match total.or(self.expected.filter(|_| unframed)) {
            Some(size) if self.position < size => {
                Err(Failure::transient(format!("{}: ended after {} of {size} bytes", answer.what, self.position)))
            }
            _ => Ok(None),
        }
    }

    /// A part that got somewhere earns the retries back, so a long download survives any number of cuts.
    async fn pause(&mut self, failure: Failure) -> Attempt<()> {
        if self.part.answer.take().is_some_and(|answer| self.position - self.start >= answer.quota) {
            self.retries.reset();
        }
        self.start = self.position;
        self.retries.wait(failure).await
    }
}
