use davit_base::Result;
use davit_oci::{Platform, Reference};
use davit_publish::resolve::Resolved;

use crate::context::Context;

/// Print the digest of an index and of each platform in it
#[derive(clap::Args)]
#[command(after_help = "Examples:
  davit resolve registry.example/app:v1 --platform linux/arm64")]
pub struct Args {
    /// An image or an artifact
    #[arg(value_name = "REF")]
    reference: Reference,
    /// Only the platform that suits this one best
    #[arg(long, value_name = "OS/ARCH[/VARIANT]")]
    platform: Option<Platform>,
}

impl Args {
    pub async fn run(self, context: &Context) -> Result<()> {
        let source = context.host()?.source(&self.reference.location).await?;
        let resolved = Resolved::fetch(&*source, &self.reference, self.platform.as_ref()).await?;
        let listed = resolved.manifests.iter().map(|one| (one.platform.as_deref().unwrap_or("manifest"), &one.digest));
        let rows: Vec<_> = resolved.index_digest.iter().map(|digest| ("index", digest)).chain(listed).collect();
        let width = rows.iter().map(|(name, _)| name.len()).max().unwrap_or(0).min(40);
        context.output.result(&resolved, rows.iter().map(|(name, digest)| format!("{name:width$}  {digest}")))
    }
}
