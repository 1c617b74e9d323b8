use davit_base::{Result, units::HumanDuration};
use davit_oci::Platform;
use davit_trust::{NoRule, TrustOptions, Want};
use serde_json::json;

use crate::context::Context;
use crate::trust_args::{ImageArg, TrustArgs};
use crate::values::key_value;
use crate::{chain, verdict};

/// Check the signatures of an image or an artifact, and print who signed it
#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    image: ImageArg,
    /// Check this platform's manifest, which may be signed itself or through its index
    #[arg(long, value_name = "OS/ARCH[/VARIANT]")]
    platform: Option<Platform>,
    /// Count only signatures that are dated, and no older than this
    #[arg(long, value_name = "DURATION")]
    max_age: Option<HumanDuration>,
    /// Count only signatures that carry this signed annotation; repeatable
    #[arg(long = "annotation", short, value_name = "KEY=VALUE", value_parser = key_value)]
    annotations: Vec<(String, String)>,
    #[command(flatten)]
    sidecars: chain::RequireSidecars,
    #[command(flatten)]
    trust: TrustArgs,
}

impl Args {
    pub async fn run(self, context: &Context) -> Result<()> {
        let reference = self.image.reference()?;
        let mut max_age = self.sidecars.max_age(self.max_age)?;
        if !davit_trust::trusts_time()? && max_age.take().is_some() {
            tracing::warn!("--max-age is not checked, because AUTONOMY_TRUST_TIME is false");
        }
        let options =
            TrustOptions { max_age, annotations: self.annotations.into_iter().collect(), ..self.trust.into() };
        let host = context.host()?;
        let trust = verdict::trust(&host, options)?;
        let source = host.source(&reference.location).await?;
        let want = self.platform.map_or(Want::Top, Want::Platform);
        let report = trust.examine(&*source, reference, &want, NoRule::Refuse).await?;
        let (admitted, mut rejected) = verdict::accept(context, report)?;
        let chain = self.sidecars.verify(context, &*source, &trust, &admitted, &mut rejected).await?;
        let digest = admitted.manifest().digest();
        let signers = admitted.signers();
        let result = json!({
            "reference": reference.to_string(), "digest": digest, "verified": !signers.is_empty(),
            "signers": signers, "rejected": rejected, "chain": chain,
        });
        let lines = verdict::lines(reference.at_digest(digest), signers, &rejected);
        context.output.result(&result, lines.into_iter().chain(chain.iter().flat_map(chain::lines)))
    }
}
