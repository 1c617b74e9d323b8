//! Makes the file of `docker save` read as an OCI layout.
//!
//! Since Docker 25 it is one, though its indexes may list platforms that were never pulled. Before, it had only
//! `manifest.json`: a config and layer files for each image, and no manifest. What is missing is made up here, in
//! memory. Configs and layers keep their bytes, so an image keeps its ID.

use std::io::{BufReader, Read};

use davit_archive::Compression;
use davit_base::{Error, IoContext, Result, task::Cancel};
use davit_oci::media::{self, annotation::REF_NAME};
use davit_oci::resolve::{MAX_INDEXES, MAX_NESTING};
use davit_oci::{Descriptor, Digest, Hasher, MAX_MANIFEST, Manifest};
use serde::Deserialize;
use serde_json::json;

use super::catalog::MAX_INDEX;
use super::shelf::{Piece, Shelf};
use super::{INDEX_FILE, blob_name, index::Index, packed::normal};

const CLASSIC_FILE: &str = "manifest.json";

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Saved {
    config: String,
    repo_tags: Option<Vec<String>>,
    layers: Option<Vec<String>>,
}

#[derive(Deserialize)]
struct Config {
    rootfs: RootFs,
}

#[derive(Deserialize)]
struct RootFs {
    diff_ids: Option<Vec<Digest>>,
}

pub fn adapt(shelf: &mut Shelf, cancel: &Cancel) -> Result<()> {
    let index = shelf.read(INDEX_FILE, MAX_INDEX)?.map(|bytes| Index::parse(&bytes)).transpose()?;
    let (mut listed, entries) = (Vec::new(), index.unwrap_or_default().entries());
    for entry in entries.iter().map(|entry| &entry.descriptor) {
        let saved = saved_part(shelf, entry, 0, &mut 0)?;
        listed.extend(saved.map(|saved| Descriptor { annotations: entry.annotations.clone(), ..saved }));
    }
    if entries.is_empty() {
        listed = classic(shelf, cancel)?;
    }
    shelf.invent(INDEX_FILE.to_owned(), json!({"schemaVersion": 2, "manifests": listed}).to_string().into());
    Ok(())
}

fn invent(shelf: &mut Shelf, content: &serde_json::Value) -> Result<Descriptor> {
    let manifest = Manifest::from_json(content)?;
    shelf.invent(blob_name(manifest.digest()), manifest.bytes().clone());
    Ok(manifest.descriptor())
}

/// `entry` itself if all of it was saved; for an index, else one of the entries that were.
fn saved_part(shelf: &mut Shelf, entry: &Descriptor, depth: usize, opened: &mut usize) -> Result<Option<Descriptor>> {
    let Some(bytes) = shelf.read(&blob_name(&entry.digest), MAX_MANIFEST)? else { return Ok(None) };
    let manifest = Manifest::parse_expecting(bytes, &entry.digest)?;
    if !manifest.is_index() {
        let saved = |blob: &Descriptor| matches!(shelf.open(&blob_name(&blob.digest)), Ok(Some(_)));
        return Ok(manifest.config().is_some_and(saved).then(|| entry.clone()));
    }
    *opened += 1;
    if depth >= MAX_NESTING || *opened > MAX_INDEXES {
        return Err(Error::invalid(format!("it passes the limit of {MAX_INDEXES} nested indexes, {MAX_NESTING} deep")));
    }
    let mut saved = Vec::new();
    for child in manifest.manifests() {
        saved.extend(saved_part(shelf, child, depth + 1, opened)?);
    }
    if saved == manifest.manifests() {
        return Ok(Some(entry.clone()));
    }
    let narrowed = json!({"schemaVersion": 2, "mediaType": manifest.media_type(), "manifests": saved});
    (!saved.is_empty()).then(|| invent(shelf, &narrowed)).transpose()
}

fn classic(shelf: &mut Shelf, cancel: &Cancel) -> Result<Vec<Descriptor>> {
    let missing =
        || Error::invalid(format!("it has no {CLASSIC_FILE}")).hint("make it with `docker save`, not `export`");
    let images: Vec<Saved> = serde_json::from_slice(&shelf.read(CLASSIC_FILE, MAX_INDEX)?.ok_or_else(missing)?)
        .map_err(|cause| Error::invalid(cause).context(CLASSIC_FILE))?;
    let mut listed = Vec::new();
    for image in images {
        let manifest = classic_image(shelf, &image, cancel)?;
        let names = image.repo_tags.unwrap_or_default();
        let named =
            |name: &String| Descriptor { annotations: [(REF_NAME.into(), name.clone())].into(), ..manifest.clone() };
        listed.extend(names.iter().map(named));
        listed.extend(names.is_empty().then_some(manifest));
    }
    Ok(listed)
}

fn classic_image(shelf: &mut Shelf, image: &Saved, cancel: &Cancel) -> Result<Descriptor> {
    let missing = |name: &str| Error::invalid(format!("{CLASSIC_FILE} names {name:.200}, which is not in the archive"));
    let name = normal(&image.config).unwrap_or_default();
    let bytes = shelf.read(&name, MAX_INDEX)?.ok_or_else(|| missing(&image.config))?;
    let parsed: Config = serde_json::from_slice(&bytes).map_err(|cause| Error::invalid(cause).context(&name))?;
    let (diff_ids, names) = (parsed.rootfs.diff_ids.unwrap_or_default(), image.layers.as_deref().unwrap_or_default());
    if diff_ids.len() != names.len() {
        return Err(Error::invalid(format!(
            "{name} has {} layers, and {CLASSIC_FILE} {}",
            diff_ids.len(),
            names.len()
        )));
    }
    let config = Descriptor::of(media::CONFIG, &bytes);
    shelf.alias(blob_name(&config.digest), &name);
    let mut layers = Vec::new();
    for (given, diff_id) in names.iter().zip(diff_ids) {
        cancel.check()?;
        let name = normal(given).unwrap_or_default();
        let layer = describe(shelf.open(&name)?.ok_or_else(|| missing(given))?, diff_id, &shelf.path(&name))?;
        shelf.alias(blob_name(&layer.digest), &name);
        layers.push(layer);
    }
    invent(shelf, &json!({"schemaVersion": 2, "mediaType": media::MANIFEST, "config": config, "layers": layers}))
}

/// A plain layer has the digest that the config gives it, which whoever reads it checks. Only a compressed one is hashed.
fn describe(layer: Piece, diff_id: Digest, path: &std::path::Path) -> Result<Descriptor> {
    let (mut start, size) = (Vec::new(), layer.length);
    layer.clone().take(10).read_to_end(&mut start).at("read", path)?;
    let media_type = match Compression::of(&start)? {
        Compression::None => return Ok(Descriptor::new(media::LAYER_TAR, diff_id, size)),
        Compression::Gzip => media::LAYER_GZIP,
        Compression::Zstd => media::LAYER_ZSTD,
    };
    let mut hasher = Hasher::default();
    std::io::copy(&mut BufReader::with_capacity(256 << 10, layer), &mut hasher).at("read", path)?;
    Ok(Descriptor::new(media_type, hasher.finish(), size))
}
