//! The `[serve]` table of `davit.toml`.

use std::path::{Path, PathBuf};
use std::time::Duration;

use davit_base::units::{HumanDuration, Size};
use davit_base::{Error, Result};
use serde::Deserialize;

use crate::access_log;
use crate::auth::Rule;
use crate::mirror::MirrorConfig;
use crate::patterns::TagPattern;
use crate::proxy::{PublicUrl, TrustedProxy};
use crate::retention::{self, RetentionRule};
use crate::storage::StorageLocation;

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
    /// Serve the web pages.
    pub web: bool,
    pub tokens: TokenConfig,
    /// `None` takes it from each request.
    pub public_url: Option<PublicUrl>,
    pub trusted_proxies: Vec<TrustedProxy>,
    pub access_log: Option<PathBuf>,
    pub max_manifest_bytes: Size,
    pub max_uploads: usize,
    pub upload_expiry: HumanDuration,
    pub idle_timeout: HumanDuration,
    pub shutdown_timeout: HumanDuration,
    pub immutable_tags: Vec<TagPattern>,
    pub retention: Vec<RetentionRule>,
    pub gc: GcConfig,
    pub mirror: MirrorConfig,
}

/// `[serve.tokens]`.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct TokenConfig {
    pub enabled: bool,
    pub lifetime: HumanDuration,
    /// `None` keeps a random key in the storage.
    pub key_file: Option<PathBuf>,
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
            web: true,
            tokens: TokenConfig::default(),
            public_url: None,
            trusted_proxies: Vec::new(),
            access_log: None,
            max_manifest_bytes: Size(davit_oci::MAX_MANIFEST),
            // One page of an S3 listing, which is how open uploads are counted.
            max_uploads: 1000,
            upload_expiry: seconds(6 * HOUR),
            // Above the minute for which load balancers keep an idle connection, so that they close first.
            idle_timeout: seconds(75),
            // Within the 30 seconds that Kubernetes waits before it kills.
            shutdown_timeout: seconds(25),
            immutable_tags: Vec::new(),
            retention: Vec::new(),
            gc: GcConfig::default(),
            mirror: MirrorConfig::default(),
        }
    }
}

impl Default for TokenConfig {
    fn default() -> Self {
        // Docker Hub's lifetime.
        Self { enabled: true, lifetime: seconds(300), key_file: None }
    }
}

impl Default for GcConfig {
    fn default() -> Self {
        Self { interval: None, grace: seconds(HOUR), delete_untagged: false }
    }
}

impl ServeConfig {
    /// Refuses settings that contradict each other.
    pub(crate) fn check(&self, storage: &StorageLocation) -> Result<()> {
        self.mirror.check()?;
        retention::check(&self.retention)?;
        let largest = Size(davit_oci::MAX_MANIFEST);
        if self.max_manifest_bytes > largest {
            return Err(Error::usage(format!(
                "serve.max_manifest_bytes cannot be above {largest}, which clients refuse"
            )));
        }

        if self.redirect && matches!(storage, StorageLocation::Folder(_)) {
            return Err(
                Error::usage("a folder has no URLs to redirect to").hint("use --redirect with --storage s3://…")
            );
        }
        if self.read_only && self.gc.interval.is_some() {
            return Err(Error::usage("a read-only registry cannot collect garbage").hint("leave out the gc interval"));
        }

        if self.read_only && !self.mirror.upstreams.is_empty() {
            return Err(
                Error::usage("a mirror must write to its storage").hint("leave out --read-only: it takes no pushes")
            );
        }

        if !(1..=24 * HOUR).contains(&self.tokens.lifetime.0.as_secs()) {
            return Err(Error::usage("serve.tokens.lifetime must be from 1s to 24h"));
        }

        let durations = [
            ("idle_timeout", Some(self.idle_timeout)),
            ("upload_expiry", Some(self.upload_expiry)),
            ("gc.interval", self.gc.interval),
        ];
        for (key, duration) in durations {
            if duration.is_some_and(|duration| duration.0.is_zero()) {
                return Err(Error::usage(format!("serve.{key} must be above zero")));
            }
        }
        Ok(())
    }

    /// Makes relative paths start at `base`, the config file's folder.
    pub fn anchor(&mut self, base: &Path) {
        if let Some(storage) = &mut self.storage {
            storage.anchor(base);
        }
        let access_log = self.access_log.as_mut().filter(|path| *path != Path::new(access_log::STDOUT));
        let files = [&mut self.tls_cert, &mut self.tls_key, &mut self.htpasswd, &mut self.tokens.key_file];
        for path in files.into_iter().flatten().chain(access_log) {
            *path = base.join(&path);
        }
    }
}
