//! From a layer to a synced folder. A tar is extracted while it is still being downloaded; a zip has its directory at
//! the end, and must wait. Nothing extracted counts before the layer's digest has matched.
//!
//! The layer itself is not kept, and so never synced: an install takes about as long as its bytes need to reach the disk.

use std::io::{self, BufReader, Read};
use std::sync::Arc;

use davit_archive::{Extractor, Limits};
use davit_base::task::{self, Cancel};
use davit_base::{Error, ErrorKind, IoContext, Result, units::Size};
use davit_host::Host;
use davit_oci::Source;
use davit_store::{BlobError, BlobReader, Lease, durable, files};

use crate::config::PackagesConfig;
use crate::inventory::{self, Inventory};
use crate::record::Origin;
use crate::reuse_layer;
use crate::version::LockedVersion;

const COPY_BUFFER_BYTES: usize = 256 << 10;

pub struct Unpacker<'a> {
    pub host: &'a Host,
    pub config: PackagesConfig,
}

impl Unpacker<'_> {
    /// Fills the version's temporary folder, and lists it.
    pub async fn unpack(
        &self,
        version: &Arc<LockedVersion>,
        origin: &Origin,
        source: &Arc<dyn Source>,
    ) -> Result<Inventory> {
        let size = Size(origin.layer.size);
        let limit = self.config.max_bytes;
        if size > limit {
            return Err(Error::invalid(format!("its layer has {size}, more than the limit of {limit}"))
                .hint("raise max_bytes under [packages] in davit.toml"));
        }
        if let Some(files) = reuse_layer::copy(version, origin).await? {
            return Ok(files);
        }

        let _lease = Lease::take(&self.host.state_dir, [&origin.layer.digest]).await?;
        let extraction = Extraction { version: Arc::clone(version), origin: origin.clone(), config: self.config };
        match self.download_and_extract(extraction.clone(), source).await {
            // Another command left the layer in the cache, and that copy is now removed.
            Err(error) if BlobError::is_corrupt(&error) => {
                tracing::warn!("{error}");
                self.download_and_extract(extraction, source).await
            }
            result => result,
        }
    }

    async fn download_and_extract(&self, extraction: Extraction, source: &Arc<dyn Source>) -> Result<Inventory> {
        let blobs = self.host.blobs().keeping(false);
        let layer = &extraction.origin.layer;
        extraction.version.create_temp().await?;

        // An archive unpacks to about its own size at the least. The rest is checked as it becomes known.
        let to_download = if blobs.contains(&layer.digest) { 0 } else { layer.size };
        extraction.extractor(&Cancel::default())?.need_room(layer.size.saturating_add(to_download))?;

        let (reader, download) = blobs.follow(Arc::clone(source), layer);
        let extract = task::cancellable(move |cancel| extraction.run(reader, &cancel));
        let (downloaded, files) = tokio::join!(download, extract);
        downloaded?;
        files
    }
}

/// The part of unpacking that runs on a blocking thread.
#[derive(Clone)]
struct Extraction {
    version: Arc<LockedVersion>,
    origin: Origin,
    config: PackagesConfig,
}

impl Extraction {
    fn extractor(&self, cancel: &Cancel) -> Result<Extractor> {
        let limits = Limits { entries: self.config.max_entries, bytes: self.config.max_bytes.0 };
        Ok(Extractor::new(&self.version.temp(), limits, cancel.clone())?.with_writeback(files::start_writeback))
    }

    fn run(&self, mut blob: BlobReader, cancel: &Cancel) -> Result<Inventory> {
        let mut magic = Vec::new();
        blob.by_ref().take(4).read_to_end(&mut magic).map_err(|cause| Error::unwrap_io(cause, Error::storage))?;

        let mut extractor = self.extractor(cancel)?;
        if davit_archive::is_zip(&magic) {
            let zip = durable::Staged::file_in(durable::parent(&self.version.temp()))?;
            // The copy ends only once the digest has matched.
            let mut whole = BufReader::with_capacity(COPY_BUFFER_BYTES, magic.as_slice().chain(blob));
            io::copy(&mut whole, &mut zip.file()).at("write", zip.path())?;
            extractor.zip(zip.path())?;
        } else {
            match extractor.tar(magic.as_slice().chain(&mut blob)) {
                Ok(()) => blob.finish()?,
                // Altered bytes break the archive long before the digest can tell, and a mismatch is the better error.
                Err(error) if error.kind() == ErrorKind::InvalidContent => {
                    blob.finish()?;
                    return Err(error);
                }
                Err(error) => return Err(error),
            }
        }
        self.mark_executables(&extractor)?;

        let inventory = inventory::sync_and_list(&self.version.temp(), cancel)?;
        if inventory.is_empty() { Err(Error::invalid("its archive is empty")) } else { Ok(inventory) }
    }

    fn mark_executables(&self, extractor: &Extractor) -> Result<()> {
        for path in &self.origin.executables.declared {
            extractor.make_executable(path)?;
        }
        for path in &self.origin.executables.implied {
            match extractor.make_executable(path) {
                // The archive lacks it, and the post-install command may make it.
                Err(error) if error.kind() == ErrorKind::InvalidContent => {}
                other => other?,
            }
        }
        Ok(())
    }
}
