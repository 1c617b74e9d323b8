//! `COSIGN_REPOSITORY`: signatures and attestations that are kept in another repository than their image.
//!
//! Referrers are looked for in both repositories. A `.sig`, `.att` or `.sbom` tag in the other one hides the image's own,
//! as in cosign. Whatever is found is verified like any other signature.

use std::collections::HashSet;
use std::ops::Range;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use async_trait::async_trait;
use davit_base::{Error, Result};
use davit_oci::{
    ByteStream, Descriptor, Digest, Location, Manifest, Reference, ReferrerKind, ReferrerList, Selector, Source,
};

const VARIABLE: &str = "COSIGN_REPOSITORY";

/// Where the signatures of content at `image` are kept, if not beside it. Layouts and archives always hold their own.
pub fn signature_repository(image: &Location) -> Result<Option<Location>> {
    let value = std::env::var(VARIABLE).unwrap_or_default();
    if value.trim().is_empty() || !matches!(image, Location::Registry { .. }) {
        return Ok(None);
    }
    match value.trim().parse().map_err(|error: Error| error.context(VARIABLE))? {
        Reference { location: location @ Location::Registry { .. }, tag: None, digest: None } => {
            Ok((location != *image).then_some(location))
        }
        _ => {
            Err(Error::usage(format!("{VARIABLE} is not a repository of a registry"))
                .hint("write HOST/NAME, with no tag"))
        }
    }
}

/// An image's repository that also shows the signatures in another, so that verifying, keeping and copying them
/// need not know of it.
pub(crate) struct WithSignatures {
    content: Arc<dyn Source>,
    signatures: Arc<dyn Source>,
    /// The manifests and blobs that `signatures` has named.
    elsewhere: Mutex<HashSet<Digest>>,
}

impl WithSignatures {
    pub fn new(content: Arc<dyn Source>, signatures: Arc<dyn Source>) -> Self {
        Self { content, signatures, elsewhere: Mutex::default() }
    }

    fn elsewhere(&self) -> MutexGuard<'_, HashSet<Digest>> {
        self.elsewhere.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn may_be_elsewhere(&self, selector: &Selector) -> bool {
        match selector {
            Selector::Digest(digest) => self.elsewhere().contains(digest),
            Selector::Tag(tag) => {
                tag.starts_with("sha256-") && [".sig", ".att", ".sbom"].iter().any(|end| tag.ends_with(end))
            }
            Selector::Default => false,
        }
    }
}

#[async_trait]
impl Source for WithSignatures {
    fn location(&self) -> &Location {
        self.content.location()
    }

    async fn manifest(&self, selector: &Selector) -> Result<Manifest> {
        if self.may_be_elsewhere(selector) {
            match self.signatures.manifest(selector).await {
                Ok(manifest) => {
                    self.elsewhere().extend(manifest.blobs().map(|blob| blob.digest.clone()));
                    return Ok(manifest);
                }
                Err(error) if error.is_not_found() => {}
                Err(error) => return Err(error),
            }
        }
        self.content.manifest(selector).await
    }

    async fn blob(&self, blob: &Descriptor, offset: u64) -> Result<ByteStream> {
        if self.elsewhere().contains(&blob.digest) {
            match self.signatures.blob(blob, offset).await {
                Err(error) if error.is_not_found() => {}
                outcome => return outcome,
            }
        }
        self.content.blob(blob, offset).await
    }

    async fn referrers(&self, subject: &Digest) -> Result<Vec<Descriptor>> {
        Ok(self.list_referrers(ReferrerKind::Subject, subject).await?.entries)
    }

    async fn list_referrers(&self, kind: ReferrerKind, subject: &Digest) -> Result<ReferrerList> {
        if matches!(kind, ReferrerKind::Config) {
            return self.content.list_referrers(kind, subject).await;
        }

        let (mut all, other) = tokio::try_join!(
            self.content.list_referrers(kind, subject),
            self.signatures.list_referrers(kind, subject)
        )?;
        all.complete &= other.complete;
        for referrer in other.entries {
            if all.entries.iter().all(|known| known.digest != referrer.digest) {
                self.elsewhere().insert(referrer.digest.clone());
                all.entries.push(referrer);
            }
        }
        Ok(all)
    }

    async fn blob_of_unknown_size(&self, digest: &Digest) -> Result<ByteStream> {
        self.content.blob_of_unknown_size(digest).await
    }

    async fn config_referrers(&self, subject: &Digest) -> Result<Vec<Descriptor>> {
        self.content.config_referrers(subject).await
    }

    async fn tags(&self) -> Result<Vec<String>> {
        self.content.tags().await
    }

    async fn resolve_tag(&self, tag: &str) -> Result<Digest> {
        self.content.resolve_tag(tag).await
    }

    async fn blob_range(&self, blob: &Descriptor, range: Range<u64>) -> Result<ByteStream> {
        self.content.blob_range(blob, range).await
    }
}
