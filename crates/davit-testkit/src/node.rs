//! A microVM host: images in a layout, a spec for each, and short ways to start them and to read the cache.

use std::io::{Read, Write};
use std::ops::Deref;
use std::os::unix::net::UnixStream;
use std::path::PathBuf;

use davit_oci::{Descriptor, Digest};
use serde_json::{Value, json};

use crate::image::{Layout, next_random};
use crate::tar::file;
use crate::{Run, Sandbox, Server, eventually};

pub struct Node {
    sandbox: Sandbox,
    /// The layout at `images/`.
    pub layout: Layout,
}

impl Deref for Node {
    type Target = Sandbox;

    fn deref(&self) -> &Sandbox {
        &self.sandbox
    }
}

/// Bytes that do not compress, and differ by `seed`.
pub fn noise(seed: &str, kib: usize) -> Vec<u8> {
    let mut state = u64::from_str_radix(&Digest::of(seed.as_bytes()).hex()[..16], 16).unwrap();
    let words = std::iter::repeat_with(|| {
        state = next_random(state);
        (state ^ state >> 32).to_le_bytes()
    });
    words.take(kib * 128).flatten().collect()
}

impl Node {
    pub fn new(sandbox: Sandbox) -> Self {
        Self { layout: Layout::new(sandbox.path("images")), sandbox }
    }

    /// An image of one layer of this size, with the tag `name` and the spec `NAME.json`.
    pub fn image(&self, name: &str, kib: usize) -> Descriptor {
        let image = self.layout.image(name, &[vec![file(name, noise(name, kib))]]);
        self.spec(name, json!({"ref": "oci:images", "resolved_digest": image.digest}));
        image
    }

    /// Writes `NAME.json`.
    pub fn spec(&self, name: &str, image: Value) {
        self.write(format!("{name}.json"), json!({"image": image, "ephemeral_disk_bytes": "16Mi"}).to_string());
    }

    /// Runs davit with `--json`, and with `davit.toml` if the test wrote one.
    pub fn call(&self, args: &str) -> Run {
        let config = if self.path("davit.toml").exists() { "--config davit.toml" } else { "" };
        self.davit(&format!("{args} --json {config}"))
    }

    pub fn create(&self, id: &str, spec: &str) -> Run {
        self.call(&format!("instance create {id} --spec {spec}.json"))
    }

    pub fn disk(&self, image: &Descriptor) -> PathBuf {
        self.path(format!("root/rootdisks/sha256/{}.ext4", image.digest.hex()))
    }

    /// The cache's items of one kind.
    pub fn cached(&self, kind: &str) -> Vec<Value> {
        let items = self.call("cache list").ok().json()["items"].as_array().unwrap().clone();
        items.into_iter().filter(|item| item["kind"] == kind).collect()
    }

    pub fn status(&self) -> String {
        self.call("cache status").ok().json()["status"].as_str().unwrap().to_owned()
    }

    pub fn metric(&self, series: &str) -> f64 {
        sample(&self.call("cache metrics").ok().stdout, series)
    }

    /// Starts `davit daemon`, and waits until it answers on `api.sock`.
    pub fn daemon(&self, args: &str) -> Server {
        let mut daemon = Server::spawn(&mut self.command(&format!("daemon --socket api.sock {args}")));
        eventually("the daemon's socket", || {
            assert!(daemon.ended().is_none(), "{}", daemon.log());
            UnixStream::connect(self.path("api.sock")).ok()
        });
        daemon
    }

    /// Sends `METHOD PATH` to the daemon, and leaves the answer unread.
    pub fn send(&self, request: &str, body: &str) -> UnixStream {
        let mut socket = UnixStream::connect(self.path("api.sock")).unwrap();
        let head = format!("{request} HTTP/1.1\r\nHost: davit\r\nConnection: close\r\nContent-Length: {}", body.len());
        socket.write_all(format!("{head}\r\n\r\n{body}").as_bytes()).unwrap();
        socket
    }

    pub fn api(&self, request: &str, body: &str) -> (u16, Value) {
        answer(self.send(request, body))
    }
}

/// Reads an HTTP response's status and body. A body that is not JSON becomes a JSON string.
pub fn answer(mut from: impl Read) -> (u16, Value) {
    let mut text = String::new();
    from.read_to_string(&mut text).unwrap();
    let body = text.split_once("\r\n\r\n").unwrap().1;
    (text[9..12].parse().unwrap(), serde_json::from_str(body).unwrap_or_else(|_| body.into()))
}

/// The value of one series on a page of metrics.
#[track_caller]
pub fn sample(page: &str, series: &str) -> f64 {
    let value = page.lines().find_map(|line| line.strip_prefix(series)?.strip_prefix(' '));
    value.unwrap_or_else(|| panic!("no {series} in {page}")).parse().unwrap()
}
