//! A mirrored repository as a [`Source`]: what the upstream says, kept in the storage, and from there when the upstream
//! is down. The trust check reads through this as clients do, so it too works without the upstream.

use std::collections::HashSet;

use async_trait::async_trait;
use davit_base::{Error, Result};
use davit_oci::{ByteStream, Descriptor, Digest, Location, Manifest, Selector, Source};

use super::{Mirrored, Spare};
use crate::signatures;
use crate::store::{each, warn_only};

/// How a manifest is attached to another.
#[derive(Clone, Copy, Debug)]
enum Attachment {
    Subject,
    Config,
}

impl Attachment {
    fn ties(self, referrer: &Manifest, to: &Digest) -> bool {
        match self {
            Self::Subject => referrer.subject().is_some_and(|subject| subject.digest == *to),
            Self::Config => referrer.config().is_some() && referrer.manifests().iter().any(|one| one.digest == *to),
        }
    }
}

impl Mirrored {
    /// Stores a manifest, with a note for each blob that it lists.
    async fn keep(&self, manifest: &Manifest) -> Result<()> {
        let (local, digest) = (self.local(), manifest.digest());
        if local.has_manifest(digest).await? {
            return Ok(());
        }
        self.mark().await?;
        let notes = manifest.blobs().map(|blob| local.keys.referrer(&blob.digest, digest)).collect();
        let keep = async {
            each(notes, |key: String| async move { local.store.link(&key, digest).await }).await?;
            local.write_manifest(manifest).await
        };
        local.store.claiming(vec![digest.clone()], keep).await?;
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
            warn_only(self.keep(&manifest).await);
            Ok(manifest)
        };
        self.mirror.manifests.get(self.key(digest), fetch).await
    }

    async fn resolve(&self, tag: &str) -> Result<Option<Digest>> {
        let (local, subject) = (self.local(), signatures::subject_of_tag(tag));
        let known = local.tag(tag).await?;
        let spare = match &subject {
            _ if known.is_some() => Spare::Copy,
            // A verifier tries each place where a signature might be. One that fails must not hide the others.
            Some(subject) if local.has_manifest(subject).await? => Spare::Nothing,
            _ => Spare::None,
        };
        let selector = Selector::Tag(tag.to_owned());
        let manifest = match self.revalidate("manifest", spare, self.upstream.manifest(&selector)).await {
            Ok(Some(manifest)) => manifest,
            Ok(None) => return Ok(known),
            Err(error) if error.is_not_found() && known.is_some() => return local.remove_tag(tag).await.map(|_| None),
            Err(error) if error.is_not_found() => return Ok(None),
            Err(error) => return Err(error),
        };
        let digest = manifest.digest();
        let keep = async {
            self.keep(&manifest).await?;
            // The note goes when its subject is evicted, while the tag may stay.
            if let Some(subject) = &subject
                && !local.store.exists(&local.keys.referrer(digest, subject)).await?
            {
                local.store.link(&local.keys.referrer(digest, subject), subject).await?;
            }
            if known.as_ref() != Some(digest) {
                local.store.claiming(vec![digest.clone()], local.set_tag(tag, digest, |_| true)).await?;
            }
            Ok(())
        };
        warn_only(keep.await);
        Ok(Some(digest.clone()))
    }

    async fn stored_referrers(&self, how: Attachment, subject: &Digest) -> Result<Vec<Manifest>> {
        let local = self.local();
        let open = |digest: Digest| async move { local.readable_manifest(&digest).await };
        let all = each(local.referrers(subject).await?, open).await?;
        Ok(all.into_iter().flatten().filter(|referrer| how.ties(referrer, subject)).collect())
    }

    /// Makes the storage's referrers the upstream's: a signature that was withdrawn there goes here too.
    async fn sync_referrers(&self, how: Attachment, subject: &Digest) -> Result<()> {
        let (local, stored) = (self.local(), self.stored_referrers(how, subject).await?);
        let spare = match () {
            () if !stored.is_empty() => Spare::Copy,
            () if local.has_manifest(subject).await? => Spare::Nothing,
            () => Spare::None,
        };
        let list = match how {
            Attachment::Subject => self.upstream.referrers(subject),
            Attachment::Config => self.upstream.config_referrers(subject),
        };
        let Some(listed) = self.revalidate("referrers", spare, list).await? else { return Ok(()) };
        let listed: HashSet<Digest> = listed.into_iter().map(|entry| entry.digest).collect();
        for withdrawn in stored.iter().filter(|referrer| !listed.contains(referrer.digest())) {
            local.remove_manifest(withdrawn.digest()).await?;
        }
        let fetch = |digest: Digest| async move {
            match self.by_digest(&digest).await {
                Ok(referrer) => self.keep(&referrer).await,
                // A fallback tag goes on listing a manifest that was deleted.
                Err(error) if error.is_not_found() => Ok(()),
                Err(error) => Err(error),
            }
        };
        each(listed.into_iter().collect(), fetch).await.map(drop)
    }

    async fn attached(&self, how: Attachment, subject: &Digest) -> Result<Vec<Descriptor>> {
        let key = format!("{} {how:?}", self.key(subject));
        self.mirror.referrers.get(key, || self.sync_referrers(how, subject)).await?;
        Ok(self.stored_referrers(how, subject).await?.iter().map(Manifest::referrer_descriptor).collect())
    }
}

#[async_trait]
impl Source for Mirrored {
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
        self.open(blob, offset).await
    }

    async fn referrers(&self, subject: &Digest) -> Result<Vec<Descriptor>> {
        self.attached(Attachment::Subject, subject).await
    }

    async fn config_referrers(&self, subject: &Digest) -> Result<Vec<Descriptor>> {
        self.attached(Attachment::Config, subject).await
    }

    async fn tags(&self) -> Result<Vec<String>> {
        let list = || async {
            let stored = self.local().tags().await?;
            let spare = if stored.is_some() { Spare::Nothing } else { Spare::None };
            let mut tags = self.revalidate("tags", spare, self.upstream.tags()).await?.or(stored).unwrap_or_default();
            tags.sort();
            Ok(tags)
        };
        self.mirror.tag_lists.get(self.name.to_string(), list).await
    }
}
