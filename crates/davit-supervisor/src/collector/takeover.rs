//! Reads what the collector's own supervisor left in a storage directory. Its files stay as they are, so that the
//! operator can go back to it.

use std::path::Path;

use davit_base::text;
use davit_store::files;
use prost::Message;
use serde::Deserialize;
use uuid::Uuid;

use crate::opamp::messages::{ConfigStage, ConnectionSettingsOffers, RemoteConfig};

#[derive(Default)]
pub struct Inherited {
    pub instance_uid: Option<Uuid>,
    /// The last config from the server, unless it is known to have failed.
    pub config: Option<RemoteConfig>,
    pub own_telemetry: Option<ConnectionSettingsOffers>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct PersistentState {
    instance_id: String,
    last_remote_config_status: Option<ConfigStatus>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct ConfigStatus {
    status: i32,
    last_remote_config_hash: String,
}

/// A file that is there and cannot be read is an error, since the server would see a new agent with no config.
/// One that is damaged gets a warning.
pub fn read(directory: &Path) -> davit_base::Result<Inherited> {
    let parse_yaml = |bytes: &[u8]| text::parse_yaml(&text::decode(bytes, "").ok()?, "").ok();
    let state: PersistentState = read_one(&directory.join("persistent_state.yaml"), parse_yaml)?.unwrap_or_default();
    let config = read_one(&directory.join("last_recv_remote_config.dat"), |bytes| RemoteConfig::decode(bytes).ok())?;
    let own_telemetry = read_one(&directory.join("last_recv_own_telemetry_config.dat"), |bytes| {
        ConnectionSettingsOffers::decode(bytes).ok()
    })?;

    let status = state.last_remote_config_status.unwrap_or_default();
    let has_failed = |config: &RemoteConfig| {
        status.status == ConfigStage::Failed as i32
            && status.last_remote_config_hash == hex::encode(&config.config_hash)
    };
    Ok(Inherited {
        instance_uid: state.instance_id.parse().ok().filter(|uid: &Uuid| !uid.is_nil()),
        config: config.filter(|config| !has_failed(config)),
        own_telemetry,
    })
}

fn read_one<T>(path: &Path, parse: impl Fn(&[u8]) -> Option<T>) -> davit_base::Result<Option<T>> {
    let Some(bytes) = files::read_optional(path)? else { return Ok(None) };
    let parsed = parse(&bytes);
    if parsed.is_none() {
        tracing::warn!("{} is damaged, and is not taken over", path.display());
    }
    Ok(parsed)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_config_that_failed_is_not_taken_over() {
        let dir = tempfile::tempdir().unwrap();
        let config = RemoteConfig { config: None, config_hash: vec![0x12] };
        std::fs::write(dir.path().join("last_recv_remote_config.dat"), config.encode_to_vec()).unwrap();
        for (status, hash, is_taken) in [(1, "12", true), (3, "12", false), (3, "34", true)] {
            let state = format!("last_remote_config_status: {{status: {status}, last_remote_config_hash: '{hash}'}}");
            std::fs::write(dir.path().join("persistent_state.yaml"), state).unwrap();
            assert_eq!(read(dir.path()).unwrap().config.is_some(), is_taken);
        }
    }
}
