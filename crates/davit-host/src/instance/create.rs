//! From a spec to a pinned root disk and a scratch disk.
//!
//! A start holds its instance's lock throughout, and a lease on the disk from before it looks for it until its pin is
//! there. So no collector ever sees that disk unheld.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use davit_base::{Error, Result, task};
use davit_store::database::Change;
use davit_store::{Lease, Lock};
use davit_trust::{Signer, Trust, Want};
use serde::Serialize;
use tokio_util::sync::CancellationToken;
use tracing::Instrument;

use super::folder::Folder;
use super::{Image, Instance, Instances, Record, Spec, span};
use crate::cache::{Room, disk_name};
use crate::disk::{Disk, DiskKey, Request, Wish};
use crate::metrics::{self, Tally};
use crate::packages::Id;

/// How soon a start that is pulling notices a `delete`.
const LOOK_EVERY: Duration = Duration::from_millis(25);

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

#[derive(Debug, Serialize)]
pub struct Fetched {
    #[serde(flatten)]
    pub disk: Disk,
    pub signers: Vec<Signer>,
}

async fn deletion(folder: &Folder) -> Result<()> {
    let path = folder.deletion_path();
    loop {
        tokio::time::sleep(LOOK_EVERY).await;
        if path.exists() && Lock::try_exclusive(&path)?.is_none() {
            return Ok(());
        }
    }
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
            tally.save(&self.host.root).await;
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

    async fn start(&self, folder: Folder, spec: Spec, trust: &Trust, tally: &Tally) -> Result<(Created, Arc<Lock>)> {
        let (root, Spec { image, ephemeral_disk_bytes }) = (&self.host.root, spec);
        let lock = Lock::exclusive(&folder.lock_path()).await?;
        let existing = folder.record()?;
        let disk = DiskKey { digest: image.resolved_digest.clone(), size: None }.name(root);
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
                Room::for_scratch(&self.host, disk.clone(), tally).await?;
                Some(Lease::take(root, [disk]).await?)
            }
        };
        let withdrawn = CancellationToken::new();
        let Fetched { disk, signers } = {
            let mut fetched = pin!(self.fetch(&image, trust, tally, &withdrawn));
            tokio::select! {
                biased;
                fetched = &mut fetched => fetched?,
                asked = deletion(&folder) => {
                    asked?;
                    drop((lock, lease));
                    withdrawn.cancel();
                    // It ends at once, unless it builds a disk that others wait for.
                    let _ = fetched.await;
                    return Err(Error::cancelled().context(format_args!("instance {} was deleted", folder.id)));
                }
            }
        };
        let (created, cached, lock) = (existing.is_none(), disk.cached, Arc::new(lock));
        if created && !cached {
            Room::for_scratch(&self.host, disk_name(&disk.path), tally).await?;
        }
        let record =
            existing.unwrap_or_else(|| Record::new(folder.id.clone(), image.anchored(), ephemeral_disk_bytes, disk));
        let held = (Arc::clone(&lock), lease);
        let instance = task::blocking(move || {
            let _held = held;
            if created { folder.create(&record) } else { folder.restore(&record) }?;
            Ok(Instance::new(&folder, record))
        });
        let instance = instance.await?;
        tally.change(Change::Put(instance.record.row()?));
        Ok((Created { instance, created, cached, signers }, lock))
    }

    /// Verifies the image and builds its disk, with no pin.
    pub async fn prefetch(&self, image: &Image, trust: &Trust) -> Result<Fetched> {
        let counted = async {
            let tally = Tally::default();
            let fetched = self.fetch(image, trust, &tally, &CancellationToken::new()).await;
            tally.save(&self.host.root).await;
            fetched
                .inspect(|fetched| tracing::info!(cached = fetched.disk.cached, "prefetched"))
                .inspect_err(|error| tracing::info!(reason = error.reason(), "the prefetch failed: {error}"))
        };
        counted.instrument(tracing::error_span!("prefetch", resolved_digest = image.resolved_digest.as_str())).await
    }

    async fn fetch(
        &self,
        image: &Image,
        trust: &Trust,
        tally: &Tally,
        withdrawn: &CancellationToken,
    ) -> Result<Fetched> {
        let (top, want) = (image.top(), Want::Digest(image.resolved_digest.clone()));
        let source = self.host.cached_source(&top.place);
        let admitted = withdrawn.run_until_cancelled(self.host.admit_image(trust, &*source, &top, &want)).await;
        let admitted = admitted.ok_or_else(Error::cancelled)??;
        if admitted.manifest().is_index() {
            return Err(Error::usage(format!("image.resolved_digest names an index: {}", image.resolved_digest)).hint(
                format!("make it index_digest; `davit resolve {top} --platform {}` prints the other", image.platform()),
            ));
        }
        let request = Request { size: None, platform: Some(image.platform()) };
        let wish = Wish {
            tally: tally.clone(),
            withdrawn: withdrawn.clone(),
            ..Wish::new(&self.host, source, &admitted, &request)
        };
        Ok(Fetched { disk: wish.disk().await?, signers: admitted.signers().to_vec() })
    }

    /// Puts back an instance's files, and builds its root disk again if that is gone or has lost its metadata.
    pub(crate) async fn mend(&self, id: &Id, trust: &Trust) -> Result<()> {
        let folder = self.folder(id);
        let lock = Lock::exclusive(&folder.lock_path()).await?;
        let Some(record) = folder.record()? else { return Ok(()) };
        let image = record.image.clone();
        let _lock = task::blocking(move || folder.restore(&record).map(|()| lock)).await?;
        if (DiskKey { digest: image.resolved_digest.clone(), size: None }).find(&self.host.root)?.is_none() {
            self.prefetch(&image, trust).instrument(span(id)).await?;
        }
        Ok(())
    }
}

fn conflict(existing: &Record) -> Error {
    let Record { id, image, ephemeral_disk_bytes: size, .. } = existing;
    Error::usage(format!("instance {id} exists, with the image {} and a scratch disk of {size}", image.resolved_digest))
        .hint("delete it first, or choose another id")
        .or_reason(super::EXISTS)
}
