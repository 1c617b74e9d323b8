//! A repository's manifests. The revision link decides whether one is there.

use davit_base::{Error, Result};
use davit_oci::{Digest, Manifest};

use super::{Repository, Store, each, layout};

impl Store {
    /// The content of a manifest, whichever repository has it.
    pub async fn manifest(&self, digest: &Digest) -> Result<Option<Manifest>> {
        if let Some(manifest) = self.manifests.get(digest) {
            return Ok(Some(manifest));
        }
        let Some(content) = self.storage.read(&layout::data(digest)).await? else { return Ok(None) };
        let manifest = Manifest::parse_expecting(content, digest)
            .map_err(|cause| Error::invalid(format!("a stored manifest is damaged or of an old format: {cause}")))?;
        self.manifests.insert(digest.clone(), manifest.clone(), manifest.size());
        Ok(Some(manifest))
    }
}

impl Repository<'_> {
    pub async fn has_manifest(self, digest: &Digest) -> Result<bool> {
        self.store.exists(&self.keys.revision(digest)).await
    }

    pub async fn manifest(self, digest: &Digest) -> Result<Option<Manifest>> {
        if self.has_manifest(digest).await? { self.store.manifest(digest).await } else { Ok(None) }
    }

    /// Stores a manifest, then runs `tag` while the collector still has to leave it alone. Something that it lists and
    /// that is absent is an error of the kind `NotFound`. Its subject may come later.
    pub async fn put_manifest<T>(self, manifest: &Manifest, tag: impl Future<Output = Result<T>>) -> Result<T> {
        let digest = manifest.digest();
        let listed = manifest.blobs().chain(manifest.manifests()).map(|listed| listed.digest.clone());
        let claimed = listed.chain([digest.clone()]).collect();
        let put = async {
            self.check_complete(manifest).await?;
            self.write_manifest(manifest).await?;
            tag.await
        };
        self.store.claiming(claimed, put).await
    }

    /// Stores a manifest whose digest the caller has claimed, whether or not what it lists is there.
    pub async fn write_manifest(self, manifest: &Manifest) -> Result<()> {
        let (digest, data) = (manifest.digest(), layout::data(manifest.digest()));
        futures_util::try_join!(
            self.store.storage.write(&data, manifest.bytes().clone()),
            self.link_referrer(manifest)
        )?;
        self.store.link(&self.keys.revision(digest), digest).await?;
        // A delete of the same manifest may have taken them in between.
        self.link_referrer(manifest).await
    }

    /// The manifest's 201 vouches for all that it lists, also for what another request stored and never acknowledged.
    /// A link is written after its content is durable, so the link is all that there is to secure.
    async fn check_complete(self, manifest: &Manifest) -> Result<()> {
        let storage = &self.store.storage;
        let absent = |what: &str, digest| Error::not_found(format!("the {what} {digest} is not in {}", self.keys.0));
        // A foreign layer lives at its URLs.
        let blobs = manifest.all_blobs().filter(|blob| blob.urls.is_empty()).map(|blob| blob.digest.clone());
        each(blobs.collect(), |blob| async move {
            let (link, data) = (self.keys.layer(&blob), layout::data(&blob));
            let found = futures_util::try_join!(storage.secure(&link), self.store.exists(&data))?;
            if found == (true, true) { Ok(()) } else { Err(absent("blob", blob)) }
        })
        .await?;
        let children = manifest.manifests().iter().filter(|entry| entry.is_manifest());
        each(children.map(|child| child.digest.clone()).collect(), |child| async move {
            if storage.secure(&self.keys.revision(&child)).await? { Ok(()) } else { Err(absent("manifest", child)) }
        })
        .await?;
        Ok(())
    }

    /// Removes a manifest with the tags that name it, and says whether it was there.
    pub async fn remove_manifest(self, digest: &Digest) -> Result<bool> {
        if !self.has_manifest(digest).await? {
            return Ok(false);
        }
        for tag in self.tags_naming(digest).await? {
            self.untag(&tag, digest).await?;
        }
        self.remove_revision(digest).await?;
        Ok(true)
    }

    /// Removes a manifest that no tag names, and notes for the collector that its signatures are orphans.
    pub async fn remove_revision(self, digest: &Digest) -> Result<()> {
        let manifest = self.readable_manifest(digest).await?;
        self.store.link(&self.keys.deleted(digest), digest).await?;
        self.store.storage.remove(&self.keys.revision(digest)).await?;
        match manifest {
            Some(manifest) => self.unlink_referrer(&manifest).await,
            None => Ok(()),
        }
    }

    /// For work that one bad manifest must not stop.
    pub async fn readable_manifest(self, digest: &Digest) -> Result<Option<Manifest>> {
        match self.manifest(digest).await {
            Err(error) if error.kind() == davit_base::ErrorKind::InvalidContent => {
                tracing::warn!("{}: {error}", self.keys.0);
                Ok(None)
            }
            other => other,
        }
    }
}
