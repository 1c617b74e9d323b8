//! What makes a manifest an image that a disk can be built from, and what its config says (image-spec, "Config").

use davit_base::{Error, Result};
use davit_oci::{Descriptor, Manifest, Platform, Source, media};
use serde::Deserialize;

use crate::{Process, pull_failed};
use davit_host::Host;

/// Docker stops at 127. A build may have every layer open, and a process usually gets 1024 descriptors.
const MAX_LAYERS: usize = 512;

/// A config holds the image's history, which is rarely above 100 KiB.
const MAX_CONFIG: u64 = 8 << 20;

/// The prefixes of the media types of layers. Their suffixes name a compression, which davit detects from the content.
const LAYER_TYPES: [&str; 2] = ["application/vnd.oci.image.layer.", "application/vnd.docker.image.rootfs."];

#[derive(Deserialize)]
struct Config {
    #[serde(flatten)]
    platform: Platform,
    config: Option<Execution>,
}

#[derive(Default, Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Execution {
    entrypoint: Option<Vec<String>>,
    cmd: Option<Vec<String>>,
    env: Option<Vec<String>>,
    user: Option<String>,
    working_dir: Option<String>,
}

/// Checks that the manifest is a container image's, and returns the descriptor of its config.
pub fn check(manifest: &Manifest) -> Result<&Descriptor> {
    let not_an_image = |part: &str, media_type: &str| {
        Error::invalid(format!("{} is not a container image: {part} has the type {media_type:.200}", manifest.digest()))
            .hint("`davit pull` fetches an artifact's files, and `davit install` installs a package")
    };
    let config = manifest.config().filter(|_| !manifest.is_index());
    let config = config.ok_or_else(|| not_an_image("it", manifest.media_type()))?;
    if ![media::CONFIG, media::DOCKER_CONFIG].contains(&config.media_type.as_str()) {
        return Err(not_an_image("its config", &config.media_type));
    }
    if manifest.layers().len() > MAX_LAYERS {
        return Err(Error::invalid(format!("{} has more layers than the limit of {MAX_LAYERS}", manifest.digest())));
    }
    let is_layer =
        |name: &str| LAYER_TYPES.iter().any(|start| name.starts_with(start)) && !name.ends_with("+encrypted");
    match manifest.layers().iter().find(|layer| !is_layer(&layer.media_type)) {
        Some(other) => Err(not_an_image("a layer", &other.media_type)),
        None => Ok(config),
    }
}

pub async fn read_config(host: &Host, source: &dyn Source, config: &Descriptor) -> Result<(Platform, Process)> {
    let bytes = host.blobs().read(source, config, MAX_CONFIG).await.map_err(pull_failed)?;
    let Config { platform, config: execution } = serde_json::from_slice(&bytes)
        .map_err(|cause| Error::invalid(format!("config {}: {cause}", config.digest)).with_source(cause))?;
    let execution = execution.unwrap_or_default();
    let process = Process {
        entrypoint: execution.entrypoint.unwrap_or_default(),
        cmd: execution.cmd.unwrap_or_default(),
        env: execution.env.unwrap_or_default(),
        user: execution.user.unwrap_or_default(),
        working_dir: execution.working_dir.unwrap_or_default(),
    };
    Ok((platform, process))
}
