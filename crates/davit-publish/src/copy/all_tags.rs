//! `davit copy --all-tags`: one copy for each tag. A second run transfers only what is new, late signatures included.

use std::collections::HashMap;

use davit_base::{Error, ErrorKind, Pattern, Result};
use davit_host::Host;
use davit_oci::copy::bare_tag;
use davit_oci::{Location, Reference, Selector, Source, Target, is_attachment_tag};
use davit_trust::Trust;
use serde::{Serialize, Serializer};

use super::{Copied, Copier, CopyOptions};
use crate::sidecar::Sidecar;

#[derive(Clone, Debug, Default)]
pub struct TagFilter {
    /// A tag must match one of these, unless there are none.
    pub include: Vec<Pattern>,
    pub exclude: Vec<Pattern>,
}

impl TagFilter {
    /// In a layout `name` may be a whole image name. A pattern then matches that name or its tag.
    fn accepts(&self, name: &str) -> bool {
        let matches =
            |pattern: &Pattern| pattern.matches(name) || bare_tag(name).is_some_and(|tag| pattern.matches(tag));
        (self.include.is_empty() || self.include.iter().any(matches)) && !self.exclude.iter().any(matches)
    }
}

#[derive(Debug, Serialize)]
pub struct CopiedTags {
    pub copied: Vec<Copied>,
    pub failed: Vec<FailedTag>,
}

#[derive(Debug, Serialize)]
pub struct FailedTag {
    pub tag: String,
    pub reason: &'static str,
    #[serde(serialize_with = "as_text")]
    pub error: Error,
}

fn as_text<S: Serializer>(error: &Error, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.collect_str(error)
}

impl CopiedTags {
    /// Fails with the first tag's error if any tag was not copied.
    pub fn verdict(&self) -> Result<()> {
        let Some(first) = self.failed.first() else { return Ok(()) };
        let total = self.copied.len() + self.failed.len();
        Err(first.error.clone().context(format_args!("{} of {total} tags failed; {}", self.failed.len(), first.tag)))
    }
}

/// A tag that fails for its own reasons, such as a missing signature, is reported and does not stop the others. An outage
/// or a local failure ends the run.
pub async fn copy_all_tags(
    host: &Host,
    trust: &Trust,
    from: &Reference,
    to: &Reference,
    filter: &TagFilter,
    options: &CopyOptions,
) -> Result<CopiedTags> {
    if let Some(named) = [from, to].into_iter().find(|reference| reference.selector() != Selector::Default) {
        return Err(Error::usage(format!("--all-tags copies between repositories, and {named} names one image"))
            .hint("leave out the tag or the digest, and choose tags with --include"));
    }
    let source = host.source(&from.location).await?;
    let tags = image_tags(&*source, filter).await?;
    if tags.is_empty() {
        tracing::warn!("{} has no tag to copy", from.location);
    }
    if matches!(to.location, Location::Registry { .. }) {
        require_distinct(&tags)?;
    }

    let target = host.target(&to.location).await?;
    let copier = Copier { host, trust, source: &*source, options };
    let mut result = CopiedTags { copied: Vec::new(), failed: Vec::new() };
    for tag in tags {
        match copy_tag(&copier, &from.at_tag(&tag), &*target, to).await {
            Ok(copied) => {
                tracing::info!("copied {}", copied.reference);
                result.copied.push(copied);
            }
            Err(error) if error.kind() == ErrorKind::Network || error.is_local() => {
                return Err(error.context(format_args!("tag {tag}")));
            }
            Err(error) => {
                tracing::warn!("tag {tag} is not copied: {error}");
                result.failed.push(FailedTag { tag, reason: error.reason(), error });
            }
        }
    }
    target.finish().await?;
    Ok(result)
}

async fn copy_tag(copier: &Copier<'_>, from: &Reference, target: &dyn Target, to: &Reference) -> Result<Copied> {
    let admitted = copier.admit(from).await?;
    // Between layouts an image keeps its whole name. A registry takes only the tag, which `transfer` works out.
    let tag = from.tag.clone().filter(|_| !matches!(to.location, Location::Registry { .. }));
    copier.transfer(&admitted, from, target, Reference { tag, ..to.clone() }).await
}

/// The tags that pass the filter, sorted. Signatures and sidecars are left out, because they travel with their image.
async fn image_tags(source: &dyn Source, filter: &TagFilter) -> Result<Vec<String>> {
    let mut tags = Vec::new();
    for tag in source.tags().await? {
        if filter.accepts(&tag) && !is_attachment_tag(&tag) && !is_sidecar_tag(source, &tag).await {
            tags.push(tag);
        }
    }
    tags.sort();
    tags.dedup();
    Ok(tags)
}

/// A tag that cannot be read counts as an image's, so that copying it reports the error.
async fn is_sidecar_tag(source: &dyn Source, tag: &str) -> bool {
    let suffix = tag.rsplit_once('-').map(|(_, suffix)| suffix);
    let Some(sidecar) = Sidecar::ALL.into_iter().find(|sidecar| suffix == Some(sidecar.name())) else { return false };
    let manifest = source.manifest(&Selector::Tag(tag.to_owned())).await;
    manifest.is_ok_and(|manifest| Sidecar::of(&manifest) == Some(sidecar))
}

/// A layout can hold `app:1` and `db:1`. In one repository, the second would silently replace the first.
fn require_distinct(names: &[String]) -> Result<()> {
    let mut by_tag = HashMap::new();
    for name in names {
        let tag = bare_tag(name).unwrap_or(if name.contains('/') { "latest" } else { name });
        if let Some(other) = by_tag.insert(tag, name) {
            return Err(Error::usage(format!("{other} and {name} would both get the tag {tag}"))
                .hint("choose one repository's images with --include"));
        }
    }
    Ok(())
}
