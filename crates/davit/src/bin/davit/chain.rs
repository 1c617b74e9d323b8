//! What `sign` and `verify` do about an image's sidecars.

use davit_base::{Result, units::HumanDuration};
use davit_oci::{Manifest, Reference, Source};
use davit_publish::sidecar::chain::{self, Chain, Step};
use davit_publish::sidecar::{Image, Sidecar};
use davit_trust::{Admitted, Rejected, Signer, Trust};

use crate::{context::Context, verdict};

fn selected_sidecars(lock: bool, policy: bool) -> Vec<Sidecar> {
    let mut sidecars = Vec::new();
    if lock {
        sidecars.push(Sidecar::Lock);
    }
    if policy {
        sidecars.push(Sidecar::Policy);
    }
    sidecars
}

#[derive(clap::Args)]
pub struct SignSidecars {
    /// Also sign the image's lock file
    #[arg(long, conflicts_with_all = ["print_payload", "signature"])]
    lock: bool,
    /// Also sign the image's policy bundle
    #[arg(long, conflicts_with_all = ["print_payload", "signature"])]
    policy: bool,
}

impl SignSidecars {
    /// The manifests of the selected sidecars. If one is missing, this fails before anything is signed.
    pub async fn find(&self, source: &dyn Source, reference: &Reference, top: &Manifest) -> Result<Vec<Manifest>> {
        let image = Image { reference: reference.clone(), manifest: top.clone() };
        let mut found = Vec::new();
        for sidecar in selected_sidecars(self.lock, self.policy) {
            found.push(image.sidecar(source, sidecar).await?.manifest);
        }
        Ok(found)
    }
}

#[derive(clap::Args)]
pub struct RequireSidecars {
    /// Require a signed lock file that pins this image; --max-age is then 365d unless given
    #[arg(long)]
    require_lock: bool,
    /// Require a signed policy bundle that the lock pins; --max-age likewise
    #[arg(long)]
    require_policy: bool,
}

impl RequireSidecars {
    /// `--max-age`, or the default of a chain.
    pub fn max_age(&self, given: Option<HumanDuration>) -> Result<Option<HumanDuration>> {
        let dated = (self.require_lock || self.require_policy) && davit_trust::trusts_time()?;
        Ok(given.or(dated.then_some(chain::MAX_AGE)))
    }

    /// `None` if no sidecar is required. Signatures on them that do not count are added to `rejected`.
    pub async fn verify(
        &self,
        context: &Context,
        source: &dyn Source,
        trust: &Trust,
        image: &Admitted,
        rejected: &mut Vec<Rejected>,
    ) -> Result<Option<Chain>> {
        let required = selected_sidecars(self.require_lock, self.require_policy);
        if required.is_empty() {
            return Ok(None);
        }
        let (chain, more) = verdict::accept(context, chain::verify(source, trust, image, &required).await)?;
        rejected.extend(more);
        Ok(Some(chain))
    }
}

pub fn lines(chain: &Chain) -> Vec<String> {
    let mut lines = Vec::new();
    for sidecar in &chain.sidecars {
        lines.push(format!("verified {}  mode={}  digest={}", sidecar.kind.name(), sidecar.mode, sidecar.digest));
        lines.extend(sidecar.signers.iter().flat_map(Signer::lines));
    }
    for (number, Step { name, checked, detail }) in (1..).zip(&chain.steps) {
        lines.push(format!("step {number} {name:11}  {:7}  {detail}", if *checked { "OK" } else { "skipped" }));
    }
    lines
}
