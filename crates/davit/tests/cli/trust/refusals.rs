//! What must not pass, and what must not stand in the way.

use std::sync::atomic::{AtomicBool, Ordering};

use davit_oci::media;
use davit_testkit::mock::{Mock, Reply, reply};
use davit_testkit::sigstore::{BUNDLE, SIGN, bundle_by_key};

use super::rig::{Rig, simple_payload};

/// A registry `app` on the rig's blobs, with no referrers API. `special` answers first.
fn registry(rig: &Rig, special: impl Fn(&str) -> Option<Reply> + Send + Sync + 'static) -> Mock {
    let blobs = rig.path("img/blobs/sha256");
    Mock::new(move |request| {
        let stored = || {
            let hex = request.target.split_once("/sha256:").filter(|(route, _)| !route.ends_with("referrers"))?.1;
            Some(reply(200, std::fs::read(blobs.join(hex)).ok()?))
        };
        special(&request.target).or_else(stored).unwrap_or_else(|| reply(404, ""))
    })
}

fn bytes(rig: &Rig, digest: &davit_oci::Digest) -> Vec<u8> {
    std::fs::read(rig.layout.blob_path(digest)).unwrap()
}

/// The fallback index of the image, as cosign writes it: its entry has the config's type and no annotations.
fn fallback_index(rig: &Rig) -> String {
    let listed: serde_json::Value = serde_json::from_str(&rig.read("img/index.json")).unwrap();
    let mut referrer = listed["manifests"].as_array().unwrap().last().unwrap().clone();
    (referrer["artifactType"], referrer["annotations"]) = (media::EMPTY.into(), ().into());
    serde_json::json!({"schemaVersion": 2, "mediaType": media::INDEX, "manifests": [referrer]}).to_string()
}

#[test]
fn another_images_signature_does_not_count() {
    let rig = Rig::new();
    let key = rig.key("k");
    rig.attach_bundle(&rig.image, rig.envelope(rig.davit("sign oci:img:other --key k.key --json")));
    let payload = simple_payload(&rig.other.digest);
    rig.set_simple(&rig.image, &[rig.simple_layer(&payload, &key.sign(&payload))]);
    let run = rig.verify("--key k.pub --json").exits(1);
    let why = format!("it signs other content, {}", rig.other.digest);
    let rejected = &run.json()["rejected"];
    assert_eq!([&rejected[0]["why"], &rejected[1]["why"]], [&why, &why]);
    assert_eq!(run.error()["reason"], "verification_failed");
}

#[test]
fn an_attestation_or_a_files_signature_by_the_right_key_is_not_an_images_signature() {
    let rig = Rig::new();
    let key = rig.key("k");
    rig.attach_bundle(&rig.image, bundle_by_key(&key, &rig.image.digest, "https://slsa.dev/provenance/v1"));
    rig.verify("--key k.pub").exits(1).says("it is an attestation (https://slsa.dev/provenance/v1), not a signature");

    rig.write("manifest", bytes(&rig, &rig.image.digest));
    rig.davit("sign-blob manifest --key k.key --bundle file.json").ok();
    rig.attach_bundle(&rig.image, rig.read("file.json"));
    let payload = simple_payload(&rig.image.digest).replace("image signature", "image attestation");
    rig.set_simple(&rig.image, &[rig.simple_layer(&payload, &key.sign(&payload))]);
    rig.verify("--key k.pub").exits(1).says("the signature of a file").says("its payload has the unknown type");

    rig.attach_bundle(&rig.image, bundle_by_key(&key, &rig.image.digest, SIGN));
    rig.verify("--key k.pub").ok();
}

#[test]
fn junk_does_not_block_a_good_signature_and_each_piece_is_explained() {
    let rig = Rig::new();
    rig.key("k");
    let stranger = rig.key("stranger");
    let payload = simple_payload(&rig.image.digest);
    rig.attach_bundle(&rig.image, "\u{1b}[2Jnot JSON");
    rig.attach_bundle(&rig.image, vec![b' '; 2 << 20]);
    rig.attach_bundle(&rig.image, bundle_by_key(&stranger, &rig.image.digest, SIGN));
    rig.attach(&rig.image, BUNDLE, davit_oci::Descriptor::of(BUNDLE, b"a blob that is not there"));
    rig.attach(&rig.image, "application/spdx+json", rig.layout.blob("application/spdx+json", "{}"));
    rig.set_simple(&rig.image, &[rig.simple_layer(&payload, b"junk"), rig.simple_layer("[]", b"")]);

    let refused = rig.verify("--key k.pub").exits(1).says("the bundle is malformed").says("limit of 1 MiB");
    assert_eq!(refused.stderr.lines().filter(|line| line.starts_with("warning: ")).count(), 6, "{}", refused.stderr);
    assert_eq!(refused.stdout, "");
    rig.verify("--key k.pub --quiet").exits(1).says("2 more, which `davit verify` lists");

    rig.sign("--key k.key --format simple").ok();
    let passed = rig.verify("--key k.pub").ok();
    assert!(passed.stdout.starts_with(&format!("verified oci:img@{}\nsigned by k.pub (simple", rig.image.digest)));
    assert_eq!(passed.stdout.lines().filter(|line| line.starts_with("ignored ")).count(), 6);
}

#[test]
fn a_flood_of_junk_is_cut_off_openly_and_does_not_reach_the_other_route() {
    let rig = Rig::new();
    let key = rig.key("k");
    let payload = simple_payload(&rig.image.digest);
    let mut layers = vec![rig.simple_layer(&payload, &key.sign(&payload))];
    layers.resize(1003, rig.simple_layer("{}", b"junk"));
    rig.set_simple(&rig.image, &layers);
    rig.verify("--key k.pub -q").exits(1).says("3 more signatures").says("not examined, past the limit of 1000");
    rig.sign("--key k.key").ok();
    rig.verify("--key k.pub").ok();
}

#[test]
fn a_tag_that_moves_after_the_check_is_never_followed() {
    let rig = Rig::new();
    rig.attach_bundle(&rig.image, bundle_by_key(&rig.key("k"), &rig.image.digest, SIGN));
    let good = bytes(&rig, &rig.image.digest);
    let evil = bytes(&rig, &rig.other.digest);
    let fallback = rig.image.digest.fallback_tag();
    let signatures = fallback_index(&rig);
    let moved = AtomicBool::new(false);
    let registry = registry(&rig, move |target| match target.strip_prefix("/v2/app/manifests/")? {
        "v1" => Some(reply(200, if moved.swap(true, Ordering::SeqCst) { &evil } else { &good })),
        tag => (tag == fallback).then(|| reply(200, &signatures)),
    });
    let disk = format!("disk {}/app:v1 --platform linux/amd64 --key k.pub", registry.address);
    assert!(rig.davit(&disk).ok().line().contains(rig.image.digest.hex()));
    assert_eq!(registry.log().iter().filter(|line| line.ends_with("/manifests/v1")).count(), 1);

    let before = registry.log().len();
    rig.davit(&disk).exits(1).says("no signature was found");
    assert!(registry.log()[before..].iter().all(|line| !line.contains("/blobs/")), "refused content is not fetched");
}

#[test]
fn a_denied_route_is_reported_and_the_others_are_still_tried() {
    let rig = Rig::new();
    rig.attach_bundle(&rig.image, bundle_by_key(&rig.key("k"), &rig.image.digest, SIGN));
    let fallback = rig.image.digest.fallback_tag();
    let signatures = fallback_index(&rig);
    let registry = registry(&rig, move |target| match target.ends_with(".sig") {
        true => Some(reply(403, "")),
        false => target.ends_with(&fallback).then(|| reply(200, &signatures)),
    });
    let verify = |digest| rig.davit(&format!("verify {}/app@{digest} --key k.pub", registry.address));
    verify(&rig.image.digest).ok();
    verify(&rig.other.digest).exits(3).says("no signature was found; cannot read the .sig tag").says("403");
}

#[test]
fn with_no_rule_verify_refuses_and_copy_warns() {
    let rig = Rig::new();
    rig.verify("").exits(1).says("no trust rule covers oci:img:v1").says("hint: name its signer with --key");
    rig.write("lax.toml", "[trust]\nallow_unsigned = true\n");
    rig.verify("--config lax.toml").exits(1);
    assert_eq!(rig.verify("--allow-unsigned --json").ok().json()["verified"], false);
    rig.davit("copy oci:img:v1 oci:out:v1").ok().says("no signature was checked");
}

#[test]
fn an_index_that_cannot_be_fetched_is_a_fault_of_the_network_and_no_verdict() {
    let rig = Rig::new();
    rig.key("k");
    rig.write("davit.toml", "[network]\nretries = 0");
    for failing in ["/tags/list", "/manifests/multi"] {
        let registry = registry(&rig, move |target| match target {
            _ if target.contains(failing) => Some(reply(503, "")),
            _ => target.contains("/tags/list").then(|| reply(200, r#"{"tags": ["multi"]}"#)),
        });
        let verify = format!("verify {}/app@{} --key k.pub --config davit.toml", registry.address, rig.image.digest);
        rig.davit(&verify).exits(4).says("cannot look for a signed index");
    }
}

#[test]
fn a_flood_of_junk_does_not_replace_the_kept_signatures() {
    let rig = Rig::new();
    let key = rig.key("k");
    let payload = simple_payload(&rig.image.digest);
    let mut layers = vec![rig.simple_layer(&payload, &key.sign(&payload))];
    rig.set_simple(&rig.image, &layers);
    let disk = |name: &str| rig.davit(&format!("disk oci:img{name} --key k.pub --platform linux/amd64")).ok();
    disk(":v1");
    // The last layer is read first, and these sizes leave no room to remember another.
    let sizes = (6..20).map(|power| 1 << power).chain([1 << 20; 16]);
    layers.extend(sizes.map(|size| rig.simple_layer(&"x".repeat(size), b"junk")));
    rig.set_simple(&rig.image, &layers);
    disk(":v1").says("the signatures are not kept");
    std::fs::remove_dir_all(rig.path("img")).unwrap();
    disk(&format!("@{}", rig.image.digest));
}
