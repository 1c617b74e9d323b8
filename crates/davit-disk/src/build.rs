//! The pipeline from an admitted image to finished file systems.
//!
//! The [`Job`] runs on threads, and asks for the layers that it must inflate. Their downloads run here as futures. Each
//! is hashed and written to the blob cache on its way, while the job follows the growing blob.
//! Nothing that the job writes counts until every digest has matched: the caller commits the files only afterwards.

use std::collections::HashSet;
use std::path::Path;
use std::sync::Arc;

use davit_archive::{Budget, Limits};
use davit_base::progress::{Event, Stage};
use davit_base::{Result, task};
use davit_ext4::Sizing;
use davit_host::Host;
use davit_oci::{Descriptor, Digest, Platform, Source, resolve};
use davit_trust::Admitted;
use futures_util::{StreamExt, TryStreamExt, stream};
use tokio::sync::mpsc;

use crate::index::StagedIndex;
use crate::job::{BuiltDisk, DiskPlan, Job};
use crate::parallel::layers_in_flight;
use crate::replay::Donor;
use crate::{DiskConfig, DiskKey, DiskSummary, Meta, Process, Request, image, pull_failed, stack};

/// A disk has this share of the blocks and inodes that it uses. A stacked disk is never written to, but the spare blocks
/// are holes, and they save moving the data of uneven lanes.
const HEADROOM_PERCENT: u64 = 120;
const MIN_FLAT_DISK_BYTES: u64 = 512 << 20;
const MIN_STACKED_DISK_BYTES: u64 = 1 << 20;

/// One build of an image's flat disk, or of the disks that its stack lacks.
pub struct Build<'a> {
    pub host: &'a Host,
    pub config: &'a DiskConfig,
    pub source: Arc<dyn Source>,
    pub admitted: &'a Admitted,
    pub request: &'a Request,
    /// An existing folder in which the disks are staged.
    pub folder: &'a Path,
    /// Earlier disks that hold some of the image's layers, in the order in which to try them.
    pub donors: Vec<Donor>,
    /// The keys of the stack's disks that exist already.
    pub cached_parts: HashSet<Digest>,
    /// Whether to index the layers that are inflated. An index is of use only while a disk with its layer is cached.
    pub index_layers: bool,
}

/// The results of a build. Syncing and naming them is left to the caller.
pub struct Built {
    /// The flat disk, or one entry for each part of the stack, which is `None` if that part was cached.
    pub disks: Vec<Option<BuiltDisk>>,
    pub indexes: Vec<StagedIndex>,
    key: DiskKey,
    platform: Platform,
    process: Process,
    dropped_xattrs: Vec<String>,
}

impl Built {
    /// The metadata of the flat disk or of the whole stack, whose `summary` this is.
    pub fn meta(&self, summary: DiskSummary) -> Meta {
        Meta {
            rootdisk_key: self.key.hex(),
            resolved_digest: self.key.digest.clone(),
            rootdisk_format_version: self.key.format_version().to_owned(),
            filesystem_type: "ext4".to_owned(),
            size_bytes: summary.size_bytes,
            used_bytes: summary.used_bytes,
            inodes: summary.inodes,
            checksum: summary.checksum,
            built_at: jiff::Timestamp::now(),
            platform: self.platform.clone(),
            process: self.process.clone(),
            dropped_xattrs: self.dropped_xattrs.clone(),
            process_version: image::PROCESS_VERSION,
        }
    }
}

impl Build<'_> {
    pub async fn run(&self) -> Result<Built> {
        let manifest = self.admitted.manifest();
        image::check(manifest)?;
        // No layer is much larger packed than unpacked, so this refuses a huge image before its download.
        let packed = manifest.layers().iter().fold(0, |sum, layer| layer.size.saturating_add(sum));
        self.new_budget().spend_bytes(packed).map_err(|error| error.context(manifest.digest()))?;

        self.host.progress.send(Event::Stage(Stage::BuildingDisk));
        let key = DiskKey::new(self.admitted, self.request)?;
        let job = self.job(&key);

        let (sender, mut receiver) = mpsc::unbounded_channel();
        let downloads = stream::poll_fn(move |context| receiver.poll_recv(context));
        let keep = self.config.keep_layers;
        let blobs = self.host.blobs().keeping(keep);
        let source = Arc::clone(&self.source);
        let open_blob = move |layer: &Descriptor| {
            let (reader, download) = blobs.follow(Arc::clone(&source), layer);
            // If the build was dropped, so is the download, and the reader fails.
            let _ = sender.send(download);
            if keep { reader.dropping_pages() } else { reader }
        };

        let ((), (platform, process), (), output) = tokio::try_join!(
            // First, so that a failed download is reported as itself, and not as its reader saw it.
            biased;
            async { downloads.buffer_unordered(layers_in_flight()).try_collect().await.map_err(pull_failed) },
            self.read_config(),
            keep_manifests(self.host, &*self.source, self.admitted),
            task::cancellable(move |cancel| job.run(open_blob, &cancel)),
        )?;

        let dropped_xattrs: Vec<String> = output.dropped.0.into_iter().collect();
        if !dropped_xattrs.is_empty() {
            let names = dropped_xattrs.join(", ");
            tracing::warn!("left out extended attributes of the machine that built the image: {names}");
        }
        Ok(Built { disks: output.disks, indexes: output.indexes, key, platform, process, dropped_xattrs })
    }

    fn new_budget(&self) -> Budget {
        Budget::new(Limits { entries: self.config.max_entries, bytes: self.config.max_unpacked_bytes.0 })
    }

    async fn read_config(&self) -> Result<(Platform, Process)> {
        let config = image::check(self.admitted.manifest())?;
        let (platform, process) = image::read_config(self.host, &*self.source, config).await?;
        self.request.check_platform(&platform)?;
        Ok((platform, process))
    }

    fn job(&self, key: &DiskKey) -> Job {
        let layers = self.admitted.manifest().layers();
        let plan_part = |part: stack::Part| DiskPlan {
            is_wanted: !self.cached_parts.contains(&part.key),
            layers: part.layers,
            key: part.key.hex().to_owned(),
        };
        let disks = if key.stacked {
            stack::parts(layers).into_iter().map(plan_part).collect()
        } else {
            vec![DiskPlan { layers: 0..layers.len(), key: key.hex(), is_wanted: true }]
        };
        let min = if key.stacked { MIN_STACKED_DISK_BYTES } else { MIN_FLAT_DISK_BYTES };
        let fit = Sizing::Fit { percent: HEADROOM_PERCENT, min, max: self.config.max_size.0 };
        Job {
            image: key.digest.clone(),
            layers: layers.to_vec(),
            disks,
            stacked: key.stacked,
            verity: self.request.verity,
            sizing: key.size.map_or(fit, Sizing::Exactly),
            budget: self.new_budget(),
            donors: self.donors.clone(),
            folder: self.folder.to_owned(),
            state_dir: self.host.state_dir.clone(),
            index_layers: self.index_layers,
        }
    }
}

/// Caches the manifests from the one that was named down to the image's, so that their digests resolve offline.
pub async fn keep_manifests(host: &Host, source: &dyn Source, admitted: &Admitted) -> Result<()> {
    let top = admitted.top();
    let manifest = admitted.manifest();
    let direct = !top.is_index() || top.manifests().iter().any(|listed| listed.digest == *manifest.digest());
    let path = if direct {
        vec![top.clone(), manifest.clone()]
    } else {
        resolve::for_digest(source, top.clone(), manifest.digest()).await.map_err(pull_failed)?
    };
    for manifest in &path {
        host.blobs().put_manifest(manifest).await?;
    }
    Ok(())
}
