//! From a spec's image to its root disk, verified.

use davit_base::{Error, Result};
use davit_store::Lease;
use davit_trust::{Signer, Trust, Want};
use serde::Serialize;
use tokio_util::sync::CancellationToken;
use tracing::Instrument;

use super::{Image, Instances};
use crate::disk::DiskFiles;
use crate::disk::{Disk, Request, Wish};
use crate::metrics::Tally;

#[derive(Debug, Serialize)]
pub struct Fetched {
    #[serde(flatten)]
    pub disk: Disk,
    pub signers: Vec<Signer>,
}

impl Instances {
    /// Keeps the disk, and the manifests and signatures that a start with the registry down will need. Those arrive
    /// before the disk that holds them does.
    pub(super) async fn lease(&self, image: &Image) -> Result<Lease> {
        let digests = [&image.resolved_digest].into_iter().chain(&image.index_digest).map(ToString::to_string);
        Lease::take(&self.node.host.state_dir, digests.chain([image.disk().name(&self.node.host.state_dir)])).await
    }

    /// Verifies the image and builds its disk, with no pin.
    pub async fn prefetch(&self, image: &Image, trust: &Trust) -> Result<Fetched> {
        let counted = async {
            let tally = Tally::default();
            let fetched = match self.lease(image).await {
                Ok(_lease) => self.fetch(image, trust, &tally, &CancellationToken::new()).await,
                Err(error) => Err(error),
            };
            tally.save(&self.node.host.state_dir).await;
            fetched
                .inspect(|fetched| tracing::info!(cached = fetched.disk.cached, "prefetched"))
                .inspect_err(|error| tracing::info!(reason = error.reason(), "the prefetch failed: {error}"))
        };
        counted.instrument(tracing::error_span!("prefetch", resolved_digest = image.resolved_digest.as_str())).await
    }

    /// The caller has a lease from [`Instances::lease`], or a pin.
    pub(super) async fn fetch(
        &self,
        image: &Image,
        trust: &Trust,
        tally: &Tally,
        withdrawn: &CancellationToken,
    ) -> Result<Fetched> {
        let (top, want) = (image.top(), Want::Digest(image.resolved_digest.clone()));
        let source = self.node.host.cached_source(&top.location);
        let admitted = withdrawn.run_until_cancelled(self.node.admit_image(trust, &*source, &top, &want)).await;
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
            ..Wish::new(&self.node, source, &admitted, &request)
        };
        Ok(Fetched { disk: wish.disk().await?, signers: admitted.signers().to_vec() })
    }
}
