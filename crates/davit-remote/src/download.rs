//! A download that resumes, with a range request (RFC 9110, 14), where its connection broke.

use std::ops::Range;

use bytes::{Buf, Bytes};
use davit_base::{Error, Result};
use davit_oci::ByteStream;
use futures_util::stream;
use reqwest::StatusCode;
use reqwest::header::{CONTENT_RANGE, HeaderValue, RANGE, TRANSFER_ENCODING};

use crate::config::NetworkConfig;
use crate::error::{Attempt, Failure};
use crate::request::Request;
use crate::response::Response;
use crate::retry::Retries;

/// Asks for the content from `offset` on.
pub(crate) fn from_offset(request: Request, offset: u64) -> Request {
    match HeaderValue::try_from(format!("bytes={offset}-")) {
        Ok(range) if offset > 0 => request.header(RANGE, range),
        _ => request,
    }
}

/// Asks for these bytes, of which there is at least one.
pub(crate) fn for_range(request: Request, range: &Range<u64>) -> Request {
    match HeaderValue::try_from(format!("bytes={}-{}", range.start, range.end - 1)) {
        Ok(range) => request.header(RANGE, range),
        Err(_) => request,
    }
}

/// The body of the response to a request from [`for_range`], if it is exactly that range. It does not resume.
pub(crate) fn exact_range(response: Response, range: &Range<u64>) -> Result<ByteStream> {
    let stated = response.header(CONTENT_RANGE).and_then(ContentRange::parse).unwrap_or_default();
    let is_exact = stated.start == Some(range.start) && response.content_length() == Some(range.end - range.start);
    if response.status() != StatusCode::PARTIAL_CONTENT || !is_exact {
        return Err(Error::network(format!("{}: the answer is not the range asked for", response.request)));
    }
    Ok(Box::pin(stream::try_unfold(response, |mut response| async move {
        Ok(response.chunk().await?.map(|chunk| (chunk, response)))
    })))
}

/// A `Content-Range` header. A part that is missing or is `*` is `None`.
#[derive(Default)]
struct ContentRange {
    start: Option<u64>,
    total: Option<u64>,
}

impl ContentRange {
    fn parse(header: &str) -> Option<Self> {
        let (range, total) = header.strip_prefix("bytes ")?.split_once('/')?;
        let start = range.split_once('-').and_then(|(start, _)| start.parse().ok());
        Some(Self { start, total: total.parse().ok() })
    }
}

/// One response's share of a download.
pub(crate) struct Part {
    /// `None` if the content ends at or before the offset.
    response: Option<Response>,
    /// Bytes to drop first, from a server that ignored the range or widened it.
    skip: u64,
    /// The size of the whole content, if the server says.
    total: Option<u64>,
}

impl Part {
    /// Interprets the response to a request from [`from_offset`].
    pub async fn new(response: Response, offset: u64) -> Attempt<Self> {
        let range = response.header(CONTENT_RANGE).and_then(ContentRange::parse).unwrap_or_default();
        match response.status() {
            // The caller's digest check decides whether the content is complete.
            StatusCode::RANGE_NOT_SATISFIABLE if offset > 0 => Ok(Self { response: None, skip: 0, total: range.total }),
            StatusCode::PARTIAL_CONTENT => {
                let Some(skip) = range.start.and_then(|start| offset.checked_sub(start)) else {
                    let message = format!("{}: the answer is not the range asked for", response.request);
                    return Err(Error::network(message).into());
                };
                Ok(Self { response: Some(response), skip, total: range.total })
            }
            _ => {
                let response = response.error_for_status().await?;
                Ok(Self { total: response.content_length(), response: Some(response), skip: offset })
            }
        }
    }
}

/// The content from `offset` on, and its whole size if the server says. `open` makes one attempt to get the content
/// from a given offset, and is called again after each retryable failure.
pub(crate) async fn resumable<O, F>(
    network: &NetworkConfig,
    offset: u64,
    expected_size: Option<u64>,
    open: O,
) -> Result<(ByteStream, Option<u64>)>
where
    O: Fn(u64) -> F + Send + Sync + 'static,
    F: Future<Output = Attempt<Part>> + Send + 'static,
{
    let mut retries = Retries::new(network);
    let part = retries.run(|| open(offset)).await?;
    let total = part.total;

    let download = Download { open, part, retries, position: offset, part_start: offset, expected_size };
    let chunks = stream::try_unfold(download, |mut download| async move {
        loop {
            match download.chunk().await {
                Ok(chunk) => return Ok(chunk.map(|chunk| (chunk, download))),
                Err(failure) => download.resume(failure).await?,
            }
        }
    });
    Ok((Box::pin(chunks), total))
}

struct Download<O> {
    open: O,
    part: Part,
    retries: Retries,
    position: u64,
    /// The position at which the current part began.
    part_start: u64,
    expected_size: Option<u64>,
}

impl<O: Fn(u64) -> F, F: Future<Output = Attempt<Part>>> Download<O> {
    async fn chunk(&mut self) -> Attempt<Option<Bytes>> {
        let Part { response: Some(response), skip, total } = &mut self.part else { return Ok(None) };
        while let Some(mut chunk) = response.chunk().await? {
            let dropped = chunk.len().min(usize::try_from(*skip).unwrap_or(usize::MAX));
            chunk.advance(dropped);
            *skip -= dropped as u64;
            if !chunk.is_empty() {
                self.position += chunk.len() as u64;
                return Ok(Some(chunk));
            }
        }

        // A body that the server framed as whole and that is too short is a mismatch, which is never retried. Only
        // a body that ends with its connection may have been cut.
        let unframed = !response.headers().contains_key(TRANSFER_ENCODING);
        match total.or(self.expected_size.filter(|_| unframed)) {
            Some(size) if self.position < size => {
                Err(Failure::interrupted(&response.request, format!("ended after {} of {size} bytes", self.position)))
            }
            _ => Ok(None),
        }
    }

    /// Opens the next part. A part that made progress earns the retries back, so a long download survives any number
    /// of cuts.
    async fn resume(&mut self, failure: Failure) -> Attempt<()> {
        let received = self.position - self.part_start;
        if self.part.response.take().is_some_and(|response| received >= response.min_bytes) {
            self.retries.reset();
        }
        self.part_start = self.position;
        self.retries.wait(failure).await?;

        let Self { open, position, .. } = self;
        self.part = self.retries.run(|| open(*position)).await?;
        Ok(())
    }
}
