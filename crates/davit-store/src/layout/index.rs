//! `index.json`: the names of a layout. Entries and fields that davit does not know stay as they are.

use davit_base::{Error, Result};
use davit_oci::media::{self, annotation::REF_NAME};
use davit_oci::{Descriptor, Digest, Manifest, Reference, is_tag};
use serde::Deserialize;
use serde_json::{Map, Value, json};

/// Docker and containerd put an image's full name here, and only its tag under [`REF_NAME`].
pub const FULL_NAME: &str = "io.containerd.image.name";

/// `cosign save` writes no names. It marks the one image, and what would be its `.sig` and `.att` tags.
const COSIGN_KIND: &str = "kind";
const COSIGN_PREFIX: &str = "dev.cosignproject.cosign/";

#[derive(Clone, Debug, PartialEq)]
pub struct Entry {
    pub descriptor: Descriptor,
    /// The name that the manifest was saved under: a tag, or a full reference.
    pub name: Option<String>,
}

impl Entry {
    /// The entry's name if that is a tag, or else the tag of its full reference.
    pub fn tag(&self) -> Option<&str> {
        let name = self.name.as_deref()?;
        Some(name.rsplit_once(':').map_or(name, |(_, tag)| tag)).filter(|tag| is_tag(tag))
    }

    fn has_full_name(&self, wanted: &Reference) -> bool {
        let mut names = [self.descriptor.annotation(FULL_NAME), self.name.as_deref()].into_iter().flatten();
        let tag = wanted.selector().to_string();
        names.any(|name| name.parse::<Reference>().is_ok_and(|name| name == wanted.at_tag(&tag)))
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Index {
    fields: Map<String, Value>,
    listed: Vec<Value>,
}

impl Default for Index {
    fn default() -> Self {
        let fields = [("schemaVersion".to_owned(), json!(2)), ("mediaType".to_owned(), json!(media::INDEX))];
        Self { fields: fields.into_iter().collect(), listed: Vec::new() }
    }
}

impl Index {
    pub fn parse(bytes: &[u8]) -> Result<Self> {
        let mut fields: Map<String, Value> = serde_json::from_slice(bytes).map_err(Error::invalid)?;
        let listed = match (fields.remove("manifests"), fields.get("schemaVersion").and_then(Value::as_u64)) {
            (Some(Value::Array(listed)), Some(2)) => listed,
            (None | Some(Value::Null), Some(2)) => Vec::new(),
            _ => return Err(Error::invalid("it is not an OCI index")),
        };
        Ok(Self { fields, listed })
    }

    pub fn bytes(&self) -> Vec<u8> {
        let mut fields = self.fields.clone();
        fields.insert("manifests".to_owned(), self.listed.clone().into());
        Value::Object(fields).to_string().into_bytes()
    }

    /// The manifests and indexes listed. The standard has readers pass over entries of other types.
    pub fn entries(&self) -> Vec<Entry> {
        let listed = self.listed.iter().filter_map(|entry| Descriptor::deserialize(entry).ok());
        let listed: Vec<_> = listed.filter(|entry| media::is_manifest_or_index(&entry.media_type)).collect();
        let image = listed.iter().find(|entry| matches!(cosign_kind(entry), Some("image" | "imageIndex")));
        let name = |entry: &Descriptor| match (entry.annotation(REF_NAME), cosign_kind(entry), image) {
            (Some(name), ..) => Some(name.to_owned()),
            (_, Some("sigs"), Some(image)) => Some(format!("{}.sig", image.digest.fallback_tag())),
            (_, Some("atts"), Some(image)) => Some(format!("{}.att", image.digest.fallback_tag())),
            _ => entry.annotation(FULL_NAME).map(str::to_owned),
        };
        listed.iter().map(|entry| Entry { descriptor: entry.clone(), name: name(entry) }).collect()
    }

    pub fn is_from_cosign(&self) -> bool {
        self.entries().iter().any(|entry| cosign_kind(&entry.descriptor).is_some())
    }

    /// The entries that `name` selects. The first rule that matches any entry wins: the stated name, the name derived
    /// from other annotations, the same full reference in another spelling, the tag of a full reference.
    pub fn named(&self, name: &str) -> Vec<Entry> {
        let entries = self.entries();
        let full = name.parse::<Reference>().ok();
        let rules: [&dyn Fn(&Entry) -> bool; 4] = [
            &|entry| entry.descriptor.annotation(REF_NAME) == Some(name),
            &|entry| entry.name.as_deref() == Some(name),
            &|entry| full.as_ref().is_some_and(|full| entry.has_full_name(full)),
            &|entry| entry.tag() == Some(name),
        ];
        for rule in rules {
            let matching: Vec<Entry> = entries.iter().filter(|entry| rule(entry)).cloned().collect();
            if !matching.is_empty() {
                return matching;
            }
        }
        Vec::new()
    }

    /// Lists `manifest`, under `tag` if given. The manifest that had the tag before stays listed, with no name.
    pub fn add(&mut self, manifest: &Manifest, tag: Option<&str>) {
        let digest = manifest.digest();
        if let Some(tag) = tag {
            if self.listed.iter().any(|entry| name_of(entry) == Some(tag) && has_digest(entry, digest)) {
                return;
            }
            self.untag(tag);
            self.remove_bare_entry(digest);
        }

        // A child of an index needs no entry of its own, and with one, tools cannot tell which image is meant.
        // An index with a config is a signature, which does not own what it lists.
        if manifest.config().is_none() {
            for child in manifest.manifests() {
                self.remove_bare_entry(&child.digest);
            }
        }

        let mut entry = manifest.descriptor();
        if manifest.subject().is_some() {
            entry.artifact_type = manifest.artifact_type().map(str::to_owned);
        }
        if let Some(tag) = tag {
            entry.annotations.insert(REF_NAME.to_owned(), tag.to_owned());
        } else if self.listed.iter().any(|entry| has_digest(entry, digest)) {
            return;
        }
        self.listed.push(json!(entry));
    }

    /// Takes the name `tag` from its entries, but keeps their manifests listed.
    fn untag(&mut self, tag: &str) {
        for mut former in self.remove_tag(tag) {
            if let Some(annotations) = former["annotations"].as_object_mut() {
                annotations.retain(|key, _| key != REF_NAME && key != FULL_NAME);
            }
            if !self.listed.iter().any(|entry| entry["digest"] == former["digest"]) {
                self.listed.push(former);
            }
        }
    }

    fn remove_bare_entry(&mut self, digest: &Digest) {
        self.listed.retain(|entry| !(is_bare(entry) && has_digest(entry, digest)));
    }

    /// Removes the entries of `tag`, and returns them.
    pub fn remove_tag(&mut self, tag: &str) -> Vec<Value> {
        self.listed.extract_if(.., |entry| name_of(entry) == Some(tag)).collect()
    }
}

fn cosign_kind(entry: &Descriptor) -> Option<&str> {
    entry.annotation(COSIGN_KIND)?.strip_prefix(COSIGN_PREFIX)
}

fn name_of(entry: &Value) -> Option<&str> {
    entry["annotations"][REF_NAME].as_str()
}

fn has_digest(entry: &Value, digest: &Digest) -> bool {
    entry["digest"] == digest.as_str()
}

/// Whether the entry says nothing but that its manifest exists.
fn is_bare(entry: &Value) -> bool {
    entry["annotations"].as_object().is_none_or(Map::is_empty)
}
