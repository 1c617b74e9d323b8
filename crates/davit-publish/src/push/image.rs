//! A runnable image of one layer (image-spec, "Image Configuration").

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use davit_archive::pack::{Fidelity, Format};
use davit_archive::{Compression, Entry, encode, shown, tar};
use davit_base::{Error, IoContext, Result};
use davit_oci::{Descriptor, Digest, Platform, media};
use jiff::Timestamp;
use serde::Serialize;
use serde_json::json;

use super::{Blobs, Packer, Parts, gather, sole_archive};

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
) -> Result<Parts> {
    let layer = match sole_archive(packer, paths)? {
        Some((path, Format::Zip)) => {
            return Err(Error::usage(format!("{} is a zip file", path.display())).hint("give a folder or a tar file"));
        }
        Some((path, Format::Tar(Compression::Gzip))) => {
            (packer.file(media::LAYER_GZIP, path)?, packer.tar_digest(path)?)
        }
        Some((path, _)) => packer.recompress(media::LAYER_GZIP, path)?,
        None => {
            let tree = gather(packer, paths, Fidelity::System)?;
            let hides = |entry: &&Entry| entry.path.split(|byte| *byte == b'/').any(|part| part.starts_with(b".wh."));
            if let Some(entry) = tree.entries().find(hides) {
                return Err(Error::invalid(format!("{} cannot be a file of an image", shown(&entry.path)))
                    .hint("in a layer, a name that starts with .wh. deletes a file; rename it"));
            }
            packer.tar_gzip(media::LAYER_GZIP, &tree)?
        }
    };
    Ok(parts(&mut packer.blobs, layer, platform, run, packer.created))
}

pub(super) fn test_image(blobs: &mut Blobs, label: &str) -> Result<Parts> {
    let (name, text) = ("test-artifact.txt", format!("{label}\n"));
    let pack = |compression| {
        let mut writer = tar::Writer::new(encode(compression, Vec::new())?);
        writer.add(&Entry::file(name.into(), text.len() as u64), text.as_bytes())?;
        writer.finish()?.finish()
    };
    let [plain, gzip] = [Compression::None, Compression::Gzip].map(|how| pack(how).at("pack", Path::new(name)));
    let layer = (blobs.add_bytes(media::LAYER_GZIP, gzip?), Digest::of(&plain?));
    Ok(parts(blobs, layer, None, &RunConfig::default(), None))
}

fn parts(
    blobs: &mut Blobs,
    (layer, diff_id): (Descriptor, Digest),
    platform: Option<&Platform>,
    run: &RunConfig,
    created: Option<Timestamp>,
) -> Parts {
    let created = created.unwrap_or(Timestamp::UNIX_EPOCH);
    let mut config = json!(platform.cloned().unwrap_or_else(|| Platform { os: "linux".into(), ..Platform::host() }));
    config["created"] = json!(created);
    config["config"] = json!(run);
    config["rootfs"] = json!({"type": "layers", "diff_ids": [diff_id]});
    config["history"] = json!([{"created": created, "created_by": "davit push"}]);
    let config = blobs.add_bytes(media::CONFIG, config.to_string());
    Parts { artifact_type: None, config, layers: vec![layer], annotations: BTreeMap::new() }
}
