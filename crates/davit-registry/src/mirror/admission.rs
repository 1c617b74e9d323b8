//! What a mirror with a trust policy serves.
//!
//! A manifest is *covered* if it passes the policy, or an index that lists it does. The mirror serves covered
//! manifests, their signatures, indexes that list nothing else, and the blobs of all those. Verdicts live in memory
//! alone: each replica reaches its own, and a restart with another policy inherits none.

use davit_base::{Error, ErrorKind, Result};
use davit_oci::{Descriptor, Digest, ImageConfig, MAX_MANIFEST, Manifest, Reference, Selector, Source, read_blob};
use davit_trust::{NoRule, Trust, Want};
use futures_util::FutureExt;

use super::MirroredRepository;
use super::blobs::Listing;
use crate::signatures;

/// Indexes that are followed upwards from one manifest.
const MAX_PARENTS: usize = 64;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Allowed {
    Content,
    ContentOrSignature,
}

/// The first success of the checks so far, else the failure that says most: a refusal counts only if no check broke.
struct Verdict(Result<()>);

impl Verdict {
    fn new(refusal: String) -> Self {
        Self(Err(Error::denied(refusal)))
    }

    /// Records the result of a check, and returns whether any check has passed.
    fn record(&mut self, check: Result<()>) -> bool {
        if check.is_ok() || self.0.as_ref().is_err_and(|error| error.kind() == ErrorKind::Denied) {
            self.0 = check;
        }
        self.0.is_ok()
    }
}

#[derive(Clone, Copy)]
pub struct Admission<'a> {
    pub(super) repository: &'a MirroredRepository,
}

impl Admission<'_> {
    /// Checks that the mirror may serve a manifest. A refusal is an error of the kind `Denied`.
    pub async fn admit(&self, manifest: &Manifest) -> Result<()> {
        self.admit_as(manifest, Allowed::ContentOrSignature, None).await
    }

    /// Like [`Self::admit`], for the manifest that `tag` names. Whoever can push upstream can give anything the form of a signature, so that
    /// form opens no tag that a client would take for an image's.
    pub async fn admit_tagged(&self, manifest: &Manifest, tag: &str) -> Result<()> {
        let allowed = signatures::subject_of_tag(tag).map_or(Allowed::Content, |_| Allowed::ContentOrSignature);
        // A verdict is shared among tags, unless a rule compares the tag with the signed name.
        let compares_tag =
            allowed == Allowed::Content && self.repository.trust.as_ref().is_some_and(Trust::compares_tags);
        self.admit_as(manifest, allowed, compares_tag.then_some(tag)).await
    }

    async fn admit_as(&self, manifest: &Manifest, allowed: Allowed, tag: Option<&str>) -> Result<()> {
        let Some(trust) = &self.repository.trust else { return Ok(()) };
        let check = || async {
            let mut verdict = Verdict(self.check_manifest(trust, manifest, allowed, tag).await);
            if verdict.0.is_err() && manifest.config().is_none() && !manifest.manifests().is_empty() {
                verdict.record(self.check_children(trust, manifest, allowed, tag).await);
            }
            verdict.0
        };

        self.repository
            .mirror
            .admitted
            .get(format!("{} {allowed:?} {tag:?}", self.repository.key(manifest.digest())), check)
            .await
    }

    /// The blob's size in an admitted manifest, or `None` if there is no policy.
    pub async fn admit_blob(&self, blob: &Digest) -> Result<Option<u64>> {
        if self.repository.trust.is_none() {
            return Ok(None);
        }
        let check = || async {
            let mut verdict = Verdict::new(format!("{blob} is in no manifest that the mirror has admitted"));
            for Listing { manifest, size } in self.repository.blobs().listings(blob).await? {
                if verdict.record(self.admit(&manifest).await) {
                    return Ok(Some(size));
                }
            }
            verdict.0.map(|()| None)
        };
        let admitted_blobs = &self.repository.mirror.admitted_blobs;
        let key = self.repository.key(blob);
        // A refusal is not kept, since the client's next request may be for the manifest that admits the blob.
        admitted_blobs.get(key.clone(), check).await.inspect_err(|_| admitted_blobs.remove(&key))
    }

    async fn check_children(&self, trust: &Trust, index: &Manifest, allowed: Allowed, tag: Option<&str>) -> Result<()> {
        for listed in index.manifests() {
            let child = self.repository.child(listed).await?;
            self.check_manifest(trust, &child, allowed, tag).await?;
            self.check_platform(listed, &child).await?;
        }
        Ok(())
    }

    /// Clients choose an image by the platform in its index. Nobody has signed that one, so it must suit the signed config.
    async fn check_platform(&self, listed: &Descriptor, child: &Manifest) -> Result<()> {
        // No client chooses `unknown/unknown`, under which BuildKit lists its attestations.
        let Some(label) = listed.platform.as_ref().filter(|label| label.os != "unknown") else { return Ok(()) };
        let Some(config) = ImageConfig::descriptor_in(child) else { return Ok(()) };
        let stated = ImageConfig::parse(&read_blob(self.repository, config, MAX_MANIFEST).await?)?.platform;
        if !stated.os.is_empty() && !stated.architecture.is_empty() && label.rank(&stated).is_none() {
            return Err(Error::denied(format!("an unsigned index lists an image for {stated} as {label}")));
        }
        Ok(())
    }

    async fn check_manifest(
        &self,
        trust: &Trust,
        manifest: &Manifest,
        allowed: Allowed,
        tag: Option<&str>,
    ) -> Result<()> {
        let digest = manifest.digest();
        let mut verdict = Verdict::new(format!("{digest} is the signature of nothing that the mirror has admitted"));
        if allowed == Allowed::ContentOrSignature && signatures::is_only_signature(manifest) {
            // The subject of a signature at a tag was noted when the tag was resolved.
            let mut subjects = self.repository.local().referrers().of(digest).await?;
            subjects.extend(manifest.subject().into_iter().chain(manifest.manifests()).map(|one| one.digest.clone()));
            for subject in subjects {
                if verdict.record(self.check_covered(trust, &subject, None).await) {
                    return Ok(());
                }
            }
        }

        verdict.record(self.check_covered(trust, digest, tag).await);
        verdict.0
    }

    async fn check_covered(&self, trust: &Trust, digest: &Digest, tag: Option<&str>) -> Result<()> {
        let local = self.repository.local();
        let mut chain = vec![digest.clone()];
        let mut next = 0;
        while let Some(child) = chain.get(next).filter(|_| next < MAX_PARENTS).cloned() {
            for parent in local.referrers().of(&child).await? {
                // An index with a config is about what it lists, and does not contain it.
                let lists = |index: Manifest| {
                    index.config().is_none() && index.manifests().iter().any(|one| one.digest == child)
                };
                if !chain.contains(&parent) && local.readable_manifest(&parent).await?.is_some_and(lists) {
                    chain.push(parent);
                }
            }
            next += 1;
        }

        let mut verdict = Verdict::new(String::new());
        // From the top: that is where the signature usually is, and its verdict is known already.
        for digest in chain.iter().rev() {
            let key = format!("{} {tag:?}", self.repository.key(digest));
            if verdict.record(self.repository.mirror.signed.get(key, || self.check_signed(trust, digest, tag)).await) {
                break;
            }
        }
        verdict.0
    }

    async fn check_signed(&self, trust: &Trust, digest: &Digest, tag: Option<&str>) -> Result<()> {
        let check = async {
            let manifest = self.repository.manifest(&Selector::Digest(digest.clone())).await?;
            let reference = self.repository.origin.at_digest(digest);
            if signatures::is_sidecar(&manifest, tag) {
                return trust.for_sidecars().admit(self.repository, &reference, &Want::Top, NoRule::Refuse).await;
            }
            let reference = Reference { tag: tag.map(str::to_owned), ..reference };
            trust.admit(self.repository, &reference, &Want::Top, NoRule::Refuse).await
        };
        check.boxed().await.map(drop).map_err(|error| match error.kind() {
            ErrorKind::Verification | ErrorKind::NotFound => {
                tracing::info!("not admitted: {error}");
                Error::denied(format!("the mirror's trust policy refuses it: {error}"))
            }
            _ => error,
        })
    }
}
