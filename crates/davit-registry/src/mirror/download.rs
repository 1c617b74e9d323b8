//! One blob on its way from an upstream to any number of clients.
//!
//! It is written to a nameless local file, which each client, and the write to the storage, follow at their own pace.
//! No client gets the last byte before the digest has matched, so none ever sees a whole blob that is wrong.

use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use davit_base::{Error, IoContext, Result, task, units::Size};
use davit_oci::{ByteStream, Digest, Verifier};
use futures_util::{StreamExt, TryStreamExt, stream};
use tokio::sync::watch;

use crate::storage::read::read_buffer;

#[derive(Clone, Default)]
struct Progress {
    length: u64,
    /// The download has ended, and the digest matches.
    verified: bool,
    /// Nothing more will happen. The storage has the blob, if it could take it.
    end: Option<Result<Outcome>>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Outcome {
    Fetched,
    /// The storage had it after all, and this download holds nothing.
    Stored,
}

pub struct Download {
    file: Arc<File>,
    folder: PathBuf,
    progress: watch::Sender<Progress>,
}

impl Download {
    pub fn new(folder: &Path) -> Result<Arc<Self>> {
        let file = Arc::new(tempfile::tempfile_in(folder).at("create a file in", folder)?);
        Ok(Arc::new(Self { file, folder: folder.to_owned(), progress: watch::Sender::default() }))
    }

    /// Takes the upstream's bytes: exactly `size` if that is known, else at most `limit`.
    pub async fn fill(
        self: &Arc<Self>,
        mut from: ByteStream,
        digest: &Digest,
        size: Option<u64>,
        limit: Size,
    ) -> Result<()> {
        let mut verifier = Verifier::new(digest.clone(), size);
        while let Some(buffer) = from.try_next().await? {
            let download = Arc::clone(self);
            let offset = verifier.seen();
            verifier.update(&buffer)?;
            if size.is_none() && Size(verifier.seen()) > limit {
                return Err(Error::invalid(format!("{digest} is in no manifest, and larger than {limit}")));
            }
            task::blocking(move || download.file.write_all_at(&buffer, offset).at("write a file in", &download.folder))
                .await?;
            self.progress.send_modify(|progress| progress.length = verifier.seen());
        }

        verifier.finish()?;
        self.progress.send_modify(|progress| progress.verified = true);
        Ok(())
    }

    /// Ends the download. Only the first call has an effect.
    pub fn end(&self, end: Result<Outcome>) {
        self.progress.send_modify(|progress| {
            progress.end.get_or_insert(end);
        });
    }

    async fn until(&self, reached: impl Fn(&Progress) -> bool) -> Result<Progress> {
        let mut watcher = self.progress.subscribe();
        let progress = watcher.wait_for(|now| now.end.is_some() || reached(now)).await.map(|now| now.clone());
        let progress = progress.map_err(|_| Error::cancelled())?;
        match progress.end {
            Some(Err(error)) => Err(error),
            _ => Ok(progress),
        }
    }

    /// The blob's size, as soon as an answer can start: with the first byte if it is `expected`, else at the end.
    /// `None` if it is to be read from the storage.
    pub async fn started(&self, expected: Option<u64>) -> Result<Option<u64>> {
        let progress = self.until(|now| expected.is_some() && now.length > 0).await?;
        Ok(match progress.end {
            Some(Ok(Outcome::Stored)) => None,
            Some(_) => Some(progress.length),
            None => expected,
        })
    }

    /// Streams a range to a client, as it arrives.
    pub fn follow(self: Arc<Self>, range: Range<u64>) -> ByteStream {
        self.read(range, |progress| progress.end.is_some())
    }

    /// Streams the whole blob to the storage. The stream fails unless the digest matches.
    pub fn whole(self: Arc<Self>) -> ByteStream {
        self.read(0..u64::MAX, |progress| progress.verified)
    }

    fn read(self: Arc<Self>, range: Range<u64>, is_complete: fn(&Progress) -> bool) -> ByteStream {
        let readable = move |now: &Progress| if is_complete(now) { now.length } else { now.length.saturating_sub(1) };
        stream::try_unfold((self, range), move |(download, range)| async move {
            if range.is_empty() {
                return Ok(None);
            }
            let progress = download.until(|now| is_complete(now) || readable(now) > range.start).await?;
            let ready = range.start..readable(&progress).min(range.end);
            if ready.is_empty() {
                return Ok(None);
            }
            let buffer = read_buffer(&download.file, &download.folder, ready).await?;
            let rest = range.start + buffer.len() as u64..range.end;
            Ok(Some((buffer, (download, rest))))
        })
        .boxed()
    }
}
