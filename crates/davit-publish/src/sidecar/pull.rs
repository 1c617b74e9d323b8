//! Pulls one sidecar.

use bytes::Bytes;
use davit_base::Result;
use davit_oci::Source;
use davit_trust::sidecar::{Attached, Image, Sidecar, lock::Lock};
use davit_trust::{NoRule, Trust, Want};

/// The image's current sidecar and its bytes, once `trust` admits the sidecar's own manifest.
pub async fn pull(source: &dyn Source, image: &Image, sidecar: Sidecar, trust: &Trust) -> Result<(Attached, Bytes)> {
    if trust.requires_more_than_signatures(&image.reference) {
        let by_digest = Some(image.manifest.digest().clone());
        let reference = davit_oci::Reference { digest: by_digest, ..image.reference.clone() };
        trust.admit(source, &reference, &Want::Top, NoRule::Warn).await?;
    }

    let attached = image.sidecar(source, sidecar).await?;
    let reference = image.reference.at_digest(attached.manifest.digest());
    let admitted = trust.for_sidecars().admit(source, &reference, &Want::Top, NoRule::Warn).await;
    admitted.map_err(|error| error.context(format_args!("the {} sidecar", sidecar.name())))?;

    let bytes = attached.read(source).await?;
    if attached.subject().is_none() {
        let name = attached.reference(image);
        let lock = if sidecar == Sidecar::Lock { Lock::parse(&bytes, &name).ok() } else { None };
        match lock.filter(|lock| lock.image().is_ok()) {
            Some(lock) => lock.check_image(image.manifest.digest())?,
            None => tracing::warn!("only its tag ties {name} to the image"),
        }
    }
    Ok((attached, bytes))
}
