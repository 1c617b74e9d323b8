//! `index.json`: the names of a layout. Entries and fields that davit does not know stay as they are.

use std::collections::{BTreeSet, HashMap};

use davit_base::{Error, Result};
use davit_oci::media::{self, annotation::REF_NAME};
use davit_oci::{Descriptor, Digest, Location, Manifest, Reference, is_tag};
use serde::Deserialize;
use serde_json::{Map, Value, json};

/// Docker, podman and containerd load an image under this name. Docker itself puts only the tag under [`REF_NAME`].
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

    /// The repository and tag under which a container engine loads the image, if the entry has them.
    pub fn full_name(&self) -> Option<Reference> {
        self.descriptor.annotation(FULL_NAME).or(self.name.as_deref()).and_then(parse_full_name)
    }

    fn has_full_name(&self, wanted: &Reference) -> bool {
        let mut names = [self.descriptor.annotation(FULL_NAME), self.name.as_deref()].into_iter().flatten();
        let tag = wanted.selector().to_string();
        names.any(|name| parse_full_name(name).is_some_and(|name| name == wanted.at_tag(&tag)))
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
        let mut document: Value = serde_json::from_slice(bytes).map_err(Error::invalid)?;
        respell_keys(&mut document, &["schemaVersion", "mediaType", "manifests"])?;
        let Value::Object(mut fields) = document else { return Err(Error::invalid("it is not an OCI index")) };
        let mut listed = match (fields.remove("manifests"), fields.get("schemaVersion").and_then(Value::as_u64)) {
            (Some(Value::Array(listed)), Some(2)) => listed,
            (None | Some(Value::Null), Some(2)) => Vec::new(),
            _ => return Err(Error::invalid("it is not an OCI index")),
        };
        for entry in &mut listed {
            respell_keys(entry, &["mediaType", "digest", "size", "artifactType", "platform", "annotations"])?;
            if let Some(platform) = entry.get_mut("platform") {
                respell_keys(platform, &["os", "architecture", "variant"])?;
            }
        }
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
        // skopeo's `@N` is the entry in that position.
        if let Some(position) = name.strip_prefix('@').and_then(|position| position.parse().ok()) {
            return entries.into_iter().skip(position).take(1).collect();
        }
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

    /// The names that select an entry each: its stated name, or its full name where several images state the same one.
    pub fn names(&self) -> BTreeSet<String> {
        let entries = self.entries();
        let mut uses: HashMap<&str, usize> = HashMap::new();
        for name in entries.iter().filter_map(|entry| entry.name.as_deref()) {
            *uses.entry(name).or_default() += 1;
        }
        let name_of = |entry: &Entry| {
            let name = entry.name.as_deref()?;
            let full = entry.descriptor.annotation(FULL_NAME).filter(|_| uses[name] > 1);
            Some(full.unwrap_or(name).to_owned())
        };
        entries.iter().filter_map(name_of).collect()
    }

    /// Lists `manifest`, under `name` if given. The manifest that had the name before stays listed without it.
    ///
    /// `name` is a tag or a full reference. With a tag, `repository` completes the name for container engines.
    pub fn add(&mut self, manifest: &Manifest, name: Option<&str>, repository: Option<&str>) {
        let digest = manifest.digest();
        let mut full_name = None;
        if let Some(name) = name {
            full_name = match repository {
                Some(repository) if is_tag(name) => Some(format!("{repository}:{name}")),
                _ => parse_full_name(name).map(|full| full.to_string()),
            };
            let is_same = |entry: &Value| {
                name_of(entry) == Some(name)
                    && has_digest(entry, digest)
                    && (full_name.is_none() || full_name_of(entry) == full_name.as_deref())
            };
            if self.listed.iter().any(is_same) {
                return;
            }
            self.release_name(name, full_name.as_deref());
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
        if let Some(full_name) = full_name {
            entry.annotations.insert(FULL_NAME.to_owned(), full_name);
        }
        if let Some(name) = name {
            entry.annotations.insert(REF_NAME.to_owned(), name.to_owned());
        } else if self.listed.iter().any(|entry| has_digest(entry, digest)) {
            return;
        }
        self.listed.push(json!(entry));
    }

    /// Frees `name` and `full_name` for another manifest. An image of another repository that merely has the same tag
    /// keeps its full name, so that `app:1` and `db:1` can share an archive.
    fn release_name(&mut self, name: &str, full_name: Option<&str>) {
        if let Some(full_name) = full_name {
            for entry in self.listed.iter_mut().filter(|entry| name_of(entry) == Some(name)) {
                if let Some(other) = full_name_of(entry).filter(|other| *other != full_name).map(str::to_owned) {
                    entry["annotations"][REF_NAME] = other.into();
                }
            }
        }
        self.strip_names(|entry| {
            name_of(entry) == Some(name) || (full_name.is_some() && full_name_of(entry) == full_name)
        });
    }

    /// Takes the names from these entries, but keeps their manifests listed.
    pub fn untag(&mut self, entries: &[Entry]) {
        self.strip_names(|listed| {
            Descriptor::deserialize(listed).is_ok_and(|listed| entries.iter().any(|entry| entry.descriptor == listed))
        });
    }

    fn strip_names(&mut self, is_affected: impl Fn(&Value) -> bool) {
        let affected: Vec<Value> = self.listed.extract_if(.., |entry| is_affected(entry)).collect();
        for mut former in affected {
            if let Some(annotations) = former["annotations"].as_object_mut() {
                annotations.retain(|key, _| key != REF_NAME && key != FULL_NAME);
            }
            if !self.listed.iter().any(|entry| entry["digest"] == former["digest"]) {
                self.listed.push(former);
            }
        }
    }

    /// Removes every entry of a manifest, with its names.
    pub fn remove_manifest(&mut self, digest: &Digest) {
        self.listed.retain(|entry| !has_digest(entry, digest));
    }

    fn remove_bare_entry(&mut self, digest: &Digest) {
        self.listed.retain(|entry| !(is_bare(entry) && has_digest(entry, digest)));
    }

    /// Removes the entries of `tag`.
    pub fn remove_tag(&mut self, tag: &str) {
        self.listed.retain(|entry| name_of(entry) != Some(tag));
    }
}

/// Gives these keys their standard spelling. Go's tools read a key in any case, so a layout may have another.
fn respell_keys(object: &mut Value, names: &[&str]) -> Result<()> {
    for name in names {
        let spelling = davit_oci::json::key(object, name).map_err(Error::invalid)?;
        if let Some(spelling) = spelling.filter(|spelling| spelling != name).map(str::to_owned)
            && let Some(fields) = object.as_object_mut()
            && let Some(value) = fields.remove(&spelling)
        {
            fields.insert((*name).to_owned(), value);
        }
    }
    Ok(())
}

fn cosign_kind(entry: &Descriptor) -> Option<&str> {
    entry.annotation(COSIGN_KIND)?.strip_prefix(COSIGN_PREFIX)
}

fn name_of(entry: &Value) -> Option<&str> {
    entry["annotations"][REF_NAME].as_str()
}

fn full_name_of(entry: &Value) -> Option<&str> {
    entry["annotations"][FULL_NAME].as_str()
}

/// Reads a name such as `app:1` or `localhost/app` as container engines do. A bare tag is no full name.
fn parse_full_name(name: &str) -> Option<Reference> {
    if is_tag(name) {
        return None;
    }
    let reference: Reference = format!("docker://{name}").parse().ok()?;
    let is_tagged = matches!(reference.location, Location::Registry { .. }) && reference.digest.is_none();
    is_tagged.then(|| reference.at_tag(&reference.selector().to_string()))
}

fn has_digest(entry: &Value, digest: &Digest) -> bool {
    entry["digest"] == digest.as_str()
}

/// Whether the entry says nothing but that its manifest exists.
fn is_bare(entry: &Value) -> bool {
    entry["annotations"].as_object().is_none_or(Map::is_empty)
}
