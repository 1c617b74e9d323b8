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

/// Each step's name, and the `reason` of its failure.
const STEPS: [(&str, &str); 4] = [
    ("signatures", "sidecar_unverified"),
    ("digests", "lock_digest_mismatch"),
    ("fingerprint", "fingerprint_mismatch"),
    ("version", "policy_version_mismatch"),
];

/// A chain that holds.
#[derive(Debug, Serialize)]
pub struct Chain {
    pub sidecars: Vec<Signed>,
    pub steps: Vec<Step>,
}

#[derive(Debug, Serialize)]
pub struct Signed {
    pub kind: Sidecar,
    pub mode: Mode,
    pub digest: Digest,
    pub signers: Vec<Signer>,
}

#[derive(Debug, Serialize)]
pub struct Step {
    pub name: &'static str,
    /// False if it takes a sidecar that was not required.
    pub checked: bool,
    pub detail: String,
}

/// `image` has been through `trust` already. What is rejected are signatures on the sidecars.
pub async fn verify(source: &dyn Source, trust: &Trust, image: &Admitted, required: &[Sidecar]) -> Report<Chain> {
    let subject = Image { reference: image.reference().clone(), manifest: image.top().clone() };
    let chain = Chain { sidecars: Vec::new(), steps: Vec::new() };
    let mut run = Run { source, image: subject, chain, rejected: Vec::new() };
    let outcome = run.all_steps(trust, image, required).await;
    let Run { chain, rejected, .. } = run;
    let number = chain.steps.len();
    let failed = |error: Error| {
        let (name, reason) = STEPS[number];
        let error = error.context(format_args!("step {} of {} ({name})", number + 1, STEPS.len()));
        match error.kind() {
            // What is missing or malformed is a verdict on the content. What could not be fetched is not.
            ErrorKind::NotFound | ErrorKind::InvalidContent | ErrorKind::Verification => {
                error.hint_text().into_iter().fold(Error::verification(&error).or_reason(reason), Error::hint)
            }
            _ => error,
        }
    };
    Report { verdict: outcome.map(|()| chain).map_err(failed), rejected }
}

struct Run<'a> {
    source: &'a dyn Source,
    image: Image,
    chain: Chain,
    rejected: Vec<Rejected>,
}

impl Run<'_> {
    async fn all_steps(&mut self, trust: &Trust, image: &Admitted, required: &[Sidecar]) -> Result<()> {
        require_signers(image)?;
        let mut signed = Vec::new();
        for sidecar in required {
            signed.push(self.signed(trust, *sidecar).await?);
        }
        let names: Vec<&str> = required.iter().map(|sidecar| sidecar.name()).collect();
        self.pass(true, format!("image, {}", names.join(", ")));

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

    async fn signed(&mut self, trust: &Trust, sidecar: Sidecar) -> Result<Attached> {
        let attached = self.image.sidecar(self.source, sidecar).await?;
        let digest = attached.manifest.digest().clone();
        let report =
            trust.examine(self.source, &self.image.reference.at_digest(&digest), &Want::Top, NoRule::Refuse).await?;
        self.rejected.extend(report.rejected);
        let admitted = report.verdict.and_then(|admitted| require_signers(&admitted).map(|()| admitted));
        let admitted = admitted.map_err(|error| error.context(format_args!("the {} sidecar", sidecar.name())))?;
        self.chain.sidecars.push(Signed {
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
                bundle.map_or(Ok(()), |bundle| lock.check_bundle(&Digest::of(bundle)))?;
                self.pass(true, if bundle.is_some() { "image, policy" } else { "image" });
                self.pass(true, lock.check_fingerprint()?);
            }
            None => (0..2).for_each(|_| self.pass(false, NO_LOCK)),
        }
        match (lock, bundle.map(|bundle| Bundle::parse(bundle, "the policy bundle")).transpose()?) {
            (Some(lock), Some(bundle)) => lock.check_version(&bundle).map(|()| self.pass(true, bundle.version))?,
            (None, _) => self.pass(false, NO_LOCK),
            (_, None) => self.pass(false, "the policy is not required"),
        }
        Ok(())
    }

    fn pass(&mut self, checked: bool, detail: impl ToString) {
        let (name, _) = STEPS[self.chain.steps.len()];
        self.chain.steps.push(Step { name, checked, detail: detail.to_string() });
    }
}

/// `--allow-unsigned` and its like admit content, but make no link of a chain.
fn require_signers(admitted: &Admitted) -> Result<()> {
    if admitted.signers().is_empty() {
        return Err(Error::verification(format!("no signature was checked for {}", admitted.reference()))
            .hint("name the signer with --key, an identity or a trust policy"));
    }
    Ok(())
}
