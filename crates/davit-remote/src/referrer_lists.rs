//! The documents that list referrers: the pages of the two routes, and the index at a fallback tag.

use davit_base::{Error, Result};
use davit_oci::{Descriptor, Digest, Manifest, ReferrerKind, json, media};
use serde::{Deserialize, Deserializer, de::Error as _};
use serde_json::{Value, json};

/// The entries of one page, or `None` if it is JSON with no such list.
pub(crate) fn parse_page(kind: ReferrerKind, page: &[u8]) -> serde_json::Result<Option<Vec<Descriptor>>> {
    match kind {
        ReferrerKind::Subject => referrers_page(page),
        ReferrerKind::Config => metadata_page(page),
    }
}

/// Tells a list that is `null`, as Go writes an empty one, from a missing list.
fn present<'de, D: Deserializer<'de>, T: Deserialize<'de>>(from: D) -> Result<Option<Vec<T>>, D::Error> {
    json::null_as_default(from).map(Some)
}

fn referrers_page(page: &[u8]) -> serde_json::Result<Option<Vec<Descriptor>>> {
    #[derive(Deserialize)]
    struct Page {
        #[serde(default, deserialize_with = "present")]
        manifests: Option<Vec<Descriptor>>,
    }
    Ok(json::from_slice::<Page>(page)?.manifests)
}

/// The route lists plain indexes too, under their own media type, and manifests with a `subject`. Both are left out.
fn metadata_page(page: &[u8]) -> serde_json::Result<Option<Vec<Descriptor>>> {
    #[derive(Deserialize)]
    struct Page {
        #[serde(default, deserialize_with = "present")]
        references: Option<Vec<Entry>>,
    }
    #[derive(Deserialize)]
    struct Entry {
        digest: Digest,
        #[serde(rename = "mediaType")]
        media_type: String,
        /// The Notary document writes it as a string.
        size: Value,
        #[serde(rename = "config-mediaType")]
        config_type: Option<String>,
    }
    let Some(entries) = json::from_slice::<Page>(page)?.references else { return Ok(None) };
    let has_config = |entry: &Entry| entry.config_type.as_deref().is_some_and(|kind| !media::is_index(kind));
    let describe = |entry: Entry| {
        let size = entry.size.as_u64().or_else(|| entry.size.as_str()?.parse().ok());
        let size = size.ok_or_else(|| serde_json::Error::custom(format!("{} has no size", entry.digest)))?;
        Ok(Descriptor { artifact_type: entry.config_type, ..Descriptor::new(&entry.media_type, entry.digest, size) })
    };
    let indexes = entries.into_iter().filter(|entry| media::is_index(&entry.media_type) && has_config(entry));
    indexes.map(describe).collect::<Result<_, _>>().map(Some)
}

/// The index at a fallback tag with `entry` added, or `None` if it is there.
pub(crate) fn with_entry(index: Option<&Manifest>, entry: &Descriptor) -> Result<Option<Manifest>> {
    let Some(index) = index else {
        let content = json!({"schemaVersion": 2, "mediaType": media::INDEX, "manifests": [entry]});
        return Manifest::from_json(&content).map(Some);
    };
    if index.manifests().iter().any(|listed| listed.digest == entry.digest) {
        return Ok(None);
    }
    edit_entries(index, |entries| entries.push(json!(entry))).map(Some)
}

/// The index at a fallback tag without the entry for `digest`, or `None` if it has none.
pub(crate) fn without_entry(index: Option<&Manifest>, digest: &Digest) -> Result<Option<Manifest>> {
    let Some(index) = index.filter(|index| index.manifests().iter().any(|listed| listed.digest == *digest)) else {
        return Ok(None);
    };
    let is_other = |entry: &Value| !json::field(entry, "digest").is_ok_and(|listed| listed == digest.as_str());
    edit_entries(index, |entries| entries.retain(is_other)).map(Some)
}

/// Edits the JSON, so that other writers' entries keep the fields that davit does not know.
fn edit_entries(index: &Manifest, edit: impl FnOnce(&mut Vec<Value>)) -> Result<Manifest> {
    if !index.is_index() {
        return Err(Error::invalid(format!("the referrers tag holds {}, no index", index.digest())));
    }
    let mut content: Value = serde_json::from_slice(index.bytes()).map_err(Error::invalid)?;
    let key = json::key(&content, "manifests").map_err(Error::invalid)?.unwrap_or("manifests").to_owned();
    let mut entries = content[&key].as_array().cloned().unwrap_or_default();
    edit(&mut entries);
    content[&key] = entries.into();
    Manifest::from_json(&content)
}
