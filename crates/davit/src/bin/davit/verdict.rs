//! What `verify` and `verify-blob` share: their trust, and how they report a verdict.

use std::fmt::Display;

use davit_base::Result;
use davit_host::Host;
use davit_trust::{Rejected, Report, Signer, Trust, TrustOptions};
use serde_json::json;

use crate::context::Context;

/// The trust rules of any command, except that the config file's `allow_unsigned` cannot make a verification pass.
pub fn trust(host: &Host, flags: TrustOptions) -> Result<Trust> {
    let configured = TrustOptions { allow_unsigned: false, ..TrustOptions::clone(&host.trust_options) };
    Trust::new(flags.over(&configured), host.client.clone(), &host.state_dir)
}

/// Returns what was admitted. On a refusal, it first reports why each signature was rejected.
pub fn accept<T>(context: &Context, report: Report<T>) -> Result<(T, Vec<Rejected>)> {
    let rejected = report.rejected.clone();
    if report.verdict.is_err() && context.global.json {
        context.output.json_only(&json!({"verified": false, "rejected": rejected}))?;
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
