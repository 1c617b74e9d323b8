//! Fetches the files of an artifact into a folder.
//!
//! Everything is first downloaded, verified and unpacked in a staged folder, each archive apart from the others. Only
//! then does it move into place, so a bad artifact changes nothing.

mod merge;

use std::collections::HashSet;
use std::fs::{self, File};
use std::path::{Path, PathBuf};

use davit_archive::{Extractor, Limits, shown};
use davit_base::{Error, IoContext, Result, progress::Progress, task};
use davit_oci::{Descriptor, Manifest, Source, media::annotation::TITLE};
use davit_store::download::Download;
use davit_store::durable::{self, STAGED_PREFIX, Staged};
use davit_trust::Admitted;
use futures_util::{StreamExt, TryStreamExt, stream};

use crate::ORAS_UNPACK;

/// Entries in all of an artifact's packed folders; the largest source trees have a tenth of that.
const MAX_ENTRIES: u64 = 1_000_000;

/// Linux's own limits on a path and on each of its parts.
const MAX_PATH: usize = 4095;
const MAX_NAME: usize = 255;

pub struct Options {
    /// It is made if need be. Files that the artifact does not name stay as they are.
    pub folder: PathBuf,
    /// The most bytes that all packed folders together may unpack to.
    pub max_unpacked: u64,
    pub progress: Progress,
}

struct Wanted {
    blob: Descriptor,
    /// Beneath the folder. Empty for an archive that unpacks into the folder itself.
    path: PathBuf,
    unpack: bool,
}

/// Returns the path of each file or folder.
pub async fn pull(source: &dyn Source, artifact: &Admitted, options: Options) -> Result<Vec<PathBuf>> {
    let Options { folder, max_unpacked, progress } = options;
    let wanted = wanted(artifact.manifest()).map_err(|error| error.context(artifact.reference()))?;
    durable::create_dir_all(&folder)?;
    durable::sweep(&folder)?;
    let work = Staged::dir_in(&folder)?;
    let fetch = async |(number, Wanted { blob, .. }): (usize, &Wanted)| {
        let [partial, complete, lock] = [".part", "", ".lock"].map(|end| work.path().join(format!("{number}{end}")));
        let (digest, size, limit, progress) = (blob.digest.clone(), Some(blob.size), blob.size, progress.clone());
        let download = Download { digest, size, limit, partial, complete, lock, progress };
        download.run(|offset| source.blob(blob, offset)).await.map(|()| download.complete)
    };
    let downloads: Vec<_> = wanted.iter().enumerate().map(fetch).collect();
    let files: Vec<PathBuf> = stream::iter(downloads).buffered(crate::AT_ONCE).try_collect().await?;
    task::cancellable(move |cancel| {
        let [result, apart] = ["result", "apart"].map(|name| work.path().join(name));
        for dir in [&result, &apart] {
            fs::create_dir(dir).at("create", dir)?;
        }
        let mut extractor =
            Extractor::new(&apart, Limits { entries: MAX_ENTRIES, bytes: max_unpacked }, cancel.clone())?;
        for (Wanted { path, unpack, .. }, file) in wanted.iter().zip(files) {
            let place = |extractor: &mut Extractor| {
                if *unpack {
                    // It must not keep a folder open that has moved on.
                    extractor.continue_in(&apart)?;
                    extractor.tar(File::open(&file).at("open", &file)?)?;
                    fs::remove_file(&file).at("remove", &file)?;
                    merge::require_beneath(&apart, path)?;
                } else {
                    let to = apart.join(path);
                    fs::create_dir_all(durable::parent(&to)).and_then(|()| fs::rename(&file, &to)).at("create", &to)?;
                }
                merge::merge(&apart, &result, merge::Existing::Refuse)
            };
            place(&mut extractor).map_err(|error| error.context(format_args!("layer `{}`", path.display())))?;
        }
        merge::publish(&result, &folder, &cancel)?;
        Ok(wanted.iter().map(|one| folder.join(&one.path)).collect())
    })
    .await
}

fn wanted(manifest: &Manifest) -> Result<Vec<Wanted>> {
    let (mut wanted, mut taken) = (Vec::new(), HashSet::new());
    for (blob, title) in manifest.blobs().filter_map(|blob| Some((blob, blob.annotation(TITLE)?))) {
        let (unpack, title_shown) = (blob.annotation(ORAS_UNPACK) == Some("true"), shown(title.as_bytes()));
        let path = destination(title).filter(|path| unpack || !path.as_os_str().is_empty()).ok_or_else(|| {
            Error::invalid(format!("the title {title_shown} is not a plain path beneath the output folder"))
        })?;
        if !taken.insert(path.clone()) {
            return Err(Error::invalid(format!("two layers have the title {title_shown}")));
        }
        wanted.push(Wanted { blob: blob.clone(), path, unpack });
    }
    if wanted.is_empty() {
        return Err(Error::invalid("no layer has a title, so there are no files to pull")
            .hint("for an image, use `davit disk` or `davit copy`"));
    }
    if let untitled @ 1.. = manifest.layers().iter().filter(|layer| layer.annotation(TITLE).is_none()).count() {
        tracing::warn!("layers left out because they have no title: {untitled}");
    }
    Ok(wanted)
}

/// Where a title leads, if that is beneath the folder, or the folder itself, on any system.
pub(crate) fn destination(title: &str) -> Option<PathBuf> {
    let parts = title.split('/').filter(|part| !matches!(*part, "" | "."));
    let plain = |part: &str| part != ".." && part.len() <= MAX_NAME && !part.starts_with(STAGED_PREFIX);
    let fits = title.len() <= MAX_PATH
        && !Path::new(title).is_absolute()
        && !title.contains(|c: char| c == '\\' || c.is_control())
        && parts.clone().all(plain);
    fits.then(|| parts.collect())
}
