//! A repository's manifests. The revision link decides whether one is there.

use davit_base::{Error, Result};
use davit_oci::{Digest, Manifest};

use super::{Repository, claims, layout, try_map_concurrent};
use crate::error::StoreError;

#[derive(Clone, Copy)]
pub struct Manifests<'a> {
    pub(super) repository: Repository<'a>,
}

impl Manifests<'_> {
    /// Stores a manifest, then runs `tag` while the collector still has to leave it alone. Something that it lists and
    /// that is absent is [`StoreError::UnknownReference`]. Its subject may come later.
    pub async fn put<T>(self, manifest: &Manifest, tag: impl Future<Output = Result<T>>) -> Result<T> {
        let digest = manifest.digest();
        let listed = manifest.blobs().chain(manifest.manifests()).map(|listed| listed.digest.clone());
        let claimed = listed.chain([digest.clone()]).collect();
        let put = async {
            self.check_complete(manifest).await?;
            self.write(manifest).await?;
            tag.await
        };
        claims::with_claim(self.repository.store, claimed, put).await
    }

    /// Stores a manifest whose digest the caller has claimed, whether or not what it lists is there.
    pub async fn write(self, manifest: &Manifest) -> Result<()> {
        let digest = manifest.digest();
        let data = layout::data(manifest.digest());
        futures_util::try_join!(
            self.repository.store.storage.write(&data, manifest.bytes().clone()),
            self.repository.referrers().link(manifest)
        )?;
        self.repository.store.link(&self.repository.keys.revision(digest), digest).await?;
        // A delete of the same manifest may have removed the referrer entries in between.
        self.repository.referrers().link(manifest).await
    }

    /// The manifest's 201 vouches for all that it lists, also for what another request stored and never acknowledged.
    /// A link is written after its content is durable, so the link is all that there is to make durable.
    async fn check_complete(self, manifest: &Manifest) -> Result<()> {
        let storage = &self.repository.store.storage;
        let absent = |what, digest| {
            Error::from(StoreError::UnknownReference { what, digest, repository: self.repository.name().to_owned() })
        };

        // A foreign layer lives at its URLs.
        let blobs = manifest.all_blobs().filter(|blob| blob.urls.is_empty()).map(|blob| blob.digest.clone());
        try_map_concurrent(blobs.collect(), |blob| async move {
            let link = self.repository.keys.layer(&blob);
            let data = layout::data(&blob);
            let (linked, stored) =
                futures_util::try_join!(storage.make_durable(&link), self.repository.store.exists(&data))?;
            if linked && stored { Ok(()) } else { Err(absent("blob", blob)) }
        })
        .await?;

        let children = manifest.manifests().iter().filter(|entry| entry.is_manifest());
        try_map_concurrent(children.map(|child| child.digest.clone()).collect(), |child| async move {
            if storage.make_durable(&self.repository.keys.revision(&child)).await? {
                Ok(())
            } else {
                Err(absent("manifest", child))
            }
        })
        .await?;
        Ok(())
    }

    /// Makes sure that a manifest whose digest the caller has claimed is still whole, and stores it again if it is gone.
    pub async fn confirm(self, manifest: &Manifest) -> Result<()> {
        self.check_complete(manifest).await?;
        if self.repository.has_manifest(manifest.digest()).await? { Ok(()) } else { self.write(manifest).await }
    }

    /// Removes a manifest with the tags that name it, and says whether it was there.
    pub async fn remove(self, digest: &Digest) -> Result<bool> {
        self.remove_sparing(digest, |_| false).await
    }

    /// Like [`Self::remove`], but leaves the tags for which `is_spared` holds.
    pub async fn remove_sparing(self, digest: &Digest, is_spared: impl Fn(&str) -> bool) -> Result<bool> {
        if !self.repository.has_manifest(digest).await? {
            return Ok(false);
        }
        for tag in self.repository.tags().naming(digest).await? {
            if !is_spared(&tag) {
                self.repository.tags().remove_if_names(&tag, digest).await?;
            }
        }
        self.remove_revision(digest).await?;
        Ok(true)
    }

    /// Removes a manifest that no tag names, and notes for the collector that its signatures are orphans.
    pub async fn remove_revision(self, digest: &Digest) -> Result<()> {
        let manifest = self.repository.readable_manifest(digest).await?;
        self.repository.store.link(&self.repository.keys.deleted(digest), digest).await?;
        self.repository.store.storage.remove(&self.repository.keys.revision(digest)).await?;
        match manifest {
            Some(manifest) => self.repository.referrers().unlink(&manifest).await,
            None => Ok(()),
        }
    }
}
