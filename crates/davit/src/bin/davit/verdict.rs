//! What the `verify` commands share: their trust, and how they report a verdict.

use std::fmt::Display;

use davit_base::Result;
use davit_host::Host;
use davit_oci::Reference;
use davit_trust::sidecar::chain::{Chain, Step};
use davit_trust::{Rejected, Report, Signer, Trust, TrustOptions};
use serde_json::json;

use crate::context::Context;

/// The trust rules of any command, except that the config file's `allow_unsigned` cannot make a verification pass.
pub fn trust(host: &Host, flags: TrustOptions) -> Result<Trust> {
    let configured = host.trust_options.without_allow_unsigned();
    Trust::new(flags.over(&configured), host.client.clone(), &host.state_dir)
}

/// Returns what was admitted. On a refusal, it first reports why each signature was rejected.
pub fn accept<T>(context: &Context, reference: Option<&Reference>, report: Report<T>) -> Result<(T, Vec<Rejected>)> {
    let rejected = report.rejected.clone();
    if report.verdict.is_err() && context.global.json {
        let mut refusal = json!({"verified": false, "rejected": rejected});
        if let Some(reference) = reference {
            refusal["reference"] = reference.to_string().into();
        }
        context.output.json_only(&refusal)?;
    }
    if context.global.json || context.global.quiet {
        return Ok((report.into_result()?, rejected));
    }
    if report.verdict.is_err() {
        for signature in &rejected {
            tracing::warn!("{signature}");
        }
    }
    Ok((report.verdict?, rejected))
}

pub fn lines(what: impl Display, signers: &[Signer], rejected: &[Rejected]) -> Vec<String> {
    let heading = format!("{} {what}", if signers.is_empty() { "unchecked" } else { "verified" });
    let ignored = rejected.iter().map(|one| format!("ignored {one}"));
    std::iter::once(heading).chain(signers.iter().flat_map(Signer::lines)).chain(ignored).collect()
}

pub fn chain_lines(chain: &Chain) -> Vec<String> {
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
