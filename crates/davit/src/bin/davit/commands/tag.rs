use davit_base::{Error, Result};
use davit_oci::{Digest, Reference, Selector, copy, hide_password, is_tag};
use davit_publish::tags::check_editable;
use serde::Serialize;

use crate::context::Context;

/// Give an image or artifact more tags, with no download
#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  davit tag registry.example/app:1.4.2 1.4 stable\n  davit tag oci:images:build-7 v1"
)]
pub struct Args {
    /// What to tag
    #[arg(value_name = "REF")]
    reference: Reference,
    /// The new tags, in the same repository; a tag that exists is moved
    #[arg(value_name = "TAG", required = true)]
    tags: Vec<String>,
}

#[derive(Serialize)]
struct Tagged<'a> {
    repository: String,
    digest: &'a Digest,
    tags: &'a [String],
}

impl Args {
    pub async fn run(self, context: &Context) -> Result<()> {
        let location = &self.reference.location;
        check_editable(location)?;
        let tags: Vec<String> = self.tags.iter().map(|text| self.new_tag(text)).collect::<Result<_>>()?;

        let target = context.host()?.target(location).await?;
        let manifest = target.manifest(&self.reference.selector()).await?;
        let from = copy::tag_of(&*target, &self.reference, &manifest).await?;
        let origin = target.repository_of(manifest.digest(), from.as_deref()).await?;
        for tag in &tags {
            if let Some(repository) = &origin {
                target.set_origin(tag, repository);
            }
            copy::add_tag(&*target, &manifest, from.as_deref(), tag).await?;
        }
        target.finish().await?;

        let digest = manifest.digest();
        let lines = tags.iter().map(|tag| Reference { digest: Some(digest.clone()), ..self.reference.at_tag(tag) });
        context.output.result(&Tagged { repository: location.to_string(), digest, tags: &tags }, lines)
    }

    /// A bare tag, or as with `docker tag` a whole reference, if it is in the same repository.
    fn new_tag(&self, text: &str) -> Result<String> {
        if is_tag(text) {
            return Ok(text.to_owned());
        }
        if let Ok(other) = text.parse::<Reference>()
            && other.location == self.reference.location
            && let Selector::Tag(tag) = other.selector()
        {
            return Ok(tag);
        }
        Err(Error::usage(format!("`{}` is not a tag", hide_password(text)))
            .hint("a tag has letters, digits, dots, dashes and underscores; for another repository, use `davit copy`"))
    }
}
