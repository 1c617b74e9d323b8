//! What a mirror with a trust policy serves.
//!
//! A manifest is *covered* if it passes the policy, or an index that lists it does. The mirror serves covered
//! manifests, their signatures, indexes that list nothing else, and the blobs of all those. Verdicts live in memory
//! alone: each replica reaches its own, and a restart with another policy inherits none.

use davit_base::{Error, ErrorKind, Result};
use davit_oci::{Digest, Manifest, Selector, Source};
use davit_trust::{NoRule, Trust, Want};
use futures_util::FutureExt;

use super::Mirrored;
use crate::signatures;

/// Indexes that are followed upwards from one manifest.
const MAX_PARENTS: usize = 64;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Wanted {
    Content,
    ContentOrSignature,
}

/// The first success of the checks so far, else the failure that says most: a refusal counts only if no check broke.
struct Verdict(Result<()>);

impl Verdict {
    fn new(refusal: String) -> Self {
        Self(Err(Error::denied(refusal)))
    }

    fn passes(&mut self, check: Result<()>) -> bool {
        if check.is_ok() || self.0.as_ref().is_err_and(|error| error.kind() == ErrorKind::Denied) {
            self.0 = check;
        }
        self.0.is_ok()
    }
}

impl Mirrored {
    /// A refusal is an error of the kind `Denied`.
    pub async fn admit(&self, manifest: &Manifest) -> Result<()> {
        self.admit_as(manifest, Wanted::ContentOrSignature).await
    }

    /// The same for what `tag` names. Whoever can push upstream can give anything the form of a signature, so that
    /// form opens no tag that a client would take for an image's.
    pub async fn admit_tagged(&self, manifest: &Manifest, tag: &str) -> Result<()> {
        let wanted = signatures::subject_of_tag(tag).map_or(Wanted::Content, |_| Wanted::ContentOrSignature);
        self.admit_as(manifest, wanted).await
    }

    async fn admit_as(&self, manifest: &Manifest, wanted: Wanted) -> Result<()> {
        let Some(trust) = &self.trust else { return Ok(()) };
        let check = || async {
            let mut verdict = Verdict(self.fits(trust, manifest, wanted).await);
            if verdict.0.is_err() && manifest.config().is_none() && !manifest.manifests().is_empty() {
                verdict.passes(self.all_listed(trust, manifest, wanted).await);
            }
            verdict.0
        };
        self.mirror.admitted.get(format!("{} {wanted:?}", self.key(manifest.digest())), check).await
    }

    /// The blob's size in an admitted manifest, or `None` if there is no policy.
    pub async fn admit_blob(&self, blob: &Digest) -> Result<Option<u64>> {
        if self.trust.is_none() {
            return Ok(None);
        }
        let check = || async {
            let mut verdict = Verdict::new(format!("{blob} is in no manifest that the mirror has admitted"));
            for (manifest, size) in self.listing(blob).await? {
                if verdict.passes(self.admit(&manifest).await) {
                    return Ok(Some(size));
                }
            }
            verdict.0.map(|()| None)
        };
        self.mirror.admitted_blobs.get(self.key(blob), check).await
    }

    async fn all_listed(&self, trust: &Trust, index: &Manifest, wanted: Wanted) -> Result<()> {
        for listed in index.manifests() {
            self.fits(trust, &self.child(listed).await?, wanted).await?;
        }
        Ok(())
    }

    async fn fits(&self, trust: &Trust, manifest: &Manifest, wanted: Wanted) -> Result<()> {
        let digest = manifest.digest();
        let mut verdict = Verdict::new(format!("{digest} is the signature of nothing that the mirror has admitted"));
        if wanted == Wanted::ContentOrSignature && signatures::is_only_signature(manifest) {
            // The subject of a signature at a tag was noted when the tag was resolved.
            let mut subjects = self.local().referrers(digest).await?;
            subjects.extend(manifest.subject().into_iter().chain(manifest.manifests()).map(|one| one.digest.clone()));
            for subject in subjects {
                if verdict.passes(self.covered(trust, &subject).await) {
                    return Ok(());
                }
            }
        }
        verdict.passes(self.covered(trust, digest).await);
        verdict.0
    }

    async fn covered(&self, trust: &Trust, digest: &Digest) -> Result<()> {
        let (local, mut chain, mut next) = (self.local(), vec![digest.clone()], 0);
        while let Some(child) = chain.get(next).filter(|_| next < MAX_PARENTS).cloned() {
            for parent in local.referrers(&child).await? {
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
            if verdict.passes(self.mirror.signed.get(self.key(digest), || self.signed(trust, digest)).await) {
                break;
            }
        }
        verdict.0
    }

    async fn signed(&self, trust: &Trust, digest: &Digest) -> Result<()> {
        let check = async {
            self.manifest(&Selector::Digest(digest.clone())).await?;
            trust.admit(self, &self.origin.at_digest(digest), &Want::Top, NoRule::Refuse).await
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
