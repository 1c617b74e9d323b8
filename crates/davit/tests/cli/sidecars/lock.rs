use davit_oci::Digest;
use davit_testkit::sidecars::{bundle, prepare};
use davit_testkit::tar::{file, gzip, tar};
use serde_json::{Value, json};

use crate::sandbox;

#[test]
fn the_fingerprint_is_the_same_however_the_file_is_saved() {
    let sandbox = sandbox();
    // BLAKE3 of the two bytes `{}`.
    sandbox.write("empty.json", r#"{"behavioral_fingerprint": ""}"#);
    let empty = "blake3:6e46dd10defc9b56c29a6ec56b508c21f54c08192194e4df25bf36f0c9c3c279";
    assert_eq!(sandbox.davit("lock fingerprint --in empty.json").ok().line(), empty);

    prepare(&sandbox, "oci:l");
    let text = sandbox.read("lock.json");
    let lock: Value = serde_json::from_str(&text).unwrap();
    let reversed: Vec<_> =
        lock.as_object().unwrap().iter().rev().map(|(key, value)| format!("{key:?}\t:{value}")).collect();
    let wide: Vec<u8> = format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect();
    let saved = [format!("{{{}}}", reversed.join(" ,")), format!("\u{feff}\n{text}\n").replace('\n', "\r\n")];
    for saved in saved.map(String::into_bytes).into_iter().chain([wide]) {
        sandbox.write("saved.json", saved);
        let verdict = sandbox.davit("lock fingerprint --in saved.json --verify").ok();
        assert_eq!(verdict.line(), format!("OK  {}", lock["behavioral_fingerprint"].as_str().unwrap()));
    }
}

#[test]
fn a_tampered_or_damaged_lock_fails_the_check() {
    let sandbox = sandbox();
    prepare(&sandbox, "oci:l");
    let text = sandbox.read("lock.json");
    for (changed, unchecked, cause) in [
        (text.replace("v1.2.3", "v1.2.4"), 0, "but its content has blake3:"),
        (text.replacen('{', r#"{"unknown": 1,"#, 1), 0, "but its content has blake3:"),
        ("{}".to_owned(), 0, "behavioral_fingerprint is missing"),
        (text.replace(r#""ref""#, r#""ref": "other:v9.9", "ref""#), 5, "policy_bundle: duplicate key `ref`"),
        (text[..40].to_owned(), 5, "bad.json:3"),
        ("[]".to_owned(), 5, "bad.json"),
    ] {
        sandbox.write("bad.json", changed);
        assert_eq!(sandbox.davit("lock fingerprint --in bad.json --verify").exits(1).says(cause).stdout, "");
        sandbox.davit("lock fingerprint --in bad.json").exits(unchecked);
    }
}

#[test]
fn create_records_what_it_is_given_and_refuses_what_would_not_verify() {
    let sandbox = sandbox();
    let image = sandbox.davit("oci push-test-artifact --image oci:l --json").ok().json()["digest"].clone();
    let create = |more: &str| sandbox.davit(&format!("lock create --image oci:l --bundle b.tgz --out - {more}"));
    sandbox.write("prompt", "be brief");
    sandbox.write("b.tgz", bundle("2.5.0-rc.1", ""));
    let lock = create("--prompt prompt --policy-ref r.example:5000/p:2.5").ok().json();
    assert_eq!(
        [&lock["agent_artifact"]["digest"], &lock["inputs"]],
        [&image, &json!({"prompt_hash": Digest::of(b"be brief")})]
    );
    assert_eq!(
        lock["policy_bundle"],
        json!({"ref": "r.example:5000/p:2.5", "digest": Digest::of(&bundle("2.5.0-rc.1", ""))})
    );
    create("--policy-ref p:v2.6.0").exits(2).says("is version 2.6, but the bundle is 2.5.0-rc.1");

    let good = || file("manifest.json", r#"{"policy_bundle_version": "1.0.0"}"#);
    for (content, cause) in [
        (bundle("1.2", ""), "is not a version"),
        (gzip(&tar(&[file("deep/manifest.json", "{}")])), "no manifest.json at its top"),
        (gzip(&tar(&[file("manifest.json", "{}")])), "has no policy_bundle_version"),
        (gzip(&tar(&[good(), good()])), "must be there once"),
        (b"package main".to_vec(), "not a tar archive"),
    ] {
        sandbox.write("b.tgz", content);
        create("").exits(5).says(cause);
    }
}
