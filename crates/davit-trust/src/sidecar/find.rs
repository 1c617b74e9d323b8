//! Finds an image's sidecar, however it was attached, and reads it.

use bytes::Bytes;
use davit_base::{Error, ErrorKind, Result, units::Size};
use davit_oci::media::{self, annotation::CREATED, annotation::SIDECAR_SUBJECT};
use davit_oci::{Descriptor, Digest, Manifest, Reference, Selector, Source, read_blob};
use futures_util::{StreamExt, TryStreamExt, stream};
use jiff::Timestamp;

use super::kind::{Mode, Sidecar};

/// Each candidate costs a request. An image that got a new policy every day would reach this after years.
const MAX_CANDIDATES: usize = 2000;

/// The candidates' manifests are in memory together. A real one has under 1 KiB.
const MAX_CANDIDATE_BYTES: u64 = 16 << 20;

const MAX_CONCURRENT_FETCHES: usize = 4;

/// An image that is resolved once, so that a tag that moves meanwhile changes nothing.
#[derive(Clone, Debug)]
pub struct Image {
    pub reference: Reference,
    pub manifest: Manifest,
}

/// A sidecar's manifest.
#[derive(Clone, Debug)]
pub struct Attached {
    pub sidecar: Sidecar,
    pub manifest: Manifest,
    /// The tag at which the manifest was found, if any.
    pub tag: Option<String>,
}

impl Attached {
    pub fn mode(&self) -> Mode {
        if self.manifest.subject().is_some() { Mode::Referrers } else { Mode::Sidecar }
    }

    /// Names the sidecar by its tag, or else by its digest.
    pub fn reference(&self, image: &Image) -> Reference {
        let by_digest = || image.reference.at_digest(self.manifest.digest());
        self.tag.as_ref().map_or_else(by_digest, |tag| image.reference.at_tag(tag))
    }

    /// The image that the sidecar's manifest names. A sidecar that another tool put at a tag names none.
    pub fn subject(&self) -> Option<Digest> {
        let stated = self.manifest.subject().map(|subject| subject.digest.clone());
        stated.or_else(|| self.manifest.annotation(SIDECAR_SUBJECT)?.parse().ok())
    }

    pub fn created(&self) -> Option<Timestamp> {
        self.manifest.annotation(CREATED)?.parse().ok()
    }

    /// [`Sidecar::of`] accepts only manifests with exactly one layer.
    pub fn layer(&self) -> &Descriptor {
        &self.manifest.layers()[0]
    }

    pub async fn read(&self, source: &dyn Source) -> Result<Bytes> {
        read_blob(source, self.layer(), self.sidecar.max_bytes()).await
    }
}

/// Whether a referrer's entry could be this sidecar's. Some tools list the config's type in place of the artifact's.
fn may_be(entry: &Descriptor, sidecar: Sidecar) -> bool {
    let plausible = ["", media::EMPTY, media::CONFIG, "application/vnd.unknown.artifact.v1", sidecar.media_type()];
    entry.artifact_type.as_deref().is_none_or(|stated| plausible.contains(&stated))
}

/// The manifest at `tag`, or `None` if there is no such tag.
pub async fn manifest_at_tag(source: &dyn Source, tag: &str) -> Result<Option<Manifest>> {
    match source.manifest(&Selector::Tag(tag.to_owned())).await {
        Err(error) if error.is_not_found() => Ok(None),
        other => other.map(Some),
    }
}

/// The tag that a reference means: its own, or `latest` unless it has a digest.
pub fn effective_tag(reference: &Reference) -> Option<&str> {
    match (&reference.tag, &reference.digest) {
        (Some(tag), _) => Some(tag),
        (None, None) => Some("latest"),
        (None, Some(_)) => None,
    }
}

impl Image {
    pub async fn resolve(source: &dyn Source, reference: &Reference) -> Result<Self> {
        Ok(Self { reference: reference.clone(), manifest: source.manifest(&reference.selector()).await? })
    }

    /// The tags of a sidecar in [`Mode::Sidecar`]: one made from the image's tag, unless that would be too long, and one
    /// made from its digest.
    pub fn tags(&self, sidecar: Sidecar) -> Vec<String> {
        let by_digest = self.manifest.digest().fallback_tag();
        let stems = [effective_tag(&self.reference), Some(&by_digest)].into_iter().flatten();
        stems.map(|stem| format!("{stem}-{}", sidecar.name())).filter(|tag| davit_oci::is_tag(tag)).collect()
    }

    /// The sidecars at this image's tags, whichever image they belong to.
    pub async fn at_tags(&self, source: &dyn Source, sidecar: Sidecar) -> Result<Vec<Attached>> {
        let mut found: Vec<Attached> = Vec::new();
        for tag in self.tags(sidecar) {
            let Some(manifest) = manifest_at_tag(source, &tag).await? else { continue };
            let is_new = found.iter().all(|earlier| earlier.manifest.digest() != manifest.digest());
            if is_new && Sidecar::of(&manifest) == Some(sidecar) {
                found.push(Attached { sidecar, manifest, tag: Some(tag) });
            }
        }
        Ok(found)
    }

    async fn among_referrers(
        &self,
        source: &dyn Source,
        mut entries: Vec<Descriptor>,
        sidecar: Sidecar,
    ) -> Result<Vec<Attached>> {
        entries.retain(|entry| may_be(entry, sidecar));
        let bytes = entries.iter().fold(0, |sum, entry| entry.size.saturating_add(sum));
        if entries.len() > MAX_CANDIDATES || bytes > MAX_CANDIDATE_BYTES {
            let limit = format!("{MAX_CANDIDATES} sidecars, or {} of their manifests", Size(MAX_CANDIDATE_BYTES));
            let error = Error::invalid(format!("{} has more than the limit of {limit}", self.reference));
            return Err(error.hint("delete the old ones"));
        }
        let open = |entry: Descriptor| async move {
            match source.child(&entry).await {
                // A fallback tag goes on listing what was deleted.
                Err(error) if error.is_not_found() => Ok(None),
                other => other.map(Some),
            }
        };
        let opened: Vec<_> =
            stream::iter(entries).map(open).buffered(MAX_CONCURRENT_FETCHES).boxed().try_collect().await?;
        let belongs = |found: &Manifest| {
            Sidecar::of(found) == Some(sidecar)
                && found.subject().is_some_and(|to| to.digest == *self.manifest.digest())
        };
        Ok(opened
            .into_iter()
            .flatten()
            .filter(belongs)
            .map(|manifest| Attached { sidecar, manifest, tag: None })
            .collect())
    }

    /// Every sidecar of this kind, among the referrers and at the tags.
    ///
    /// A registry whose referrers route fails gets its sidecars at tags, and some registries answer "denied" for a tag
    /// that does not exist. So a failure of one lookup is returned only if the other finds nothing.
    pub async fn candidates(&self, source: &dyn Source, sidecar: Sidecar) -> Result<Vec<Attached>> {
        let (listed, tagged) =
            futures_util::join!(source.referrers(self.manifest.digest()), self.at_tags(source, sidecar));
        let (found, failure) = match (listed, tagged) {
            (Ok(listed), Ok(tagged)) => {
                return Ok([self.among_referrers(source, listed, sidecar).await?, tagged].concat());
            }
            (Ok(listed), Err(error)) if error.kind() == ErrorKind::Denied => {
                (self.among_referrers(source, listed, sidecar).await?, error)
            }
            (Err(error), Ok(tagged)) if matches!(error.kind(), ErrorKind::Denied | ErrorKind::Network) => {
                (tagged, error)
            }
            (Err(error), _) | (_, Err(error)) => return Err(error),
        };
        if found.is_empty() {
            return Err(failure);
        }
        tracing::warn!("a newer {} may be hidden: {failure}", sidecar.name());
        Ok(found)
    }

    /// The latest candidate that does not belong to another image. An undated one is older than any dated one.
    pub fn newest(&self, candidates: Vec<Attached>) -> Option<Attached> {
        let own =
            candidates.into_iter().filter(|one| one.subject().is_none_or(|named| named == *self.manifest.digest()));
        own.max_by_key(|one| (one.created(), one.tag.is_some(), one.manifest.digest().clone()))
    }

    /// The current sidecar. Whether it is signed plays no part, so that removing a signature cannot bring an
    /// older one back.
    pub async fn sidecar(&self, source: &dyn Source, sidecar: Sidecar) -> Result<Attached> {
        let candidates = self.candidates(source, sidecar).await?;
        let other = candidates
            .iter()
            .find_map(|one| Some(format!("; the one at {} is for {}", one.tag.as_ref()?, one.subject()?)));
        self.newest(candidates).ok_or_else(|| {
            let name = sidecar.name();
            Error::not_found(format!("{} has no {name} sidecar{}", self.reference, other.unwrap_or_default()))
                .hint(format!("attach one with `davit oci attach-{name}`"))
        })
    }
}
