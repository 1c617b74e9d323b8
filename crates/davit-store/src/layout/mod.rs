//! OCI layouts (image-spec, "OCI Image Layout"), in a folder or a tar file, as a source and a target.
//!
//! Blobs and manifests are files under `blobs/`, and `index.json` gives them names. Readers take no lock: every file
//! appears whole, and `index.json` names only what is there already. Writers change `index.json` under one lock.

mod archive;
mod catalog;
mod docker;
mod index;
mod packed;
mod read;
mod shelf;
mod write;

use std::path::Path;
use std::sync::Arc;

use davit_base::{Error, Result, task};
use davit_oci::{Digest, Location};

use self::{catalog::Catalog, packed::Packed, shelf::Shelf};

const INDEX_FILE: &str = "index.json";
const MARKER_FILE: &str = "oci-layout";
const MARKER: &[u8] = br#"{"imageLayoutVersion":"1.0.0"}"#;

fn blob_name(digest: &Digest) -> String {
    format!("blobs/{}/{}", digest.algorithm().name(), digest.hex())
}

/// A layout to read from. Cloning is cheap.
#[derive(Clone)]
pub struct Layout(Arc<Catalog>);

pub use write::LayoutWriter;

impl Layout {
    /// The layout in the folder `dir`.
    pub async fn open(dir: &Path) -> Result<Self> {
        let layout = Self::new(Location::Layout(dir.to_owned()), Shelf::new(Some(dir), None));
        layout.with(|catalog| catalog.require_index()).await?;
        Ok(layout)
    }

    /// The layout in a tar file. One that is compressed takes its unpacked size in `tmp` while it is open.
    pub async fn open_archive(file: &Path, tmp: &Path) -> Result<Self> {
        Self::open_packed(Location::OciArchive(file.to_owned()), file, tmp).await
    }

    /// The same, for a file from `docker save`.
    pub async fn open_docker_archive(file: &Path, tmp: &Path) -> Result<Self> {
        Self::open_packed(Location::DockerArchive(file.to_owned()), file, tmp).await
    }

    async fn open_packed(location: Location, file: &Path, tmp: &Path) -> Result<Self> {
        let (file, tmp) = (file.to_owned(), tmp.to_owned());
        task::cancellable(move |cancel| {
            let mut shelf = Shelf::new(None, Some(Packed::open(&file, &tmp, &cancel)?));
            if matches!(location, Location::DockerArchive(_)) {
                docker::adapt(&mut shelf, &cancel).map_err(|error| error.context(&location))?;
            } else if shelf.open(INDEX_FILE)?.is_none() {
                return Err(Error::invalid(format!("{location} has no {INDEX_FILE}"))
                    .hint("for a file from `docker save`, write docker-archive:FILE"));
            }
            Ok(Self::new(location, shelf))
        })
        .await
    }

    fn new(location: Location, shelf: Shelf) -> Self {
        Self(Arc::new(Catalog::new(location, shelf)))
    }

    /// Runs file work off the async threads.
    async fn with<T: Send + 'static>(&self, work: impl FnOnce(&Catalog) -> Result<T> + Send + 'static) -> Result<T> {
        let catalog = Arc::clone(&self.0);
        task::blocking(move || work(&catalog)).await
    }
}

fn absent(location: &Location, what: impl std::fmt::Display) -> Error {
    Error::not_found(format!("{location} has no {what}"))
}

#[cfg(test)]
mod tests;
