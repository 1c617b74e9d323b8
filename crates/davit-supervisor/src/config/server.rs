//! `server` and `capabilities`: how to reach the OpAMP server, and what it may do.

use std::collections::BTreeMap;
use std::time::Duration;

use davit_base::Result;
use davit_base::units::{HumanDuration, Size};
use davit_remote::{CustomTls, SystemRoots, TlsData};
use serde::Deserialize;

use super::source::SourceFile;
use super::values::{ConfigPath, HeaderValues, Interval, Text, WebUrl, optional, optional_path, or_default};

/// The specification's default for polling and for heartbeats.
const DEFAULT_INTERVAL: Duration = Duration::from_secs(30);
/// The specification's recommendation.
const DEFAULT_MESSAGE_SIZE: Size = Size(64 << 20);

const SYSTEM_ROOT_WARNING: &str = "the server is trusted through a system root, and not through the CA in server.tls; \
    set server.tls.include_system_ca_certs_pool to false to refuse that, or to true to allow it";

#[derive(Deserialize)]
pub struct Server {
    pub endpoint: WebUrl<true>,
    #[serde(default, deserialize_with = "or_default")]
    pub headers: BTreeMap<String, HeaderValues>,
    #[serde(default, deserialize_with = "or_default")]
    pub tls: Tls,
    #[serde(default, deserialize_with = "optional")]
    polling_interval: Option<Interval>,
    #[serde(default, deserialize_with = "optional")]
    heartbeat_interval: Option<Interval>,
    #[serde(default, deserialize_with = "optional")]
    max_message_size: Option<Size>,
}

impl Server {
    pub fn polling_interval(&self) -> Duration {
        self.polling_interval.map_or(DEFAULT_INTERVAL, |interval| interval.0)
    }

    pub fn heartbeat_interval(&self) -> Duration {
        self.heartbeat_interval.map_or(DEFAULT_INTERVAL, |interval| interval.0)
    }

    pub fn max_message_size(&self) -> usize {
        u32::try_from(self.max_message_size.unwrap_or(DEFAULT_MESSAGE_SIZE).0).unwrap_or(u32::MAX - 1) as usize
    }
}

/// The collector's `configtls` keys.
#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Tls {
    #[serde(deserialize_with = "optional_path")]
    ca_file: Option<ConfigPath>,
    #[serde(deserialize_with = "optional_path")]
    cert_file: Option<ConfigPath>,
    #[serde(deserialize_with = "optional_path")]
    key_file: Option<ConfigPath>,
    ca_pem: Text,
    cert_pem: Text,
    key_pem: Text,
    #[serde(deserialize_with = "optional")]
    include_system_ca_certs_pool: Option<bool>,
    #[serde(deserialize_with = "or_default")]
    insecure_skip_verify: bool,
    server_name_override: Text,
    min_version: Text,
    max_version: Text,
    /// Needs no action, because the endpoint's scheme says whether there is TLS.
    #[serde(rename = "insecure", deserialize_with = "or_default")]
    _insecure: bool,
    /// Needs no action, because the files are read before every connection.
    #[serde(rename = "reload_interval", deserialize_with = "optional")]
    _reload_interval: Option<HumanDuration>,
}

impl Tls {
    pub(super) fn validate(&self, file: &SourceFile<'_>) -> Result<()> {
        for (name, path, pem) in [
            ("ca", &self.ca_file, &self.ca_pem),
            ("cert", &self.cert_file, &self.cert_pem),
            ("key", &self.key_file, &self.key_pem),
        ] {
            if path.is_some() && !pem.is_empty() {
                return Err(file.error(&format!("server.tls.{name}_pem"), format!("{name}_file is set too")));
            }
        }
        if !matches!(&*self.min_version, "" | "1.0" | "1.1" | "1.2" | "1.3") {
            return Err(file.error("server.tls.min_version", "it must be 1.2 or 1.3"));
        }
        if !matches!((&*self.min_version, &*self.max_version), (_, "" | "1.3") | ("" | "1.0" | "1.1" | "1.2", "1.2")) {
            return Err(file.error("server.tls.max_version", "it must be 1.2 or 1.3, and not below min_version"));
        }
        if self.insecure_skip_verify {
            tracing::warn!("server.tls.insecure_skip_verify is set: anyone on the network can pose as the server");
        }
        Ok(())
    }

    /// Reads the files as they are now.
    pub fn load(&self) -> Result<CustomTls> {
        let ca = load_one(&self.ca_file, &self.ca_pem, "server.tls.ca_pem")?;
        // As in the collector, the system's roots apply whenever there is no CA.
        let system_roots = match (&ca, self.include_system_ca_certs_pool) {
            (None, _) | (_, Some(true)) => SystemRoots::Trusted,
            (Some(_), Some(false)) => SystemRoots::Distrusted,
            (Some(_), None) => SystemRoots::TrustedWithWarning(SYSTEM_ROOT_WARNING),
        };
        Ok(CustomTls {
            ca,
            cert: load_one(&self.cert_file, &self.cert_pem, "server.tls.cert_pem")?,
            key: load_one(&self.key_file, &self.key_pem, "server.tls.key_pem")?,
            system_roots,
            skip_verify: self.insecure_skip_verify,
            server_name: Some(self.server_name_override.0.clone()).filter(|name| !name.is_empty()),
            without_tls12: &*self.min_version == "1.3",
            without_tls13: &*self.max_version == "1.2",
        })
    }
}

fn load_one(path: &Option<ConfigPath>, pem: &str, pem_key: &str) -> Result<Option<TlsData>> {
    match path {
        Some(path) => TlsData::read(&path.0).map(Some),
        None if pem.is_empty() => Ok(None),
        None => Ok(Some(TlsData { name: pem_key.to_owned(), bytes: pem.into() })),
    }
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Capabilities {
    #[serde(alias = "accepts_package_available", deserialize_with = "or_default")]
    pub accepts_packages: bool,
    #[serde(deserialize_with = "or_default")]
    pub accepts_remote_config: bool,
    #[serde(deserialize_with = "or_default")]
    pub accepts_restart_command: bool,
    #[serde(deserialize_with = "or_default")]
    pub accepts_opamp_connection_settings: bool,
    #[serde(deserialize_with = "optional")]
    pub reports_effective_config: Option<bool>,
    #[serde(deserialize_with = "optional")]
    pub reports_health: Option<bool>,
    #[serde(deserialize_with = "optional")]
    pub reports_heartbeat: Option<bool>,
    #[serde(deserialize_with = "optional")]
    pub reports_remote_config: Option<bool>,
    #[serde(deserialize_with = "or_default")]
    pub reports_package_statuses: bool,
    #[serde(deserialize_with = "or_default")]
    pub reports_available_components: bool,
    /// On by default for a collector that has the OpAMP extension.
    #[serde(deserialize_with = "optional")]
    pub reports_own_metrics: Option<bool>,
    #[serde(deserialize_with = "or_default")]
    pub reports_own_logs: bool,
    #[serde(deserialize_with = "or_default")]
    pub reports_own_traces: bool,
}
