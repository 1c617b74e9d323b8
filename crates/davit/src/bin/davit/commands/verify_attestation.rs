use std::collections::HashSet;

use davit_base::{Error, Result};
use davit_oci::Platform;
use davit_trust::{NoRule, PredicateType, TrustOptions, Want};
use serde_json::Value;

use crate::context::Context;
use crate::output::Output;
use crate::trust_args::{ImageArg, TrustArgs};
use crate::verdict;

/// Check the attestations of an image or an artifact, and print each statement that verified as a line of JSON
///
/// The signers in the flags need not have signed the content too. The rules of the config file and of a policy still apply.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  davit verify-attestation registry.example.com/app:v1 --key cosign.pub \\
    --type spdxjson | jq .predicate
  davit verify-attestation registry.example.com/app:v1 --key cosign.pub \\
    --type slsaprovenance1 \\
    --attestation-field source_ref=refs/heads/main")]
pub struct Args {
    #[command(flatten)]
    images: ImageArg,
    /// The predicate's type: a URI, or a short name such as slsaprovenance1, spdxjson, cyclonedx, vuln or openvex
    #[arg(long = "type", value_name = "TYPE", default_value = "custom")]
    predicate_type: PredicateType,
    /// Check this platform's manifest, which may be attested itself or through its index
    #[arg(long, value_name = "OS/ARCH[/VARIANT]")]
    platform: Option<Platform>,
    #[command(flatten)]
    trust: TrustArgs,
}

impl Args {
    pub async fn run(self, context: &Context) -> Result<()> {
        let mut options = TrustOptions { attestation_suffices: true, keep_statements: true, ..self.trust.into() };
        options.require_attestations.push(self.predicate_type.clone());
        let host = context.host()?;
        let trust = verdict::trust(&host, options)?;
        let want = self.platform.map_or(Want::Top, Want::StrictPlatform);

        for reference in self.images.references() {
            let source = host.source(&reference.location).await?;
            let (admitted, _) = verdict::accept(
                context,
                Some(reference),
                trust.examine(&*source, reference, &want, NoRule::Refuse).await?,
            )?;

            let mut printed = HashSet::new();
            for signer in admitted.signers() {
                let is_wanted = signer.attestation.as_deref() == Some(self.predicate_type.as_str());
                let Some(statement) = signer.statement.as_ref().filter(|_| is_wanted) else { continue };
                tracing::info!("{} is attested by {}", reference.at_digest(&signer.subject), signer.name);
                if printed.insert(statement) {
                    let statement: Value = serde_json::from_slice(statement).map_err(Error::invalid)?;
                    Output::new(true).json_only(&statement)?;
                }
            }
        }
        Ok(())
    }
}
