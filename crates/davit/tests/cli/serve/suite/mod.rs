//! What the registry must do on every kind of storage. The module above says which kind, with its `Storage`.

pub mod access;
mod blobs;
pub mod client;
mod gc;
mod immutable;
mod manifests;
mod mirror;
mod referrers;
mod replicas;
mod retention;
mod tokens;

use std::process::Command;

use davit_testkit::{Run, Sandbox, Server, serving};

use super::Storage;
use client::Client;

/// A storage, and the settings of the registries that run on it.
pub struct Site {
    pub sandbox: Sandbox,
    pub(super) storage: Storage,
}

pub struct Registry {
    pub server: Server,
    pub client: Client,
}

impl std::ops::Deref for Registry {
    type Target = Client;

    fn deref(&self) -> &Client {
        &self.client
    }
}

impl From<Server> for Registry {
    fn from(server: Server) -> Self {
        Self { client: Client::new(&server.address), server }
    }
}

impl Site {
    /// `config` is the content of `davit.toml`.
    pub fn new(config: &str) -> Self {
        let sandbox = crate::sandbox();
        sandbox.write("davit.toml", config);
        Self { storage: Storage::new(&sandbox), sandbox }
    }

    pub fn command(&self, args: &str) -> Command {
        let mut command =
            self.sandbox.command(&format!("serve {args} --config davit.toml --storage {}", self.storage.location));
        command.envs(self.storage.env.clone());
        command
    }

    pub fn start(&self, args: &str) -> Registry {
        serving(&mut self.command(&format!("--listen 127.0.0.1:0 {args}"))).into()
    }

    pub fn gc(&self, args: &str) -> serde_json::Value {
        Run::of(&mut self.command(&format!("gc --json {args}"))).ok().json()
    }

    /// The sorted keys that start with `prefix`, below registry:2's own folders.
    pub fn keys(&self, prefix: &str) -> Vec<String> {
        let key = |path: &String| Some(path.split_once("docker/registry/v2/")?.1.to_owned());
        let mut keys: Vec<_> =
            self.storage.objects().iter().filter_map(key).filter(|key| key.starts_with(prefix)).collect();
        keys.sort();
        keys
    }
}

/// One registry with the default settings.
pub fn registry() -> (Site, Registry) {
    let site = Site::new("");
    let registry = site.start("");
    (site, registry)
}

/// Runs `work` on `count` threads that all start at once.
pub fn at_once<T: Send>(count: usize, work: impl Fn(usize) -> T + Sync) -> Vec<T> {
    let gate = &std::sync::Barrier::new(count);
    let work = &work;
    std::thread::scope(|scope| {
        let spawn = |number| {
            scope.spawn(move || {
                gate.wait();
                work(number)
            })
        };
        (0..count).map(spawn).collect::<Vec<_>>().into_iter().map(|thread| thread.join().unwrap()).collect()
    })
}

/// Bytes that differ by `seed`, and in which a misplaced piece shows.
pub fn content(seed: u8, length: usize) -> Vec<u8> {
    let mut bytes: Vec<u8> = (0..251).map(|byte: u8| byte ^ seed).collect::<Vec<_>>().repeat(length / 251 + 1);
    bytes.truncate(length);
    bytes
}
