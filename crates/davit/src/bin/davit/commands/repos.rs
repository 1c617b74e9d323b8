use davit_base::Result;
use davit_remote::parse_host;
use serde::Serialize;

use crate::{context::Context, listing_args::ListingArgs};

/// List the repositories of a registry
#[derive(clap::Args)]
#[command(alias = "catalog")]
#[command(
    after_help = "Examples:\n  davit repos registry.example\n  davit repos localhost:5000 -n 100 --last team/app"
)]
pub struct Args {
    /// The registry, such as registry.example:5000
    #[arg(value_name = "HOST")]
    host: String,
    #[command(flatten)]
    listing: ListingArgs,
}

#[derive(Serialize)]
struct Repositories<'a> {
    registry: &'a str,
    repositories: &'a [String],
}

impl Args {
    pub async fn run(self, context: &Context) -> Result<()> {
        let registry = parse_host(&self.host)?;
        let repositories = self.listing.page(context.host()?.client.repositories(&registry).await?);
        context.output.result(&Repositories { registry: &registry, repositories: &repositories }, &repositories)
    }
}
