//! The workload spec, in JSON or YAML. A control plane's spec says much more, so an unknown key is only a warning.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::sync::Arc;

use davit_base::text::{self, Syntax};
use davit_base::units::Size;
use davit_base::{Error, Result};
use davit_oci::{Digest, Location, Platform, Reference, Source};
use davit_store::StateDir;
use davit_trust::Admitted;
use davit_vm::Environment;
use serde::de::{Error as _, IgnoredAny};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::options::{CheckedOptions, Credentials, Options, RawOptions};
use crate::disk::{DiskFiles, DiskKey};

const DEFAULT_SCRATCH: Size = Size(4 << 30);

/// A smaller disk has no room for ext4's own structures, and a larger one overflows the writer's block numbers.
const SCRATCH_SIZES: std::ops::Range<Size> = Size(1 << 20)..Size(16 << 40);

#[derive(Deserialize)]
#[serde(expecting = "a workload spec, with `image` in it")]
struct RawSpec {
    image: RawImage,
    #[serde(default, deserialize_with = "scratch_size")]
    ephemeral_disk_bytes: Option<Size>,
    davit: Option<RawOptions>,
    #[serde(flatten)]
    unknown: BTreeMap<String, IgnoredAny>,
}

#[derive(Deserialize)]
#[serde(expecting = "`ref`, `resolved_digest`, `os` and `arch`")]
struct RawImage {
    #[serde(rename = "ref", default, deserialize_with = "unless_blank")]
    reference: Option<Reference>,
    #[serde(default, deserialize_with = "unless_blank")]
    resolved_digest: Option<Digest>,
    #[serde(default, deserialize_with = "unless_blank")]
    index_digest: Option<Digest>,
    os: Option<String>,
    arch: Option<String>,
    variant: Option<String>,
    #[serde(flatten)]
    unknown: BTreeMap<String, IgnoredAny>,
}

/// A template leaves an empty string where it has no value.
fn unless_blank<'de, D: Deserializer<'de>, T: std::str::FromStr<Err = Error>>(from: D) -> Result<Option<T>, D::Error> {
    let text = Option::<String>::deserialize(from)?.unwrap_or_default();
    if text.trim().is_empty() {
        return Ok(None);
    }
    text.trim().parse().map(Some).map_err(D::Error::custom)
}

fn scratch_size<'de, D: Deserializer<'de>>(from: D) -> Result<Option<Size>, D::Error> {
    Option::<Size>::deserialize(from)?.map(check_scratch_size).transpose().map_err(D::Error::custom)
}

fn check_scratch_size(size: Size) -> Result<Size> {
    if SCRATCH_SIZES.contains(&size) {
        return Ok(size);
    }
    let std::ops::Range { start, end } = SCRATCH_SIZES;
    Err(Error::usage(format!("a scratch disk has at least {start} and less than {end}, not {size}")))
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Image {
    /// Its tag is never resolved to the image. It only leads to a signed index, and is compared with a signed name.
    #[serde(rename = "ref", serialize_with = "as_text", deserialize_with = "from_text")]
    pub reference: Reference,
    pub resolved_digest: Digest,
    pub index_digest: Option<Digest>,
    pub os: String,
    pub arch: String,
    pub variant: Option<String>,
}

fn as_text<S: Serializer>(reference: &Reference, to: S) -> Result<S::Ok, S::Error> {
    to.collect_str(reference)
}

fn from_text<'de, D: Deserializer<'de>>(from: D) -> Result<Reference, D::Error> {
    String::deserialize(from)?.parse().map_err(D::Error::custom)
}

impl Image {
    /// A reference by digest to the index if there is one, else to the image.
    pub(super) fn top(&self) -> Reference {
        let digest = self.index_digest.as_ref().unwrap_or(&self.resolved_digest);
        Reference { digest: Some(digest.clone()), ..self.reference.clone() }
    }

    pub(super) fn disk_files(&self, state_dir: &StateDir, stacked: bool) -> DiskFiles {
        DiskFiles::new(state_dir, &DiskKey { digest: self.resolved_digest.clone(), size: None, stacked })
    }

    pub(super) fn platform(&self) -> Platform {
        Platform::new(&self.os, &self.arch, self.variant.as_deref())
    }

    /// Makes the path of a layout or archive absolute, so that it is found again from any working folder.
    pub(super) fn with_absolute_path(mut self) -> Self {
        if let Location::Layout(path) | Location::OciArchive(path) | Location::DockerArchive(path) =
            &mut self.reference.location
            && let Ok(absolute) = std::path::absolute(&path)
        {
            *path = absolute;
        }
        self
    }
}

pub struct Spec {
    pub image: Image,
    pub ephemeral_disk_bytes: Size,
    pub options: Options,
    /// The values of `options.env_names`.
    pub(super) env: Environment,
    pub(super) credentials: Option<Credentials>,
    /// Set if the spec was made from a reference, whose image is then not verified a second time.
    pub(super) verified: Option<Verified>,
}

pub(super) struct Verified {
    pub source: Arc<dyn Source>,
    pub admitted: Admitted,
}

impl Spec {
    pub(super) fn new(image: Image, ephemeral_disk_bytes: Size, options: Options) -> Self {
        Self { image, ephemeral_disk_bytes, options, env: Environment::default(), credentials: None, verified: None }
    }

    /// The spec for the image that a reference has resolved to on `platform`.
    pub(super) fn of_verified(verified: Verified, platform: Platform) -> Self {
        let admitted = &verified.admitted;
        let image = Image {
            reference: admitted.reference().clone(),
            resolved_digest: admitted.manifest().digest().clone(),
            index_digest: admitted.top().is_index().then(|| admitted.top().digest().clone()),
            os: platform.os,
            arch: platform.architecture,
            variant: platform.variant,
        };
        Self { verified: Some(verified), ..Self::new(image, DEFAULT_SCRATCH, Options::default()) }
    }

    /// With `None`, the size stays as it is.
    pub fn with_scratch_size(mut self, size: Option<Size>) -> Result<Self> {
        if let Some(size) = size {
            self.ephemeral_disk_bytes = check_scratch_size(size)?;
        }
        Ok(self)
    }

    pub(super) fn disk_files(&self, state_dir: &StateDir) -> DiskFiles {
        self.image.disk_files(state_dir, self.options.stacked)
    }

    pub fn parse(bytes: &[u8], origin: impl Display) -> Result<Self> {
        let text = text::decode(bytes, &origin)?;
        let (raw, syntax) = parse_json_or_yaml(&text, &origin)?;

        let mut unknown: Vec<String> = raw.unknown.into_keys().collect();
        unknown.extend(raw.image.unknown.keys().map(|key| format!("image.{key}")));
        if !unknown.is_empty() {
            tracing::warn!("{origin}: ignoring {:.400}", unknown.join(", "));
        }

        let image = raw.image.check(|key| syntax.place(&text, &origin, &["image", key]))?;
        let position = |key: &[&str]| syntax.place(&text, &origin, &[&["davit"], key].concat());
        let CheckedOptions { options, env, credentials } = raw.davit.unwrap_or_default().check(position)?;
        Ok(Self { env, credentials, ..Self::new(image, raw.ephemeral_disk_bytes.unwrap_or(DEFAULT_SCRATCH), options) })
    }
}

/// YAML takes nearly all of JSON, and JSON's own parser takes the rest, such as tabs for indentation.
fn parse_json_or_yaml(text: &str, origin: &impl Display) -> Result<(RawSpec, Syntax)> {
    let parse = |syntax: Syntax| syntax.parse::<RawSpec>(text, origin).map(|raw| (raw, syntax));
    if text.trim_start().starts_with('{') {
        parse(Syntax::Json).or_else(|json_error| parse(Syntax::Yaml).map_err(|_| json_error))
    } else {
        parse(Syntax::Yaml)
    }
}

impl RawImage {
    /// `position` gives the file and line of one of the image's keys.
    fn check(self, position: impl Fn(&str) -> String) -> Result<Image> {
        let invalid = |key: &str, cause: &str| Error::usage(cause).context(position(key));
        let resolved_digest = self.resolved_digest.ok_or_else(|| {
            invalid("resolved_digest", "it is missing, and an instance never starts from a tag")
                .hint("`davit resolve REF --platform OS/ARCH` prints the digest")
        })?;
        let reference = self.reference.ok_or_else(|| invalid("ref", "it is missing, and says where to pull from"))?;

        // A digest in `ref` that is not the resolved one is the index's.
        let index_in_ref = reference.digest.clone().filter(|digest| *digest != resolved_digest);
        if index_in_ref.is_some() && self.index_digest.is_some() && index_in_ref != self.index_digest {
            return Err(invalid("ref", "its digest is neither resolved_digest nor index_digest"));
        }

        let host = Platform { os: "linux".into(), ..Platform::host() };
        let os = non_blank(self.os.as_deref()).unwrap_or(&host.os);
        let arch = non_blank(self.arch.as_deref()).unwrap_or(&host.architecture);
        let platform = match non_blank(self.variant.as_deref()) {
            Some(variant) => format!("{os}/{arch}/{variant}"),
            None => format!("{os}/{arch}"),
        };
        let wanted: Platform = platform.parse().map_err(|error: Error| error.context(position("arch")))?;
        if wanted.os != host.os || wanted.architecture != host.architecture {
            let key = if wanted.os == host.os { "arch" } else { "os" };
            let cause = format!("the spec is for {wanted}, and this host runs {host} guests");
            return Err(invalid(key, &cause).hint(format!("resolve the image for {host}")));
        }

        let Platform { os, architecture: arch, variant } = wanted;
        Ok(Image { reference, resolved_digest, index_digest: self.index_digest.or(index_in_ref), os, arch, variant })
    }
}

fn non_blank(text: Option<&str>) -> Option<&str> {
    text.map(str::trim).filter(|text| !text.is_empty())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(image: &str) -> Result<Spec> {
        let image =
            image.replace("IMAGE", Digest::of(b"image").as_str()).replace("INDEX", Digest::of(b"index").as_str());
        Spec::parse(format!("image: {{{image}}}").as_bytes(), "spec")
    }

    #[test]
    fn another_digest_in_the_reference_names_the_index() {
        let spec = parse("ref: 'localhost/app@INDEX', resolved_digest: 'IMAGE', index_digest: '', os: ' '").unwrap();
        assert_eq!(spec.image.index_digest, Some(Digest::of(b"index")));
        assert_eq!(spec.image.os, "linux");
        assert_eq!(spec.ephemeral_disk_bytes, DEFAULT_SCRATCH);
    }

    #[test]
    fn a_spec_that_names_no_single_image_for_this_host_is_refused() {
        for (image, complaint) in [
            ("ref: 'localhost/app:1'", "never starts from a tag"),
            ("resolved_digest: 'IMAGE'", "where to pull from"),
            ("ref: 'localhost/app@INDEX', resolved_digest: 'IMAGE', index_digest: 'IMAGE'", "neither"),
            ("ref: localhost/app, resolved_digest: 'IMAGE', os: windows", "this host runs"),
        ] {
            let error = parse(image).err().unwrap().to_string();
            assert!(error.contains(complaint), "{image}: {error}");
        }
    }
}
