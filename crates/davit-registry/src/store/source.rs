//! A stored repository as a [`Source`], so that the trust check and the tree read it as they would any registry.

use async_trait::async_trait;
use davit_base::{Error, Result};
use davit_oci::{ByteStream, Descriptor, Digest, Location, Manifest, ReferrerKind, Selector, Source};

use super::{Repository, layout, try_map_concurrent};

pub struct StoredSource<'a> {
    pub repository: Repository<'a>,
    /// The name by which a trust policy knows the repository.
    pub location: Location,
}

impl StoredSource<'_> {
    /// The manifests that have `digest` as their subject, or list it.
    pub async fn referring(&self, digest: &Digest) -> Result<Vec<Manifest>> {
        let repository = self.repository;
        let open = |referrer: Digest| async move { repository.readable_manifest(&referrer).await };
        let found = try_map_concurrent(repository.referrers().of(digest).await?, open).await?;
        Ok(found.into_iter().flatten().collect())
    }

    async fn attached(&self, kind: ReferrerKind, subject: &Digest) -> Result<Vec<Descriptor>> {
        let referring = self.referring(subject).await?;
        Ok(referring
            .iter()
            .filter(|referrer| kind.attaches(referrer, subject))
            .map(Manifest::referrer_descriptor)
            .collect())
    }
}

#[async_trait]
impl Source for StoredSource<'_> {
    fn location(&self) -> &Location {
        &self.location
    }

    async fn manifest(&self, selector: &Selector) -> Result<Manifest> {
        let absent = || Error::not_found(format!("{} has no manifest {selector}", self.repository.name()));
        let digest = match selector {
            Selector::Digest(digest) => digest.clone(),
            _ => self.repository.tags().get(&selector.to_string()).await?.ok_or_else(absent)?,
        };
        self.repository.manifest(&digest).await?.ok_or_else(absent)
    }

    async fn blob(&self, blob: &Descriptor, offset: u64) -> Result<ByteStream> {
        let absent = || Error::not_found(format!("{} has no blob {}", self.repository.name(), blob.digest));
        let size = self.repository.blobs().size(&blob.digest).await?.ok_or_else(absent)?;
        self.repository.store.storage.open(&layout::data(&blob.digest), offset.min(size)..size).await
    }

    async fn referrers(&self, subject: &Digest) -> Result<Vec<Descriptor>> {
        self.attached(ReferrerKind::Subject, subject).await
    }

    async fn config_referrers(&self, subject: &Digest) -> Result<Vec<Descriptor>> {
        self.attached(ReferrerKind::Config, subject).await
    }

    async fn tags(&self) -> Result<Vec<String>> {
        self.repository.tags().list().await
    }
}
