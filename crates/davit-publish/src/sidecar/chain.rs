//! The four steps that tie an image, its lock and its policy bundle together. Each fails closed.
//!
//! 1. The image and each required sidecar are signed.
//! 2. The lock has the digests of the image and of the bundle.
//! 3. The lock has its own fingerprint.
//! 4. The lock and the bundle agree on the bundle's major and minor version.
//!
//! A lock that is attached but not required needs no signature. It is still held against a required bundle, where it
//! can only cause a refusal.

use std::time::Duration;

use davit_base::{Error, ErrorKind, Result, units::HumanDuration};
use davit_oci::{Digest, Source};
use davit_trust::{Admitted, NoRule, Rejected, Report, Signer, Trust, Want};
use serde::Serialize;

use super::{Attached, Image, Mode, Sidecar, bundle::Bundle, lock::Lock};

/// How old the signatures of a chain may be, unless the user says otherwise: a year.
pub const MAX_AGE: HumanDuration = HumanDuration(Duration::from_hours(8760));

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
#[derive(Debug, Serialize)]
pub struct Chain {
    pub sidecars: Vec<SignedSidecar>,
    pub steps: Vec<Step>,
}

#[derive(Debug, Serialize)]
pub struct SignedSidecar {
    pub kind: Sidecar,
    pub mode: Mode,
    pub digest: Digest,
    pub signers: Vec<Signer>,
}

#[derive(Debug, Serialize)]
pub struct Step {
    pub name: &'static str,
    /// False if the step was skipped because it needs a sidecar that was not required.
    pub checked: bool,
    pub detail: String,
}

/// `trust` has already admitted `image`. The report's rejected signatures are those on the sidecars.
pub async fn verify(source: &dyn Source, trust: &Trust, image: &Admitted, required: &[Sidecar]) -> Report<Chain> {
    let subject = Image { reference: image.reference().clone(), manifest: image.top().clone() };
    let chain = Chain { sidecars: Vec::new(), steps: Vec::new() };
    let mut check = ChainCheck { source, image: subject, chain, rejected: Vec::new() };
    let outcome = check.all_steps(trust, image, required).await;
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
    image: Image,
    chain: Chain,
    rejected: Vec<Rejected>,
}

impl ChainCheck<'_> {
    async fn all_steps(&mut self, trust: &Trust, image: &Admitted, required: &[Sidecar]) -> Result<()> {
        require_signers(image)?;
        let mut signed = Vec::new();
        for sidecar in required {
            signed.push(self.verify_sidecar(trust, *sidecar).await?);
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

    async fn verify_sidecar(&mut self, trust: &Trust, sidecar: Sidecar) -> Result<Attached> {
        let attached = self.image.sidecar(self.source, sidecar).await?;
        let digest = attached.manifest.digest().clone();
        let report =
            trust.examine(self.source, &self.image.reference.at_digest(&digest), &Want::Top, NoRule::Refuse).await?;
        self.rejected.extend(report.rejected);
        let admitted = report.verdict.and_then(|admitted| require_signers(&admitted).map(|()| admitted));
        let admitted = admitted.map_err(|error| error.context(format_args!("the {} sidecar", sidecar.name())))?;
        self.chain.sidecars.push(SignedSidecar {
            kind: sidecar,
            mode: attached.mode(),
            digest,
            signers: admitted.signers().into(),
        });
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
fn require_signers(admitted: &Admitted) -> Result<()> {
    if admitted.signers().is_empty() {
        return Err(Error::verification(format!("no signature was checked for {}", admitted.reference()))
            .hint("name the signer with --key, an identity or a trust policy"));
    }
    Ok(())
}
