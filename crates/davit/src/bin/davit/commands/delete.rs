use davit_base::{Error, Result};
use davit_oci::{Digest, Reference, TagDeletion, Target};
use davit_publish::tags::{Dependents, check_editable};
use serde::Serialize;

use crate::{context::Context, prompt};

/// Delete a tag, or by digest a manifest with all its tags
#[derive(clap::Args)]
#[command(alias = "rm")]
#[command(
    after_help = "Examples:\n  davit delete registry.example/app:pr-41\n  davit delete registry.example/app@sha256:…"
)]
pub struct Args {
    /// What to delete. With both a tag and a digest, the tag, if it still names that digest
    #[arg(value_name = "REF")]
    reference: Reference,
    /// Do not ask, where the registry cannot delete a tag alone and other tags would go or break with it
    #[arg(long, short, alias = "force", short_alias = 'f')]
    yes: bool,
}

#[derive(Serialize)]
struct Deleted {
    repository: String,
    digest: Digest,
    /// Empty for a delete by digest, which does not look for them.
    tags: Vec<String>,
    manifest_deleted: bool,
}

impl Args {
    pub async fn run(self, context: &Context) -> Result<()> {
        let location = &self.reference.location;
        check_editable(location)?;
        let target = context.host()?.target(location).await?;
        let deleted = match (&self.reference.tag, &self.reference.digest) {
            (Some(tag), _) => self.delete_tag(&*target, tag).await?,
            (None, Some(digest)) => {
                target.delete_manifest(digest).await?;
                self.deleted(digest.clone(), Vec::new(), true)
            }
            (None, None) => {
                let error = Error::usage(format!("{} names no tag or digest to delete", self.reference));
                return Err(error.hint(format!("`davit tags {location}` lists the tags")));
            }
        };
        target.finish().await?;

        let mut gone: Vec<Reference> = deleted.tags.iter().map(|tag| self.reference.at_tag(tag)).collect();
        if deleted.manifest_deleted {
            gone.push(self.reference.at_digest(&deleted.digest));
        }
        context.output.result(&deleted, gone.iter().map(|reference| format!("deleted {reference}")))
    }

    async fn delete_tag(&self, target: &dyn Target, tag: &str) -> Result<Deleted> {
        let digest = target.resolve_tag(tag).await?;
        if let Some(expected) = self.reference.digest.as_ref().filter(|expected| **expected != digest) {
            return Err(Error::verification(format!("{} names {digest}, not {expected}", self.reference.at_tag(tag))));
        }
        let mut tags = vec![tag.to_owned()];
        if target.delete_tag(tag).await? == TagDeletion::Deleted {
            return Ok(self.deleted(digest, tags, false));
        }

        let dependents = Dependents::find(target, &digest, tag).await?;
        if !dependents.is_empty() && !self.yes {
            confirm(&format!("the registry cannot delete the tag {tag} alone, only its manifest, {dependents}"))
                .await?;
        }
        target.delete_manifest(&digest).await?;
        tags.extend(dependents.tags);
        Ok(self.deleted(digest, tags, true))
    }

    fn deleted(&self, digest: Digest, tags: Vec<String>, manifest_deleted: bool) -> Deleted {
        Deleted { repository: self.reference.location.to_string(), digest, tags, manifest_deleted }
    }
}

async fn confirm(consequence: &str) -> Result<()> {
    if !prompt::is_interactive() {
        return Err(Error::usage(consequence).hint("nothing was deleted; pass --yes to delete the manifest"));
    }
    let answer = prompt::line(&format!("{consequence}. Delete the manifest? [y/N]")).await?;
    if matches!(answer.to_ascii_lowercase().as_str(), "y" | "yes") {
        return Ok(());
    }
    Err(Error::usage("nothing was deleted"))
}
