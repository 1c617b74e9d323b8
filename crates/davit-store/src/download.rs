//! The one way to download into a file: verified as it comes, resumed by a later process, named only when whole.

use std::fs::{self, File};
use std::io::{Seek, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use bytes::Bytes;
use davit_base::progress::{Event, Progress};
use davit_base::{Error, ErrorKind, IoContext, Result, fault, task, units::Size};
use davit_oci::{ByteStream, Digest, Verifier};
use futures_util::TryStreamExt;
use rustix::fs::FallocateFlags;
use tokio::sync::mpsc;

use crate::{Lock, durable, files, follow::Feed};

/// Pieces between the network and the thread that hashes and writes them. A piece is at most about 400 KiB.
const QUEUE: usize = 4;

/// How much is written before the kernel is asked to start writing it back.
const WRITEBACK: u64 = 8 << 20;

#[derive(Clone, Debug)]
pub struct Download {
    pub digest: Digest,
    /// The exact size, where a descriptor gives one.
    pub size: Option<u64>,
    /// The most bytes to accept.
    pub limit: u64,
    /// Holds the bytes so far. It stays after a network fault, a cancellation or a kill, and after nothing else.
    pub partial: PathBuf,
    /// On the same file system as `partial`.
    pub complete: PathBuf,
    /// Keeps other processes off `partial`.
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
        if self.reuse(feed)? {
            return Ok(());
        }
        let lock = Arc::new(Lock::exclusive(&self.lock).await?);
        if self.reuse(feed)? {
            return Ok(());
        }
        let resumed = fs::metadata(&self.partial).is_ok_and(|partial| partial.len() > 0);
        let mut result = self.attempt(&open, feed, keep, &lock).await;
        // The fault may be in what an earlier process left, after a power cut for one. That is no verdict on the source.
        if resumed && result.as_ref().is_err_and(|error| error.kind() != ErrorKind::Cancelled) && !self.partial.exists()
        {
            result = self.attempt(&open, feed, keep, &lock).await;
        }
        result
    }

    fn reuse(&self, feed: &Feed) -> Result<bool> {
        let Some(file) = files::optional(File::open(&self.complete)).at("open", &self.complete)? else {
            return Ok(false);
        };
        let length = file.metadata().at("inspect", &self.complete)?.len();
        if self.size.is_some_and(|size| size != length) {
            // Either the file or the descriptor is wrong. Downloading again tells which.
            return Ok(false);
        }
        feed.stored(file, &self.complete, Verifier::new(self.digest.clone(), Some(length)), length);
        Ok(true)
    }

    async fn attempt<F>(&self, open: &impl Fn(u64) -> F, feed: &Feed, keep: bool, lock: &Arc<Lock>) -> Result<()>
    where
        F: Future<Output = Result<ByteStream>>,
    {
        let result = async {
            let (download, feed, lock) = (self.clone(), feed.clone(), Arc::clone(lock));
            let mut writer = task::blocking(move || Writer::resume(download, feed, keep, lock)).await?;
            if writer.verifier.finish().is_err() {
                let mut pieces = open(writer.verifier.seen()).await?;
                let (sender, mut receiver) = mpsc::channel::<Bytes>(QUEUE);
                let read = async move {
                    while let Some(piece) = pieces.try_next().await? {
                        if sender.send(piece).await.is_err() {
                            break;
                        }
                    }
                    Ok::<_, Error>(())
                };
                let write = task::blocking(move || {
                    std::iter::from_fn(|| receiver.blocking_recv()).try_for_each(|piece| writer.write(&piece))?;
                    Ok(writer)
                });
                // What arrived before a network fault is written out first, for the next attempt.
                let (read, written) = futures_util::try_join!(async { Ok(read.await) }, write)?;
                read?;
                writer = written;
            }
            task::blocking(move || writer.commit()).await
        };
        let result = result.await;
        if result.as_ref().is_err_and(|error| !matches!(error.kind(), ErrorKind::Network | ErrorKind::Cancelled)) {
            durable::discard(&self.partial)?;
        }
        result
    }
}

struct Writer {
    download: Download,
    file: Arc<File>,
    verifier: Verifier,
    feed: Feed,
    /// A reader may follow a download that starts at zero. A resumed one may have to start over, so it waits for that.
    followed: bool,
    keep: bool,
    written_back: u64,
    _lock: Arc<Lock>,
}

impl Writer {
    fn resume(download: Download, feed: Feed, keep: bool, lock: Arc<Lock>) -> Result<Self> {
        let path = &download.partial;
        durable::create_dir_all(durable::parent(path))?;
        let mut file = File::options().read(true).append(true).create(true).open(path).at("create", path)?;
        let mut verifier = Verifier::new(download.digest.clone(), download.size);
        let mut piece = vec![0; 256 << 10];
        file.rewind().at("read", path)?;
        while let count @ 1.. = std::io::Read::read(&mut file, &mut piece).at("read", path)? {
            verifier.update(&piece[..count])?;
        }
        let followed = verifier.seen() == 0;
        Ok(Self { download, file: Arc::new(file), verifier, feed, followed, keep, written_back: 0, _lock: lock })
    }

    fn write(&mut self, piece: &[u8]) -> Result<()> {
        let Download { digest, size, limit, partial, progress, .. } = &self.download;
        self.verifier.update(piece)?;
        let done = self.verifier.seen();
        if done > *limit {
            return Err(Error::invalid(format!("the download of {digest} passes the limit of {}", Size(*limit))));
        }
        if done == piece.len() as u64 {
            fault::step("write", partial).at("write", partial)?;
        }
        (&*self.file).write_all(piece).at("write", partial)?;
        if self.followed {
            self.feed.grown(&self.file, partial, done);
        }
        if self.keep && done - self.written_back >= WRITEBACK {
            // Whole mebibytes only: a page under write-back can block the next append.
            let end = done & !0xf_ffff;
            files::start_writeback(&self.file, self.written_back, end - self.written_back);
            self.written_back = end;
            if let Some(size) = size {
                // The length is what the next process resumes from.
                files::reserve(&self.file, done, WRITEBACK.min(size.saturating_sub(done)), FallocateFlags::KEEP_SIZE);
            }
        }
        progress.send(Event::Transfer { id: digest.as_str(), done, total: *size, fresh: piece.len() as u64 });
        Ok(())
    }

    fn commit(self) -> Result<()> {
        let Download { partial, complete, .. } = &self.download;
        self.verifier.finish()?;
        self.feed.verified(&self.file, complete, self.verifier.seen());
        if !self.keep {
            return durable::discard(partial);
        }
        durable::sync_file(&self.file, partial)?;
        durable::create_dir_all(durable::parent(complete))?;
        durable::rename(partial, complete)
    }
}

/// Checks a whole file against a digest.
pub fn check_file(path: &Path, digest: &Digest) -> Result<()> {
    let mut hasher = davit_oci::Hasher::new(digest.algorithm());
    let mut file = std::io::BufReader::with_capacity(256 << 10, File::open(path).at("open", path)?);
    std::io::copy(&mut file, &mut hasher).at("read", path)?;
    match hasher.finish() {
        actual if actual == *digest => Ok(()),
        actual => Err(Error::verification(format!("{} has the digest {actual}, not {digest}", path.display()))),
    }
}
