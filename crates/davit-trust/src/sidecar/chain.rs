//! The four steps that tie an image, its lock and its policy bundle together. Each fails closed.
//!
//! 1. The image and each required sidecar are signed.
//! 2. The lock has the digests of the image and of the bundle.
//! 3. The lock has its own fingerprint.
//! 4. The lock and the bundle agree on the bundle's major and minor version.
//!
//! A lock that is attached but not required needs no signature. It is still held against a required bundle, where it
//! can only cause a refusal.

use async_trait::async_trait;
use davit_base::{Error, ErrorKind, Result};
use davit_oci::{Digest, Manifest, Reference, Selector, Source};
use serde::Serialize;

use super::{Attached, Image, Mode, Sidecar, bundle::Bundle, lock::Lock};
use crate::parents;
use crate::report::{Rejected, Report, Signer};

struct StepInfo {
    name: &'static str,
    /// The `reason` of a failure in this step.
    reason: &'static str,
}

const STEPS: [StepInfo; 4] = [
    StepInfo { name: "signatures", reason: "sidecar_unverified" },
    StepInfo { name: "digests", reason: "lock_digest_mismatch" },
    StepInfo { name: "fingerprint", reason: "fingerprint_mismatch" },
    StepInfo { name: "version", reason: "policy_version_mismatch" },
];

/// A chain that passed every step.
#[derive(Clone, Debug, Serialize)]
pub struct Chain {
    pub sidecars: Vec<SignedSidecar>,
    pub steps: Vec<Step>,
    /// The sidecars' own blobs that were read.
    #[serde(skip)]
    pub(crate) blobs: Vec<Digest>,
}

#[derive(Clone, Debug, Serialize)]
pub struct SignedSidecar {
    pub kind: Sidecar,
    pub mode: Mode,
    pub digest: Digest,
    pub signers: Vec<Signer>,
}

#[derive(Clone, Debug, Serialize)]
pub struct Step {
    pub name: &'static str,
    /// False if the step was skipped because it needs a sidecar that was not required.
    pub checked: bool,
    pub detail: String,
}

/// Content whose own signatures have passed.
pub(crate) struct Subject<'a> {
    pub reference: &'a Reference,
    /// What the reference named.
    pub top: &'a Manifest,
    pub signers: &'a [Signer],
}

#[async_trait]
pub(crate) trait SignatureCheck: Sync {
    /// Checks the signatures on a sidecar's manifest.
    async fn signers(&self, sidecar: &Manifest) -> Result<Report<Vec<Signer>>>;
}

/// Runs the four steps. The report's rejected signatures are those on the sidecars.
pub(crate) async fn verify(
    source: &dyn Source,
    subject: Subject<'_>,
    required: &[Sidecar],
    signatures: &dyn SignatureCheck,
) -> Report<Chain> {
    let image = Image { reference: subject.reference.clone(), manifest: subject.top.clone() };
    let chain = Chain { sidecars: Vec::new(), steps: Vec::new(), blobs: Vec::new() };
    let mut check = ChainCheck { source, signatures, image, chain, rejected: Vec::new() };
    let outcome = check.all_steps(subject.signers, required).await;
    let ChainCheck { chain, rejected, .. } = check;
    let verdict = match outcome {
        Ok(()) => Ok(chain),
        Err(error) => Err(step_failure(chain.steps.len(), error)),
    };
    Report { verdict, rejected }
}

/// Missing or malformed content fails the verification. A failure to fetch it keeps its own kind.
fn step_failure(step: usize, error: Error) -> Error {
    let StepInfo { name, reason } = STEPS[step];
    let error = error.context(format_args!("step {} of {} ({name})", step + 1, STEPS.len()));
    if !matches!(error.kind(), ErrorKind::NotFound | ErrorKind::InvalidContent | ErrorKind::Verification) {
        return error;
    }
    let mut failure = Error::verification(&error).or_reason(reason);
    if let Some(hint) = error.hint_text() {
        failure = failure.hint(hint);
    }
    failure.with_source(error)
}

struct ChainCheck<'a> {
    source: &'a dyn Source,
    signatures: &'a dyn SignatureCheck,
    image: Image,
    chain: Chain,
    rejected: Vec<Rejected>,
}

impl ChainCheck<'_> {
    async fn all_steps(&mut self, image_signers: &[Signer], required: &[Sidecar]) -> Result<()> {
        require_signers(image_signers, &self.image.reference)?;
        if let Some(first) = required.first()
            && let Some(index) = self.index_with_sidecar(*first, image_signers).await?
        {
            self.image = index;
        }

        let mut signed = Vec::new();
        for sidecar in required {
            signed.push(self.verify_sidecar(*sidecar).await?);
        }
        let names: Vec<&str> = required.iter().map(|sidecar| sidecar.name()).collect();
        self.passed(format!("image, {}", names.join(", ")));

        let [lock, policy] = Sidecar::ALL.map(|kind| signed.iter().find(|one| one.sidecar == kind).cloned());
        if lock.is_none() && policy.as_ref().is_some_and(|policy| policy.subject().is_none()) {
            return Err(Error::verification("nothing that is signed ties the policy bundle to this image")
                .hint("add --require-lock, or attach the bundle again with davit"));
        }
        let lock = match lock {
            None => self.image.newest(self.image.candidates(self.source, Sidecar::Lock).await?),
            signed => signed,
        };
        self.chain.blobs.extend([&lock, &policy].into_iter().flatten().map(|one| one.layer().digest.clone()));
        let lock = match lock {
            Some(lock) => Some(Lock::parse(&lock.read(self.source).await?, "the lock")?),
            None => None,
        };
        let bundle = match policy {
            Some(policy) => Some(policy.read(self.source).await?),
            None => None,
        };
        self.compare(lock.as_ref(), bundle.as_deref())
    }

    /// Sidecars are attached to an index, and a host often asks for one platform's manifest by its digest. If that
    /// manifest has no such sidecar, this finds an index that lists it and has one.
    async fn index_with_sidecar(&self, sidecar: Sidecar, signers: &[Signer]) -> Result<Option<Image>> {
        let reference = &self.image.reference;
        let Some(digest) = &reference.digest else { return Ok(None) };
        if self.has_sidecar(&self.image, sidecar).await? {
            return Ok(None);
        }

        let signed = signers.iter().filter(|signer| signer.subject != *digest);
        let mut selectors: Vec<Selector> = signed.map(|signer| Selector::Digest(signer.subject.clone())).collect();
        selectors.extend(reference.tag.clone().map(Selector::Tag));
        if let Some(index) = self.first_with_sidecar(&selectors, sidecar).await? {
            return Ok(Some(index));
        }

        let candidates = parents::candidates(self.source, digest).await;
        match (self.first_with_sidecar(&candidates.selectors, sidecar).await?, candidates.gap) {
            (None, Some(gap)) if gap.kind() != ErrorKind::Verification => Err(gap),
            (found, _) => Ok(found),
        }
    }

    async fn first_with_sidecar(&self, selectors: &[Selector], sidecar: Sidecar) -> Result<Option<Image>> {
        for selector in selectors {
            for manifest in parents::leading_to(self.source, selector, self.image.manifest.digest()).await? {
                let reference = Reference { digest: Some(manifest.digest().clone()), ..self.image.reference.clone() };
                let index = Image { reference, manifest };
                if self.has_sidecar(&index, sidecar).await? {
                    return Ok(Some(index));
                }
            }
        }
        Ok(None)
    }

    async fn has_sidecar(&self, image: &Image, sidecar: Sidecar) -> Result<bool> {
        Ok(image.newest(image.candidates(self.source, sidecar).await?).is_some())
    }

    async fn verify_sidecar(&mut self, sidecar: Sidecar) -> Result<Attached> {
        let attached = self.image.sidecar(self.source, sidecar).await?;
        let digest = attached.manifest.digest().clone();
        let report = self.signatures.signers(&attached.manifest).await?;
        self.rejected.extend(report.rejected);

        let in_sidecar = |error: Error| error.context(format_args!("the {} sidecar", sidecar.name()));
        let signers = report.verdict.map_err(in_sidecar)?;
        require_signers(&signers, &self.image.reference.at_digest(&digest)).map_err(in_sidecar)?;
        self.chain.sidecars.push(SignedSidecar { kind: sidecar, mode: attached.mode(), digest, signers });
        Ok(attached)
    }

    /// Steps 2 to 4.
    fn compare(&mut self, lock: Option<&Lock>, bundle: Option<&[u8]>) -> Result<()> {
        const NO_LOCK: &str = "no lock is attached";
        match lock {
            Some(lock) => {
                lock.check_image(self.image.manifest.digest())?;
                if let Some(bundle) = bundle {
                    lock.check_bundle(&Digest::of(bundle))?;
                }
                self.passed(if bundle.is_some() { "image, policy" } else { "image" });
                self.passed(lock.check_fingerprint()?);
            }
            None => {
                self.skipped(NO_LOCK);
                self.skipped(NO_LOCK);
            }
        }

        let bundle = bundle.map(|bundle| Bundle::parse(bundle, "the policy bundle")).transpose()?;
        match (lock, bundle) {
            (Some(lock), Some(bundle)) => {
                lock.check_version(&bundle)?;
                self.passed(bundle.version);
            }
            (None, _) => self.skipped(NO_LOCK),
            (_, None) => self.skipped("the policy is not required"),
        }
        Ok(())
    }

    /// Records that the next step passed.
    fn passed(&mut self, detail: impl ToString) {
        let name = STEPS[self.chain.steps.len()].name;
        self.chain.steps.push(Step { name, checked: true, detail: detail.to_string() });
    }

    /// Records that the next step does not apply.
    fn skipped(&mut self, why: &str) {
        let name = STEPS[self.chain.steps.len()].name;
        self.chain.steps.push(Step { name, checked: false, detail: why.to_owned() });
    }
}

/// Content that was admitted without a signature, as by `--allow-unsigned`, cannot be part of a chain.
fn require_signers(signers: &[Signer], content: &Reference) -> Result<()> {
    if signers.is_empty() {
        return Err(Error::verification(format!("no signature was checked for {content}"))
            .hint("name the signer with --key, an identity or a trust policy"));
    }
    Ok(())
}
