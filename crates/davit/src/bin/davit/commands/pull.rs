use std::path::PathBuf;

use davit_base::{Result, units::Size};
use davit_oci::{Platform, Reference};
use davit_publish::pull::{Options, pull};
use davit_trust::{NoRule, Want};
use serde_json::json;

use crate::{context::Context, trust_args::TrustArgs};

/// Fetch the files of an artifact, and print their paths
#[derive(clap::Args)]
#[command(after_help = "Examples:
  davit pull registry.example/reports:q1 -o reports --key cosign.pub
  davit pull registry.example/charts/app:1.0.0")]
pub struct Args {
    /// The artifact
    #[arg(value_name = "REF")]
    reference: Reference,
    /// The folder to put them in
    #[arg(long, short, alias = "out", value_name = "DIR", default_value = ".", value_parser = crate::values::path_not_stdout())]
    output: PathBuf,
    /// Also save the layers that have no title, named by their digests
    #[arg(long)]
    all_layers: bool,
    /// The platform to pick from an index [default: this host's]
    #[arg(long, value_name = "OS/ARCH[/VARIANT]")]
    platform: Option<Platform>,
    /// The most that the artifact's packed folders may unpack to
    #[arg(long, value_name = "SIZE", default_value = "16GiB")]
    max_unpacked_bytes: Size,
    #[command(flatten)]
    trust: TrustArgs,
}

impl Args {
    pub async fn run(self, context: &Context) -> Result<()> {
        let host = context.host()?;
        let trust = host.trust(self.trust.into())?;
        let source = host.source(&self.reference.location).await?;
        let want = self.platform.map_or(Want::Platform(Platform::host()), Want::StrictPlatform);
        let artifact = trust.admit(&*source, &self.reference, &want, NoRule::Warn).await?;
        let options = Options {
            folder: self.output,
            max_unpacked: self.max_unpacked_bytes.0,
            all_layers: self.all_layers,
            progress: host.progress,
        };
        let files: Vec<_> =
            pull(&*source, &artifact, options).await?.iter().map(|path| path.display().to_string()).collect();
        let result = json!({
            "reference": self.reference.to_string(),
            "digest": artifact.manifest().digest(),
            "files": files,
            "signers": artifact.signers(),
        });
        context.output.result(&result, &files)
    }
}
