use clap::builder::RangedU64ValueParser;
use davit_base::{Error, Result};
use davit_oci::copy::{self, DEFAULT_JOBS, Options, Summary};
use davit_oci::{Digest, Platform, Reference};
use davit_trust::{NoRule, Signer, Want};
use serde::Serialize;

use crate::{context::Context, trust_args::TrustArgs};

/// Copy an image or artifact with its signatures between registries, layouts and archives
#[derive(clap::Args)]
pub struct Args {
    /// What to copy
    #[arg(value_name = "SRC")]
    source: Reference,
    /// Where to; with no tag, it takes the source's
    #[arg(value_name = "DST")]
    target: Reference,
    /// Copy only this platform's image, without the index and the index's signatures
    #[arg(long, value_name = "OS/ARCH[/VARIANT]")]
    platform: Option<Platform>,
    /// Leave signatures, sidecars and other referrers behind
    #[arg(long)]
    no_referrers: bool,
    /// Transfers at a time
    #[arg(long, short, value_name = "N", default_value_t = DEFAULT_JOBS)]
    #[arg(value_parser = RangedU64ValueParser::<usize>::new().range(1..=64))]
    jobs: usize,
    #[command(flatten)]
    trust: TrustArgs,
}

#[derive(Serialize)]
struct Copied<'a> {
    reference: &'a str,
    digest: &'a Digest,
    signers: &'a [Signer],
    #[serde(flatten)]
    summary: Summary,
}

impl Args {
    pub async fn run(self, context: &Context) -> Result<()> {
        let host = context.host()?;
        let trust = host.trust(self.trust.into())?;
        let source = host.source(&self.source.location).await?;
        let want = self.platform.map_or(Want::Top, Want::Platform);
        let admitted = trust.admit(&*source, &self.source, &want, NoRule::Warn).await?;
        let manifest = admitted.manifest();
        let mut to = self.target;
        let digest = manifest.digest();
        if to.digest.as_ref().is_some_and(|wanted| wanted != digest) {
            return Err(Error::verification(format!("cannot copy {digest} to {to}: a copy keeps its digest")));
        }
        let source_tag = copy::tag_of(&*source, &self.source, admitted.top()).await?;
        if to.tag.is_none() && to.digest.is_none() {
            to.tag = source_tag.as_deref().and_then(copy::bare_tag).map(str::to_owned);
        }
        let whole = digest == admitted.top().digest();
        let options = Options {
            source_tag: source_tag.filter(|_| whole),
            tag: to.tag.clone(),
            referrers: !self.no_referrers,
            jobs: self.jobs,
            progress: host.progress.clone(),
        };
        let target = host.target(&to.location).await?;
        let summary = copy::copy(&*source, &*target, manifest, &options).await?;
        target.finish().await?;
        if options.referrers && summary.referrers == 0 && !(whole && admitted.signers().is_empty()) {
            tracing::warn!("the copy has no signature: any on the index that lists it stay behind");
        }
        let reference = Reference { digest: Some(digest.clone()), ..to }.to_string();
        context
            .output
            .result(&Copied { reference: &reference, digest, signers: admitted.signers(), summary }, [&reference])
    }
}
