//! A mirrored repository as a [`Source`]: what the upstream says, kept in the storage, and from there when the upstream
//! is down. The trust check reads through this as clients do, so it too works without the upstream.

use std::collections::HashSet;

use async_trait::async_trait;
use davit_base::{Error, Result};
use davit_oci::{ByteStream, Descriptor, Digest, Location, Manifest, ReferrerKind, Selector, Source};

use super::{Fallback, MirroredRepository};
use crate::signatures;
use crate::store::{claims, try_map_concurrent, warn_only};

impl MirroredRepository {
    /// Stores a manifest, with a note for each blob that it lists.
    async fn store_manifest(&self, manifest: &Manifest) -> Result<()> {
        let local = self.local();
        let digest = manifest.digest();
        if local.has_manifest(digest).await? {
            return Ok(());
        }

        self.mark().await?;
        let notes = manifest.blobs().map(|blob| local.keys.referrer(&blob.digest, digest)).collect();
        let store = async {
            try_map_concurrent(notes, |key: String| async move { local.store.link(&key, digest).await }).await?;
            local.manifests().write(manifest).await
        };

        claims::with_claim(local.store, vec![digest.clone()], store).await?;
        self.note_growth(manifest.size());
        Ok(())
    }

    async fn by_digest(&self, digest: &Digest) -> Result<Manifest> {
        let local = self.local();
        if let Some(manifest) = local.manifest(digest).await? {
            self.note_use(local.keys.revision(digest), digest).await;
            return Ok(manifest);
        }

        let fetch = || async {
            if let Some(manifest) = local.manifest(digest).await? {
                return Ok(manifest);
            }
            let manifest = self.ask("manifest", self.upstream.manifest(&Selector::Digest(digest.clone()))).await?;
            warn_only(self.store_manifest(&manifest).await);
            Ok(manifest)
        };
        self.mirror.manifests.get(self.key(digest), fetch).await
    }

    /// What `tag` names upstream. A `stored` manifest is confirmed with HEAD, which Docker Hub does not count as a pull.
    async fn upstream_manifest(&self, tag: &str, stored: Option<Manifest>) -> Result<Manifest> {
        if let Some(stored) = stored {
            if self.upstream.resolve_tag(tag).await? == *stored.digest() {
                return Ok(stored);
            }
            self.mirror.metrics.count_upstream_request("manifest");
        }
        self.upstream.manifest(&Selector::Tag(tag.to_owned())).await
    }

    async fn resolve(&self, tag: &str) -> Result<Option<Digest>> {
        let local = self.local();
        let subject = signatures::subject_of_tag(tag);
        let known = local.tags().get(tag).await?;
        let fallback = match &subject {
            _ if known.is_some() => Fallback::Stale,
            // A verifier tries each place where a signature might be. One that fails must not hide the others.
            Some(subject) if local.has_manifest(subject).await? => Fallback::Empty,
            _ => Fallback::None,
        };

        let stored = match &known {
            Some(digest) => local.readable_manifest(digest).await?,
            None => None,
        };
        let kind = if stored.is_some() { "tag" } else { "manifest" };
        let manifest = match self.revalidate(kind, fallback, self.upstream_manifest(tag, stored)).await {
            Ok(Some(manifest)) => manifest,
            Ok(None) => return Ok(known),
            Err(error) if error.is_not_found() && known.is_some() => {
                return local.tags().remove(tag).await.map(|_| None);
            }
            Err(error) if error.is_not_found() => return Ok(None),
            Err(error) => return Err(error),
        };

        let digest = manifest.digest();
        let store = async {
            self.store_manifest(&manifest).await?;
            // The note goes when its subject is evicted, while the tag may stay.
            if let Some(subject) = &subject
                && !local.store.exists(&local.keys.referrer(digest, subject)).await?
            {
                local.store.link(&local.keys.referrer(digest, subject), subject).await?;
            }
            if known.as_ref() != Some(digest) {
                claims::with_claim(local.store, vec![digest.clone()], local.tags().set(tag, digest, |_| true)).await?;
            }
            Ok(())
        };

        warn_only(store.await);
        Ok(Some(digest.clone()))
    }

    async fn stored_referrers(&self, attachment: ReferrerKind, subject: &Digest) -> Result<Vec<Manifest>> {
        let local = self.local();
        let open = |digest: Digest| async move { local.readable_manifest(&digest).await };
        let all = try_map_concurrent(local.referrers().of(subject).await?, open).await?;
        Ok(all.into_iter().flatten().filter(|referrer| attachment.attaches(referrer, subject)).collect())
    }

    /// Makes the storage's referrers the upstream's: a signature that was withdrawn there goes here too.
    async fn sync_referrers(&self, attachment: ReferrerKind, subject: &Digest) -> Result<()> {
        let local = self.local();
        let stored = self.stored_referrers(attachment, subject).await?;
        let fallback = if !stored.is_empty() {
            Fallback::Stale
        } else if local.has_manifest(subject).await? {
            Fallback::Empty
        } else {
            Fallback::None
        };

        let list = self.upstream.list_referrers(attachment, subject);
        let Some(list) = self.revalidate("referrers", fallback, list).await? else { return Ok(()) };
        let listed: HashSet<Digest> = list.entries.into_iter().map(|entry| entry.digest).collect();
        for unlisted in stored.iter().filter(|referrer| !listed.contains(referrer.digest())) {
            if list.complete || self.is_deleted_upstream(unlisted.digest()).await {
                local.manifests().remove(unlisted.digest()).await?;
            }
        }

        let fetch = |digest: Digest| async move {
            match self.by_digest(&digest).await {
                Ok(referrer) => self.store_manifest(&referrer).await,
                // A fallback tag goes on listing a manifest that was deleted.
                Err(error) if error.is_not_found() => Ok(()),
                Err(error) => Err(error),
            }
        };
        try_map_concurrent(listed.into_iter().collect(), fetch).await.map(drop)
    }

    async fn is_deleted_upstream(&self, digest: &Digest) -> bool {
        let selector = Selector::Digest(digest.clone());
        let found = self.revalidate("manifest", Fallback::Stale, self.upstream.manifest(&selector)).await;
        found.is_err_and(|error| error.is_not_found())
    }

    async fn attached(&self, attachment: ReferrerKind, subject: &Digest) -> Result<Vec<Descriptor>> {
        let key = format!("{} {attachment:?}", self.key(subject));
        self.mirror.referrers.get(key, || self.sync_referrers(attachment, subject)).await?;
        Ok(self.stored_referrers(attachment, subject).await?.iter().map(Manifest::referrer_descriptor).collect())
    }
}

#[async_trait]
impl Source for MirroredRepository {
    fn location(&self) -> &Location {
        &self.origin.location
    }

    async fn manifest(&self, selector: &Selector) -> Result<Manifest> {
        if let Selector::Digest(digest) = selector {
            return self.by_digest(digest).await;
        }
        let tag = selector.to_string();
        let digest = self.mirror.tags.get(self.key(&tag), || self.resolve(&tag)).await?;
        self.by_digest(&digest.ok_or_else(|| Error::not_found(format!("{} has no tag {tag}", self.origin)))?).await
    }

    async fn blob(&self, blob: &Descriptor, offset: u64) -> Result<ByteStream> {
        self.blobs().open(blob, offset).await
    }

    async fn referrers(&self, subject: &Digest) -> Result<Vec<Descriptor>> {
        self.attached(ReferrerKind::Subject, subject).await
    }

    async fn config_referrers(&self, subject: &Digest) -> Result<Vec<Descriptor>> {
        self.attached(ReferrerKind::Config, subject).await
    }

    async fn tags(&self) -> Result<Vec<String>> {
        let list = || async {
            let local = self.local();
            let fallback = if local.exists().await? { Fallback::Empty } else { Fallback::None };
            let Some(mut tags) = self.revalidate("tags", fallback, self.upstream.tags()).await? else {
                return local.tags().list().await;
            };
            tags.sort();
            Ok(tags)
        };
        self.mirror.tag_lists.get(self.name.to_string(), list).await
    }
}
