//! The one graph copy, from any [`Source`] to any [`Target`], with every digest kept.
//!
//! `plan` reads all the manifests first, so a copy that cannot be whole fails before it writes. Then come the blobs,
//! largest first; the manifests, each after what it names; the tags of signatures and sidecars; and last of all the
//! tag that was asked for. Whoever sees that tag therefore sees complete content with its signatures, and a copy that
//! was cut short is finished by running it again.

mod cosign;
mod options;
mod parallel;
mod plan;
mod writer;

use davit_base::Result;
use davit_base::progress::{Event, Stage};

pub use self::options::{DEFAULT_JOBS, Options, Summary};
use self::plan::Plan;
use self::writer::Writer;
use crate::{Location, Manifest, Reference, Selector, Source, Target, is_tag};

/// Copies `top`, a manifest of `source`, and all that belongs to it. The caller then calls [`Target::finish`].
pub async fn copy(source: &dyn Source, target: &dyn Target, top: &Manifest, options: &Options) -> Result<Summary> {
    let plan = Plan::new(source, top, options).await?;
    options.progress.send(Event::Stage(Stage::Copying));
    Writer::new(source, target, options).write(&plan, top).await
}

/// Gives a manifest of `target` one more tag. Sidecars that are named after its tag `from` get the new name first.
pub async fn add_tag(target: &dyn Target, manifest: &Manifest, from: Option<&str>, tag: &str) -> Result<()> {
    if let Some(from) = from {
        for (name, sidecar) in Plan::of_sidecars(target, manifest.digest(), from, tag).await?.tags {
            target.put_manifest(&sidecar.manifest, Some(&name)).await?;
        }
    }
    target.put_manifest(manifest, Some(tag)).await
}

/// The tag by which `reference` came to `top`, if any. In a layout or an archive that is named with no tag, it is the
/// first tag that `top` has there.
pub async fn tag_of(source: &dyn Source, reference: &Reference, top: &Manifest) -> Result<Option<String>> {
    if reference.selector() != Selector::Default {
        return Ok(reference.tag.clone());
    }
    if !matches!(reference.location, Location::Registry { .. }) {
        for tag in source.tags().await? {
            if source.manifest(&Selector::Tag(tag.clone())).await.is_ok_and(|found| found.digest() == top.digest()) {
                return Ok(Some(tag));
            }
        }
    }
    Ok(Some(Selector::Default.to_string()))
}

/// The tag in a name from `docker save`, such as `repo/app:v1`. A bare tag stays as it is.
pub fn bare_tag(name: &str) -> Option<&str> {
    name.rsplit(':').next().filter(|tag| is_tag(tag))
}

#[cfg(test)]
mod tests;
