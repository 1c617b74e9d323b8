//! The pipeline from layer blobs to a finished file system.
//!
//! Downloads run as futures, largest layer first, and each is hashed and written to the blob cache on its way. A thread
//! for each follows the growing blob, inflates it, and writes its files' data to their final blocks. Nothing that they
//! write counts until every digest has matched: the caller commits the file only after this returns.

use std::cmp::Reverse;
use std::sync::{Arc, Mutex, PoisonError, mpsc};

use davit_archive::{Budget, Limits};
use davit_base::progress::Event;
use davit_base::task::{self, Cancel};
use davit_base::{Error, ErrorKind, Result};
use davit_ext4::{Image, Options, Sizing, Stripes, Summary, WrittenBlocks};
use davit_oci::{Descriptor, Source, resolve};
use davit_store::BlobReader;
use davit_store::durable::{self, Staged};
use davit_trust::Admitted;
use futures_util::{StreamExt, TryStreamExt, stream};

use crate::attributes::DroppedXattrs;
use crate::device::{FileDevice, ext4_error};
use crate::flatten::Flattener;
use crate::key::identity;
use crate::layer::{self, Changes};
use crate::scheduler::LayerScheduler;
use crate::whiteout_hints::WhiteoutHints;
use crate::{DiskConfig, DiskKey, FORMAT_VERSION, Meta, Request, image, pull_failed};
use davit_host::Host;

/// Layers that are downloaded at once, and as many are unpacked at once. Each takes about 3 MiB.
const PARALLEL_LAYERS: usize = 6;

/// The largest layer starts first, since it ends last. Only layers up to this size go before it: they take no time,
/// and a layer that just cleans up tells which files of the others need not reach the storage.
const TINY_LAYER_BYTES: u64 = 256 << 10;

/// A disk has this share of the blocks and inodes that it uses, and at least this size.
const HEADROOM_PERCENT: u64 = 120;
const MIN_DISK_BYTES: u64 = 512 << 20;

/// Fills `staged`, and leaves syncing it to the caller.
pub async fn build(
    host: &Host,
    limits: &DiskConfig,
    source: Arc<dyn Source>,
    admitted: &Admitted,
    request: &Request,
    staged: Staged,
) -> Result<(Staged, Meta)> {
    let manifest = admitted.manifest();
    let key = DiskKey::new(admitted, request)?;
    let config = image::check(manifest)?;
    let budget = Budget::new(Limits { entries: limits.max_entries, bytes: limits.max_unpacked_bytes.0 });
    // No layer is much larger packed than unpacked, so this refuses a huge image before its download.
    let packed = manifest.layers().iter().fold(0, |sum, layer| layer.size.saturating_add(sum));
    Budget::new(Limits { entries: 0, bytes: limits.max_unpacked_bytes.0 })
        .spend_bytes(packed)
        .map_err(|error| error.context(&key.digest))?;

    let mut order: Vec<(usize, &Descriptor)> = manifest.layers().iter().enumerate().collect();
    order.sort_by_key(|(_, layer)| (layer.size > TINY_LAYER_BYTES, Reverse(layer.size)));
    let blobs = host.blobs().keeping(limits.keep_layers);
    let mut readers = Vec::new();
    let mut downloads = Vec::new();
    for (index, layer) in order {
        let (reader, download) = blobs.follow(Arc::clone(&source), layer);
        readers.push((index, reader));
        downloads.push(download);
    }
    let job = Job {
        layers: manifest.layers().to_vec(),
        budget,
        sizing: key.size.map_or(
            Sizing::Fit { percent: HEADROOM_PERCENT, min: MIN_DISK_BYTES, max: limits.max_size.0 },
            Sizing::Exactly,
        ),
        identity: identity(&key.hex()),
        whiteout_hints: WhiteoutHints::default(),
        scheduler: LayerScheduler::new(
            manifest.layers().len(),
            std::thread::available_parallelism().map_or(PARALLEL_LAYERS, usize::from),
        ),
    };
    host.progress.send(Event::Stage(davit_base::progress::Stage::BuildingDisk));
    let ((), (platform, process), (), (staged, built)) = tokio::try_join!(
        // First, so that a failed download is reported as itself, and not as its reader saw it.
        biased;
        async { stream::iter(downloads).buffer_unordered(PARALLEL_LAYERS).try_collect().await.map_err(pull_failed) },
        async {
            let (platform, process) = image::read_config(host, &*source, config).await?;
            request.check_platform(&platform).map(|()| (platform, process))
        },
        keep_manifests(host, &*source, admitted),
        task::cancellable(move |cancel| job.run(&staged, readers, &cancel).map(|built| (staged, built))),
    )?;
    let dropped_xattrs: Vec<String> = built.dropped.0.into_iter().collect();
    if !dropped_xattrs.is_empty() {
        tracing::warn!(
            "left out extended attributes of the machine that built the image: {}",
            dropped_xattrs.join(", ")
        );
    }
    let Summary { size, used_bytes, inodes, moved_bytes } = built.summary;
    tracing::info!(resolved_digest = %key.digest, size, used_bytes, inodes, moved_bytes, "built a root disk");
    let meta = Meta {
        rootdisk_key: key.hex(),
        resolved_digest: key.digest,
        rootdisk_format_version: FORMAT_VERSION.to_owned(),
        filesystem_type: "ext4".to_owned(),
        size_bytes: size,
        used_bytes,
        inodes,
        checksum: built.checksum,
        built_at: jiff::Timestamp::now(),
        platform,
        process,
        process_version: image::PROCESS_VERSION,
        dropped_xattrs,
    };
    Ok((staged, meta))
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

struct Job {
    layers: Vec<Descriptor>,
    budget: Budget,
    sizing: Sizing,
    identity: [u8; 32],
    whiteout_hints: WhiteoutHints,
    scheduler: LayerScheduler,
}

struct Built {
    summary: Summary,
    checksum: String,
    dropped: DroppedXattrs,
}

impl Job {
    fn run(&self, staged: &Staged, readers: Vec<(usize, BlobReader)>, cancel: &Cancel) -> Result<Built> {
        let spool = Staged::file_in(durable::parent(staged.path()))?;
        let disk = FileDevice::new(staged);
        let spool = FileDevice::temporary(&spool);
        let image =
            Image::new(&disk, &spool, Stripes::new(&self.layers.iter().map(|layer| layer.size).collect::<Vec<_>>()));
        let stoppers: Vec<_> = readers.iter().map(|(_, reader)| reader.stopper()).collect();
        let queue = Mutex::new(readers.into_iter());
        let mut flattener = Flattener::new(self.budget.clone());
        let mut written = Vec::new();
        let mut dropped = DroppedXattrs::default();
        std::thread::scope(|scope| {
            let (sender, results) = mpsc::channel();
            for _ in 0..PARALLEL_LAYERS.min(self.layers.len()) {
                let sender = sender.clone();
                let queue = &queue;
                let image = &image;
                scope.spawn(move || {
                    let next = || queue.lock().unwrap_or_else(PoisonError::into_inner).next();
                    std::iter::from_fn(next).try_for_each(|(index, blob)| {
                        sender.send((index, self.unpack(image, index, blob, cancel))).ok()
                    })
                });
            }
            drop(sender);
            // Each layer is applied as soon as those below it are, while larger ones above are still being read.
            let mut waiting = std::collections::HashMap::new();
            let flattened = results.into_iter().try_for_each(|(index, result)| {
                waiting.insert(index, result.map_err(|error| self.in_layer(index, error))?);
                while let Some((mut changes, lane)) = waiting.remove(&written.len()) {
                    std::mem::take(&mut changes.dropped.0).into_iter().for_each(|name| dropped.add(name));
                    flattener.apply(changes, cancel).map_err(|error| self.in_layer(written.len(), error))?;
                    written.push(lane);
                }
                Ok(())
            });
            flattened.inspect_err(|_: &Error| stoppers.iter().for_each(|stop| stop()))
        })?;
        tracing::debug!("unpacked every layer");
        let options = Options { sizing: self.sizing, identity: self.identity, label: "rootfs" };
        let summary = image.finish(flattener.finish(&image)?, written, &options).map_err(ext4_error)?;
        Ok(Built { summary, checksum: disk.checksum(summary.size), dropped })
    }

    fn unpack(
        &self,
        image: &Image<'_>,
        index: usize,
        mut blob: BlobReader,
        cancel: &Cancel,
    ) -> Result<(Changes, WrittenBlocks)> {
        let likely_deleted = |path: &[u8]| self.whiteout_hints.is_hidden(index, path);
        let scheduled = self.scheduler.schedule(index, self.layers[index].size, &mut blob);
        let read = layer::read(scheduled, image.lane(index), self.budget.clone(), likely_deleted, cancel);
        read.inspect(|(changes, _)| self.whiteout_hints.record(index, &changes.whiteouts)).map_err(|error| match error
            .kind()
        {
            // Bytes that were altered on the way look like a damaged archive long before the digest tells.
            ErrorKind::InvalidContent if !self.budget.is_exceeded() => blob.finish().err().unwrap_or(error),
            _ => error,
        })
    }

    fn in_layer(&self, index: usize, error: Error) -> Error {
        let error = error.context(format_args!("layer {}", self.layers[index].digest));
        match error.kind() {
            ErrorKind::InvalidContent if self.budget.is_exceeded() => {
                error.hint("if the image is really that large, raise `max_entries` or `max_unpacked_bytes` under [disk] in davit.toml")
            }
            ErrorKind::Verification | ErrorKind::Network | ErrorKind::NotFound | ErrorKind::Denied => pull_failed(error),
            _ => error,
        }
    }
}
