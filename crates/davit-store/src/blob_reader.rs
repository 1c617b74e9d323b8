//! Reads a blob while it is still being downloaded, so that unpacking overlaps the network and the hash.

use std::fs::File;
use std::io::{self, Read};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};

use davit_base::{Error, IoContext, Result};
use davit_oci::{Digest, Verifier};

use crate::{BlobError, durable, page_cache};

/// The pages of a blob are dropped from the page cache in steps of this size, once they are read.
const DROP_STEP: u64 = 8 << 20;

/// The file that holds the blob's bytes so far.
#[derive(Clone)]
struct BlobFile {
    file: Arc<File>,
    path: PathBuf,
}

/// Hashes a cached blob again as it is read, because storage can corrupt a file that was once verified.
struct Recheck {
    digest: Digest,
    verifier: Verifier,
}

#[derive(Default)]
struct State {
    file: Option<BlobFile>,
    /// How many bytes of the file can be read.
    available: u64,
    /// How many of those the reader has taken.
    taken: u64,
    /// Set for a cached blob, until the reader takes it.
    recheck: Option<Recheck>,
    /// Set once the download has ended.
    outcome: Option<Result<()>>,
}

impl State {
    fn would_block_at(&self, position: u64) -> bool {
        self.outcome.is_none() && self.available == position
    }
}

#[derive(Default)]
struct Shared {
    state: Mutex<State>,
    changed: Condvar,
}

impl Shared {
    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// The download's side: it tells a [`BlobReader`] how far it may read. After the outcome, every call does nothing.
#[derive(Clone, Default)]
pub(crate) struct Feed(Arc<Shared>);

impl Feed {
    fn update(&self, change: impl FnOnce(&mut State)) {
        let mut state = self.0.state();
        if state.outcome.is_none() {
            change(&mut state);
            self.0.changed.notify_all();
        }
    }

    /// Reports that the first `available` bytes are in `file`.
    pub fn advance(&self, file: &Arc<File>, path: &Path, available: u64) {
        self.update(|state| {
            state.file.get_or_insert_with(|| BlobFile { file: Arc::clone(file), path: path.to_owned() });
            state.available = available;
        });
    }

    /// How many bytes have arrived that the reader has yet to take.
    pub fn backlog(&self) -> u64 {
        let state = self.0.state();
        state.available.saturating_sub(state.taken)
    }

    /// Reports that `file` holds the whole blob, and that its digest matched.
    pub fn finish(&self, file: &Arc<File>, path: &Path, length: u64) {
        self.advance(file, path, length);
        self.update(|state| state.outcome = Some(Ok(())));
    }

    /// Hands over a blob from the cache, which the reader checks against `digest`.
    pub fn finish_from_cache(&self, file: File, path: &Path, digest: &Digest, length: u64) {
        let recheck = Recheck { digest: digest.clone(), verifier: Verifier::new(digest.clone(), Some(length)) };
        self.update(|state| state.recheck = Some(recheck));
        self.finish(&Arc::new(file), path, length);
    }

    pub fn fail(&self, error: Error) {
        self.update(|state| state.outcome = Some(Err(error)));
    }
}

/// Blocks until bytes arrive. **They are unverified until it reports the end**, which it does only when the digest and
/// the size match: publish nothing made from them before [`BlobReader::finish`] succeeds.
pub struct BlobReader {
    shared: Arc<Shared>,
    position: u64,
    recheck: Option<Recheck>,
    /// Where the pages that are still cached start, if this reader drops them.
    cached_from: Option<u64>,
}

impl BlobReader {
    pub(crate) fn new(feed: &Feed) -> Self {
        Self { shared: Arc::clone(&feed.0), position: 0, recheck: None, cached_from: None }
    }

    /// Drops the blob from the page cache as it is read. That starts its write-back, so it suits a blob that is kept.
    #[must_use]
    pub fn dropping_pages(self) -> Self {
        Self { cached_from: Some(0), ..self }
    }

    /// Returns a function with which another thread makes this reader's next read fail, even one that is waiting.
    pub fn stopper(&self) -> impl Fn() + Send + use<> {
        let shared = Arc::downgrade(&self.shared);
        move || {
            if let Some(shared) = shared.upgrade() {
                shared.state().outcome = Some(Err(Error::cancelled()));
                shared.changed.notify_all();
            }
        }
    }

    /// Reads the rest, and succeeds if the whole blob matched its digest.
    pub fn finish(&mut self) -> Result<()> {
        let mut buffer = vec![0; 64 << 10];
        while self.read_next(&mut buffer)? > 0 {}
        Ok(())
    }

    fn read_next(&mut self, buffer: &mut [u8]) -> Result<usize> {
        let must_wait = |state: &mut State| state.would_block_at(self.position);
        let waited = self.shared.changed.wait_while(self.shared.state(), must_wait);
        let mut state = waited.unwrap_or_else(PoisonError::into_inner);
        if let Some(Err(error)) = &state.outcome {
            return Err(error.clone());
        }
        if let Some(recheck) = state.recheck.take() {
            self.recheck = Some(recheck);
        }
        let Some(BlobFile { file, path }) = state.file.clone() else { return Ok(0) };
        let count = usize::try_from(state.available - self.position).unwrap_or(usize::MAX).min(buffer.len());
        state.taken = self.position + count as u64;
        drop(state);

        let chunk = &mut buffer[..count];
        file.read_exact_at(chunk, self.position).at("read", &path)?;
        self.position += count as u64;
        // One step behind, where a download's write-back has had time to end.
        if let Some(start) = &mut self.cached_from
            && self.position - *start >= 2 * DROP_STEP
        {
            page_cache::drop_pages(&file, *start..*start + DROP_STEP);
            *start += DROP_STEP;
        }
        if let Some(recheck) = &mut self.recheck {
            recheck.check(chunk, &path)?;
        }
        Ok(count)
    }
}

impl Recheck {
    /// Takes the next chunk, or an empty one at the end. Removes the file at `path` if it is corrupt.
    fn check(&mut self, chunk: &[u8], path: &Path) -> Result<()> {
        let verdict = if chunk.is_empty() { self.verifier.finish() } else { self.verifier.update(chunk) };
        if verdict.is_ok() {
            return Ok(());
        }
        durable::remove(path)?;
        let message = format!("the cached blob {} was damaged, and is now removed", path.display());
        Err(Error::storage(message).with_source(BlobError::Corrupt(self.digest.clone())))
    }
}

impl Read for BlobReader {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if buffer.is_empty() {
            return Ok(0);
        }
        Ok(self.read_next(buffer)?)
    }
}
