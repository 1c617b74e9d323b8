use std::path::PathBuf;

use davit_base::{Error, Result, task};
use davit_oci::Reference;
use davit_publish::blob;
use serde_json::json;

use crate::context::Context;
use crate::output::Destination;

/// Fetch one blob by its digest, such as a layer or a config
///
/// Nothing is written until the whole blob has matched its digest. No signature is checked.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  davit blob registry.example/charts/app@sha256:4f53… -o app.tgz")]
pub struct Args {
    /// The repository, layout or archive, and the blob's digest, which `davit inspect` shows
    #[arg(value_name = "REPO@DIGEST")]
    reference: Reference,
    /// The file to write, or - for stdout
    #[arg(long, short, alias = "out", value_name = "FILE", default_value = "-")]
    output: PathBuf,
}

impl Args {
    pub async fn run(self, context: &Context) -> Result<()> {
        let Some(digest) = &self.reference.digest else {
            return Err(Error::usage(format!("{} has no digest", self.reference))
                .hint("write REPO@sha256:…; `davit inspect` lists the digests of an image's layers"));
        };
        let host = context.host()?;
        let source = host.source(&self.reference.location).await?;
        let destination = Destination::of(&self.output)?;
        let dir = destination.staging_dir().map_or_else(|| host.state_dir.scratch(), PathBuf::from);
        let blob = blob::fetch(&*source, digest, &dir, &host.progress).await?;

        let is_stdout = matches!(destination, Destination::Stdout);
        task::blocking(move || destination.take(blob.file)).await?;
        if is_stdout {
            return Ok(());
        }
        let result = json!({"digest": digest, "size": blob.size, "path": self.output.display().to_string()});
        context.output.result(&result, [self.output.display()])
    }
}
