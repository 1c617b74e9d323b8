use std::sync::Arc;
use std::sync::atomic::{AtomicU16, Ordering};

use davit_oci::{Descriptor, Digest, media};
use davit_testkit::mock::{Mock, reply};
use davit_testkit::{Sandbox, free_address};
use jiff::{SignedDuration, Timestamp};
use serde_json::{Value, json};

use super::prepared;
use crate::sandbox;

const CACHE: &str = "root/registry_caps.json";

/// A registry that has the image `a:v1`, takes any push, and answers the referrers route with a status that can change.
fn registry(sandbox: &Sandbox, content_type: &'static str) -> (Mock, Arc<AtomicU16>) {
    sandbox.write("davit.toml", "[network]\nretries = 0\n");
    let status = Arc::new(AtomicU16::new(200));
    let route = Arc::clone(&status);
    let image = json!({"schemaVersion": 2, "config": Descriptor::of(media::CONFIG, b"{}")});
    let mock = Mock::new(move |request| match (&*request.method, &*request.target) {
        (_, path) if path.contains("/referrers/") => {
            reply(route.load(Ordering::SeqCst), r#"{"manifests": []}"#).header("Content-Type", content_type)
        }
        ("GET", "/v2/a/manifests/v1") => reply(200, image.to_string()),
        ("HEAD", _) | (_, "/v2/") => reply(200, ""),
        ("PUT", _) => reply(201, ""),
        _ => reply(404, ""),
    });
    (mock, status)
}

fn probe(sandbox: &Sandbox, address: &str, more: &str) -> (Value, Value) {
    let answer =
        sandbox.davit(&format!("oci probe --json --config davit.toml --image {address}/a:v1{more}")).ok().json();
    (answer["referrers"].clone(), answer["basis"].clone())
}

#[test]
fn it_prints_its_line() {
    let (sandbox, _registry, image) = prepared();
    assert_eq!(
        sandbox.davit(&format!("oci probe --image {image}")).ok().line(),
        format!("referrers=true   image={image}")
    );
    let image = format!("{}/a:v1", free_address());
    sandbox.write("davit.toml", "[network]\nretries = 0\n");
    let unreachable =
        sandbox.davit(&format!("oci probe --config davit.toml --image {image}")).ok().says("the probe failed");
    assert_eq!(unreachable.line(), format!("referrers=false  image={image}"));
}

#[test]
fn an_answer_is_kept_for_an_hour_or_until_it_is_invalidated() {
    let sandbox = sandbox();
    let (mock, status) = registry(&sandbox, media::INDEX);
    let probe = |more| probe(&sandbox, &mock.address, more);
    assert_eq!(probe(""), (json!(true), json!("probe")));
    status.store(404, Ordering::SeqCst);
    let requests = mock.requests().len();
    assert_eq!((probe(""), mock.requests().len()), ((json!(true), json!("cache")), requests));
    assert_eq!(probe(" --invalidate"), (json!(false), json!("probe")));
    assert_eq!(probe(""), (json!(false), json!("cache")));

    for (minutes, basis) in [(50, "cache"), (61, "probe"), (-600, "probe")] {
        let answer = json!({"referrers": false, "checked_at": Timestamp::now() - SignedDuration::from_mins(minutes)});
        sandbox.write(CACHE, json!({"version": 1, "registries": {&mock.address: answer}}).to_string());
        assert_eq!(probe("").1, basis, "{minutes}");
    }
    sandbox.write(CACHE, "{\"version\": 1, \"regis");
    assert_eq!([probe("").1, probe("").1], ["probe", "cache"]);
}

#[test]
fn a_failed_probe_means_tags_and_is_not_kept() {
    let sandbox = sandbox();
    let (mock, status) = registry(&sandbox, media::INDEX);
    probe(&sandbox, &mock.address, "");
    status.store(500, Ordering::SeqCst);
    assert_eq!(probe(&sandbox, &mock.address, " --invalidate"), (json!(false), json!("fallback")));

    sandbox.write("lock.json", "{}");
    let attach = format!("oci attach-lock --config davit.toml --image {}/a:v1 --lock lock.json", mock.address);
    assert!(sandbox.davit(&attach).ok().stdout.starts_with("attached  mode=sidecar  "));
    let put = mock.requests().pop().unwrap();
    let manifest: Value = serde_json::from_slice(&put.body).unwrap();
    assert_eq!((&*put.target, &manifest["subject"]), ("/v2/a/manifests/v1-lock", &Value::Null));
    assert_eq!([&manifest["config"]["mediaType"], &manifest["layers"][0]["mediaType"]], [media::CONFIG, media::LOCK]);
    assert_eq!(manifest["layers"][0]["digest"], json!(Digest::of(b"{}")));

    status.store(200, Ordering::SeqCst);
    assert_eq!(probe(&sandbox, &mock.address, ""), (json!(true), json!("probe")));
}

#[test]
fn only_an_index_counts_as_yes_and_a_missing_image_settles_nothing() {
    let sandbox = sandbox();
    let (mock, _) = registry(&sandbox, "application/json");
    assert_eq!(probe(&sandbox, &mock.address, "-missing"), (json!(false), json!("probe")));
    assert_eq!(probe(&sandbox, &mock.address, ""), (json!(false), json!("probe")));
}

#[test]
fn a_pull_finds_the_tag_while_the_referrers_route_fails() {
    let sandbox = sandbox();
    sandbox.write("davit.toml", "[network]\nretries = 0\n");
    let image = json!({"schemaVersion": 2, "config": Descriptor::of(media::CONFIG, b"{}")});
    let lock = json!({"schemaVersion": 2, "config": image["config"], "layers": [Descriptor::of(media::LOCK, b"{ }")]});
    let mock = Mock::new(move |request| match request.target.trim_start_matches("/v2/a/") {
        "manifests/v1" => reply(200, image.to_string()),
        "manifests/v1-lock" => reply(200, lock.to_string()),
        path if path.ends_with(Digest::of(lock.to_string().as_bytes()).as_str()) => reply(200, lock.to_string()),
        path if path.starts_with("blobs/") => reply(200, "{ }"),
        path => reply(if path.starts_with("referrers/") { 500 } else { 404 }, ""),
    });
    let pull =
        |kind| sandbox.davit(&format!("oci pull-{kind} --config davit.toml --image {}/a:v1 --out -", mock.address));
    assert_eq!(pull("lock").ok().says("a newer lock may be hidden").stdout, "{ }");
    pull("policy").exits(4).says("500");
}
