//! A runnable image of one layer (image-spec, "Image Configuration").

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use davit_archive::pack::{Fidelity, Format};
use davit_archive::{Compression, Entry, encode, shown, tar};
use davit_base::{Error, IoContext, Result};
use davit_oci::{Digest, Platform, media};
use jiff::Timestamp;
use serde::Serialize;
use serde_json::json;

use super::blobs::LocalBlobs;
use super::manifest::ManifestDraft;
use super::packer::{ExistingArchive, Packer, TarLayer};

/// How a container of the image is started.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize)]
#[serde(rename_all = "PascalCase")]
pub struct RunConfig {
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub entrypoint: Vec<String>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub cmd: Vec<String>,
    /// Each as `NAME=VALUE`.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub env: Vec<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub user: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub working_dir: Option<String>,
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub labels: BTreeMap<String, String>,
}

pub(super) fn image(
    packer: &mut Packer,
    paths: &[PathBuf],
    platform: Option<&Platform>,
    run: &RunConfig,
) -> Result<ManifestDraft> {
    let layer = match packer.sole_archive(paths)? {
        Some(ExistingArchive { path, format: Format::Zip }) => {
            return Err(Error::usage(format!("{} is a zip file", path.display())).hint("give a folder or a tar file"));
        }
        Some(ExistingArchive { path, format: Format::Tar(Compression::Gzip) }) => {
            TarLayer { blob: packer.file(media::LAYER_GZIP, path)?, diff_id: packer.diff_id(path)? }
        }
        Some(ExistingArchive { path, .. }) => packer.recompress(media::LAYER_GZIP, path)?,
        None => {
            let tree = packer.tree_of(paths, Fidelity::System)?;
            let is_whiteout =
                |entry: &&Entry| entry.path.split(|byte| *byte == b'/').any(|part| part.starts_with(b".wh."));
            if let Some(entry) = tree.entries().find(is_whiteout) {
                return Err(Error::invalid(format!("{} cannot be a file of an image", shown(&entry.path)))
                    .hint("in a layer, a name that starts with .wh. deletes a file; rename it"));
            }
            packer.tar_gzip(media::LAYER_GZIP, &tree)?
        }
    };
    Ok(draft(&mut packer.blobs, layer, platform, run, packer.created))
}

pub(super) fn test_image(blobs: &mut LocalBlobs, label: &str) -> Result<ManifestDraft> {
    let name = "test-artifact.txt";
    let text = format!("{label}\n");
    let pack = |compression| {
        let mut writer = tar::Writer::new(encode(compression, Vec::new())?);
        writer.add(&Entry::file(name.into(), text.len() as u64), text.as_bytes())?;
        writer.finish()?.finish()
    };
    let plain = pack(Compression::None).at("pack", Path::new(name))?;
    let gzip = pack(Compression::Gzip).at("pack", Path::new(name))?;
    let layer = TarLayer { blob: blobs.add_bytes(media::LAYER_GZIP, gzip), diff_id: Digest::of(&plain) };
    Ok(draft(blobs, layer, None, &RunConfig::default(), None))
}

fn draft(
    blobs: &mut LocalBlobs,
    layer: TarLayer,
    platform: Option<&Platform>,
    run: &RunConfig,
    created: Option<Timestamp>,
) -> ManifestDraft {
    let created = created.unwrap_or(Timestamp::UNIX_EPOCH);
    let mut config = json!(platform.cloned().unwrap_or_else(|| Platform { os: "linux".into(), ..Platform::host() }));
    config["created"] = json!(created);
    config["config"] = json!(run);
    config["rootfs"] = json!({"type": "layers", "diff_ids": [layer.diff_id]});
    config["history"] = json!([{"created": created, "created_by": "davit push"}]);
    let config = blobs.add_bytes(media::CONFIG, config.to_string());
    ManifestDraft { artifact_type: None, config, layers: vec![layer.blob], annotations: BTreeMap::new() }
}
