//! Fetches a large blob as several ranges at once, for registries that limit each connection.
//!
//! A download starts as one request, and stays so while that is fast or its reader is slower still. The bytes come out in
//! order either way, so resuming and the digest check know nothing of ranges. After any failure of a range, one request takes over again.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use davit_base::{Error, Result};
use davit_oci::{ByteStream, Descriptor, Source};
use futures_util::{StreamExt, TryStreamExt, stream};
use tokio::sync::{Semaphore, SemaphorePermit, mpsc};
use tokio_util::task::AbortOnDropHandle;
use tracing::Instrument;

use crate::blob_reader::Feed;

/// Ranges wait in memory for those before them, so these two make 32 MiB for each blob.
const RANGE_BYTES: u64 = 4 << 20;
const RANGES_IN_FLIGHT: usize = 8;

/// How many blobs of this process are fetched in ranges at once. Others have a connection each meanwhile.
static RANGED_BLOBS: Semaphore = Semaphore::const_new(2);

/// With less than this left, more requests would not pay.
const MIN_REMAINING_BYTES: u64 = 4 * RANGE_BYTES;

/// A connection is slow if so many bytes take this long. That is under 70 MB/s.
const SAMPLE_BYTES: u64 = 8 << 20;
const SLOW_SAMPLE: Duration = Duration::from_millis(120);

/// The single request stands still while the first range is asked for.
const FIRST_RANGE_TIMEOUT: Duration = Duration::from_secs(3);

/// On busy cores a fast connection seems slow too. The reader is then further behind than this, and ranges would only
/// take more of the cores from it.
const MAX_BACKLOG_BYTES: u64 = 2 << 20;

/// Like [`Source::blob`], for a download that goes to the reader of `feed`.
pub async fn open(source: &Arc<dyn Source>, blob: &Descriptor, offset: u64, feed: &Feed) -> Result<ByteStream> {
    let chunks = source.blob(blob, offset).await?;
    if blob.size.saturating_sub(offset) < MIN_REMAINING_BYTES {
        return Ok(chunks);
    }
    let mode = Mode::Single { chunks, sample: Some(Sample::default()) };
    let download =
        Download { source: Arc::clone(source), blob: blob.clone(), feed: feed.clone(), position: offset, mode };
    Ok(Box::pin(stream::try_unfold(download, |mut download| async move {
        Ok(download.next_chunk().await?.map(|chunk| (chunk, download)))
    })))
}

struct Download {
    source: Arc<dyn Source>,
    blob: Descriptor,
    feed: Feed,
    position: u64,
    mode: Mode,
}

enum Mode {
    /// `sample` is `None` once ranges are ruled out.
    Single {
        chunks: ByteStream,
        sample: Option<Sample>,
    },
    Ranged {
        started_at: u64,
        fetches: VecDeque<RangeFetch>,
        _permit: SemaphorePermit<'static>,
    },
}

#[derive(Default)]
struct Sample {
    bytes: u64,
    waited: Duration,
}

/// One range, which a task reads as fast as it arrives.
struct RangeFetch {
    end: u64,
    chunks: mpsc::UnboundedReceiver<Result<Bytes>>,
    _task: AbortOnDropHandle<()>,
}

impl RangeFetch {
    fn start(range: Range<u64>, opening: impl Future<Output = Result<ByteStream>> + Send + 'static) -> Self {
        let (sender, chunks) = mpsc::unbounded_channel();
        let read = async move {
            let mut body = stream::once(opening).try_flatten().boxed();
            let mut left = range.end - range.start;
            while let Some(chunk) = body.next().await {
                let chunk = chunk.and_then(|bytes| {
                    left = left.checked_sub(bytes.len() as u64).ok_or_else(|| Error::network("a range is too long"))?;
                    Ok(bytes)
                });
                let is_error = chunk.is_err();
                if sender.send(chunk).is_err() || is_error {
                    break;
                }
            }
        };
        Self { end: range.end, chunks, _task: AbortOnDropHandle::new(tokio::spawn(read.in_current_span())) }
    }
}

impl Download {
    async fn next_chunk(&mut self) -> Result<Option<Bytes>> {
        loop {
            self.switch_to_ranges_if_slow().await;
            self.start_ranges();
            let chunk = match &mut self.mode {
                Mode::Single { chunks, sample } => {
                    let start = Instant::now();
                    let Some(chunk) = chunks.try_next().await? else { return Ok(None) };
                    if let Some(sample) = sample {
                        sample.bytes += chunk.len() as u64;
                        sample.waited += start.elapsed();
                    }
                    chunk
                }
                Mode::Ranged { started_at, fetches, .. } => {
                    let Some(first) = fetches.front_mut() else { return Ok(None) };
                    match first.chunks.recv().await {
                        Some(Ok(chunk)) => chunk,
                        None if self.position == first.end => {
                            fetches.pop_front();
                            continue;
                        }
                        failed => {
                            tracing::debug!(
                                ?failed,
                                "a range of {} failed; going on with one request",
                                self.blob.digest
                            );
                            // Ranges that got somewhere are worth another try.
                            let sample = (self.position - *started_at >= MIN_REMAINING_BYTES).then(Sample::default);
                            fetches.clear();
                            let chunks = self.source.blob(&self.blob, self.position).await?;
                            self.mode = Mode::Single { chunks, sample };
                            continue;
                        }
                    }
                }
            };
            self.position += chunk.len() as u64;
            return Ok(Some(chunk));
        }
    }

    /// The single request is given up only once the source has answered for a first range.
    async fn switch_to_ranges_if_slow(&mut self) {
        let Mode::Single { sample: slot, .. } = &mut self.mode else { return };
        let Some(sample) = slot.as_mut().filter(|sample| sample.bytes >= SAMPLE_BYTES) else { return };
        let is_slow = std::mem::take(sample).waited >= SLOW_SAMPLE && self.feed.backlog() <= MAX_BACKLOG_BYTES;
        if !is_slow || self.blob.size.saturating_sub(self.position) < MIN_REMAINING_BYTES {
            return;
        }
        let Ok(permit) = RANGED_BLOBS.try_acquire() else { return };

        let range = self.position..self.position + RANGE_BYTES;
        let answer = tokio::time::timeout(FIRST_RANGE_TIMEOUT, self.source.blob_range(&self.blob, range.clone())).await;
        match answer.unwrap_or_else(|_| Err(Error::network("the first range got no answer in time"))) {
            Ok(body) => {
                tracing::debug!("fetching {} in ranges", self.blob.digest);
                let fetches = VecDeque::from([RangeFetch::start(range, async { Ok(body) })]);
                self.mode = Mode::Ranged { started_at: self.position, fetches, _permit: permit };
            }
            Err(error) => {
                tracing::debug!("not fetching {} in ranges: {error}", self.blob.digest);
                *slot = None;
            }
        }
    }

    fn start_ranges(&mut self) {
        let Mode::Ranged { fetches, .. } = &mut self.mode else { return };
        while fetches.len() < RANGES_IN_FLIGHT {
            let start = fetches.back().map_or(self.position, |last| last.end);
            let range = start..self.blob.size.min(start + RANGE_BYTES);
            if range.is_empty() {
                break;
            }
            let source = Arc::clone(&self.source);
            let blob = self.blob.clone();
            fetches.push_back(RangeFetch::start(range.clone(), async move { source.blob_range(&blob, range).await }));
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicUsize, Ordering};

    use async_trait::async_trait;
    use davit_oci::{Digest, Location, Manifest, Selector};

    use super::*;

    /// A slow source of one blob, whose range with the number `fails_at` is refused or cut short.
    struct SlowSource {
        content: Bytes,
        fails_at: usize,
        cuts: bool,
        ranges: AtomicUsize,
    }

    #[async_trait]
    impl Source for SlowSource {
        async fn blob(&self, _: &Descriptor, offset: u64) -> Result<ByteStream> {
            let rest = self.content.slice(usize::try_from(offset).unwrap()..);
            let chunks: Vec<_> = rest.chunks(1 << 20).map(|chunk| Ok(rest.slice_ref(chunk))).collect();
            let delay = stream::once(tokio::time::sleep(SLOW_SAMPLE)).map(|()| Ok(Bytes::new()));
            Ok(delay.chain(stream::iter(chunks)).boxed())
        }

        async fn blob_range(&self, _: &Descriptor, range: Range<u64>) -> Result<ByteStream> {
            let mut bytes =
                self.content.slice(usize::try_from(range.start).unwrap()..usize::try_from(range.end).unwrap());
            if self.ranges.fetch_add(1, Ordering::Relaxed) == self.fails_at {
                if !self.cuts {
                    return Err(Error::network("no ranges"));
                }
                bytes.truncate(1000);
            }
            Ok(stream::iter([Ok(bytes)]).boxed())
        }

        fn location(&self) -> &Location {
            unreachable!()
        }

        async fn manifest(&self, _: &Selector) -> Result<Manifest> {
            unreachable!()
        }

        async fn referrers(&self, _: &Digest) -> Result<Vec<Descriptor>> {
            unreachable!()
        }

        async fn config_referrers(&self, _: &Digest) -> Result<Vec<Descriptor>> {
            unreachable!()
        }

        async fn tags(&self) -> Result<Vec<String>> {
            unreachable!()
        }
    }

    #[tokio::test]
    async fn a_reader_that_is_behind_gets_no_ranges() {
        let content = Bytes::from(vec![1; 40 << 20]);
        let blob = Descriptor { size: content.len() as u64, ..Descriptor::of("", b"") };
        let slow = Arc::new(SlowSource { content, fails_at: usize::MAX, cuts: false, ranges: AtomicUsize::new(0) });
        let source: Arc<dyn Source> = slow.clone();
        let feed = Feed::default();
        feed.advance(&Arc::new(tempfile::tempfile().unwrap()), "blob".as_ref(), MAX_BACKLOG_BYTES + 1);

        open(&source, &blob, 0, &feed).await.unwrap().try_collect::<Vec<_>>().await.unwrap();
        assert_eq!(slow.ranges.load(Ordering::Relaxed), 0);
    }

    #[tokio::test]
    async fn the_bytes_arrive_in_order_whichever_range_fails() {
        let content = Bytes::from((0..=250).collect::<Vec<u8>>().repeat(200_000));
        let blob = Descriptor { size: content.len() as u64, ..Descriptor::of("", b"") };
        for (fails_at, cuts) in [(usize::MAX, false), (0, false), (0, true), (2, false), (9, true)] {
            let slow = Arc::new(SlowSource { content: content.clone(), fails_at, cuts, ranges: AtomicUsize::new(0) });
            let source: Arc<dyn Source> = slow.clone();
            let chunks: Vec<Bytes> =
                open(&source, &blob, 7, &Feed::default()).await.unwrap().try_collect().await.unwrap();
            assert!(chunks.concat() == content[7..], "{fails_at}");

            let ranges = slow.ranges.load(Ordering::Relaxed);
            match (fails_at, cuts) {
                (usize::MAX, _) => assert_eq!(ranges, 10),
                (0, false) => assert_eq!(ranges, 1),
                _ => assert!(ranges > fails_at),
            }
        }
    }
}
