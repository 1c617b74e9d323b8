//! The OpAMP messages that the supervisor uses, with the field numbers of the specification's `opamp.proto`.
//! Fields that it has no use for are left out, and skipped when they arrive.

use std::collections::BTreeMap;

use prost::{Enumeration, Message};

/// The bits of [`AgentToServer::capabilities`].
pub mod agent_can {
    pub const REPORT_STATUS: u64 = 0x1;
    pub const ACCEPT_REMOTE_CONFIG: u64 = 0x2;
    pub const REPORT_EFFECTIVE_CONFIG: u64 = 0x4;
    pub const ACCEPT_PACKAGES: u64 = 0x8;
    pub const REPORT_PACKAGE_STATUSES: u64 = 0x10;
    pub const REPORT_OWN_TRACES: u64 = 0x20;
    pub const REPORT_OWN_METRICS: u64 = 0x40;
    pub const REPORT_OWN_LOGS: u64 = 0x80;
    pub const ACCEPT_CONNECTION_SETTINGS: u64 = 0x100;
    pub const ACCEPT_RESTART: u64 = 0x400;
    pub const REPORT_HEALTH: u64 = 0x800;
    pub const REPORT_REMOTE_CONFIG: u64 = 0x1000;
    pub const REPORT_HEARTBEAT: u64 = 0x2000;
    pub const REPORT_AVAILABLE_COMPONENTS: u64 = 0x4000;
    pub const REPORT_CONNECTION_SETTINGS_STATUS: u64 = 0x8000;
}

/// The bits of [`ServerToAgent::capabilities`].
pub mod server_can {
    pub const ACCEPT_STATUS: u64 = 0x1;
    pub const ACCEPT_EFFECTIVE_CONFIG: u64 = 0x4;
    pub const ACCEPT_PACKAGE_STATUSES: u64 = 0x10;
}

/// A bit of [`ServerToAgent::flags`].
pub const REPORT_FULL_STATE: u64 = 0x1;
/// A bit of [`ServerToAgent::flags`].
pub const REPORT_AVAILABLE_COMPONENTS: u64 = 0x2;
/// [`PackageAvailable::kind`] of the agent itself.
pub const TOP_LEVEL: i32 = 0;
/// The one [`Command::kind`] there is.
pub const RESTART: i32 = 0;
/// [`ServerError::kind`] of a server that wants to be left alone for a while.
pub const UNAVAILABLE: i32 = 2;

#[derive(Clone, PartialEq, Message)]
pub struct AgentToServer {
    #[prost(bytes, tag = 1)]
    pub instance_uid: Vec<u8>,
    #[prost(uint64, tag = 2)]
    pub sequence_num: u64,
    #[prost(message, optional, tag = 3)]
    pub description: Option<AgentDescription>,
    #[prost(uint64, tag = 4)]
    pub capabilities: u64,
    #[prost(message, optional, tag = 5)]
    pub health: Option<Health>,
    #[prost(message, optional, tag = 6)]
    pub effective_config: Option<EffectiveConfig>,
    #[prost(message, optional, tag = 7)]
    pub remote_config_status: Option<RemoteConfigStatus>,
    #[prost(message, optional, tag = 8)]
    pub package_statuses: Option<PackageStatuses>,
    #[prost(message, optional, tag = 9)]
    pub disconnect: Option<()>,
    #[prost(message, optional, tag = 14)]
    pub available_components: Option<AvailableComponents>,
    #[prost(message, optional, tag = 15)]
    pub connection_settings_status: Option<ConnectionSettingsStatus>,
}

#[derive(Clone, PartialEq, Message)]
pub struct ServerToAgent {
    #[prost(bytes, tag = 1)]
    pub instance_uid: Vec<u8>,
    #[prost(message, optional, tag = 2)]
    pub error: Option<ServerError>,
    #[prost(message, optional, tag = 3)]
    pub remote_config: Option<RemoteConfig>,
    #[prost(message, optional, tag = 4)]
    pub connection_settings: Option<ConnectionSettingsOffers>,
    #[prost(message, optional, tag = 5)]
    pub packages_available: Option<PackagesAvailable>,
    #[prost(uint64, tag = 6)]
    pub flags: u64,
    #[prost(uint64, tag = 7)]
    pub capabilities: u64,
    #[prost(message, optional, tag = 8)]
    pub identification: Option<AgentIdentification>,
    #[prost(message, optional, tag = 9)]
    pub command: Option<Command>,
}

#[derive(Clone, PartialEq, Message)]
pub struct AgentDescription {
    #[prost(message, repeated, tag = 1)]
    pub identifying_attributes: Vec<Attribute>,
    #[prost(message, repeated, tag = 2)]
    pub non_identifying_attributes: Vec<Attribute>,
}

#[derive(Clone, PartialEq, Message)]
pub struct Attribute {
    #[prost(string, tag = 1)]
    pub key: String,
    #[prost(message, optional, tag = 2)]
    pub value: Option<AttributeValue>,
}

/// `AnyValue`, of which one field is set. Lists and maps are only passed on, so they stay encoded.
#[derive(Clone, PartialEq, Message)]
pub struct AttributeValue {
    #[prost(string, optional, tag = 1)]
    pub string: Option<String>,
    #[prost(bool, optional, tag = 2)]
    pub boolean: Option<bool>,
    #[prost(int64, optional, tag = 3)]
    pub integer: Option<i64>,
    #[prost(double, optional, tag = 4)]
    pub double: Option<f64>,
    #[prost(bytes, optional, tag = 5)]
    pub encoded_list: Option<Vec<u8>>,
    #[prost(bytes, optional, tag = 6)]
    pub encoded_map: Option<Vec<u8>>,
    #[prost(bytes, optional, tag = 7)]
    pub bytes: Option<Vec<u8>>,
}

#[derive(Clone, PartialEq, Message)]
pub struct Health {
    #[prost(bool, tag = 1)]
    pub healthy: bool,
    #[prost(fixed64, tag = 2)]
    pub start_time_unix_nano: u64,
    #[prost(string, tag = 3)]
    pub last_error: String,
    #[prost(string, tag = 4)]
    pub status: String,
    #[prost(fixed64, tag = 5)]
    pub status_time_unix_nano: u64,
    #[prost(btree_map = "string, message", tag = 6)]
    pub components: BTreeMap<String, Health>,
    #[prost(message, repeated, tag = 7)]
    pub attributes: Vec<Attribute>,
}

#[derive(Clone, PartialEq, Message)]
pub struct AvailableComponents {
    /// Each value is an encoded `ComponentDetails`, which is only passed on.
    #[prost(btree_map = "string, bytes", tag = 1)]
    pub components: BTreeMap<String, Vec<u8>>,
    #[prost(bytes, tag = 2)]
    pub hash: Vec<u8>,
}

#[derive(Clone, PartialEq, Message)]
pub struct RemoteConfig {
    #[prost(message, optional, tag = 1)]
    pub config: Option<ConfigMap>,
    #[prost(bytes, tag = 2)]
    pub config_hash: Vec<u8>,
}

#[derive(Clone, PartialEq, Message)]
pub struct EffectiveConfig {
    #[prost(message, optional, tag = 1)]
    pub config: Option<ConfigMap>,
}

#[derive(Clone, PartialEq, Message)]
pub struct ConfigMap {
    #[prost(btree_map = "string, message", tag = 1)]
    pub files: BTreeMap<String, ConfigFile>,
}

#[derive(Clone, PartialEq, Message)]
pub struct ConfigFile {
    #[prost(bytes, tag = 1)]
    pub body: Vec<u8>,
    #[prost(string, tag = 2)]
    pub content_type: String,
}

#[derive(Clone, PartialEq, Message)]
pub struct RemoteConfigStatus {
    #[prost(bytes, tag = 1)]
    pub last_remote_config_hash: Vec<u8>,
    #[prost(enumeration = "ConfigStage", tag = 2)]
    pub status: i32,
    #[prost(string, tag = 3)]
    pub error_message: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Enumeration)]
#[repr(i32)]
pub enum ConfigStage {
    Unset = 0,
    Applied = 1,
    Applying = 2,
    Failed = 3,
}

#[derive(Clone, PartialEq, Message)]
pub struct PackagesAvailable {
    #[prost(btree_map = "string, message", tag = 1)]
    pub packages: BTreeMap<String, PackageAvailable>,
    #[prost(bytes, tag = 2)]
    pub all_packages_hash: Vec<u8>,
}

#[derive(Clone, PartialEq, Message)]
pub struct PackageAvailable {
    #[prost(int32, tag = 1)]
    pub kind: i32,
    #[prost(string, tag = 2)]
    pub version: String,
    #[prost(message, optional, tag = 3)]
    pub file: Option<DownloadableFile>,
    #[prost(bytes, tag = 4)]
    pub hash: Vec<u8>,
}

#[derive(Clone, PartialEq, Message)]
pub struct DownloadableFile {
    #[prost(string, tag = 1)]
    pub download_url: String,
    #[prost(bytes, tag = 2)]
    pub content_hash: Vec<u8>,
    #[prost(bytes, tag = 3)]
    pub signature: Vec<u8>,
    #[prost(message, optional, tag = 4)]
    pub headers: Option<Headers>,
}

#[derive(Clone, PartialEq, Message)]
pub struct Headers {
    #[prost(message, repeated, tag = 1)]
    pub headers: Vec<Header>,
}

#[derive(Clone, PartialEq, Message)]
pub struct Header {
    #[prost(string, tag = 1)]
    pub key: String,
    #[prost(string, tag = 2)]
    pub value: String,
}

#[derive(Clone, PartialEq, Message)]
pub struct PackageStatuses {
    #[prost(btree_map = "string, message", tag = 1)]
    pub packages: BTreeMap<String, PackageStatus>,
    #[prost(bytes, tag = 2)]
    pub server_provided_all_packages_hash: Vec<u8>,
    #[prost(string, tag = 3)]
    pub error_message: String,
}

#[derive(Clone, PartialEq, Message)]
pub struct PackageStatus {
    #[prost(string, tag = 1)]
    pub name: String,
    #[prost(string, tag = 2)]
    pub agent_has_version: String,
    #[prost(bytes, tag = 3)]
    pub agent_has_hash: Vec<u8>,
    #[prost(string, tag = 4)]
    pub server_offered_version: String,
    #[prost(bytes, tag = 5)]
    pub server_offered_hash: Vec<u8>,
    #[prost(enumeration = "PackageStage", tag = 6)]
    pub status: i32,
    #[prost(string, tag = 7)]
    pub error_message: String,
    #[prost(message, optional, tag = 8)]
    pub download_details: Option<DownloadDetails>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Enumeration)]
#[repr(i32)]
pub enum PackageStage {
    Installed = 0,
    InstallPending = 1,
    Installing = 2,
    InstallFailed = 3,
    Downloading = 4,
}

#[derive(Clone, Copy, PartialEq, Message)]
pub struct DownloadDetails {
    #[prost(double, tag = 1)]
    pub percent: f64,
    #[prost(double, tag = 2)]
    pub bytes_per_second: f64,
}

#[derive(Clone, PartialEq, Message)]
pub struct ServerError {
    #[prost(int32, tag = 1)]
    pub kind: i32,
    #[prost(string, tag = 2)]
    pub message: String,
    #[prost(message, optional, tag = 3)]
    pub retry_info: Option<RetryInfo>,
}

#[derive(Clone, Copy, PartialEq, Message)]
pub struct RetryInfo {
    #[prost(uint64, tag = 1)]
    pub retry_after_nanoseconds: u64,
}

#[derive(Clone, PartialEq, Message)]
pub struct ConnectionSettingsOffers {
    #[prost(bytes, tag = 1)]
    pub hash: Vec<u8>,
    #[prost(message, optional, tag = 2)]
    pub opamp: Option<ConnectionSettings>,
    #[prost(message, optional, tag = 3)]
    pub own_metrics: Option<TelemetrySettings>,
    #[prost(message, optional, tag = 4)]
    pub own_traces: Option<TelemetrySettings>,
    #[prost(message, optional, tag = 5)]
    pub own_logs: Option<TelemetrySettings>,
}

impl ConnectionSettingsOffers {
    pub fn has_telemetry(&self) -> bool {
        self.own_metrics.is_some() || self.own_traces.is_some() || self.own_logs.is_some()
    }
}

#[derive(Clone, PartialEq, Message)]
pub struct ConnectionSettings {
    #[prost(string, tag = 1)]
    pub destination_endpoint: String,
    #[prost(message, optional, tag = 2)]
    pub headers: Option<Headers>,
    #[prost(message, optional, tag = 3)]
    pub certificate: Option<TlsCertificate>,
    #[prost(uint64, tag = 4)]
    pub heartbeat_interval_seconds: u64,
    #[prost(message, optional, tag = 5)]
    pub tls: Option<TlsSettings>,
    /// Only its presence matters.
    #[prost(message, optional, tag = 6)]
    pub proxy: Option<()>,
}

#[derive(Clone, PartialEq, Message)]
pub struct TelemetrySettings {
    #[prost(string, tag = 1)]
    pub destination_endpoint: String,
    #[prost(message, optional, tag = 2)]
    pub headers: Option<Headers>,
    #[prost(message, optional, tag = 3)]
    pub certificate: Option<TlsCertificate>,
    #[prost(message, optional, tag = 4)]
    pub tls: Option<TlsSettings>,
}

/// A client's certificate and key, as PEM.
#[derive(Clone, PartialEq, Message)]
pub struct TlsCertificate {
    #[prost(bytes, tag = 1)]
    pub cert: Vec<u8>,
    #[prost(bytes, tag = 2)]
    pub private_key: Vec<u8>,
}

#[derive(Clone, PartialEq, Message)]
pub struct TlsSettings {
    #[prost(string, tag = 1)]
    pub ca_pem_contents: String,
    #[prost(bool, tag = 2)]
    pub include_system_ca_certs_pool: bool,
    #[prost(bool, tag = 3)]
    pub insecure_skip_verify: bool,
    #[prost(string, tag = 4)]
    pub min_version: String,
}

#[derive(Clone, PartialEq, Message)]
pub struct ConnectionSettingsStatus {
    #[prost(bytes, tag = 1)]
    pub last_connection_settings_hash: Vec<u8>,
    /// The specification gives these statuses the same numbers as those of a remote config.
    #[prost(enumeration = "ConfigStage", tag = 2)]
    pub status: i32,
    #[prost(string, tag = 3)]
    pub error_message: String,
}

#[derive(Clone, PartialEq, Message)]
pub struct AgentIdentification {
    #[prost(bytes, tag = 1)]
    pub new_instance_uid: Vec<u8>,
}

#[derive(Clone, Copy, PartialEq, Message)]
pub struct Command {
    #[prost(int32, tag = 1)]
    pub kind: i32,
}
