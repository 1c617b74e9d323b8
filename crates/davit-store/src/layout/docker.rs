//! Makes the file of `docker save` read as an OCI layout.
//!
//! Since Docker 25 the file is a layout, though its indexes may list platforms that were never pulled. Before, it had only
//! `manifest.json`: a config and layer files for each image, and no manifest. The missing files are generated in
//! memory. Configs and layers keep their bytes, so an image keeps its ID.

use std::path::Path;

use davit_base::{Error, Result, task::Cancel};
use davit_oci::media::{self, annotation::REF_NAME};
use davit_oci::resolve::{MAX_INDEXES, MAX_NESTING};
use davit_oci::{Descriptor, Digest, MAX_MANIFEST, Manifest};
use serde::Deserialize;
use serde_json::json;

use super::catalog::MAX_INDEX;
use super::files::LayoutFiles;
use super::index::Index;
use super::names::{DOCKER_MANIFEST_FILE, INDEX_FILE, blob_name};
use super::saved_layers::SavedLayers;
use super::tar_file::normalize;

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct SavedImage {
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

pub fn present_as_layout(files: &mut LayoutFiles, tmp: &Path, cancel: &Cancel) -> Result<()> {
    let entries = match files.read(INDEX_FILE, MAX_INDEX)? {
        Some(bytes) => Index::parse(&bytes)?.entries(),
        None => Vec::new(),
    };
    let mut listed = Vec::new();
    for entry in entries.iter().map(|entry| &entry.descriptor) {
        if let Some(saved) = saved_part(files, entry, 0, &mut 0)? {
            listed.push(Descriptor { annotations: entry.annotations.clone(), ..saved });
        }
    }
    if entries.is_empty() {
        listed = classic_entries(files, tmp, cancel)?;
    }
    files.add_virtual(INDEX_FILE.to_owned(), json!({"schemaVersion": 2, "manifests": listed}).to_string().into());
    Ok(())
}

fn add_manifest(files: &mut LayoutFiles, content: &serde_json::Value) -> Result<Descriptor> {
    let manifest = Manifest::from_json(content)?;
    files.add_virtual(blob_name(manifest.digest()), manifest.bytes().clone());
    Ok(manifest.descriptor())
}

/// The part of `entry` that the archive holds. An index that lists unsaved platforms is replaced by one without them.
fn saved_part(
    files: &mut LayoutFiles,
    entry: &Descriptor,
    depth: usize,
    opened: &mut usize,
) -> Result<Option<Descriptor>> {
    let Some(bytes) = files.read(&blob_name(&entry.digest), MAX_MANIFEST)? else { return Ok(None) };
    let manifest = Manifest::parse_expecting(bytes, &entry.digest)?;
    if !manifest.is_index() {
        let saved = |blob: &Descriptor| matches!(files.open(&blob_name(&blob.digest)), Ok(Some(_)));
        return Ok(manifest.config().is_some_and(saved).then(|| entry.clone()));
    }
    *opened += 1;
    if depth >= MAX_NESTING || *opened > MAX_INDEXES {
        return Err(Error::invalid(format!("it passes the limit of {MAX_INDEXES} nested indexes, {MAX_NESTING} deep")));
    }
    let mut saved = Vec::new();
    for child in manifest.manifests() {
        if !child.is_manifest() {
            // BuildKit's cache lists blobs in its index.
            saved.push(child.clone());
        } else if let Some(part) = saved_part(files, child, depth + 1, opened)? {
            saved.push(part);
        }
    }
    if saved == manifest.manifests() {
        return Ok(Some(entry.clone()));
    }
    if saved.is_empty() {
        return Ok(None);
    }
    let narrowed = json!({"schemaVersion": 2, "mediaType": manifest.media_type(), "manifests": saved});
    add_manifest(files, &narrowed).map(Some)
}

/// The index entries for the images that `manifest.json` lists.
fn classic_entries(files: &mut LayoutFiles, tmp: &Path, cancel: &Cancel) -> Result<Vec<Descriptor>> {
    let Some(bytes) = files.read(DOCKER_MANIFEST_FILE, MAX_INDEX)? else {
        return Err(Error::invalid(format!("it has no {DOCKER_MANIFEST_FILE}"))
            .hint("make it with `docker save` of Docker 1.10 or later, and not with `docker export`"));
    };
    let images: Vec<SavedImage> =
        davit_oci::json::from_slice(&bytes).map_err(|cause| Error::invalid(cause).context(DOCKER_MANIFEST_FILE))?;

    // Each image's further names come last, so that `@N` is the image in that position, as in skopeo.
    let mut listed = Vec::new();
    let mut aliases = Vec::new();
    let mut saved_layers = SavedLayers::new(tmp, cancel);
    for image in images {
        let manifest = classic_image(files, &image, &mut saved_layers)?;
        let named = |name| Descriptor { annotations: [(REF_NAME.into(), name)].into(), ..manifest.clone() };
        let mut entries = image.repo_tags.unwrap_or_default().into_iter().map(named);
        listed.push(entries.next().unwrap_or_else(|| manifest.clone()));
        aliases.extend(entries);
    }
    listed.extend(aliases);
    Ok(listed)
}

fn classic_image(
    files: &mut LayoutFiles,
    image: &SavedImage,
    saved_layers: &mut SavedLayers<'_>,
) -> Result<Descriptor> {
    let missing =
        |name: &str| Error::invalid(format!("{DOCKER_MANIFEST_FILE} names {name:.200}, which is not in the archive"));
    let name = normalize(&image.config).unwrap_or_default();
    let bytes = files.read(&name, MAX_INDEX)?.ok_or_else(|| missing(&image.config))?;
    let parsed: Config = davit_oci::json::from_slice(&bytes).map_err(|cause| Error::invalid(cause).context(&name))?;
    let diff_ids = parsed.rootfs.diff_ids.unwrap_or_default();
    let names = image.layers.as_deref().unwrap_or_default();
    if diff_ids.len() != names.len() {
        return Err(Error::invalid(format!(
            "{name} has {} layers, and {DOCKER_MANIFEST_FILE} {}",
            diff_ids.len(),
            names.len()
        )));
    }
    let config = Descriptor::of(media::CONFIG, &bytes);
    files.add_virtual(blob_name(&config.digest), bytes);
    let mut layers = Vec::new();
    for (given, diff_id) in names.iter().zip(diff_ids) {
        let name = normalize(given).unwrap_or_default();
        let content = files.open(&name)?.ok_or_else(|| missing(given))?;
        let (layer, content) = saved_layers.describe(content, diff_id, &files.path(&name))?;
        files.add_member(blob_name(&layer.digest), content);
        layers.push(layer);
    }
    add_manifest(files, &json!({"schemaVersion": 2, "mediaType": media::MANIFEST, "config": config, "layers": layers}))
}
