//! The one way to download into a file: verified as it comes, resumed by a later process, named only when whole.

use std::fs::{self, File};
use std::io::{self, Read, Seek, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use bytes::Bytes;
use davit_base::progress::{Event, Progress};
use davit_base::{Error, ErrorKind, IoContext, Result, fault, task, units::Size};
use davit_oci::{ByteStream, Digest, Verifier};
use futures_util::TryStreamExt;
use rustix::fs::FallocateFlags;
use tokio::sync::mpsc;

use crate::blob_reader::Feed;
use crate::{BlobError, Lock, durable, files, managed};

/// Chunks between the network and the thread that hashes and writes them. A chunk is at most about 400 KiB.
const MAX_QUEUED_CHUNKS: usize = 4;

/// How much is written before the kernel is asked to start writing it back.
const WRITEBACK_BYTES: u64 = 8 << 20;

const READ_BUFFER_BYTES: usize = 256 << 10;

#[derive(Clone, Debug)]
pub struct Download {
    pub digest: Digest,
    /// The exact size, where a descriptor gives one.
    pub size: Option<u64>,
    /// The most bytes to accept.
    pub limit: u64,
    /// Holds the bytes so far. It stays after a network fault, a cancellation or a kill, and after nothing else.
    pub partial: PathBuf,
    /// The final name. On another file system than `partial`, it costs a copy.
    pub complete: PathBuf,
    /// The lock file that keeps other processes off `partial`.
    pub lock: PathBuf,
    pub progress: Progress,
}

impl Download {
    /// Makes sure that `complete` exists. `open` gives the content from an offset on.
    pub async fn run<F: Future<Output = Result<ByteStream>>>(&self, open: impl Fn(u64) -> F) -> Result<()> {
        self.run_feeding(open, &Feed::default(), true).await
    }

    /// Without `keep`, only the feed's reader gets the bytes: they are never synced, and get no name.
    pub(crate) async fn run_feeding<F>(&self, open: impl Fn(u64) -> F, feed: &Feed, keep: bool) -> Result<()>
    where
        F: Future<Output = Result<ByteStream>>,
    {
        if self.feed_from_cache(feed)? {
            return Ok(());
        }
        let lock = Arc::new(Lock::exclusive(&self.lock).await?);
        if self.feed_from_cache(feed)? {
            return Ok(());
        }

        let is_resumed = fs::metadata(&self.partial).is_ok_and(|partial| partial.len() > 0);
        match self.attempt(&open, feed, keep, &lock).await {
            // The fault may be in the bytes that an earlier process left, after a power cut for example. The attempt
            // has removed them, so the second one starts from zero.
            Err(error) if is_resumed && !is_resumable(&error) => self.attempt(&open, feed, keep, &lock).await,
            result => result,
        }
    }

    /// Hands `complete` to the feed, and returns whether it was there.
    fn feed_from_cache(&self, feed: &Feed) -> Result<bool> {
        let Some(file) = files::optional(File::open(&self.complete)).at("open", &self.complete)? else {
            return Ok(false);
        };
        let length = file.metadata().at("inspect", &self.complete)?.len();
        if self.size.is_some_and(|size| size != length) {
            // Either the file or the descriptor is wrong. Downloading again tells which.
            return Ok(false);
        }
        feed.finish_from_cache(file, &self.complete, &self.digest, length);
        Ok(true)
    }

    /// Downloads what `partial` lacks, and removes `partial` after a failure that it cannot be resumed from.
    async fn attempt<F>(&self, open: &impl Fn(u64) -> F, feed: &Feed, keep: bool, lock: &Arc<Lock>) -> Result<()>
    where
        F: Future<Output = Result<ByteStream>>,
    {
        let download = self.clone();
        let feed = feed.clone();
        let lock = Arc::clone(lock);
        let transfer = async {
            let mut writer = task::blocking(move || Writer::resume(download, feed, keep, lock)).await?;
            if !writer.is_complete() {
                let chunks = open(writer.verifier.seen()).await?;
                writer = write_stream(chunks, writer).await?;
            }
            task::blocking(move || writer.commit()).await
        };

        let result = transfer.await;
        if result.as_ref().is_err_and(|error| !is_resumable(error)) {
            durable::discard(&self.partial)?;
        }
        result
    }
}

/// Whether the bytes that arrived before `error` are worth keeping.
fn is_resumable(error: &Error) -> bool {
    matches!(error.kind(), ErrorKind::Network | ErrorKind::Cancelled)
}

/// Passes the chunks to a thread that hashes and writes them.
async fn write_stream(mut chunks: ByteStream, mut writer: Writer) -> Result<Writer> {
    let (sender, mut receiver) = mpsc::channel::<Bytes>(MAX_QUEUED_CHUNKS);
    let receive = async move {
        while let Some(chunk) = chunks.try_next().await? {
            if sender.send(chunk).await.is_err() {
                break;
            }
        }
        Ok::<_, Error>(())
    };
    let write = task::blocking(move || {
        while let Some(chunk) = receiver.blocking_recv() {
            writer.write(&chunk)?;
        }
        Ok(writer)
    });

    // A write error ends both at once. A network error waits until what arrived is written, for the next attempt.
    let (received, writer) = futures_util::try_join!(async { Ok(receive.await) }, write)?;
    received?;
    Ok(writer)
}

struct Writer {
    download: Download,
    file: Arc<File>,
    verifier: Verifier,
    feed: Feed,
    /// Whether the feed's reader gets bytes as they arrive. It does not for a resumed download, which may have to
    /// start over.
    is_streaming: bool,
    keep: bool,
    /// The offset up to which the kernel was asked to write back.
    written_back: u64,
    _lock: Arc<Lock>,
}

impl Writer {
    /// Opens the partial file, and hashes what it holds already.
    fn resume(download: Download, feed: Feed, keep: bool, lock: Arc<Lock>) -> Result<Self> {
        let path = &download.partial;
        durable::create_dir_all(durable::parent(path))?;
        let mut file =
            managed::file_options(path).read(true).append(true).create(true).open(path).at("create", path)?;
        managed::hand_over(path).at("set the owner of", path)?;
        file.rewind().at("read", path)?;

        let mut verifier = Verifier::new(download.digest.clone(), download.size);
        let mut buffer = vec![0; READ_BUFFER_BYTES];
        while let count @ 1.. = file.read(&mut buffer).at("read", path)? {
            verifier.update(&buffer[..count])?;
        }

        let is_streaming = verifier.seen() == 0;
        Ok(Self { download, file: Arc::new(file), verifier, feed, is_streaming, keep, written_back: 0, _lock: lock })
    }

    fn is_complete(&self) -> bool {
        self.verifier.finish().is_ok()
    }

    fn write(&mut self, chunk: &[u8]) -> Result<()> {
        let Download { digest, size, limit, partial, progress, .. } = &self.download;
        let is_first = self.verifier.seen() == 0;
        self.verifier.update(chunk)?;
        let done = self.verifier.seen();
        if done > *limit {
            return Err(Error::invalid(format!("the download of {digest} passes the limit of {}", Size(*limit))));
        }

        if is_first {
            fault::step("write", partial).at("write", partial)?;
        }
        (&*self.file).write_all(chunk).at("write", partial)?;
        if self.is_streaming {
            self.feed.advance(&self.file, partial, done);
        }
        progress.send(Event::Transfer { id: digest.as_str(), done, total: *size, fresh: chunk.len() as u64 });

        if self.keep && done - self.written_back >= WRITEBACK_BYTES {
            self.write_back(done);
        }
        Ok(())
    }

    /// Starts writing back the first `done` bytes, and allocates the range that comes next.
    fn write_back(&mut self, done: u64) {
        // Whole mebibytes only: a page under write-back can block the next append.
        let end = done - done % (1 << 20);
        files::start_writeback(&self.file, self.written_back, end - self.written_back);
        self.written_back = end;

        if let Some(size) = self.download.size {
            let length = WRITEBACK_BYTES.min(size.saturating_sub(done));
            // The file's size must not change, because the next process resumes from it.
            files::reserve(&self.file, done, length, FallocateFlags::KEEP_SIZE);
        }
    }

    fn commit(self) -> Result<()> {
        let Download { partial, complete, .. } = &self.download;
        self.verifier.finish()?;
        self.feed.finish(&self.file, complete, self.verifier.seen());
        if !self.keep {
            return durable::discard(partial);
        }

        durable::sync_file(&self.file, partial)?;
        durable::create_dir_all(durable::parent(complete))?;
        durable::move_file(partial, complete)
    }
}

/// Checks a whole file against a digest. A mismatch has [`BlobError::Corrupt`] as its source.
pub fn check_file(path: &Path, digest: &Digest) -> Result<()> {
    let mut hasher = davit_oci::Hasher::new(digest.algorithm());
    let file = File::open(path).at("open", path)?;
    io::copy(&mut io::BufReader::with_capacity(READ_BUFFER_BYTES, file), &mut hasher).at("read", path)?;

    let actual = hasher.finish();
    if actual == *digest {
        return Ok(());
    }
    let message = format!("{} has the digest {actual}, not {digest}", path.display());
    Err(Error::verification(message).with_source(BlobError::Corrupt(digest.clone())))
}
