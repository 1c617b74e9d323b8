//! Finds the signatures and attestations of a manifest, by every route at once, and has each one verified.
//!
//! Anyone who can push to a repository can attach anything, so the work is bounded. Whatever was left unexamined,
//! by a limit or by a route that failed, is recorded as a gap, and a refusal names its gaps.

use std::collections::HashSet;

use davit_base::{Error, Result};
use davit_oci::{Descriptor, Digest, Manifest, Reference, Selector, Source, media, read_blob};
use futures_util::future::{join_all, join4};
use futures_util::{StreamExt, stream};

use crate::check::{Check, Findings};
use crate::cosign::{self, bundle, dsse, simple};
use crate::envelope::{Envelope, EnvelopeId, Evidence};
use crate::notary::{notation, nv2};
use crate::parents;
use crate::signature::{Format, Signature};

/// For each route and manifest, so that junk on one route cannot crowd out another. Signing daily takes years to
/// get here.
const MAX_SIGNATURES: usize = 1000;

/// A signature with its certificates and proofs has about 10 KiB.
const MAX_SIGNATURE_BYTES: u64 = 1 << 20;

/// An attestation can hold a whole SBOM, in base64.
const MAX_ATTESTATION_BYTES: u64 = 32 << 20;

/// Requests under way, and so signatures in memory, for each route.
const MAX_CONCURRENT: usize = 8;

/// The signatures on `path`. While they fall short and the reference is a digest, also those on indexes above it.
pub async fn signatures(
    check: &Check<'_>,
    source: &dyn Source,
    reference: &Reference,
    path: Vec<Manifest>,
) -> Findings {
    let mut seen = HashSet::new();
    let mut findings = search(check, source, path, &mut seen).await;
    let Some(digest) = &reference.digest else { return findings };

    if !check.is_met(&findings)
        && let Some(tag) = &reference.tag
    {
        findings.add(search_parents(check, source, &[Selector::Tag(tag.clone())], digest, &mut seen).await);
    }
    if check.is_met(&findings) {
        return findings;
    }

    let candidates = parents::candidates(source, digest).await;
    findings.gaps.extend(candidates.gap);
    for batch in candidates.selectors.chunks(MAX_CONCURRENT) {
        findings.add(search_parents(check, source, batch, digest, &mut seen).await);
        if check.is_met(&findings) {
            break;
        }
    }
    findings
}

/// The signatures on the indexes that lead from `selectors` to `digest`.
async fn search_parents(
    check: &Check<'_>,
    source: &dyn Source,
    selectors: &[Selector],
    digest: &Digest,
    seen: &mut HashSet<Digest>,
) -> Findings {
    let jobs: Vec<_> = selectors.iter().map(|selector| parents::leading_to(source, selector, digest)).collect();
    let mut indexes = Vec::new();
    let mut gap = None;
    for outcome in join_all(jobs).await {
        match outcome {
            Ok(path) => indexes.extend(path),
            Err(cause) => gap = gap.or(Some(cause)),
        }
    }

    let mut findings = search(check, source, indexes, seen).await;
    findings.gaps.extend(gap);
    findings
}

/// The signatures on those of `subjects` that were not `seen` before.
async fn search(
    check: &Check<'_>,
    source: &dyn Source,
    mut subjects: Vec<Manifest>,
    seen: &mut HashSet<Digest>,
) -> Findings {
    subjects.retain(|subject| seen.insert(subject.digest().clone()));
    let mut jobs = Vec::new();
    for subject in &subjects {
        jobs.push(async move {
            let search = Search { check, source, subject };
            let sig_tag = search.tag(simple::tag(subject.digest()), ".sig tag");
            let (mut findings, by_sig_tag, by_att_tag, nv2) =
                join4(search.referrers(), sig_tag, search.att_tag(), search.nv2()).await;
            findings.add(by_sig_tag);
            findings.add(by_att_tag);
            findings.add(nv2);
            findings
        });
    }
    collect(jobs, Findings::default()).await
}

async fn collect(jobs: Vec<impl Future<Output = Findings>>, mut findings: Findings) -> Findings {
    let mut results = stream::iter(jobs).buffered(MAX_CONCURRENT);
    while let Some(more) = results.next().await {
        findings.add(more);
    }
    findings
}

/// The search for one manifest's signatures.
struct Search<'a> {
    check: &'a Check<'a>,
    source: &'a dyn Source,
    subject: &'a Manifest,
}

fn format_of(manifest: &Manifest, layer: &Descriptor) -> Option<Format> {
    match layer.media_type.as_str() {
        media::SIMPLE_SIGNING => Some(Format::Simple),
        dsse::MEDIA_TYPE => Some(Format::Dsse),
        notation::JWS | notation::COSE => {
            (manifest.artifact_type() == Some(media::NOTATION_SIGNATURE)).then_some(Format::Notation)
        }
        other => other.starts_with(media::SIGSTORE_BUNDLE_PREFIX).then_some(Format::Bundle),
    }
}

/// The order in which referrers are opened; none for one that says it is something else, such as an SBOM.
fn rank(referrer: &Descriptor) -> Option<u8> {
    match referrer.artifact_type.as_deref().unwrap_or_default() {
        simple::ARTIFACT_TYPE | media::NOTATION_SIGNATURE => Some(0),
        stated if stated.starts_with(media::SIGSTORE_BUNDLE_PREFIX) => Some(0),
        // In a fallback index, cosign lists its bundles under the type of their config.
        "" | media::EMPTY | media::CONFIG => Some(1),
        _ => None,
    }
}

impl Search<'_> {
    fn gap(&self, route: &str, cause: Error) -> Findings {
        let gap = cause.context(format_args!("cannot read the {route} of {:.19}", self.subject.digest()));
        Findings { results: Vec::new(), gaps: vec![gap] }
    }

    /// Runs the first `limit` jobs.
    async fn run(&self, mut jobs: Vec<impl Future<Output = Findings>>, limit: usize) -> Findings {
        let mut findings = Findings::default();
        if jobs.len() > limit {
            let left = jobs.len() - limit;
            let digest = self.subject.digest();
            let gap = format!("{left} more signatures on {digest:.19} were not examined, past the limit of {limit}");
            findings.gaps.push(Error::verification(gap).hint("delete the signatures that are stale or junk"));
            jobs.truncate(limit);
        }
        collect(jobs, findings).await
    }

    async fn att_tag(&self) -> Findings {
        if !self.check.wants_attestations() {
            return Findings::default();
        }
        self.tag(dsse::tag(self.subject.digest()), ".att tag").await
    }

    async fn tag(&self, tag: String, route: &str) -> Findings {
        match self.source.manifest(&Selector::Tag(tag)).await {
            Ok(manifest) => self.layers(&manifest, MAX_SIGNATURES).await,
            Err(cause) if cause.is_not_found() => Findings::default(),
            Err(cause) => self.gap(route, cause),
        }
    }

    async fn referrers(&self) -> Findings {
        let mut referrers = match self.source.referrers(self.subject.digest()).await {
            Ok(referrers) => referrers,
            Err(cause) => return self.gap("referrers", cause),
        };
        referrers.retain(|referrer| rank(referrer).is_some());
        referrers.sort_by_key(|referrer| (rank(referrer), referrer.digest.clone()));
        referrers.dedup_by_key(|referrer| referrer.digest.clone());
        let jobs: Vec<_> = referrers.iter().map(|referrer| self.referrer(referrer)).collect();
        self.run(jobs, MAX_SIGNATURES).await
    }

    /// Few registries have this route, so it is tried only where it could help.
    async fn nv2(&self) -> Findings {
        if !self.check.trusts_an_authority() {
            return Findings::default();
        }
        let mut indexes = match self.source.config_referrers(self.subject.digest()).await {
            Ok(indexes) => indexes,
            Err(cause) => return self.gap("referrer metadata", cause),
        };
        indexes.retain(|index| index.artifact_type.as_deref() == Some(media::NV2_SIGNATURE));
        let jobs: Vec<_> = indexes.iter().map(|index| self.referrer(index)).collect();
        self.run(jobs, MAX_SIGNATURES).await
    }

    async fn referrer(&self, referrer: &Descriptor) -> Findings {
        match self.source.child(referrer).await {
            Ok(index) if index.is_index() => match index.config().filter(|c| c.media_type == media::NV2_SIGNATURE) {
                Some(config) => self.verify_blob(Format::Nv2, &index, config).await,
                None => Findings::default(),
            },
            // A referrer holds one signature; cosign 2 may add those of earlier signers.
            Ok(manifest) => self.layers(&manifest, MAX_CONCURRENT).await,
            Err(cause) => self.verify(None, referrer, Err(cause)).await,
        }
    }

    async fn layers(&self, manifest: &Manifest, limit: usize) -> Findings {
        let mut jobs = Vec::new();
        // The newest signature is the last layer.
        for layer in manifest.layers().iter().rev() {
            if let Some(format) = format_of(manifest, layer) {
                jobs.push(self.verify_blob(format, manifest, layer));
            }
        }
        self.run(jobs, limit).await
    }

    async fn verify_blob(&self, format: Format, manifest: &Manifest, blob: &Descriptor) -> Findings {
        let signature = self.read(format, manifest, blob).await;
        self.verify(Some(format), blob, signature).await
    }

    async fn read(&self, format: Format, manifest: &Manifest, blob: &Descriptor) -> Result<Signature<Evidence>> {
        // The stated type is not signed. It only saves the download of an attestation that nothing asks for.
        let stated = cosign::stated_predicate_type(manifest, blob);
        if stated.is_some() {
            self.check.check_wanted(stated)?;
        }
        let may_be_attestation = self.check.wants_attestations() && matches!(format, Format::Bundle | Format::Dsse);
        let limit = if may_be_attestation { MAX_ATTESTATION_BYTES } else { MAX_SIGNATURE_BYTES };

        let bytes = read_blob(self.source, blob, limit).await?;
        Ok(match format {
            Format::Bundle => bundle::read_for_manifest(&bytes, self.subject)?.into(),
            Format::Dsse => dsse::read(blob, &bytes, self.subject)?.into(),
            Format::Notation => notation::read(&blob.media_type, &bytes, self.subject)?.into(),
            Format::Nv2 => nv2::read(&bytes, self.subject)?.into(),
            Format::Simple | Format::Detached => simple::read(blob, bytes, self.subject.digest())?.into(),
        })
    }

    async fn verify(
        &self,
        format: Option<Format>,
        blob: &Descriptor,
        signature: Result<Signature<Evidence>>,
    ) -> Findings {
        let id = EnvelopeId { format, subject: self.subject.digest().clone(), digest: blob.digest.clone() };
        Findings::of(self.check.verify(Envelope { id, signature }).await)
    }
}
