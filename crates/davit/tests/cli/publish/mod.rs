//! `push`, `pull`, `resolve` and `tree`.

mod faults;
mod pull;
mod push;
mod tree;

use davit_testkit::Sandbox;
use serde_json::Value;

/// A JSON blob of the layout `l`.
fn document(sandbox: &Sandbox, digest: &Value) -> Value {
    serde_json::from_slice(&blob(sandbox, digest)).unwrap()
}

fn blob(sandbox: &Sandbox, digest: &Value) -> Vec<u8> {
    std::fs::read(sandbox.path("l/blobs").join(digest.as_str().unwrap().replace(':', "/"))).unwrap()
}

/// Pushes, and returns the digest.
#[track_caller]
fn push(sandbox: &Sandbox, args: &str) -> Value {
    sandbox.davit(&format!("push --json {args}")).ok().json()["digest"].clone()
}
