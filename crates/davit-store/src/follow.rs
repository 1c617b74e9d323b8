//! Reads a blob while it is still being downloaded, so that unpacking overlaps the network and the hash.

use std::fs::File;
use std::io::{self, Read};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Condvar, Mutex, PoisonError};

use davit_base::{Error, IoContext, Result};
use davit_oci::Verifier;

#[derive(Default)]
struct State {
    file: Option<(Arc<File>, PathBuf)>,
    available: u64,
    /// Set for a blob from the cache, which the reader checks again: a disk can rot.
    recheck: Option<Verifier>,
    end: Option<Result<()>>,
}

impl State {
    fn blocks_at(&self, position: u64) -> bool {
        self.end.is_none() && self.available == position
    }
}

/// The download's side.
#[derive(Clone, Default)]
pub(crate) struct Feed(Arc<(Mutex<State>, Condvar)>);

impl Feed {
    fn update(&self, change: impl FnOnce(&mut State)) {
        let mut state = self.0.0.lock().unwrap_or_else(PoisonError::into_inner);
        if state.end.is_none() {
            change(&mut state);
            self.0.1.notify_all();
        }
    }

    pub fn grown(&self, file: &Arc<File>, path: &Path, available: u64) {
        self.update(|state| {
            state.file.get_or_insert_with(|| (Arc::clone(file), path.to_owned()));
            state.available = available;
        });
    }

    pub fn verified(&self, file: &Arc<File>, path: &Path, length: u64) {
        self.grown(file, path, length);
        self.update(|state| state.end = Some(Ok(())));
    }

    pub fn stored(&self, file: File, path: &Path, recheck: Verifier, length: u64) {
        self.update(|state| state.recheck = Some(recheck));
        self.verified(&Arc::new(file), path, length);
    }

    /// Does nothing once the blob has ended.
    pub fn fail(&self, error: Error) {
        self.update(|state| state.end = Some(Err(error)));
    }
}

/// Blocks until bytes arrive. **They are unverified until it reports the end**, which it does only when the digest and
/// the size match: publish nothing made from them before [`BlobReader::finish`] succeeds.
pub struct BlobReader {
    feed: Feed,
    position: u64,
    recheck: Option<Verifier>,
}

impl BlobReader {
    pub(crate) fn new(feed: Feed) -> Self {
        Self { feed, position: 0, recheck: None }
    }

    /// Called from another thread, it makes this reader fail at its next read, also one that is waiting.
    pub fn stopper(&self) -> impl Fn() + Send + use<> {
        let feed = Arc::downgrade(&self.feed.0);
        move || {
            if let Some((state, changed)) = feed.upgrade().as_deref() {
                state.lock().unwrap_or_else(PoisonError::into_inner).end = Some(Err(Error::cancelled()));
                changed.notify_all();
            }
        }
    }

    /// Whether the next read has to wait for the download.
    pub fn would_block(&self) -> bool {
        self.feed.0.0.lock().unwrap_or_else(PoisonError::into_inner).blocks_at(self.position)
    }

    /// Reads what is left, and gives the verdict on the whole blob.
    pub fn finish(&mut self) -> Result<()> {
        let mut rest = vec![0; 64 << 10];
        while self.next(&mut rest)? > 0 {}
        Ok(())
    }

    fn next(&mut self, into: &mut [u8]) -> Result<usize> {
        let (lock, changed) = &*self.feed.0;
        let state = lock.lock().unwrap_or_else(PoisonError::into_inner);
        let waiting = |state: &mut State| state.blocks_at(self.position);
        let mut state = changed.wait_while(state, waiting).unwrap_or_else(PoisonError::into_inner);
        state.end.clone().transpose()?;
        if let Some(recheck) = state.recheck.take() {
            self.recheck = Some(recheck);
        }
        let Some((file, path)) = state.file.clone() else { return Ok(0) };
        let count = usize::try_from(state.available - self.position).unwrap_or(usize::MAX).min(into.len());
        drop(state);
        file.read_exact_at(&mut into[..count], self.position).at("read", &path)?;
        self.position += count as u64;
        if let Some(recheck) = &mut self.recheck {
            let verdict = if count == 0 { recheck.finish() } else { recheck.update(&into[..count]) };
            if verdict.is_err() {
                crate::durable::remove(&path)?;
                return Err(Error::storage(format!(
                    "the cached blob {} was damaged, and is now removed",
                    path.display()
                )));
            }
        }
        Ok(count)
    }
}

impl Read for BlobReader {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        if into.is_empty() { Ok(0) } else { Ok(self.next(into)?) }
    }
}
