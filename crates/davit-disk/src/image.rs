//! What makes a manifest an image that a disk can be built from, and what its config says (image-spec, "Config").

use davit_base::{Error, ErrorKind, Result};
use davit_oci::{Descriptor, ImageConfig, Manifest, Platform, Source, media};

use crate::{Meta, Process, pull_failed};
use davit_host::Host;

/// Docker stops at 127. A build may have every layer open, and a process usually gets 1024 descriptors.
const MAX_LAYERS: usize = 512;

/// A config holds the image's history, which is rarely above 100 KiB.
const MAX_CONFIG: u64 = 8 << 20;

/// Rises when the same config gives another [`Process`]. Version 0 missed keys that were in an unusual case.
pub const PROCESS_VERSION: u32 = 1;

/// Checks that the manifest is a container image's, and returns the descriptor of its config.
pub fn check(manifest: &Manifest) -> Result<&Descriptor> {
    let not_an_image = |part: &str, media_type: &str| {
        Error::invalid(format!("{} is not a container image: {part} has the type {media_type:.200}", manifest.digest()))
            .hint("`davit pull` fetches an artifact's files, and `davit install` installs a package")
    };
    let config = manifest.config().filter(|_| !manifest.is_index());
    let config = config.ok_or_else(|| not_an_image("it", manifest.media_type()))?;
    if ImageConfig::descriptor_in(manifest).is_none() {
        return Err(not_an_image("its config", &config.media_type));
    }
    if manifest.layers().len() > MAX_LAYERS {
        return Err(Error::invalid(format!("{} has more layers than the limit of {MAX_LAYERS}", manifest.digest())));
    }
    let is_layer = |name: &str| media::is_image_layer(name) && !name.ends_with("+encrypted");
    match manifest.layers().iter().find(|layer| !is_layer(&layer.media_type)) {
        Some(other) => Err(not_an_image("a layer", &other.media_type)),
        None => Ok(config),
    }
}

pub async fn read_config(host: &Host, source: &dyn Source, config: &Descriptor) -> Result<(Platform, Process)> {
    let bytes = host.blobs().read(source, config, MAX_CONFIG).await.map_err(pull_failed)?;
    let ImageConfig { platform, execution } =
        ImageConfig::parse(&bytes).map_err(|error| error.context(format!("config {}", config.digest)))?;
    let process = Process {
        entrypoint: execution.entrypoint,
        cmd: execution.cmd,
        env: execution.env,
        user: execution.user,
        working_dir: execution.working_dir,
        stop_signal: execution.stop_signal.filter(|signal| !signal.is_empty()),
    };
    Ok((platform, process))
}

/// Reads the config again for a disk that an older davit described. Returns whether `meta` changed.
///
/// A disk that has a command stays usable, with a warning, while its config cannot be fetched.
pub async fn refresh_process(host: &Host, source: &dyn Source, manifest: &Manifest, meta: &mut Meta) -> Result<bool> {
    if meta.process_version >= PROCESS_VERSION {
        return Ok(false);
    }
    let has_command = !meta.process.entrypoint.is_empty() || !meta.process.cmd.is_empty();
    match read_config(host, source, check(manifest)?).await {
        Ok((platform, process)) => {
            meta.platform = platform;
            meta.process = process;
            meta.process_version = PROCESS_VERSION;
            Ok(true)
        }
        Err(error) if has_command && error.kind() != ErrorKind::InvalidContent => {
            tracing::warn!("keeping the user and command that an older davit read from the image's config: {error}");
            Ok(false)
        }
        Err(error) => Err(error),
    }
}
