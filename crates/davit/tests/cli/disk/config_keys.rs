//! An image's config is read as Docker reads it.

use davit_oci::media;
use davit_testkit::Sandbox;
use davit_testkit::image::Layout;
use serde_json::{Value, json};

use crate::sandbox;

/// A sandbox with `oci:images`, whose one image is in Docker's format of 2016 and has this `config` object.
fn with_config(execution: &Value) -> Sandbox {
    let sandbox = sandbox();
    let layout = Layout::new(sandbox.path("images"));
    let config = layout.blob("application/octet-stream", json!({"OS": "linux", "Config": execution}).to_string());
    let manifest = json!({"schemaVersion": 2, "mediaType": media::DOCKER_MANIFEST, "config": config, "layers": []});
    layout.tag("it", layout.blob(media::DOCKER_MANIFEST, manifest.to_string()));
    sandbox
}

#[test]
fn a_disk_that_was_cached_with_an_empty_process_gets_its_own() {
    let sandbox = with_config(&json!({"cmd": ["bash"], "user": "1000"}));
    let built = sandbox.davit("disk oci:images --json").ok().json();
    assert_eq!((&built["cmd"], &built["user"]), (&json!(["bash"]), &json!("1000")));

    let meta_path = built["path"].as_str().unwrap().replace(".ext4", ".meta.json");
    let read_meta = || serde_json::from_str::<Value>(&sandbox.read(&meta_path)).unwrap();
    let right = read_meta();
    let mut old = right.clone();
    old["cmd"] = json!([]);
    old["user"] = json!("");
    old.as_object_mut().unwrap().remove("process_version");
    sandbox.write(&meta_path, old.to_string());

    let reused = sandbox.davit("disk oci:images --json").ok().json();
    assert_eq!((&reused["cached"], &reused["user"]), (&json!(true), &json!("1000")));
    assert_eq!(read_meta(), right);
}

#[test]
fn a_key_in_two_spellings_is_refused() {
    with_config(&json!({"User": "1000", "user": "0"})).davit("disk oci:images").exits(5).says("duplicate field `User`");
}
