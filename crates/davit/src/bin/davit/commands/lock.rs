use std::path::{Path, PathBuf};

use davit_base::{Error, ErrorKind, Result, text};
use davit_oci::{Digest, Reference};
use davit_publish::sidecar::lock::{Extras, Lock};
use davit_publish::sidecar::{Image, Sidecar, attach, bundle::Bundle};
use serde_json::json;

use crate::context::Context;
use crate::output::check_not_an_input;

/// Make a lock file, or check its fingerprint
#[derive(clap::Args)]
#[command(after_help = "Examples:
  davit lock create --image registry.example/app:v1 --bundle policy.tar.gz \\
    --out lock.json")]
pub struct Args {
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Write a lock that pins an image and a policy bundle, and print its fingerprint
    #[command(after_help = "Examples:
  davit lock create --image registry.example/app:v1 --bundle policy.tar.gz \\
    --out lock.json")]
    Create(Box<CreateArgs>),
    /// Print the fingerprint of a lock's content
    #[command(after_help = "Examples:
  davit lock fingerprint --in lock.json --verify")]
    Fingerprint {
        /// The lock file
        #[arg(long = "in", value_name = "FILE")]
        file: PathBuf,
        /// Exit with 1 unless the lock states this very fingerprint
        #[arg(long)]
        verify: bool,
    },
}

#[derive(clap::Args)]
struct CreateArgs {
    /// The image
    #[arg(long, value_name = "REF")]
    image: Reference,
    /// The policy bundle, a tar.gz
    #[arg(long, value_name = "FILE")]
    bundle: PathBuf,
    /// The file to write, or - for stdout
    #[arg(long, short, alias = "output", value_name = "FILE")]
    out: PathBuf,
    /// Where the bundle is published; the tag must have its major and minor version [default: policy:v<version>]
    #[arg(long, value_name = "REF")]
    policy_ref: Option<String>,
    /// Record this file's SHA-256 as inputs.prompt_hash
    #[arg(long, value_name = "FILE")]
    prompt: Option<PathBuf>,
    /// Record this file's SHA-256 as inputs.tool_inputs_hash
    #[arg(long, value_name = "FILE")]
    tool_inputs: Option<PathBuf>,
}

impl Args {
    pub async fn run(self, context: &Context) -> Result<()> {
        match self.command {
            Command::Create(create) => create.run(context).await,
            Command::Fingerprint { file, verify } => fingerprint(context, &file, verify),
        }
    }
}

fn fingerprint(context: &Context, file: &Path, verify: bool) -> Result<()> {
    let lock = Lock::parse(&text::read_bytes(file)?, file.display());
    let fingerprint = if verify {
        // A lock too damaged to read has failed the check as well.
        lock.map_err(|error| error.with_kind(ErrorKind::Verification))?.check_fingerprint()?
    } else {
        lock?.fingerprint()?
    };
    let line = if verify { format!("OK  {fingerprint}") } else { fingerprint.clone() };
    context.output.result(&json!({"fingerprint": fingerprint, "verified": verify}), [line])
}

impl CreateArgs {
    async fn run(self, context: &Context) -> Result<()> {
        let inputs = [Some(&self.bundle), self.prompt.as_ref(), self.tool_inputs.as_ref()];
        check_not_an_input(&self.out, inputs.into_iter().flatten().map(PathBuf::as_path))?;
        let bundle = Bundle::parse(&attach::read_file(Sidecar::Policy, &self.bundle)?, self.bundle.display())?;
        let hash =
            |file: Option<PathBuf>| file.map(|file| Ok::<_, Error>(Digest::of(&text::read_bytes(&file)?))).transpose();
        let prompt_hash = hash(self.prompt)?;
        let tool_inputs_hash = hash(self.tool_inputs)?;
        let image = Image::resolve(&*context.host()?.source(&self.image.location).await?, &self.image).await?;
        let extras = Extras { policy_ref: self.policy_ref, prompt_hash, tool_inputs_hash };
        let lock = Lock::create(image.manifest.digest(), &bundle, extras)?;
        let fingerprint = lock.fingerprint()?;
        let result = json!({"fingerprint": fingerprint, "image_digest": image.manifest.digest(), "bundle_digest": bundle.digest});
        context.output.file_then(&self.out, lock.text().as_bytes(), || context.output.result(&result, [&fingerprint]))
    }
}
