//! The two traits through which every source feeds every sink: a registry's repository, a layout, an archive, memory.

use std::ops::Range;
use std::sync::Arc;

use async_trait::async_trait;
use bytes::{Bytes, BytesMut};
use davit_base::{Error, Result, units::Size};
use futures_util::{TryStreamExt, stream};

use crate::{Descriptor, Digest, Location, Manifest, Memory, ReferrerKind, ReferrerList, Selector, Verifier};

pub type ByteStream = stream::BoxStream<'static, Result<Bytes>>;

/// Gets a tag's manifest, if it has one, and returns the replacement, or `None` if the change is in it already.
pub type TagChange<'a> = dyn Fn(Option<&Manifest>) -> Result<Option<Manifest>> + Send + Sync + 'a;

/// Somewhere to read from. Absent content is an error of the kind `NotFound`.
#[async_trait]
pub trait Source: Send + Sync {
    fn location(&self) -> &Location;

    /// A manifest that is asked for by digest matches that digest.
    async fn manifest(&self, selector: &Selector) -> Result<Manifest>;

    /// The bytes of a blob from `offset` on, **not yet verified**: see [`verified`] and [`read_blob`].
    /// A source over a network retries and resumes inside the stream.
    async fn blob(&self, blob: &Descriptor, offset: u64) -> Result<ByteStream>;

    /// A whole blob for which there is no descriptor, **not yet verified**. The default suits a source that does not
    /// use a descriptor's size.
    async fn blob_of_unknown_size(&self, digest: &Digest) -> Result<ByteStream> {
        self.blob(&Descriptor::new("", digest.clone(), 0), 0).await
    }

    /// The repository that a manifest, which was read by `tag`, is known under. A layout may have recorded one.
    async fn repository_of(&self, _manifest: &Digest, _tag: Option<&str>) -> Result<Option<String>> {
        Ok(matches!(self.location(), Location::Registry { .. }).then(|| self.location().to_string()))
    }

    /// The manifests whose `subject` is this digest, by the referrers API or the fallback tag. The entries are
    /// the source's claims, and their `artifactType` may be wrong: open a manifest to learn what it is.
    async fn referrers(&self, subject: &Digest) -> Result<Vec<Descriptor>>;

    /// The indexes with a `config` that list this digest, which is the form of a Notary v2 signature. Each entry's
    /// `artifactType` is the config's media type. Empty where the source cannot tell.
    async fn config_referrers(&self, subject: &Digest) -> Result<Vec<Descriptor>>;

    async fn tags(&self) -> Result<Vec<String>>;

    /// The digest that a tag names now. A registry is asked with HEAD, which does not count against pull limits.
    async fn resolve_tag(&self, tag: &str) -> Result<Digest> {
        Ok(self.manifest(&Selector::Tag(tag.to_owned())).await?.digest().clone())
    }

    /// These bytes of a blob, **not verified**. It is an error if the source is no registry, or ignores the range: use
    /// [`Self::blob`] then.
    async fn blob_range(&self, _blob: &Descriptor, _range: Range<u64>) -> Result<ByteStream> {
        Err(Error::invalid(format!("{} serves no ranges", self.location())))
    }

    /// The referrers of one kind, and whether the list is sure to be whole. For a caller that acts on absence.
    async fn list_referrers(&self, kind: ReferrerKind, subject: &Digest) -> Result<ReferrerList> {
        let entries = match kind {
            ReferrerKind::Subject => self.referrers(subject).await?,
            ReferrerKind::Config => self.config_referrers(subject).await?,
        };
        Ok(ReferrerList { entries, complete: true })
    }

    /// This source with its tags listed once, so that it costs no request to learn that a tag does not exist. `None`
    /// where that would save nothing, or the list cannot be relied on.
    async fn with_tag_snapshot(&self) -> Option<Arc<dyn Source>> {
        None
    }

    /// The manifest that a descriptor names, checked against its digest and size.
    async fn child(&self, descriptor: &Descriptor) -> Result<Manifest> {
        let manifest = self.manifest(&Selector::Digest(descriptor.digest.clone())).await?;
        if manifest.size() != descriptor.size {
            return Err(Error::verification(format!(
                "manifest {} has {} bytes, but is listed with {}",
                manifest.digest(),
                manifest.size(),
                descriptor.size
            )));
        }
        Ok(manifest)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TagDeletion {
    Deleted,
    /// The target can only delete a manifest with all its tags. Nothing was changed.
    Unsupported,
}

/// Somewhere to write to. Content goes in leaves first: blobs, then the manifests that name them.
#[async_trait]
pub trait Target: Source {
    /// False also when the target will not say.
    async fn has_blob(&self, blob: &Descriptor) -> Result<bool>;

    /// Stores a blob that it reads from `from`, again if it must retry, and mounts it where it can.
    /// Content that does not match the descriptor is refused.
    async fn put_blob(&self, blob: &Descriptor, from: &dyn Source) -> Result<()>;

    /// Stores a manifest, under `tag` if given. One with a `subject` shows up in `referrers` afterwards,
    /// whichever form the target keeps those in.
    async fn put_manifest(&self, manifest: &Manifest, tag: Option<&str>) -> Result<()>;

    /// Changes what `tag` points to without losing another writer's change. `change` may be called several times.
    async fn update_tag(&self, tag: &str, change: &TagChange<'_>) -> Result<()>;

    /// Whether the target itself indexes referrers, with no fallback tag.
    async fn has_referrers_api(&self, subject: &Digest) -> Result<bool>;

    /// Removes a tag, and leaves its manifest and every other tag.
    async fn delete_tag(&self, _tag: &str) -> Result<TagDeletion> {
        Err(Error::usage(format!("cannot delete from {}", self.location())))
    }

    /// Removes a manifest, every tag that names it, and its entry among its subject's referrers.
    async fn delete_manifest(&self, _digest: &Digest) -> Result<()> {
        Err(Error::usage(format!("cannot delete from {}", self.location())))
    }

    /// Says which repository the image that is about to get `tag` comes from. A layout records it, so that a container
    /// engine loads the image under its name.
    fn set_origin(&self, _tag: &str, _repository: &str) {}

    /// Completes the writing; an archive appears only now. Every writer calls this last.
    async fn finish(&self) -> Result<()> {
        Ok(())
    }

    /// Stores a small blob, unless it is there.
    async fn put_bytes(&self, media_type: &str, bytes: Bytes) -> Result<Descriptor> {
        let memory = Memory::new();
        let blob = memory.add_blob(media_type, bytes);
        if !self.has_blob(&blob).await? {
            self.put_blob(&blob, &memory).await?;
        }
        Ok(blob)
    }
}

/// Passes a whole blob on, and fails where it does not match its descriptor. The last chunk is held back until the
/// digest is known, so a consumer that counts bytes never sees a complete blob that is wrong.
pub fn verified(bytes: ByteStream, blob: &Descriptor) -> ByteStream {
    let size = blob.size;
    let verifier = Verifier::new(blob.digest.clone(), Some(size));
    Box::pin(stream::try_unfold((bytes, verifier), move |(mut bytes, mut verifier)| async move {
        let Some(chunk) = bytes.try_next().await? else { return verifier.finish().map(|()| None) };
        verifier.update(&chunk)?;
        if verifier.seen() == size {
            verifier.finish()?;
        }
        Ok(Some((chunk, (bytes, verifier))))
    }))
}

/// A small blob, verified and in memory.
pub async fn read_blob(source: &(impl Source + ?Sized), blob: &Descriptor, limit: u64) -> Result<Bytes> {
    if blob.size > limit {
        let message = format!("blob {} has {}, more than the limit of {}", blob.digest, Size(blob.size), Size(limit));
        return Err(Error::invalid(message));
    }

    let mut chunks = verified(source.blob(blob, 0).await?, blob);
    let mut whole = BytesMut::new();
    while let Some(chunk) = chunks.try_next().await? {
        whole.extend_from_slice(&chunk);
    }
    Ok(whole.freeze())
}
