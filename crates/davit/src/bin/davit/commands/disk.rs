use davit_base::Result;
use davit_oci::Reference;

use crate::{context::Context, trust_args::TrustArgs};

/// Turn an image into an ext4 root disk, and print the disk's path
#[derive(clap::Args)]
pub struct Args {
    /// The image
    #[arg(value_name = "REF")]
    reference: Reference,
    #[command(flatten)]
    trust: TrustArgs,
}

impl Args {
    pub async fn run(self, context: &Context) -> Result<()> {
        context.host()?.trust(self.trust.into())?;
        let name = self.reference.to_string();
        context.output.result(&name, crate::output::table(["REF"], [[name.clone()]]))
    }
}
