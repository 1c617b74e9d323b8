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
    /// The output folder, which is created if need be. Files that the artifact does not name stay as they are.
    pub folder: PathBuf,
    /// The most bytes that all packed folders together may unpack to.
    pub max_unpacked: u64,
    /// Whether layers with no title are saved too. They always are if no layer has a title, except an image's.
    pub all_layers: bool,
    pub progress: Progress,
}

/// A blob to save as a file, or to unpack as a folder.
struct Output {
    blob: Descriptor,
    /// Relative to the output folder. Empty for an archive that unpacks into the output folder itself.
    path: PathBuf,
    unpack: bool,
}

/// Returns the path of each file or folder.
pub async fn pull(source: &dyn Source, artifact: &Admitted, options: Options) -> Result<Vec<PathBuf>> {
    let Options { folder, max_unpacked, all_layers, progress } = options;
    let outputs = outputs(artifact.manifest(), all_layers).map_err(|error| error.context(artifact.reference()))?;

    durable::create_dir_all(&folder)?;
    durable::sweep(&folder)?;
    let work = Staged::dir_in(&folder)?;
    let mut downloads = Vec::new();
    for (number, output) in outputs.iter().enumerate() {
        downloads.push(download(source, &output.blob, work.path().join(number.to_string()), &progress));
    }
    let files: Vec<PathBuf> = stream::iter(downloads).buffered(crate::MAX_CONCURRENT_REQUESTS).try_collect().await?;

    task::cancellable(move |cancel| {
        let result_dir = work.path().join("result");
        let layer_dir = work.path().join("layer");
        for dir in [&result_dir, &layer_dir] {
            fs::create_dir(dir).at("create", dir)?;
        }

        let limits = Limits { entries: MAX_ENTRIES, bytes: max_unpacked };
        let mut extractor = Extractor::new(&layer_dir, limits, cancel.clone())?;
        for (output, file) in outputs.iter().zip(files) {
            stage_layer(output, &file, &layer_dir, &mut extractor)
                .and_then(|()| merge::merge_layer(&layer_dir, &result_dir))
                .map_err(|error| error.context(format_args!("layer `{}`", output.path.display())))?;
        }

        merge::publish(&result_dir, &folder, &cancel)?;
        Ok(outputs.iter().map(|output| folder.join(&output.path)).collect())
    })
    .await
}

async fn download(source: &dyn Source, blob: &Descriptor, to: PathBuf, progress: &Progress) -> Result<PathBuf> {
    let download = Download {
        digest: blob.digest.clone(),
        size: Some(blob.size),
        limit: blob.size,
        partial: to.with_extension("part"),
        lock: to.with_extension("lock"),
        complete: to,
        progress: progress.clone(),
    };
    download.run(|offset| source.blob(blob, offset)).await?;
    Ok(download.complete)
}

/// Moves or unpacks the downloaded `file` into the empty folder `dir`.
fn stage_layer(output: &Output, file: &Path, dir: &Path, extractor: &mut Extractor) -> Result<()> {
    if !output.unpack {
        let to = dir.join(&output.path);
        fs::create_dir_all(durable::parent(&to)).at("create", &to)?;
        return fs::rename(file, &to).at("create", &to);
    }
    // The extractor may still hold a folder of the previous layer open, and that folder has been moved.
    extractor.continue_in(dir)?;
    extractor.tar(File::open(file).at("open", file)?)?;
    fs::remove_file(file).at("remove", file)?;
    merge::require_beneath(dir, &output.path)
}

fn outputs(manifest: &Manifest, all_layers: bool) -> Result<Vec<Output>> {
    let mut outputs = Vec::new();
    let mut taken = HashSet::new();
    for blob in manifest.blobs() {
        let Some(title) = blob.annotation(TITLE) else { continue };
        let unpack = blob.annotation(ORAS_UNPACK) == Some("true");
        let title_shown = shown(title.as_bytes());
        let Some(path) = destination(title).filter(|path| unpack || !path.as_os_str().is_empty()) else {
            return Err(Error::invalid(format!(
                "the title {title_shown} is not a plain path beneath the output folder"
            )));
        };
        if !taken.insert(path.clone()) {
            return Err(Error::invalid(format!("two layers have the title {title_shown}")));
        }
        outputs.push(Output { blob: blob.clone(), path, unpack });
    }
    let untitled: Vec<&Descriptor> =
        manifest.layers().iter().filter(|layer| layer.annotation(TITLE).is_none()).collect();
    if all_layers || (outputs.is_empty() && !manifest.is_container_image()) {
        for blob in untitled {
            let path = PathBuf::from(file_name_for(blob));
            // A manifest may list one layer twice.
            if taken.insert(path.clone()) {
                outputs.push(Output { blob: blob.clone(), path, unpack: false });
            }
        }
    } else if outputs.is_empty() && !untitled.is_empty() {
        return Err(Error::invalid("it is a container image, and no layer has a title")
            .hint("--all-layers saves its layers; `davit disk` and `davit copy` take the whole image"));
    } else if !untitled.is_empty() {
        tracing::warn!("layers left out because they have no title: {}; --all-layers saves them", untitled.len());
    }
    if outputs.is_empty() {
        return Err(Error::invalid("it has no layers, so there are no files to pull"));
    }
    Ok(outputs)
}

/// Names an untitled layer by its digest, with the extension that its media type suggests.
fn file_name_for(layer: &Descriptor) -> String {
    const EXTENSIONS: [(&str, &str); 8] = [
        ("tar+gzip", ".tar.gz"),
        ("tar.gzip", ".tar.gz"),
        ("tar+zstd", ".tar.zst"),
        ("tar", ".tar"),
        (".zip", ".zip"),
        ("json", ".json"),
        ("yaml", ".yaml"),
        ("wasm", ".wasm"),
    ];
    let known = EXTENSIONS.iter().find(|(ending, _)| layer.media_type.ends_with(ending));
    format!("{}{}", layer.digest.hex(), known.map_or("", |(_, extension)| extension))
}

/// The relative path that a title names. `None` if it could leave the output folder on any operating system.
pub(crate) fn destination(title: &str) -> Option<PathBuf> {
    let parts = title.split('/').filter(|part| !matches!(*part, "" | "."));
    let plain = |part: &str| part != ".." && part.len() <= MAX_NAME && !part.starts_with(STAGED_PREFIX);
    let fits = title.len() <= MAX_PATH
        && !Path::new(title).is_absolute()
        && !title.contains(|c: char| c == '\\' || c.is_control())
        && parts.clone().all(plain);
    fits.then(|| parts.collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_title_stays_beneath_the_output_folder() {
        for (title, path) in [("a/./b//c", "a/b/c"), (".", ""), ("..a", "..a")] {
            assert_eq!(destination(title), Some(path.into()), "{title}");
        }
        for title in ["/etc/passwd", "a/../../b", "a\\b", "a\nb", ".davit-staged-1/x", &"n".repeat(256)] {
            assert_eq!(destination(title), None, "{title}");
        }
    }
}
