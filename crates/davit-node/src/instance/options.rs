//! The spec's `davit` table: how the guest's disks are built, and what runs on them.
//!
//! These keys have a table of their own because a spec's unknown keys are ignored. A control plane's spec may already
//! have a `hostname` or a `network` that means something else.

use davit_base::units::HumanDuration;
use davit_base::{Error, Result};
use davit_vm::{Environment, Hostname, ProcessSettings, Secret, TapNetwork};
use serde::de::Error as _;
use serde::{Deserialize, Deserializer, Serialize};

/// The part of the table that goes into the instance's record. It holds no secret.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Options {
    pub stacked: bool,
    pub verity: bool,
    pub hostname: Option<Hostname>,
    /// These settings replace the image's.
    pub process: ProcessSettings,
    /// The names of the spec's variables. Their values are in a private file.
    pub env_names: Vec<String>,
    pub network: Option<TapNetwork>,
    /// Set for an instance of `davit run` that is deleted when its guest ends.
    pub temporary: bool,
}

impl Options {
    pub fn is_default(&self) -> bool {
        *self == Self::default()
    }
}

/// A login for one pull.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Credentials {
    pub username: Secret,
    pub password: Secret,
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub(super) struct RawOptions {
    stacked: bool,
    verity: bool,
    hostname: Option<Hostname>,
    process: RawProcess,
    network: Option<TapNetwork>,
    #[serde(deserialize_with = "credentials")]
    credentials: Option<Credentials>,
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields, default)]
struct RawProcess {
    entrypoint: Option<Vec<String>>,
    cmd: Option<Vec<String>>,
    env: Environment,
    user: Option<String>,
    working_dir: Option<String>,
    stop_signal: Option<String>,
    stop_timeout: Option<HumanDuration>,
}

/// The parser's own complaint could quote the password.
fn credentials<'de, D: Deserializer<'de>>(from: D) -> Result<Option<Credentials>, D::Error> {
    Option::deserialize(from).map_err(|_| D::Error::custom("expected `username` and `password`, both as text"))
}

pub(super) struct CheckedOptions {
    pub options: Options,
    pub env: Environment,
    pub credentials: Option<Credentials>,
}

impl RawOptions {
    /// `position` gives the file and line of a key in the table.
    pub fn check(self, position: impl Fn(&[&str]) -> String) -> Result<CheckedOptions> {
        let RawProcess { entrypoint, cmd, env, user, working_dir, stop_signal, stop_timeout } = self.process;
        let stop_signal = stop_signal.map(|name| name.parse()).transpose();
        let stop_signal = stop_signal.map_err(|error: Error| error.context(position(&["process", "stop_signal"])))?;
        if let Some(network) = &self.network {
            network.check().map_err(|error| error.context(position(&["network"])))?;
        }

        let stop_timeout_ms = stop_timeout.map(ProcessSettings::milliseconds);
        let options = Options {
            stacked: self.stacked,
            verity: self.verity,
            hostname: self.hostname,
            process: ProcessSettings { entrypoint, cmd, user, working_dir, stop_signal, stop_timeout_ms },
            env_names: env.names(),
            network: self.network,
            temporary: false,
        };
        Ok(CheckedOptions { options, env, credentials: self.credentials })
    }
}
