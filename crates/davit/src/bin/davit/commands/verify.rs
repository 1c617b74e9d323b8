use davit_base::Result;
use davit_oci::Platform;
use davit_trust::{NoRule, Want};
use serde_json::json;

use crate::context::Context;
use crate::trust_args::{ImageArg, TrustArgs};
use crate::verdict;

/// Check the signatures of an image or an artifact, and print who signed it
#[derive(clap::Args)]
#[command(after_help = "Examples:
  davit verify registry.example.com/app:v1 --key cosign.pub
  davit verify registry.example.com/app:v1 --key cosign.pub \\
    --require-attestation slsaprovenance1")]
pub struct Args {
    #[command(flatten)]
    images: ImageArg,
    /// Check this platform's manifest, which may be signed itself or through its index
    #[arg(long, value_name = "OS/ARCH[/VARIANT]")]
    platform: Option<Platform>,
    #[command(flatten)]
    trust: TrustArgs,
}

impl Args {
    pub async fn run(self, context: &Context) -> Result<()> {
        let host = context.host()?;
        let trust = verdict::trust(&host, self.trust.into())?;
        let want = self.platform.map_or(Want::Top, Want::StrictPlatform);

        for reference in self.images.references() {
            let source = host.source(&reference.location).await?;
            let report = trust.examine(&*source, reference, &want, NoRule::Refuse).await?;
            let (admitted, rejected) = verdict::accept(context, Some(reference), report)?;

            let digest = admitted.manifest().digest();
            let signers = admitted.signers();
            let result = json!({
                "reference": reference.to_string(), "digest": digest, "verified": !signers.is_empty(),
                "signers": signers, "rejected": rejected, "chain": admitted.chain(),
            });
            let mut lines = verdict::lines(reference.at_digest(digest), signers, &rejected);
            if let Some(chain) = admitted.chain() {
                lines.extend(verdict::chain_lines(chain));
            }
            context.output.result(&result, lines)?;
        }
        Ok(())
    }
}
