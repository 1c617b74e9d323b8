use davit_base::{Error, Result};
use davit_oci::{Reference, Selector, is_attachment_tag};
use serde::Serialize;

use crate::{context::Context, listing_args::ListingArgs};

/// List the tags of a repository, a layout or an archive
#[derive(clap::Args)]
#[command(alias = "list-tags")]
#[command(after_help = "Examples:\n  davit tags registry.example/team/app\n  davit tags oci:images --all")]
pub struct Args {
    /// The repository, with no tag
    #[arg(value_name = "REPO")]
    repository: Reference,
    /// Also the sha256-… tags that only hold signatures, attestations and lists of referrers
    #[arg(long, short)]
    all: bool,
    #[command(flatten)]
    listing: ListingArgs,
}

#[derive(Serialize)]
struct Tags<'a> {
    repository: String,
    tags: &'a [String],
}

impl Args {
    pub async fn run(self, context: &Context) -> Result<()> {
        let location = &self.repository.location;
        if self.repository.selector() != Selector::Default {
            let error = Error::usage(format!("{} names one manifest, not a repository", self.repository));
            return Err(error.hint(format!("write `davit tags {location}`")));
        }

        let mut tags = context.host()?.source(location).await?.tags().await?;
        tags.retain(|tag| self.all || !is_attachment_tag(tag));
        let tags = self.listing.page(tags);
        context.output.result(&Tags { repository: location.to_string(), tags: &tags }, &tags)
    }
}
