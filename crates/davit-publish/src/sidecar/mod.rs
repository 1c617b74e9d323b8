//! Sidecars: a lock file and a policy bundle that travel with an image, each as a manifest with one layer.
//!
//! With the referrers API, that manifest has the image as its `subject`. Without, it is at the tags `<tag>-lock` and
//! `sha256-<hex>-lock` (or `-policy`), and an annotation names the image. A search looks in all of these places, and
//! the latest `created` annotation wins.

mod attach;
pub mod bundle;
pub mod chain;
mod find;
pub mod lock;
pub mod probe;

use std::fmt;

use davit_base::Result;
use davit_oci::{Manifest, Reference, Source, media};
use serde::Serialize;

pub use self::find::Attached;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Sidecar {
    Lock,
    Policy,
}

impl Sidecar {
    pub const ALL: [Self; 2] = [Self::Lock, Self::Policy];

    /// Which sidecar a manifest is, if any.
    pub fn of(manifest: &Manifest) -> Option<Self> {
        let [layer] = manifest.layers() else { return None };
        let is =
            |sidecar: &Self| [Some(&*layer.media_type), manifest.artifact_type()].contains(&Some(sidecar.media_type()));
        Self::ALL.into_iter().find(is)
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Lock => "lock",
            Self::Policy => "policy",
        }
    }

    fn media_type(self) -> &'static str {
        match self {
            Self::Lock => media::LOCK,
            Self::Policy => media::POLICY_BUNDLE,
        }
    }

    /// A sidecar is held in memory while it is checked.
    fn limit(self) -> u64 {
        match self {
            Self::Lock => davit_base::text::MAX_FILE,
            Self::Policy => 256 << 20,
        }
    }
}

/// How a sidecar is tied to its image.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Mode {
    Referrers,
    /// By a tag.
    Sidecar,
}

impl fmt::Display for Mode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(if *self == Self::Referrers { "referrers" } else { "sidecar" })
    }
}

/// An image, resolved once, so that a tag that moves meanwhile changes nothing.
#[derive(Clone, Debug)]
pub struct Image {
    pub reference: Reference,
    pub manifest: Manifest,
}

impl Image {
    pub async fn resolve(source: &dyn Source, reference: &Reference) -> Result<Self> {
        Ok(Self { reference: reference.clone(), manifest: source.manifest(&reference.selector()).await? })
    }

    /// Where its sidecar is in [`Mode::Sidecar`]: by its tag if it has one that leaves room, and by its digest.
    fn tags(&self, sidecar: Sidecar) -> Vec<String> {
        let stems = crate::tag_of(&self.reference).map(str::to_owned).into_iter();
        let tags =
            stems.chain([self.manifest.digest().fallback_tag()]).map(|stem| format!("{stem}-{}", sidecar.name()));
        tags.filter(|tag| davit_oci::is_tag(tag)).collect()
    }
}
