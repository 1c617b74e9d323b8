//! A plain artifact in the form that oras reads and writes: one titled layer for each file or folder.

use std::collections::HashMap;
use std::path::{Component, Path, PathBuf};

use davit_archive::pack::Fidelity;
use davit_base::{Error, IoContext, Result};
use davit_oci::media::{self, annotation::TITLE};
use davit_oci::{Annotations, Descriptor, Platform};
use serde_json::json;

use super::manifest::ManifestDraft;
use super::packer::{Packer, TarLayer};
use crate::{ORAS_TAR_DIGEST, ORAS_UNPACK};

/// What oras calls an artifact that was given no type, and its config if that has to name a platform.
const UNKNOWN_ARTIFACT: &str = "application/vnd.unknown.artifact.v1";
const UNKNOWN_CONFIG: &str = "application/vnd.unknown.config.v1+json";

/// The media types of an artifact. Each has oras's default.
#[derive(Clone, Debug, Default)]
pub struct ArtifactTypes {
    pub artifact: Option<String>,
    /// The type of every layer that has none in `by_path`.
    pub layers: Option<String>,
    pub by_path: HashMap<PathBuf, String>,
}

pub(super) fn artifact(
    packer: &mut Packer,
    paths: &[PathBuf],
    platform: Option<&Platform>,
    types: &ArtifactTypes,
) -> Result<ManifestDraft> {
    let mut layers: Vec<Descriptor> = Vec::new();
    for path in paths {
        let title = title(path)?;
        let overlaps = |other: &&str| Path::new(other).starts_with(&title) || Path::new(&title).starts_with(other);
        if let Some(other) = layers.iter().filter_map(|layer| layer.annotation(TITLE)).find(overlaps) {
            return Err(Error::usage(format!("{} would be pulled to where {other} is", path.display())));
        }
        let media_type = types.by_path.get(path).or(types.layers.as_ref()).map(String::as_str);
        let mut layer = if path.is_dir() {
            let mut tree = packer.empty_tree(Fidelity::Files);
            tree.add(path, title.as_bytes())?;
            let TarLayer { blob, diff_id } = packer.tar_gzip(media_type.unwrap_or(media::LAYER_GZIP), &tree)?;
            let marks =
                [(ORAS_UNPACK.to_owned(), "true".to_owned()), (ORAS_TAR_DIGEST.to_owned(), diff_id.to_string())];
            Descriptor { annotations: marks.into(), ..blob }
        } else {
            packer.file(media_type.unwrap_or(media::LAYER_TAR), path)?
        };
        layer.annotations.insert(TITLE.to_owned(), title);
        layers.push(layer);
    }

    let config = match platform {
        Some(platform) => packer.blobs.add_bytes(UNKNOWN_CONFIG, json!(platform).to_string()),
        None => packer.blobs.add_bytes(media::EMPTY, "{}"),
    };
    let artifact_type = Some(types.artifact.as_deref().unwrap_or(UNKNOWN_ARTIFACT).to_owned());
    Ok(ManifestDraft { artifact_type, config, layers, annotations: Annotations::new() })
}

/// A layer's title: the path as given if it lies beneath the working folder, or else its last component.
fn title(path: &Path) -> Result<String> {
    let parts: PathBuf = path.components().filter(|part| *part != Component::CurDir).collect();
    let title = match parts.file_name() {
        Some(_) if parts.components().all(|part| matches!(part, Component::Normal(_))) => parts,
        Some(name) => name.into(),
        None => path.canonicalize().at("inspect", path)?.file_name().unwrap_or_default().into(),
    };
    match title.to_str() {
        Some(text) if !text.is_empty() && crate::pull::destination(text).as_ref() == Some(&title) => {
            Ok(text.to_owned())
        }
        _ => Err(Error::usage(format!("{} cannot be the title of a layer", path.display()))
            .hint("a title is UTF-8, with no backslash or control character")),
    }
}
