//! Describes an image, an index or an artifact from its manifest and config. No layer is fetched and no signature checked.

use std::collections::BTreeMap;

use bytes::Bytes;
use davit_base::{Error, Result};
use davit_oci::json::{self, null_as_default};
use davit_oci::{
    Annotations, Descriptor, Digest, ImageConfig, Manifest, Platform, Reference, Source, media, read_blob, resolve,
};
use serde::{Deserialize, Serialize};

use crate::tree::NodeKind;

/// A config holds the image's history, which is rarely above 100 KiB.
const MAX_CONFIG: u64 = 8 << 20;

#[derive(Debug, Serialize)]
pub struct Inspection {
    /// The reference with the digest of what it names.
    pub reference: String,
    pub digest: Digest,
    pub media_type: &'static str,
    /// What an index lists. Empty for any other manifest.
    pub manifests: Vec<Part>,
    /// The annotations of the manifest or index that the reference names.
    pub annotations: Annotations,
    /// The manifest itself, or an index's manifest for the chosen platform. `None` if the index has none for this host.
    pub manifest: Option<ManifestDetails>,
}

#[derive(Debug, Serialize)]
pub struct ManifestDetails {
    pub digest: Digest,
    pub kind: NodeKind,
    pub artifact_type: Option<String>,
    /// The manifest that this one is attached to.
    pub subject: Option<Digest>,
    pub platform: Option<String>,
    pub created: Option<String>,
    /// The config and the layers together, as stored.
    pub size: u64,
    pub config: Option<Part>,
    pub layers: Vec<Part>,
    #[serde(flatten)]
    pub execution: Execution,
}

/// A blob, or an entry of an index.
#[derive(Debug, Serialize)]
pub struct Part {
    pub digest: Digest,
    pub media_type: String,
    pub size: u64,
    pub platform: Option<String>,
    pub title: Option<String>,
}

/// How a container of an image is started. Empty for an artifact.
#[derive(Debug, Default, Serialize)]
pub struct Execution {
    pub entrypoint: Vec<String>,
    pub cmd: Vec<String>,
    pub env: Vec<String>,
    pub user: String,
    pub working_dir: String,
    pub exposed_ports: Vec<String>,
    pub labels: BTreeMap<String, String>,
}

/// The parts of an image's config that only describe it, and that [`ImageConfig`] leaves out.
#[derive(Default, Deserialize)]
#[serde(default)]
struct Description {
    created: Option<String>,
    #[serde(deserialize_with = "null_as_default")]
    config: PortsAndLabels,
}

#[derive(Default, Deserialize)]
#[serde(rename_all = "PascalCase", default)]
struct PortsAndLabels {
    #[serde(deserialize_with = "null_as_default")]
    exposed_ports: BTreeMap<String, serde::de::IgnoredAny>,
    #[serde(deserialize_with = "null_as_default")]
    labels: BTreeMap<String, String>,
}

impl Part {
    fn of(descriptor: &Descriptor) -> Self {
        Self {
            digest: descriptor.digest.clone(),
            media_type: descriptor.media_type.clone(),
            size: descriptor.size,
            platform: descriptor.platform.as_ref().map(Platform::to_string),
            title: descriptor.annotation(media::annotation::TITLE).map(str::to_owned),
        }
    }
}

pub async fn inspect(source: &dyn Source, reference: &Reference, platform: Option<&Platform>) -> Result<Inspection> {
    let top = source.manifest(&reference.selector()).await?;
    let manifest = match select(source, top.clone(), platform).await {
        Ok(manifest) => Some(details(source, &manifest).await?),
        Err(error) if error.is_not_found() && platform.is_none() => None,
        Err(error) => return Err(error),
    };
    Ok(Inspection {
        reference: Reference { digest: Some(top.digest().clone()), ..reference.clone() }.to_string(),
        digest: top.digest().clone(),
        media_type: top.media_type(),
        manifests: top.manifests().iter().map(Part::of).collect(),
        annotations: top.annotations().clone(),
        manifest,
    })
}

/// `top` itself, or an index's manifest for `platform`, which by default is this host's.
pub async fn select(source: &dyn Source, top: Manifest, platform: Option<&Platform>) -> Result<Manifest> {
    let platform = platform.cloned().unwrap_or_else(Platform::host);
    let path = resolve::for_platform(source, top.clone(), &platform).await?;
    Ok(path.into_iter().next_back().unwrap_or(top))
}

/// The config's exact bytes.
pub async fn read_config(source: &dyn Source, manifest: &Manifest) -> Result<Bytes> {
    let config = manifest.config().ok_or_else(|| Error::not_found(format!("{} has no config", manifest.digest())))?;
    read_blob(source, config, MAX_CONFIG).await
}

async fn details(source: &dyn Source, manifest: &Manifest) -> Result<ManifestDetails> {
    let mut created = manifest.annotation(media::annotation::CREATED).map(str::to_owned);
    let mut execution = Execution::default();
    let platform = if manifest.is_container_image() {
        let bytes = read_config(source, manifest).await?;
        let in_config = |error: Error| error.context(format_args!("the config of {}", manifest.digest()));
        let config = ImageConfig::parse(&bytes).map_err(in_config)?;
        let description: Description = json::from_slice(&bytes).map_err(Error::invalid).map_err(in_config)?;

        created = description.created.or(created);
        execution = Execution {
            entrypoint: config.execution.entrypoint,
            cmd: config.execution.cmd,
            env: config.execution.env,
            user: config.execution.user,
            working_dir: config.execution.working_dir,
            exposed_ports: description.config.exposed_ports.into_keys().collect(),
            labels: description.config.labels,
        };
        Some(config.platform).filter(|platform| !platform.os.is_empty())
    } else {
        crate::resolve::config_platform(source, manifest).await?
    };

    Ok(ManifestDetails {
        digest: manifest.digest().clone(),
        kind: NodeKind::of(manifest),
        artifact_type: manifest.artifact_type().filter(|_| !manifest.is_container_image()).map(str::to_owned),
        subject: manifest.subject().map(|subject| subject.digest.clone()),
        platform: platform.as_ref().map(Platform::to_string),
        created,
        size: manifest.blobs().fold(0, |sum, blob| blob.size.saturating_add(sum)),
        config: manifest.config().map(Part::of),
        layers: manifest.layers().iter().map(Part::of).collect(),
        execution,
    })
}
