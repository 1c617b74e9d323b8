//! From a spec to a pinned root disk and a scratch disk.
//!
//! A start holds its instance's lock throughout, and a lease on the disk from before it looks for it until its pin is
//! there. So no collector ever sees that disk unheld.

use std::pin::pin;

use davit_base::{Error, Result, task};
use davit_store::Lock;
use davit_store::database::Change;
use davit_trust::{Signer, Trust};
use serde::Serialize;
use tokio_util::sync::CancellationToken;
use tracing::Instrument;

use super::folder::Folder;
use super::{Fetched, Id, Instance, Instances, Record, Spec, span};
use crate::cache::{Room, disk_name};
use crate::disk::DiskFiles;
use crate::metrics::{self, Tally};

#[derive(Debug, Serialize)]
pub struct Created {
    #[serde(flatten)]
    pub instance: Instance,
    /// False if it was there already.
    pub created: bool,
    /// False if its root disk had to be built.
    pub cached: bool,
    pub signers: Vec<Signer>,
}

impl Instances {
    /// Doing it again changes nothing, except that it puts back what has gone missing.
    pub async fn create(&self, id: &Id, spec: Spec, trust: &Trust) -> Result<Created> {
        let span = span(id);
        span.record("resolved_digest", spec.image.resolved_digest.as_str());
        let counted = async {
            let tally = Tally::default();
            let created = self.start(self.folder(id), spec, trust, &tally).await;
            tally.add(&metrics::STARTS, created.as_ref().map_or_else(Error::reason, |_| "ok"), 1);
            // The lock lasts until the copy is saved, so that a `delete` comes after both.
            tally.save(&self.node.host.state_dir).await;
            match created {
                Ok((created, _lock)) => {
                    tracing::info!(created = created.created, cached = created.cached, "the instance is ready");
                    Ok(created)
                }
                Err(error) => {
                    tracing::info!(reason = error.reason(), "the instance did not start: {error}");
                    Err(error)
                }
            }
        };
        counted.instrument(span).await
    }

    async fn start(&self, folder: Folder, spec: Spec, trust: &Trust, tally: &Tally) -> Result<(Created, Lock)> {
        let (root, Spec { image, ephemeral_disk_bytes }) = (&self.node.host.state_dir, spec);
        let lock = folder.turn().await?;
        let existing = folder.record()?;
        let lease = match &existing {
            Some(record) => {
                if (&record.image.resolved_digest, record.ephemeral_disk_bytes)
                    != (&image.resolved_digest, ephemeral_disk_bytes)
                {
                    return Err(conflict(record));
                }
                None
            }
            None => {
                Room::for_scratch(&self.node, image.disk().name(root), tally).await?;
                Some(self.lease(&image).await?)
            }
        };
        let withdrawn = CancellationToken::new();
        let Fetched { disk, signers } = {
            let mut fetched = pin!(self.fetch(&image, trust, tally, &withdrawn));
            tokio::select! {
                biased;
                fetched = &mut fetched => fetched?,
                deleted = folder.deletion() => {
                    drop((lock, lease));
                    withdrawn.cancel();
                    // It ends at once, unless it builds a disk that others wait for.
                    let _ = fetched.await;
                    return Err(deleted);
                }
            }
        };
        let (created, cached) = (existing.is_none(), disk.cached);
        if created && !cached {
            Room::for_scratch(&self.node, disk_name(&disk.path), tally).await?;
        }
        let record =
            existing.unwrap_or_else(|| Record::new(folder.id.clone(), image.anchored(), ephemeral_disk_bytes, disk));
        let instance = task::blocking(move || {
            let _lease = lease;
            if created { folder.create(&record) } else { folder.restore(&record) }?;
            Ok((Instance::new(&folder, record), lock))
        });
        let (instance, lock) = instance.await?;
        tally.change(Change::Put(instance.record.row()?));
        Ok((Created { instance, created, cached, signers }, lock))
    }
}

fn conflict(existing: &Record) -> Error {
    let Record { id, image, ephemeral_disk_bytes: size, .. } = existing;
    Error::usage(format!("instance {id} exists, with the image {} and a scratch disk of {size}", image.resolved_digest))
        .hint("delete it first, or choose another id")
        .or_reason(super::EXISTS)
}
