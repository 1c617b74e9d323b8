//! The client against servers on loopback that misbehave as real ones have. A host beyond loopback is only ever a
//! name that is given to a proxy on loopback.

mod auth;
mod faults;
mod limits;
mod mirrors;
mod push;
mod referrers;
mod security;

use std::collections::BTreeMap;
use std::sync::{Arc, LazyLock};

use davit_base::{ErrorKind, Result, text};
use davit_oci::{Descriptor, Digest, Manifest, Selector, Source, media, read_blob};
use davit_testkit::mock::{Fault, Mock, Reply, Request, ranged, reply};
use serde_json::{Value, json};

use crate::{Client, NetworkConfig, RegistryConfig};

static CONTENT: LazyLock<Vec<u8>> = LazyLock::new(|| (0..=250).cycle().take(300_000).collect());

fn blob() -> Descriptor {
    Descriptor::of(media::LAYER_TAR, &CONTENT)
}

fn manifest_with(extra: &Value) -> Manifest {
    let mut content = json!({"schemaVersion": 2, "config": Descriptor::of(media::EMPTY, b"{}")});
    content.as_object_mut().unwrap().extend(extra.as_object().cloned().unwrap_or_default());
    Manifest::from_json(&content).unwrap()
}

fn manifest() -> Manifest {
    manifest_with(&json!({"layers": [blob()]}))
}

/// What a healthy registry answers for [`manifest`] and [`blob`].
fn healthy(request: &Request) -> Reply {
    if request.target.contains("/blobs/") { ranged(request, &CONTENT) } else { reply(200, manifest().bytes()) }
}

/// A proper answer of the referrers API.
fn index(entries: &Value) -> Reply {
    reply(200, json!({"schemaVersion": 2, "manifests": entries}).to_string()).header("Content-Type", media::INDEX)
}

fn refusal(status: u16, code: &str) -> Reply {
    reply(status, json!({"errors": [{"code": code, "message": "no"}]}).to_string())
}

/// `toml` continues the `[network]` table. Waits are short, and the user's own credentials stay out.
fn config(toml: &str) -> (NetworkConfig, BTreeMap<String, RegistryConfig>) {
    #[derive(serde::Deserialize)]
    struct File {
        network: NetworkConfig,
        #[serde(default)]
        registries: BTreeMap<String, RegistryConfig>,
    }
    let mut file: File = text::parse_toml(&format!("[network]\nretry_delay = '1ms'\n{toml}"), "test").unwrap();
    file.network.auth_file.get_or_insert("/dev/null".into());
    (file.network, file.registries)
}

fn client(toml: &str) -> Client {
    let (network, registries) = config(toml);
    Client::new(network, registries)
}

fn source(registry: &Mock, toml: &str) -> Arc<dyn Source> {
    client(toml).source(&registry.address, "team/app")
}

async fn pull_manifest(from: &Arc<dyn Source>) -> Result<()> {
    assert_eq!(from.manifest(&Selector::Tag("v1".into())).await?.digest(), manifest().digest());
    Ok(())
}

async fn pull_blob(from: &Arc<dyn Source>) -> Result<()> {
    read_blob(&**from, &blob(), u64::MAX).await.map(drop)
}

fn offsets(registry: &Mock) -> Vec<usize> {
    registry.requests().iter().map(Request::offset).collect()
}
