//! Keeps an image's signatures, so that it can be verified again with the registry down.
//!
//! No verdict is kept, only what the registry served: the signatures that counted and the indexes that they sign. Every
//! start checks them against the rules, keys and clock of that moment. If they fall short, the registry is asked as if
//! nothing had been kept.

mod recorder;
mod stored;

use davit_base::Result;
use davit_disk::pull_failed;
use davit_host::Host;
use davit_oci::{Memory, Reference, Source, resolve};
use davit_store::files;
use davit_trust::{Admitted, NoRule, Trust, Want};

use self::recorder::Recorder;
pub use self::stored::parse;
use crate::metrics::MetricsBatch;

/// [`Trust::admit`] for an image that is to become a disk: by the kept signatures if they suffice, else by `source`.
pub async fn admit_image(
    host: &Host,
    trust: &Trust,
    source: &dyn Source,
    reference: &Reference,
    want: &Want,
) -> Result<Admitted> {
    if trust.has_rule(reference)
        && let Some(kept) = kept_signatures(host, source, reference, want).await
    {
        match trust.admit(&kept, reference, want, NoRule::Warn).await {
            Ok(admitted) => return Ok(admitted),
            Err(error) => tracing::debug!("the kept signatures fall short: {error}"),
        }
    }

    let recorder = Recorder::new(source);
    let admitted = match trust.admit(&recorder, reference, want, NoRule::Warn).await.map_err(pull_failed) {
        Ok(admitted) => admitted,
        Err(error) => {
            let batch = MetricsBatch::default();
            batch.count_failure(&error);
            batch.save(&host.state_dir).await;
            return Err(error);
        }
    };
    if !admitted.signers().is_empty()
        && let Err(error) = stored::write(&host.state_dir, &recorder.finish(), &admitted).await
    {
        tracing::warn!("the signatures are not kept for a start without the registry: {error}");
    }
    Ok(admitted)
}

/// Kept signatures serve only a reference by digest, since a tag means what the registry says now. Any failure to read
/// them gives `None`, which sends the caller to the registry and is no verdict.
async fn kept_signatures(host: &Host, source: &dyn Source, reference: &Reference, want: &Want) -> Option<Memory> {
    let top = reference.digest.as_ref()?;
    let image = match want {
        Want::Top => top.clone(),
        Want::Digest(image) => image.clone(),
        Want::Platform(platform) | Want::StrictPlatform(platform) => {
            let top = host.blobs().manifest(top).ok()??;
            let chain = resolve::for_platform(source, top, platform).await.ok()?;
            chain.last()?.digest().clone()
        }
    };
    let bytes = files::read_optional(&host.state_dir.signatures(&image)).ok()??;
    parse(&bytes, reference.location.clone())
}
