//! From a spec's image to its root disk, verified.

use davit_base::{Error, Result};
use davit_store::Lease;
use davit_trust::{Signer, Trust, Want};
use serde::Serialize;
use tokio_util::sync::CancellationToken;

use super::spec::Image;
use crate::disk::{Disk, DiskBuild, DiskStore, Request};
use crate::metrics::MetricsBatch;
use crate::signatures::admit_image;

#[derive(Debug, Serialize)]
pub struct Fetched {
    #[serde(flatten)]
    pub disk: Disk,
    pub signers: Vec<Signer>,
}

/// Leases the disk, and the manifests and signatures that a start with the registry down will need. These arrive before
/// the disk that would otherwise keep them.
pub async fn lease(disks: &DiskStore, image: &Image, batch: &MetricsBatch) -> Result<Lease> {
    let state_dir = &disks.host.state_dir;
    let mut names = vec![image.resolved_digest.to_string(), image.disk_files(state_dir).name()];
    if let Some(index) = &image.index_digest {
        names.push(index.to_string());
    }
    disks.within_pull_timeout(&image.top(), batch, Lease::take(state_dir, names)).await
}

pub async fn prefetch(disks: &DiskStore, image: &Image, trust: &Trust) -> Result<Fetched> {
    let state_dir = &disks.host.state_dir;
    let batch = MetricsBatch::default();
    let fetched = match lease(disks, image, &batch).await {
        Ok(_lease) => fetch(disks, image, trust, &batch, &CancellationToken::new()).await,
        Err(error) => Err(error),
    };
    batch.save(state_dir).await;

    match &fetched {
        Ok(fetched) => tracing::info!(cached = fetched.disk.cached, "prefetched"),
        Err(error) => tracing::info!(reason = error.reason(), "the prefetch failed: {error}"),
    }
    fetched
}

/// The caller holds a [`lease`] or a pin.
pub async fn fetch(
    disks: &DiskStore,
    image: &Image,
    trust: &Trust,
    batch: &MetricsBatch,
    cancel: &CancellationToken,
) -> Result<Fetched> {
    disks.within_pull_timeout(&image.top(), batch, verify_and_build(disks, image, trust, batch, cancel)).await
}

async fn verify_and_build(
    disks: &DiskStore,
    image: &Image,
    trust: &Trust,
    batch: &MetricsBatch,
    cancel: &CancellationToken,
) -> Result<Fetched> {
    let top = image.top();
    let source = disks.host.cached_source(&top.location);
    let want = Want::Digest(image.resolved_digest.clone());
    let admitted = cancel.run_until_cancelled(admit_image(&disks.host, trust, &*source, &top, &want)).await;
    let admitted = admitted.ok_or_else(Error::cancelled)??;
    if admitted.manifest().is_index() {
        let error = Error::usage(format!("image.resolved_digest names an index: {}", image.resolved_digest));
        let platform = image.platform();
        return Err(
            error.hint(format!("make it index_digest; `davit resolve {top} --platform {platform}` prints the other"))
        );
    }

    let request = Request { platform: Some(image.platform()), ..Request::default() };
    let build = DiskBuild { cancel: cancel.clone(), ..disks.prepare_build(source, &admitted, &request, batch) };
    Ok(Fetched { disk: build.cached_disk().await?, signers: admitted.signers().to_vec() })
}
