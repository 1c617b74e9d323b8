//! Internal to davit, with no stable API: the registry client, credentials, retries and resumable downloads.

use std::{collections::BTreeMap, path::Path, sync::Arc};

use bytes::Bytes;
use davit_base::{Error, Result};
use davit_oci::{ByteStream, Target};
use serde::Deserialize;

/// The `[network]` table of `davit.toml`, with what the global flags add.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct NetworkConfig {
    #[serde(skip)]
    pub offline: bool,
    #[serde(skip)]
    pub allow_insecure_registry: bool,
}

/// One `[registries."HOST"]` table of `davit.toml`.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct RegistryConfig {}

impl NetworkConfig {
    /// Makes relative paths start at `base`, the config file's folder.
    pub fn anchor(&mut self, _base: &Path) {}
}

impl RegistryConfig {
    /// Makes relative paths start at `base`, the config file's folder.
    pub fn anchor(&mut self, _base: &Path) {}
}

/// All of davit's outgoing HTTP. Making one does no I/O, and cloning is cheap.
#[derive(Clone)]
pub struct Client {}

impl Client {
    pub fn new(_network: NetworkConfig, _registries: BTreeMap<String, RegistryConfig>) -> Self {
        Self {}
    }

    pub fn is_offline(&self) -> bool {
        false
    }

    /// A repository to read from, through the registry's mirrors.
    pub fn source(&self, _host: &str, _repository: &str) -> Arc<dyn davit_oci::Source> {
        unimplemented!()
    }

    /// A repository to write to, and to read from with no mirror.
    pub fn target(&self, _host: &str, _repository: &str) -> Arc<dyn Target> {
        unimplemented!()
    }

    /// A small document at a plain URL, never from a cache. A redirect cannot go from HTTPS to HTTP.
    pub async fn get(&self, _url: &str, _limit: u64) -> Result<Bytes> {
        Err(Error::network("no client"))
    }

    /// Posts JSON to a plain URL, and returns the answer.
    pub async fn post_json(&self, _url: &str, _body: Bytes, _limit: u64) -> Result<Bytes> {
        Err(Error::network("no client"))
    }

    /// The content of a plain URL from `offset` on, for `davit_store::download`. It retries and resumes by itself.
    /// Also the whole size, if the server says. `headers` go to the URL's origin only.
    pub async fn open(
        &self,
        _url: &str,
        _headers: &[(String, String)],
        _offset: u64,
    ) -> Result<(ByteStream, Option<u64>)> {
        Err(Error::network("no client"))
    }
}
