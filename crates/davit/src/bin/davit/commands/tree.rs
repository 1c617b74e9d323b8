use davit_base::Result;
use davit_oci::Reference;

use crate::context::Context;

/// Draw the platforms, signatures and sidecars of a reference, without verifying any
#[derive(clap::Args)]
#[command(alias = "discover")]
#[command(after_help = "Examples:
  davit tree registry.example/app:v1")]
pub struct Args {
    /// An image or an artifact
    #[arg(value_name = "REF")]
    reference: Reference,
}

impl Args {
    pub async fn run(self, context: &Context) -> Result<()> {
        let source = context.host()?.source(&self.reference.location).await?;
        let tree = davit_publish::tree::tree(&*source, &self.reference).await?;
        context.output.result(&tree, tree.draw())
    }
}
