use std::path::PathBuf;

use clap::builder::RangedU64ValueParser;
use davit_base::{Pattern, Result};
use davit_oci::Reference;
use davit_oci::copy::DEFAULT_JOBS;
use davit_publish::copy::{CopyOptions, TagFilter, copy, copy_all_tags};

use crate::{context::Context, platform_args::PlatformArgs, trust_args::TrustArgs};

/// Copy an image or artifact with its signatures between registries, layouts and archives
#[derive(clap::Args)]
#[command(
    visible_alias = "cp",
    after_help = "Examples:
  davit copy ghcr.io/acme/app:v1 registry.example/app --key cosign.pub
  davit copy registry.example/app:v1 docker-archive:app.tar
  davit copy --all-tags --include 'v1.*' ghcr.io/acme/app registry.example/app"
)]
pub struct Args {
    /// What to copy
    #[arg(value_name = "SRC")]
    source: Reference,
    /// Where to; with no tag, it takes the source's
    #[arg(value_name = "DST")]
    target: Reference,
    #[command(flatten)]
    platform: PlatformArgs,
    /// Leave signatures, sidecars and other referrers behind
    #[arg(long, alias = "remove-signatures")]
    no_referrers: bool,
    /// Refuse to move a tag that the target already has
    #[arg(long, short)]
    no_clobber: bool,
    /// Also write the copy's digest to this file
    #[arg(long, value_name = "FILE", conflicts_with = "all_tags")]
    digestfile: Option<PathBuf>,
    /// Transfers at a time
    #[arg(long, short, aliases = ["concurrency", "image-parallel-copies"], value_name = "N", default_value_t = DEFAULT_JOBS)]
    #[arg(value_parser = RangedU64ValueParser::<usize>::new().range(1..=64))]
    jobs: usize,

    /// Copy every tag of the repository SRC; run it again to catch up
    #[arg(long, help_heading = "All tags")]
    all_tags: bool,
    /// Only tags that match, where * is any text; repeatable
    #[arg(long, alias = "filter", value_name = "PATTERN", requires = "all_tags", help_heading = "All tags")]
    include: Vec<String>,
    /// Not tags that match; repeatable
    #[arg(long, value_name = "PATTERN", requires = "all_tags", help_heading = "All tags")]
    exclude: Vec<String>,

    #[command(flatten)]
    _defaults: AlwaysOn,
    #[command(flatten)]
    trust: TrustArgs,
}

/// Flags of skopeo and oras that ask for what davit does anyway.
#[derive(clap::Args)]
struct AlwaysOn {
    #[arg(long, hide = true, conflicts_with_all = ["platform", "override_os", "override_arch"])]
    all: bool,
    #[arg(long, hide = true, value_parser = ["all"], conflicts_with_all = ["platform", "override_os", "override_arch"])]
    multi_arch: Option<String>,
    #[arg(long, hide = true)]
    preserve_digests: bool,
    #[arg(long, short, hide = true, conflicts_with = "no_referrers")]
    recursive: bool,
}

impl Args {
    pub async fn run(self, context: &Context) -> Result<()> {
        let host = context.host()?;
        let trust = host.trust(self.trust.into())?;
        let output = context.output.beside(&self.target.location);
        let options = CopyOptions {
            platform: self.platform.get()?,
            referrers: !self.no_referrers,
            jobs: self.jobs,
            no_clobber: self.no_clobber,
        };

        if self.all_tags {
            let filter = TagFilter {
                include: self.include.into_iter().map(Pattern::new).collect(),
                exclude: self.exclude.into_iter().map(Pattern::new).collect(),
            };
            let tags = copy_all_tags(&host, &trust, &self.source, &self.target, &filter, &options).await?;
            output.result(&tags, tags.copied.iter().map(|copied| &copied.reference))?;
            return tags.verdict();
        }

        let copied = copy(&host, &trust, &self.source, &self.target, &options).await?;
        let report = || output.result(&copied, [&copied.reference]);
        match &self.digestfile {
            Some(path) => output.file_then(path, copied.digest.as_str().as_bytes(), report),
            None => report(),
        }
    }
}
