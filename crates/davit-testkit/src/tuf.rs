//! A TUF repository on loopback that serves one target, `trusted_root.json`. One Ed25519 key holds every role.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

use aws_lc_rs::signature::{Ed25519KeyPair, KeyPair};
use davit_oci::Digest;
use jiff::Timestamp;
use serde_json::{Value, json};

use crate::mock::{Mock, reply};
use crate::pki::{HOUR, now};

pub type Files = BTreeMap<String, String>;

pub struct Tuf {
    pub server: Mock,
    /// What is served, by path.
    pub files: Arc<Mutex<Files>>,
    key: Ed25519KeyPair,
    root_version: u64,
    version: u64,
}

fn public_key(key: &Ed25519KeyPair) -> Value {
    json!({"keytype": "ed25519", "keyval": {"public": hex::encode(key.public_key())}, "scheme": "ed25519"})
}

fn key_id(key: &Ed25519KeyPair) -> String {
    Digest::of(public_key(key).to_string().as_bytes()).hex().to_owned()
}

fn metadata(role: &str, version: u64, lifetime: i64, mut signed: Value, keys: &[&Ed25519KeyPair]) -> String {
    signed["_type"] = role.into();
    signed["spec_version"] = "1.0.0".into();
    signed["version"] = version.into();
    signed["expires"] = Timestamp::from_second(now() + lifetime).unwrap().to_string().into();
    signed.sort_all_objects();
    let sign = |key: &&Ed25519KeyPair| json!({"keyid": key_id(key), "sig": hex::encode(key.sign(signed.to_string().as_bytes()))});
    json!({"signatures": keys.iter().map(sign).collect::<Value>(), "signed": signed}).to_string()
}

impl Tuf {
    /// The repository starts with a first root, and has no targets until [`Tuf::publish`].
    pub fn start() -> Self {
        let files = Arc::<Mutex<Files>>::default();
        let served = Arc::clone(&files);
        let server = Mock::new(move |request| {
            served.lock().unwrap().get(&request.target[1..]).map_or_else(|| reply(404, ""), |file| reply(200, file))
        });
        let mut tuf = Self { server, files, key: Ed25519KeyPair::generate().unwrap(), root_version: 0, version: 0 };
        tuf.rotate();
        tuf
    }

    pub fn url(&self) -> String {
        format!("http://{}", self.server.address)
    }

    pub fn first_root(&self) -> String {
        self.files.lock().unwrap()["1.root.json"].clone()
    }

    /// Hands every role to a new key, in a root that the old key signs too.
    pub fn rotate(&mut self) {
        let old = std::mem::replace(&mut self.key, Ed25519KeyPair::generate().unwrap());
        let id = key_id(&self.key);
        let key = public_key(&self.key);
        let role = json!({"keyids": [id], "threshold": 1});
        let roles = json!({"root": role, "snapshot": role, "targets": role, "timestamp": role});
        self.root_version += 1;
        let content = json!({"consistent_snapshot": true, "keys": {id: key}, "roles": roles});
        let root = metadata("root", self.root_version, 720 * HOUR, content, &[&old, &self.key]);
        self.files.lock().unwrap().insert(format!("{}.root.json", self.root_version), root);
    }

    /// Serves a new trusted root, under a timestamp that expires in `lifetime` seconds.
    pub fn publish(&mut self, trusted_root: &str, lifetime: i64) {
        self.publish_target("trusted_root.json", trusted_root, lifetime);
    }

    /// Makes `content` the repository's one target.
    pub fn publish_target(&mut self, name: &str, content: &str, lifetime: i64) {
        self.version += 1;
        let version = self.version;
        let hash = Digest::of(content.as_bytes()).hex().to_owned();
        let role = |role, lifetime, content| metadata(role, version, lifetime, content, &[&self.key]);
        let target = json!({name: {"hashes": {"sha256": hash}, "length": content.len()}});
        let pins = |name: &str| json!({"meta": {name: {"version": version}}});
        self.files.lock().unwrap().extend([
            (format!("targets/{hash}.{name}"), content.to_owned()),
            (format!("{version}.targets.json"), role("targets", 720 * HOUR, json!({"targets": target}))),
            (format!("{version}.snapshot.json"), role("snapshot", 720 * HOUR, pins("targets.json"))),
            ("timestamp.json".to_owned(), role("timestamp", lifetime, pins("snapshot.json"))),
        ]);
    }
}
