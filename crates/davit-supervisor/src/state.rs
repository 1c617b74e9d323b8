//! The content of `state.json`: all that the supervisor remembers across restarts.

use std::path::PathBuf;

use davit_base::Id;
use davit_oci::Digest;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

pub const FORMAT_VERSION: u32 = 1;

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct State {
    version: u32,
    #[serde(with = "uuid_as_text")]
    pub instance_uid: Uuid,
    pub agent_type: Option<ConfiguredType>,
    /// The last upgrade that passed its trial. Without one, the agent is as its operator installed it.
    pub installed: Option<Installed>,
    /// The journal of an upgrade. While it is set the upgrade does not count, and the next start undoes it.
    pub trial: Option<Trial>,
    /// The last offer, if it failed.
    #[serde(rename = "failed")]
    pub failed_upgrade: Option<FailedUpgrade>,
    /// The last config from the server that passed its trial.
    pub config: Option<StoredConfig>,
    /// The last config from the server, if it failed.
    pub failed_config: Option<FailedConfig>,
    /// The executable that the last upgrade replaced, if it is kept.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub previous: Option<Installed>,
    /// The fingerprint of the offer that the operator rolled back. It is not installed again until another has been.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub rolled_back: Option<Digest>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub followed: Option<FollowedRelease>,
}

/// The signed release that the followed tag names, while this host waits its share of `spread`.
#[derive(Clone, Serialize, Deserialize)]
pub struct FollowedRelease {
    pub fingerprint: Digest,
    /// In seconds since the Unix epoch.
    pub first_seen: u64,
}

impl State {
    pub fn new(instance_uid: Uuid) -> Self {
        Self { version: FORMAT_VERSION, instance_uid, ..Self::default() }
    }

    /// Puts a config in force.
    pub fn apply_config(&mut self, config: &StoredConfig) {
        self.config = Some(config.clone());
        self.failed_config = None;
    }

    /// The record of this offer's failure, if it is the one that failed last.
    pub fn failure_of(&self, offer: &OfferId) -> Option<&FailedUpgrade> {
        self.failed_upgrade.as_ref().filter(|failed| failed.offer.fingerprint == offer.fingerprint)
    }

    /// The record of this config's failure, if it is the one that failed last.
    pub fn failure_of_config(&self, config: &StoredConfig) -> Option<&FailedConfig> {
        self.failed_config.as_ref().filter(|failed| failed.hash == config.hash && failed.digest == config.digest)
    }

    /// How many trials of this offer were cut short.
    pub fn interruptions_of(&self, offer: &OfferId) -> u32 {
        self.failure_of(offer).map_or(0, |failed| failed.interruptions)
    }
}

/// A hash that the server chose. davit only compares and echoes it.
#[derive(Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(into = "String", try_from = "String")]
pub struct OpaqueHash(pub Vec<u8>);

impl From<OpaqueHash> for String {
    fn from(hash: OpaqueHash) -> Self {
        hex::encode(hash.0)
    }
}

impl TryFrom<String> for OpaqueHash {
    type Error = hex::FromHexError;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        hex::decode(text).map(Self)
    }
}

/// Identifies an offer. It holds no URL and no header, because those may hold credentials.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct OfferId {
    pub version: String,
    pub hash: OpaqueHash,
    pub all_packages_hash: OpaqueHash,
    pub content_hash: OpaqueHash,
    /// Equal for two offers that would have the same outcome.
    pub fingerprint: Digest,
}

impl OfferId {
    pub fn has_same_content(&self, other: &Self) -> bool {
        let has_same_hash = !self.content_hash.0.is_empty() && self.content_hash == other.content_hash;
        self.fingerprint == other.fingerprint || has_same_hash
    }
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Installed {
    #[serde(rename = "label")]
    pub offer: OfferId,
    /// The digest of the executable, or of an agent type's packages and commands.
    pub digest: Digest,
}

/// `agent.type` as it was last installed.
#[derive(Clone, Serialize, Deserialize)]
pub struct ConfiguredType {
    pub agent: Id,
    /// The digest of the agent type and its settings.
    pub digest: Digest,
}

/// The version that an upgrade replaces, with all that is needed to restore it.
#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum RollbackTarget {
    Executable { path: PathBuf, digest: Digest },
    AgentType { agent: Id, state: Box<davit_packages::State> },
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Trial {
    pub new: Installed,
    pub old: RollbackTarget,
    /// How many earlier trials of this offer were cut short.
    pub interruptions: u32,
    /// Set once the new version has failed, before the old one is restored.
    pub failure: Option<String>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct FailedUpgrade {
    #[serde(rename = "label")]
    pub offer: OfferId,
    pub cause: String,
    pub interruptions: u32,
    /// Set if the offer itself is at fault. It is not tried again while this key holds: see `blocklist`.
    #[serde(rename = "barred_under")]
    pub blocklisted_under: Option<Digest>,
}

/// A config from the server, whose files are in the storage directory.
#[derive(Clone, Serialize, Deserialize)]
pub struct StoredConfig {
    pub hash: OpaqueHash,
    /// The digest of the content, which is also the name of its folder.
    pub digest: Digest,
    /// In the order in which the agent gets them.
    pub files: Vec<StoredFile>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct StoredFile {
    /// The name as the server gave it.
    pub name: String,
    pub content_type: String,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct FailedConfig {
    pub hash: OpaqueHash,
    pub digest: Digest,
    pub cause: String,
    /// As in [`FailedUpgrade`].
    #[serde(rename = "barred_under")]
    pub blocklisted_under: Option<Digest>,
}

mod uuid_as_text {
    use serde::{Deserialize, Deserializer, Serializer, de::Error};
    use uuid::Uuid;

    pub fn serialize<S: Serializer>(uuid: &Uuid, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(uuid)
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Uuid, D::Error> {
        String::deserialize(deserializer)?.parse().map_err(D::Error::custom)
    }
}
