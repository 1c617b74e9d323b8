//! From a spec's image to its root disk, verified.

use std::sync::Arc;

use davit_base::{Error, Result};
use davit_oci::{Location, Reference};
use davit_store::Lease;
use davit_trust::{Signer, Trust, Want};
use serde::Serialize;
use tokio_util::sync::CancellationToken;

use super::spec::{Image, Spec, Verified};
use crate::disk::{Disk, DiskBuild, DiskStore, Request};
use crate::metrics::MetricsBatch;
use crate::signatures::admit_image;

#[derive(Debug, Serialize)]
pub struct Fetched {
    #[serde(flatten)]
    pub disk: Disk,
    pub signers: Vec<Signer>,
}

/// Resolves and verifies `reference` for this host, and returns a spec for its image.
pub async fn resolve(disks: &DiskStore, reference: &Reference, trust: &Trust) -> Result<Spec> {
    let platform = Request::default().wanted_platform();
    let source = disks.host.cached_source(&reference.location);
    let want = Want::Platform(platform.clone());

    let batch = MetricsBatch::default();
    let admitted =
        disks.within_pull_timeout(reference, &batch, admit_image(&disks.host, trust, &*source, reference, &want)).await;
    batch.save(&disks.host.state_dir).await;
    Ok(Spec::of_verified(Verified { source, admitted: admitted? }, platform))
}

/// Leases the disk, and the manifests and signatures that a start with the registry down will need. These arrive before
/// the disk that would otherwise keep them.
pub async fn lease(disks: &DiskStore, spec: &Spec, batch: &MetricsBatch) -> Result<Lease> {
    let state_dir = &disks.host.state_dir;
    let mut names = vec![spec.image.resolved_digest.to_string(), spec.disk_files(state_dir).name()];
    if let Some(index) = &spec.image.index_digest {
        names.push(index.to_string());
    }
    disks.within_pull_timeout(&spec.image.top(), batch, Lease::take(state_dir, names)).await
}

pub async fn prefetch(disks: &DiskStore, spec: &Spec, trust: &Trust) -> Result<Fetched> {
    let batch = MetricsBatch::default();
    let fetched = match lease(disks, spec, &batch).await {
        Ok(_lease) => fetch(disks, spec, trust, &batch, &CancellationToken::new()).await,
        Err(error) => Err(error),
    };
    batch.save(&disks.host.state_dir).await;

    match &fetched {
        Ok(fetched) => tracing::info!(cached = fetched.disk.cached, "prefetched"),
        Err(error) => tracing::info!(reason = error.reason(), "the prefetch failed: {error}"),
    }
    fetched
}

/// The caller holds a [`lease`] or a pin.
pub async fn fetch(
    disks: &DiskStore,
    spec: &Spec,
    trust: &Trust,
    batch: &MetricsBatch,
    cancel: &CancellationToken,
) -> Result<Fetched> {
    let disks = with_credentials(disks, spec);
    let pull = async {
        if let Some(verified) = &spec.verified {
            return build(&disks, spec, verified, batch, cancel).await;
        }
        let verified = cancel.run_until_cancelled(verify(&disks, &spec.image, trust)).await;
        build(&disks, spec, &verified.ok_or_else(Error::cancelled)??, batch, cancel).await
    };
    disks.within_pull_timeout(&spec.image.top(), batch, pull).await
}

/// A client with the spec's login shares no token with any other, so the login ends with this pull.
fn with_credentials(disks: &DiskStore, spec: &Spec) -> DiskStore {
    let mut disks = disks.clone();
    if let Some(login) = &spec.credentials
        && let Location::Registry { host, .. } = &spec.image.reference.location
    {
        disks.host.client = disks.host.client.with_login(host, &login.username.0, &login.password.0);
    }
    disks
}

async fn verify(disks: &DiskStore, image: &Image, trust: &Trust) -> Result<Verified> {
    let top = image.top();
    let source = disks.host.cached_source(&top.location);
    let want = Want::Digest(image.resolved_digest.clone());
    let admitted = admit_image(&disks.host, trust, &*source, &top, &want).await?;
    if admitted.manifest().is_index() {
        let error = Error::usage(format!("image.resolved_digest names an index: {}", image.resolved_digest));
        let platform = image.platform();
        return Err(
            error.hint(format!("make it index_digest; `davit resolve {top} --platform {platform}` prints the other"))
        );
    }
    Ok(Verified { source, admitted })
}

async fn build(
    disks: &DiskStore,
    spec: &Spec,
    verified: &Verified,
    batch: &MetricsBatch,
    cancel: &CancellationToken,
) -> Result<Fetched> {
    let Verified { source, admitted } = verified;
    let request = Request {
        platform: Some(spec.image.platform()),
        stacked: spec.options.stacked,
        verity: spec.options.verity,
        ..Request::default()
    };
    let build =
        DiskBuild { cancel: cancel.clone(), ..disks.prepare_build(Arc::clone(source), admitted, &request, batch) };
    Ok(Fetched { disk: build.cached_disk().await?, signers: admitted.signers().to_vec() })
}
