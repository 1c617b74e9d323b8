//! The workload spec, in JSON or YAML. A control plane's spec says much more, so an unknown key is only a warning.

use std::collections::BTreeMap;
use std::fmt::Display;

use davit_base::text::{self, Syntax};
use davit_base::units::Size;
use davit_base::{Error, Result};
use davit_oci::{Digest, Location, Platform, Reference};
use serde::de::{Error as _, IgnoredAny};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::disk::DiskKey;

const DEFAULT_SCRATCH: Size = Size(4 << 30);

/// Below the first, ext4 has no room for itself. The second is the most that the writer's block numbers can reach.
const SCRATCH_SIZES: std::ops::Range<Size> = Size(1 << 20)..Size(16 << 40);

#[derive(Deserialize)]
#[serde(expecting = "a workload spec, with `image` in it")]
struct Written {
    image: WrittenImage,
    #[serde(default, deserialize_with = "scratch_size")]
    ephemeral_disk_bytes: Option<Size>,
    #[serde(flatten)]
    unknown: BTreeMap<String, IgnoredAny>,
}

#[derive(Deserialize)]
#[serde(expecting = "`ref`, `resolved_digest`, `os` and `arch`")]
struct WrittenImage {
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
    Some(text.trim()).filter(|text| !text.is_empty()).map(str::parse).transpose().map_err(D::Error::custom)
}

fn scratch_size<'de, D: Deserializer<'de>>(from: D) -> Result<Option<Size>, D::Error> {
    match Option::<Size>::deserialize(from)? {
        Some(size) if !SCRATCH_SIZES.contains(&size) => {
            let std::ops::Range { start, end } = SCRATCH_SIZES;
            Err(D::Error::custom(format!("a scratch disk has at least {start} and less than {end}, not {size}")))
        }
        size => Ok(size),
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Image {
    /// Only its place is used.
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
    /// The index if there is one, else the image, by digest alone.
    pub(super) fn top(&self) -> Reference {
        self.reference.at_digest(self.index_digest.as_ref().unwrap_or(&self.resolved_digest))
    }

    pub(super) fn disk(&self) -> DiskKey {
        DiskKey { digest: self.resolved_digest.clone(), size: None }
    }

    pub(super) fn platform(&self) -> Platform {
        Platform::new(&self.os, &self.arch, self.variant.as_deref())
    }

    /// The same, to be found again from any working folder.
    pub(super) fn anchored(mut self) -> Self {
        if let Location::Layout(path) | Location::OciArchive(path) | Location::DockerArchive(path) =
            &mut self.reference.location
            && let Ok(absolute) = std::path::absolute(&path)
        {
            *path = absolute;
        }
        self
    }
}

#[derive(Clone, Debug)]
pub struct Spec {
    pub image: Image,
    pub ephemeral_disk_bytes: Size,
}

impl Spec {
    pub fn parse(bytes: &[u8], origin: impl Display) -> Result<Self> {
        let text = text::decode(bytes, &origin)?;
        // YAML takes nearly all of JSON, and JSON's own parser takes the rest, such as tabs for indentation.
        let read = |syntax: Syntax| syntax.parse::<Written>(&text, &origin).map(|written| (written, syntax));
        let (written, syntax) = match text.trim_start().starts_with('{') {
            true => read(Syntax::Json).or_else(|mistake| read(Syntax::Yaml).map_err(|_| mistake))?,
            false => read(Syntax::Yaml)?,
        };
        let in_image = written.image.unknown.keys().map(|key| format!("image.{key}"));
        let unknown: Vec<String> = written.unknown.into_keys().chain(in_image).collect();
        if !unknown.is_empty() {
            tracing::warn!("{origin}: ignoring {:.400}", unknown.join(", "));
        }
        Ok(Self {
            image: written.image.check(|key| syntax.place(&text, &origin, &["image", key]))?,
            ephemeral_disk_bytes: written.ephemeral_disk_bytes.unwrap_or(DEFAULT_SCRATCH),
        })
    }
}

impl WrittenImage {
    /// `place` gives the file and line of one of its keys.
    fn check(self, place: impl Fn(&str) -> String) -> Result<Image> {
        let wrong = |key: &str, cause: &str| Error::usage(cause).context(place(key));
        let resolved_digest = self.resolved_digest.ok_or_else(|| {
            wrong("resolved_digest", "it is missing, and an instance never starts from a tag")
                .hint("`davit resolve REF --platform OS/ARCH` prints the digest")
        })?;
        let reference = self.reference.ok_or_else(|| wrong("ref", "it is missing, and says where to pull from"))?;
        let named = reference.digest.clone().filter(|named| *named != resolved_digest);
        if named.as_ref().zip(self.index_digest.as_ref()).is_some_and(|(named, index)| named != index) {
            return Err(wrong("ref", "its digest is neither resolved_digest nor index_digest"));
        }
        let host = Platform { os: "linux".into(), ..Platform::host() };
        let given = |part: Option<String>| part.map(|part| part.trim().to_owned()).filter(|part| !part.is_empty());
        let parts = [given(self.os).or(Some(host.os.clone())), given(self.arch).or(Some(host.architecture.clone()))];
        let parts: Vec<String> = parts.into_iter().chain([given(self.variant)]).flatten().collect();
        let wanted: Platform = parts.join("/").parse().map_err(|error: Error| error.context(place("arch")))?;
        if (&wanted.os, &wanted.architecture) != (&host.os, &host.architecture) {
            let key = if wanted.os == host.os { "arch" } else { "os" };
            let cause = format!("the spec is for {wanted}, and this host runs {host} guests");
            return Err(wrong(key, &cause).hint(format!("resolve the image for {host}")));
        }
        let Platform { os, architecture: arch, variant } = wanted;
        Ok(Image { reference, resolved_digest, index_digest: self.index_digest.or(named), os, arch, variant })
    }
}
