use std::path::{Path, PathBuf};

use davit_base::Result;
use davit_oci::{Location, Reference};
use davit_publish::push::Packed;
use davit_publish::sidecar::{Attached, Image, Mode, Sidecar, attach, probe::Probe};
use serde_json::json;

use crate::{context::Context, trust_args::TrustArgs};

/// Attach a lock file or a policy bundle to an image, and pull it back
#[derive(clap::Args)]
#[command(after_help = "Examples:
  davit oci attach-lock --image registry.example/app:v1 --lock lock.json
  davit oci pull-lock --image registry.example/app:v1 --out lock.json")]
pub struct Args {
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Say whether the registry has the referrers API; the answer is kept for an hour
    #[command(after_help = "Examples:
  davit oci probe --image registry.example/app:v1")]
    Probe {
        #[command(flatten)]
        image: ImageArg,
        /// Ask again, whatever is kept
        #[arg(long)]
        invalidate: bool,
    },
    /// Push a tiny image to try things on
    #[command(after_help = "Examples:
  davit oci push-test-artifact --image localhost:5000/test:v1")]
    PushTestArtifact(ImageArg),
    /// Attach a lock file
    #[command(after_help = "Examples:
  davit oci attach-lock --image registry.example/app:v1 --lock lock.json")]
    AttachLock {
        /// The lock file
        #[arg(long, value_name = "FILE")]
        lock: PathBuf,
        #[command(flatten)]
        attach: AttachArgs,
    },
    /// Attach a policy bundle
    #[command(after_help = "Examples:
  davit oci attach-policy --image registry.example/app:v1 --bundle policy.tar.gz")]
    AttachPolicy {
        /// The bundle, a tar.gz
        #[arg(long, value_name = "FILE")]
        bundle: PathBuf,
        #[command(flatten)]
        attach: AttachArgs,
    },
    /// Fetch the newest lock file, byte for byte
    #[command(after_help = "Examples:
  davit oci pull-lock --image registry.example/app:v1 --out lock.json \\
    --key cosign.pub")]
    PullLock(PullArgs),
    /// Fetch the newest policy bundle, byte for byte
    #[command(after_help = "Examples:
  davit oci pull-policy --image registry.example/app:v1 --out policy.tar.gz \\
    --key cosign.pub")]
    PullPolicy(PullArgs),
}

#[derive(clap::Args)]
struct ImageArg {
    /// The image
    #[arg(long = "image", value_name = "REF")]
    reference: Reference,
}

#[derive(clap::Args)]
struct AttachArgs {
    #[command(flatten)]
    image: ImageArg,
    /// How to tie it to the image
    #[arg(long, value_enum, default_value_t = Strategy::Auto)]
    strategy: Strategy,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Strategy {
    /// As the probe says
    Auto,
    /// As a manifest whose subject is the image
    Referrers,
    /// At a tag made from the image's
    Sidecar,
}

#[derive(clap::Args)]
struct PullArgs {
    #[command(flatten)]
    image: ImageArg,
    /// The file to write, or - for stdout
    #[arg(long, short, alias = "output", value_name = "FILE")]
    out: PathBuf,
    #[command(flatten)]
    trust: TrustArgs,
}

impl Args {
    pub async fn run(self, context: &Context) -> Result<()> {
        match self.command {
            Command::Probe { image, invalidate } => probe(context, &image.reference, invalidate).await,
            Command::PushTestArtifact(image) => push_test_artifact(context, &image.reference).await,
            Command::AttachLock { lock, attach } => attach.run(context, Sidecar::Lock, &lock).await,
            Command::AttachPolicy { bundle, attach } => attach.run(context, Sidecar::Policy, &bundle).await,
            Command::PullLock(pull) => pull.run(context, Sidecar::Lock).await,
            Command::PullPolicy(pull) => pull.run(context, Sidecar::Policy).await,
        }
    }
}

async fn probe(context: &Context, image: &Reference, invalidate: bool) -> Result<()> {
    let host = context.host()?;
    let Probe { referrers, basis } =
        Probe::run(&*host.target(&image.location).await?, image, &host.state_dir, invalidate).await;
    let result = json!({"referrers": referrers, "reference": image.to_string(), "basis": basis});
    context.output.result(&result, [format!("referrers={referrers:<5}  image={image}")])
}

async fn push_test_artifact(context: &Context, image: &Reference) -> Result<()> {
    // Each name gets an image of its own, or two tags would share their sidecars and signatures.
    let repository = if let Location::Registry { repository, .. } = &image.location { repository } else { "local" };
    let packed = Packed::test_image(&format!("{repository}:{}", image.tag.as_deref().unwrap_or("latest")))?;
    packed.push(&*context.host()?.target(&image.location).await?, image).await?;
    let digest = packed.top().digest();
    context.output.result(
        &json!({"reference": image.to_string(), "digest": digest}),
        [format!("pushed  ref={image}  digest={digest}")],
    )
}

fn report(context: &Context, verb: &str, image: &Image, attached: &Attached) -> Result<()> {
    let mode = attached.mode();
    let name = attached.reference(image).to_string();
    let digest = attached.manifest.digest();
    let result = json!({"mode": mode, "reference": name, "digest": digest, "subject": image.manifest.digest()});
    context.output.result(&result, [format!("{verb}  mode={mode}  ref={name}  digest={digest}")])
}

impl AttachArgs {
    async fn run(self, context: &Context, sidecar: Sidecar, file: &Path) -> Result<()> {
        let host = context.host()?;
        let reference = self.image.reference;
        let bytes = attach::read_file(sidecar, file)?;
        let target = host.target(&reference.location).await?;
        let image = Image::resolve(&*target, &reference).await?;
        attach::check_content(sidecar, &bytes, file, &image)?;
        let mode = match self.strategy {
            Strategy::Auto => Probe::run(&*target, &reference, &host.state_dir, false).await.mode(),
            Strategy::Referrers => Mode::Referrers,
            Strategy::Sidecar => Mode::Sidecar,
        };
        let attached = attach::attach(&*target, &image, sidecar, bytes, mode).await?;
        report(context, "attached", &image, &attached)
    }
}

impl PullArgs {
    async fn run(self, context: &Context, sidecar: Sidecar) -> Result<()> {
        let host = context.host()?;
        let reference = self.image.reference;
        let trust = host.trust(self.trust.into())?;
        let source = host.source(&reference.location).await?;
        let image = Image::resolve(&*source, &reference).await?;
        let (attached, bytes) = davit_publish::sidecar::pull(&*source, &image, sidecar, &trust).await?;
        context.output.file_then(&self.out, &bytes, || report(context, "pulled", &image, &attached))
    }
}
