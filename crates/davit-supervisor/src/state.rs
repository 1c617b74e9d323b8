//! The storage directory, and all that the supervisor remembers there.
//!
//! | Path | Holds |
//! |---|---|
//! | `lock` | A `flock`, so that only one supervisor uses the directory |
//! | `state.json` | [`State`]. It is replaced in one step, so it is also the journal of an upgrade |
//! | `configs/<digest>/` | A config from the server |
//! | `downloads/` | The offered tarball, until its executable is staged |

use std::path::{Path, PathBuf};

use davit_base::{Error, Result, text};
use davit_oci::Digest;
use davit_packages::{self as packages, Id};
use davit_store::{Lock, durable, files};
use serde::{Deserialize, Serialize};
use uuid::Uuid;

const VERSION: u32 = 1;

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct State {
    version: u32,
    #[serde(with = "uid")]
    pub instance_uid: Uuid,
    pub agent_type: Option<ConfiguredType>,
    /// The last upgrade that passed its trial. Without one, the agent is as its operator put it there.
    pub installed: Option<Installed>,
    /// The journal. While it is set, the upgrade does not count, and a start undoes it.
    pub trial: Option<Trial>,
    /// The last offer, if it failed.
    pub failed: Option<Failed>,
    /// The last config from the server that passed its trial.
    pub config: Option<AppliedConfig>,
    /// The last config from the server, if it failed.
    pub failed_config: Option<FailedConfig>,
}

/// Bytes whose meaning is the server's business.
#[derive(Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(into = "String", try_from = "String")]
pub struct Hash(pub Vec<u8>);

impl From<Hash> for String {
    fn from(hash: Hash) -> Self {
        hex::encode(hash.0)
    }
}

impl TryFrom<String> for Hash {
    type Error = hex::FromHexError;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        hex::decode(text).map(Self)
    }
}

/// What names an offer. It holds no URL and no header, because those may hold credentials.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Label {
    pub version: String,
    pub hash: Hash,
    pub all_packages_hash: Hash,
    pub content_hash: Hash,
    /// Equal for two offers that would end the same way.
    pub fingerprint: Digest,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Installed {
    pub label: Label,
    /// Of the executable, or of an agent type's packages and commands.
    pub digest: Digest,
}

/// `agent.type` as it was last installed.
#[derive(Clone, Serialize, Deserialize)]
pub struct ConfiguredType {
    pub agent: Id,
    /// Of the agent type and its settings.
    pub digest: Digest,
}

/// What an upgrade replaces: all that is needed to put it back.
#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Old {
    Executable { path: PathBuf, digest: Digest },
    AgentType { agent: Id, state: Box<packages::State> },
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Trial {
    pub new: Installed,
    pub old: Old,
    /// How many earlier trials of this offer never came to an end.
    pub interruptions: u32,
    /// Set once the new version has failed, before the old one is put back.
    pub failure: Option<String>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Failed {
    pub label: Label,
    pub cause: String,
    pub interruptions: u32,
    /// The offer itself is at fault, so it is not tried again while the supervisor's settings have this digest.
    pub barred_under: Option<Digest>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct AppliedConfig {
    pub hash: Hash,
    /// Of the content, and the name of its folder.
    pub digest: Digest,
    /// In the order in which the agent gets them.
    pub files: Vec<AppliedFile>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct AppliedFile {
    /// As the server gave it.
    pub name: String,
    pub content_type: String,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct FailedConfig {
    pub hash: Hash,
    pub digest: Digest,
    pub cause: String,
    /// As in [`Failed`].
    pub barred_under: Option<Digest>,
}

mod uid {
    use serde::{Deserialize, Deserializer, Serializer, de::Error};

    pub fn serialize<S: Serializer>(uid: &uuid::Uuid, to: S) -> Result<S::Ok, S::Error> {
        to.collect_str(uid)
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(from: D) -> Result<uuid::Uuid, D::Error> {
        String::deserialize(from)?.parse().map_err(D::Error::custom)
    }
}

pub struct Storage {
    directory: PathBuf,
    state: State,
    _lock: Lock,
}

impl Storage {
    pub fn open(directory: &Path) -> Result<Self> {
        let lock = Lock::try_exclusive(&directory.join("lock"));
        let lock = lock.map_err(|error| error.hint("set storage.directory to a folder that this user can write"))?;
        let lock = lock.ok_or_else(|| {
            Error::usage(format!("another supervisor is using {}", directory.display()))
                .hint("stop it, or give this one another storage.directory")
                .or_reason("already_running")
        })?;
        durable::sweep(directory)?;
        // A killed supervisor's last state may not be durable yet, and the saved executable is about to go on its word.
        durable::sync_dir(directory)?;
        let mut storage = Self { directory: directory.to_owned(), state: State::default(), _lock: lock };
        let path = storage.state_file();
        match files::read_optional(&path)? {
            Some(bytes) => storage.state = parse(&bytes, &path)?,
            None => {
                let instance_uid = inherited_uid(directory).unwrap_or_else(Uuid::now_v7);
                storage.save(|state| *state = State { version: VERSION, instance_uid, ..State::default() })?;
            }
        }
        Ok(storage)
    }

    fn state_file(&self) -> PathBuf {
        self.directory.join("state.json")
    }

    pub fn configs(&self) -> PathBuf {
        self.directory.join("configs")
    }

    pub fn downloads(&self) -> PathBuf {
        self.directory.join("downloads")
    }

    pub fn state(&self) -> &State {
        &self.state
    }

    /// Changes the state, durably. After an error the change holds in memory only, and goes out with the next one.
    pub fn save(&mut self, change: impl FnOnce(&mut State)) -> Result<()> {
        change(&mut self.state);
        let json = serde_json::to_vec_pretty(&self.state).map_err(Error::storage)?;
        // A cause quotes the agent's own output, which is not for other users.
        let staged = durable::Staged::private_file_in(&self.directory)?;
        staged.write_all(&json)?;
        staged.commit(&self.state_file())
    }

    /// For a change that can be lost without harm: the agent runs on, and the server will say its part again.
    pub fn note(&mut self, change: impl FnOnce(&mut State)) {
        if let Err(error) = self.save(change) {
            tracing::warn!("{error}");
        }
    }
}

fn parse(bytes: &[u8], path: &Path) -> Result<State> {
    #[derive(Deserialize)]
    struct Head {
        version: u32,
    }
    let damaged = |cause| {
        Error::storage(format!("{} is damaged: {cause}", path.display()))
            .hint("remove it to start afresh, with a new instance uid")
    };
    match serde_json::from_slice(bytes).map_err(damaged)? {
        Head { version: VERSION } => serde_json::from_slice(bytes).map_err(damaged),
        Head { version } => Err(Error::storage(format!("{} has the unknown version {version}", path.display()))
            .hint("run the newer davit that wrote it")),
    }
}

/// The identity that the collector's own supervisor had in this directory, so that the server sees the same agent.
fn inherited_uid(directory: &Path) -> Option<Uuid> {
    #[derive(Deserialize)]
    struct Persistent {
        #[serde(with = "uid")]
        instance_id: Uuid,
    }
    text::read_yaml::<Persistent>(&directory.join("persistent_state.yaml")).ok().map(|state| state.instance_id)
}
