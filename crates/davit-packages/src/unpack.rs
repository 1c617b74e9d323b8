//! From a layer to a synced folder. A tar is extracted while it is still being downloaded; a zip has its directory at
//! the end, and must wait. Nothing extracted counts before the layer's digest has matched.
//!
//! The layer itself is not kept, and so never synced: an install takes about as long as its bytes need to reach the disk.

use std::io::{self, BufReader, Read};
use std::sync::Arc;

use davit_archive::{Extractor, Limits};
use davit_base::task::{self, Cancel};
use davit_base::{Error, ErrorKind, IoContext, Result, units::Size};
use davit_oci::Source;
use davit_store::{BlobReader, durable, files};

use super::inventory::{self, Inventory};
use super::record::Origin;
use super::version::Version;
use super::{Packages, PackagesConfig, twin};

const PIECE: usize = 256 << 10;

#[derive(Clone)]
struct Job {
    version: Arc<Version>,
    origin: Origin,
    config: PackagesConfig,
}

impl Job {
    fn extractor(&self, cancel: &Cancel) -> Result<Extractor> {
        let limits = Limits { entries: self.config.max_entries, bytes: self.config.max_bytes.0 };
        Ok(Extractor::new(&self.version.temp(), limits, cancel.clone())?.with_writeback(files::start_writeback))
    }

    fn extract(&self, mut blob: BlobReader, cancel: &Cancel) -> Result<Inventory> {
        let mut start = Vec::new();
        (&mut blob).take(4).read_to_end(&mut start).map_err(|cause| Error::unwrap_io(cause, Error::storage))?;
        let mut extractor = self.extractor(cancel)?;
        if davit_archive::is_zip(&start) {
            let zip = durable::Staged::file_in(durable::parent(&self.version.temp()))?;
            // It ends only once the digest has matched.
            let whole = start.as_slice().chain(blob);
            io::copy(&mut BufReader::with_capacity(PIECE, whole), &mut zip.file()).at("write", zip.path())?;
            extractor.zip(zip.path())?;
        } else {
            let extracted = extractor.tar(start.as_slice().chain(&mut blob));
            // Altered bytes make a broken archive long before the digest can tell. The digest's verdict comes first.
            if extracted.as_ref().map_or_else(|error| error.kind() == ErrorKind::InvalidContent, |()| true) {
                blob.finish()?;
            }
            extracted?;
        }
        self.finish(&extractor, cancel)
    }

    fn finish(&self, extractor: &Extractor, cancel: &Cancel) -> Result<Inventory> {
        self.origin.executables.declared.iter().try_for_each(|path| extractor.make_executable(path))?;
        for path in &self.origin.executables.implied {
            match extractor.make_executable(path) {
                Err(absent) if absent.kind() == ErrorKind::InvalidContent => {}
                other => other?,
            }
        }
        let inventory = inventory::seal(&self.version.temp(), cancel)?;
        if inventory.is_empty() { Err(Error::invalid("its archive is empty")) } else { Ok(inventory) }
    }
}

impl Packages {
    /// Fills the version's temporary folder, and lists it.
    pub(super) async fn unpack(
        &self,
        version: &Arc<Version>,
        origin: &Origin,
        source: &Arc<dyn Source>,
    ) -> Result<Inventory> {
        let job = Job { version: Arc::clone(version), origin: origin.clone(), config: self.config };
        if origin.layer.size > job.config.max_bytes.0 {
            let (size, limit) = (Size(origin.layer.size), job.config.max_bytes);
            return Err(Error::invalid(format!("its layer has {size}, more than the limit of {limit}"))
                .hint("raise max_bytes under [packages] in davit.toml"));
        }
        if let Some(files) = twin::copy(version, origin).await? {
            return Ok(files);
        }
        let _lease = davit_store::Lease::take(&self.host.state_dir, [&origin.layer.digest]).await?;
        // Another command may have left the layer in the cache.
        let cached = self.host.blobs().cached([&origin.layer]);
        match self.attempt(&job, source, !cached.is_empty()).await {
            Err(error) if cached.was_rotten(&error) => {
                tracing::warn!("{error}");
                self.attempt(&job, source, false).await
            }
            result => result,
        }
    }

    async fn attempt(&self, job: &Job, source: &Arc<dyn Source>, is_cached: bool) -> Result<Inventory> {
        let layer = &job.origin.layer;
        job.version.begin().await?;
        // An archive unpacks to about its own size at the least. The rest is checked as it becomes known.
        job.extractor(&Cancel::default())?.need_room(layer.size.saturating_mul(if is_cached { 1 } else { 2 }))?;
        let (reader, download) = self.host.blobs().keeping(false).follow(Arc::clone(source), layer);
        let job = job.clone();
        let (downloaded, files) = tokio::join!(download, task::cancellable(move |cancel| job.extract(reader, &cancel)));
        downloaded.and(files)
    }
}
