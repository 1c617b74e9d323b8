//! Writes images into an OCI layout.

use std::path::{Path, PathBuf};

use davit_oci::{Descriptor, Digest, media};
use serde_json::{Value, json};

use crate::tar::{Entry, gzip, tar};

pub struct Layout(PathBuf);

impl Layout {
    pub fn new(dir: impl AsRef<Path>) -> Self {
        let dir = dir.as_ref();
        std::fs::create_dir_all(dir.join("blobs/sha256")).unwrap();
        std::fs::write(dir.join("oci-layout"), r#"{"imageLayoutVersion":"1.0.0"}"#).unwrap();
        Self(dir.to_owned())
    }

    pub fn blob_path(&self, digest: &Digest) -> PathBuf {
        self.0.join("blobs/sha256").join(digest.hex())
    }

    pub fn blob(&self, media_type: &str, bytes: impl AsRef<[u8]>) -> Descriptor {
        let blob = Descriptor::of(media_type, bytes.as_ref());
        std::fs::write(self.blob_path(&blob.digest), bytes).unwrap();
        blob
    }

    /// An untagged image of gzip layers, lowest first, for `platform`, such as `linux/amd64`.
    pub fn image_for(&self, platform: &str, layers: &[Vec<Entry>]) -> Descriptor {
        let tars: Vec<Vec<u8>> = layers.iter().map(|entries| tar(entries)).collect();
        let layers: Vec<_> =
            tars.iter().map(|raw| (self.blob(media::LAYER_GZIP, gzip(raw)), Digest::of(raw))).collect();
        self.image_of_blobs(platform, &layers)
    }

    /// The same, from layers that are here already, each with the digest of its tar.
    pub fn image_of_blobs(&self, platform: &str, layers: &[(Descriptor, Digest)]) -> Descriptor {
        let platform: davit_oci::Platform = platform.parse().unwrap();
        let (layers, diff_ids): (Vec<_>, Vec<_>) = layers.iter().cloned().unzip();
        let config = json!({
            "architecture": platform.architecture,
            "os": platform.os,
            "config": {"Entrypoint": ["/bin/app"], "Cmd": ["--serve"], "Env": ["A=1"], "User": "app", "WorkingDir": "/srv"},
            "rootfs": {"type": "layers", "diff_ids": diff_ids},
        });
        let config = self.blob(media::CONFIG, config.to_string());
        let manifest = json!({"schemaVersion": 2, "mediaType": media::MANIFEST, "config": config, "layers": layers});
        Descriptor { platform: Some(platform), ..self.blob(media::MANIFEST, manifest.to_string()) }
    }

    /// A tagged image for Linux on this machine's architecture.
    pub fn image(&self, tag: &str, layers: &[Vec<Entry>]) -> Descriptor {
        self.tag(tag, self.image_for(&host_platform(), layers))
    }

    pub fn index(&self, manifests: &[Descriptor]) -> Descriptor {
        self.blob(
            media::INDEX,
            json!({"schemaVersion": 2, "mediaType": media::INDEX, "manifests": manifests}).to_string(),
        )
    }

    pub fn tag(&self, tag: &str, manifest: Descriptor) -> Descriptor {
        let path = self.0.join("index.json");
        let index = std::fs::read(&path).map_or(Value::Null, |bytes| serde_json::from_slice(&bytes).unwrap());
        let mut listed = index["manifests"].as_array().cloned().unwrap_or_default();
        listed.retain(|entry| entry["annotations"][media::annotation::REF_NAME] != tag);
        let annotations = [(media::annotation::REF_NAME.to_owned(), tag.to_owned())].into();
        listed.push(json!(Descriptor { annotations, ..manifest.clone() }));
        std::fs::write(path, json!({"schemaVersion": 2, "manifests": listed}).to_string()).unwrap();
        manifest
    }
}

pub fn host_platform() -> String {
    format!("linux/{}", davit_oci::Platform::host().architecture)
}
