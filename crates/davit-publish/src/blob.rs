//! Fetches one blob by its digest, whatever manifest it belongs to.

use std::io::Write;
use std::path::Path;

use davit_base::progress::{Event, Progress};
use davit_base::{IoContext, Result, task};
use davit_oci::{Digest, Source, Verifier};
use davit_store::durable::{self, Staged};
use futures_util::TryStreamExt;

/// A blob that matched its digest, in a temporary file that goes when this is dropped.
pub struct VerifiedBlob {
    pub file: Staged,
    pub size: u64,
}

/// Downloads the blob into the folder `dir`.
pub async fn fetch(source: &dyn Source, digest: &Digest, dir: &Path, progress: &Progress) -> Result<VerifiedBlob> {
    let mut chunks = source.blob_of_unknown_size(digest).await?;
    durable::create_dir_all(dir)?;
    durable::sweep(dir)?;
    let mut file = Staged::file_in(dir)?;

    let mut verifier = Verifier::new(digest.clone(), None);
    while let Some(chunk) = chunks.try_next().await? {
        verifier.update(&chunk)?;
        progress.send(Event::Transfer {
            id: digest.as_str(),
            done: verifier.seen(),
            total: None,
            fresh: chunk.len() as u64,
        });
        file = task::blocking(move || {
            file.file().write_all(&chunk).at("write", file.path())?;
            Ok(file)
        })
        .await?;
    }
    verifier.finish()?;
    Ok(VerifiedBlob { file, size: verifier.seen() })
}
