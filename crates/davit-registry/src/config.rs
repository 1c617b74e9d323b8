//! The `[serve]` table of `davit.toml`.

use std::path::{Path, PathBuf};
use std::time::Duration;

use davit_base::units::{HumanDuration, Size};
use serde::Deserialize;

use crate::{access::Rule, mirror::MirrorConfig, storage::StorageLocation};

const HOUR: u64 = 3600;

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct ServeConfig {
    pub listen: String,
    /// `None` is `registry/` in the state folder.
    pub storage: Option<StorageLocation>,
    pub read_only: bool,
    /// Send blob pulls to presigned URLs of the bucket.
    pub redirect: bool,
    pub tls_cert: Option<PathBuf>,
    pub tls_key: Option<PathBuf>,
    pub htpasswd: Option<PathBuf>,
    pub access: Vec<Rule>,
    pub allow_unauthenticated: bool,
    pub max_manifest_bytes: Size,
    pub max_uploads: usize,
    pub upload_expiry: HumanDuration,
    pub idle_timeout: HumanDuration,
    pub shutdown_timeout: HumanDuration,
    pub gc: GcConfig,
    pub mirror: MirrorConfig,
}

/// `[serve.gc]`.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct GcConfig {
    /// `None`: the server never collects by itself.
    pub interval: Option<HumanDuration>,
    /// Content younger than this is never collected. A push has this long from its first blob to its manifest.
    pub grace: HumanDuration,
    pub delete_untagged: bool,
}

fn seconds(seconds: u64) -> HumanDuration {
    HumanDuration(Duration::from_secs(seconds))
}

impl Default for ServeConfig {
    fn default() -> Self {
        Self {
            listen: "127.0.0.1:5000".to_owned(),
            storage: None,
            read_only: false,
            redirect: false,
            tls_cert: None,
            tls_key: None,
            htpasswd: None,
            access: Vec::new(),
            allow_unauthenticated: false,
            max_manifest_bytes: Size(davit_oci::MAX_MANIFEST),
            // One page of an S3 listing, which is how open uploads are counted.
            max_uploads: 1000,
            upload_expiry: seconds(6 * HOUR),
            // Above the minute for which load balancers keep an idle connection, so that they close first.
            idle_timeout: seconds(75),
            // Within the 30 seconds that Kubernetes waits before it kills.
            shutdown_timeout: seconds(25),
            gc: GcConfig::default(),
            mirror: MirrorConfig::default(),
        }
    }
}

impl Default for GcConfig {
    fn default() -> Self {
        Self { interval: None, grace: seconds(HOUR), delete_untagged: false }
    }
}

impl ServeConfig {
    /// Makes relative paths start at `base`, the config file's folder.
    pub fn anchor(&mut self, base: &Path) {
        if let Some(storage) = &mut self.storage {
            storage.anchor(base);
        }
        for path in [&mut self.tls_cert, &mut self.tls_key, &mut self.htpasswd].into_iter().flatten() {
            *path = base.join(&path);
        }
    }
}
