//! `davit copy` between layouts, archives and `davit serve`.

use davit_oci::Descriptor;
use davit_testkit::mock::{Mock, reply};
use davit_testkit::{Sandbox, image::Layout, serve, tar::file};
use serde_json::json;

use crate::sandbox;

/// `oci:src:v1`: an index of two platforms and an attestation. Returns it, and its arm64 image.
fn source(sandbox: &Sandbox) -> (Descriptor, Descriptor) {
    let layout = Layout::new(sandbox.path("src"));
    let image = |platform| layout.image_for(platform, &[vec![file("base", "shared")], vec![file("app", platform)]]);
    let images = ["linux/amd64", "linux/arm64", "unknown/unknown"].map(image);
    (layout.tag("v1", layout.index(&images)), images[1].clone())
}

fn sign(sandbox: &Sandbox, key: &str, args: &str) {
    if !sandbox.path(format!("{key}.key")).exists() {
        sandbox.davit(&format!("keygen --output-key-prefix {key}")).ok();
    }
    sandbox.davit(&format!("sign --key {key}.key {args}")).ok();
}

#[test]
fn signed_content_crosses_an_air_gap() {
    let sandbox = sandbox();
    let (index, arm) = source(&sandbox);
    let outside = serve(&sandbox, "outside", "");
    let inside = serve(&sandbox, "inside", "");
    let from = format!("{}/app", outside.address);
    let to = format!("{}/site/app", inside.address);
    sandbox.davit(&format!("copy oci:src:v1 {from}")).ok().says("no signature was checked");
    sandbox.write("lock.json", r#"{"agent_artifact": {}}"#);
    sandbox.davit(&format!("oci attach-lock --image {from}:v1 --lock lock.json --strategy sidecar")).ok();
    sign(&sandbox, "a", &format!("{from}:v1"));
    sign(&sandbox, "a", &format!("{from}:v1-lock --format simple"));
    sign(&sandbox, "b", &format!("{from}@{} --format simple", arm.digest));

    sandbox.davit(&format!("copy {from}:v1 oci-archive:gap.tar --key a.pub")).ok();
    drop(outside);
    let copied = sandbox.davit(&format!("copy oci-archive:gap.tar {to}:stable --key a.pub")).ok();
    assert_eq!((copied.line(), copied.stderr.as_str()), (format!("{to}:stable@{}", index.digest).as_str(), ""));
    sandbox.davit(&format!("verify {to}:stable --key a.pub")).ok();
    sandbox.davit(&format!("verify {to}:stable-lock --key a.pub")).ok();
    sandbox.davit(&format!("verify {to}@{} --key b.pub", arm.digest)).ok();
    sandbox.davit(&format!("oci pull-lock --image {to}:stable --out pulled.json")).ok();
    assert_eq!(sandbox.read("pulled.json"), sandbox.read("lock.json"));

    sandbox.davit(&format!("copy {to}:stable oci:bare --no-referrers")).ok();
    sandbox.davit("verify oci:bare:stable --key a.pub").exits(1);
    sandbox.davit("copy oci:bare:stable oci:refused --key a.pub").exits(1);
    assert!(!sandbox.path("refused").exists());
}

#[test]
fn skips_what_is_there_and_mounts_within_a_registry() {
    let sandbox = sandbox();
    let (index, _) = source(&sandbox);
    let registry = serve(&sandbox, "store", "");
    let host = &registry.address;
    let copy = |args: String| sandbox.davit(&format!("copy --json {args}")).ok().json();
    let first = copy(format!("oci:src {host}/a"));
    let bytes = first["bytes_copied"].as_u64().unwrap();
    let expected = json!({
        "reference": format!("{host}/a:v1@{}", index.digest), "digest": index.digest, "manifests": 4, "referrers": 0,
        "blobs_copied": 7, "blobs_mounted": 0, "blobs_present": 0, "blobs_foreign": 0, "bytes_copied": bytes,
        "signers": [],
    });
    assert!(first == expected && bytes > 0, "{first}");
    assert_eq!(copy(format!("oci:src {host}/a:v2"))["blobs_present"], 7);
    let mounted = copy(format!("{host}/a:v2 {host}/b -j 1"));
    assert_eq!((&mounted["blobs_mounted"], &mounted["bytes_copied"]), (&json!(7), &json!(0)));
    assert_eq!(copy(format!("{host}/b:v2 oci:back"))["bytes_copied"], bytes);
}

#[test]
fn copies_one_platform_or_by_digest() {
    let sandbox = sandbox();
    let (index, arm) = source(&sandbox);
    let one = sandbox.davit("copy oci:src:v1 oci:arm --platform linux/arm64").ok().says("the copy has no signature");
    assert_eq!(one.line(), format!("oci:arm:v1@{}", arm.digest));
    sandbox.davit("copy oci:src:v1 oci:none --platform linux/s390x").exits(3).says("linux/amd64, linux/arm64");
    let untagged = sandbox.davit(&format!("copy oci:src@{} oci:pinned", index.digest)).ok();
    assert_eq!(untagged.line(), format!("oci:pinned@{}", index.digest));
    sandbox.davit("resolve oci:pinned").ok();
    sandbox.davit(&format!("copy oci:src:v1 oci:other@{}", arm.digest)).exits(1).says("a copy keeps its digest");
}

#[test]
fn a_damaged_blob_leaves_no_tag_and_no_archive() {
    let sandbox = sandbox();
    let layout = Layout::new(sandbox.path("src"));
    let layer = layout.blob(davit_oci::media::LAYER_TAR, "sound");
    layout.tag("v1", layout.image_of_blobs("linux/amd64", &[(layer.clone(), layer.digest.clone())]));
    sandbox.write(layout.blob_path(&layer.digest), "wrong");
    let registry = serve(&sandbox, "store", "");
    for target in [format!("{}/a:v1", registry.address), "oci:dst:v1".to_owned(), "oci-archive:dst.tar".to_owned()] {
        sandbox.davit(&format!("copy oci:src:v1 {target}")).exits(1).says("does not match");
        sandbox.davit(&format!("resolve {target}")).exits(3);
    }
    assert!(!sandbox.path("dst.tar").exists());
}

#[test]
fn a_refused_signature_tag_stops_the_copy_only_if_it_may_exist() {
    for (listed, status) in [(false, 0), (true, 3)] {
        let sandbox = sandbox();
        let manifest =
            json!({"schemaVersion": 2, "config": Descriptor::of(davit_oci::media::EMPTY, b"{}")}).to_string();
        let signatures = format!("{}.sig", davit_oci::Digest::of(manifest.as_bytes()).fallback_tag());
        let tags = json!({"tags": ["v1", if listed { &signatures } else { "v2" }]}).to_string();
        let registry = Mock::new(move |request| match request.target.strip_prefix("/v2/a/").unwrap() {
            "manifests/v1" => reply(200, &manifest),
            "tags/list" => reply(200, &tags),
            path if path.starts_with("blobs/") => reply(200, "{}"),
            path => reply(if path.starts_with("referrers/") { 404 } else { 403 }, ""),
        });
        let run = sandbox.davit(&format!("copy {}/a:v1 oci:dst", registry.address)).exits(status);
        assert_eq!((run.stderr.contains("--no-referrers"), sandbox.path("dst").exists()), (listed, !listed));
    }
}

#[test]
fn all_tags_copies_what_the_filter_takes_and_catches_up() {
    let sandbox = sandbox();
    let layout = Layout::new(sandbox.path("src"));
    for tag in ["v1.0", "v1.1", "v1.2-rc", "v2.0"] {
        layout.image(tag, &[vec![file("version", tag)]]);
    }
    sandbox.write("lock.json", "{}");
    sandbox.davit("oci attach-lock --image oci:src:v1.0 --lock lock.json --strategy sidecar").ok();
    sign(&sandbox, "a", "oci:src:v1.0 --format simple");
    let registry = serve(&sandbox, "store", "");
    let to = format!("{}/app", registry.address);
    let mirror =
        || sandbox.davit(&format!("copy --all-tags oci:src {to} --include v1.* --exclude *-rc --key a.pub --json"));

    // The unsigned tag fails the run, and does not stop the signed one.
    let first = mirror().exits(1).says("1 of 2 tags failed").json();
    assert_eq!([&first["failed"][0]["tag"], &first["failed"][0]["reason"]], ["v1.1", "verification_failed"]);
    sandbox.davit(&format!("verify {to}:v1.0 --key a.pub")).ok();
    sandbox.davit(&format!("oci pull-lock --image {to}:v1.0 --out -")).ok();
    sandbox.davit(&format!("resolve {to}:v1.1")).exits(3);

    sign(&sandbox, "a", "oci:src:v1.1");
    let second = mirror().ok().json();
    let sent: Vec<bool> = second["copied"].as_array().unwrap().iter().map(|tag| tag["bytes_copied"] != 0).collect();
    assert_eq!(sent, [false, true]);
    for left_out in ["v1.2-rc", "v2.0"] {
        sandbox.davit(&format!("resolve {to}:{left_out}")).exits(3);
    }

    let back = sandbox.davit(&format!("copy --all-tags {to} oci-archive:all.tar --key a.pub")).ok();
    assert_eq!(back.stdout.lines().count(), 2, "signatures and sidecars are not tags of their own: {back:?}");
    sandbox.davit(&format!("copy --all-tags {to}:v1.0 oci:other")).exits(2).says("names one image");
}

#[test]
fn all_tags_refuses_two_images_for_one_tag() {
    let sandbox = sandbox();
    let layout = Layout::new(sandbox.path("src"));
    for name in ["localhost/app:1", "localhost/db:1"] {
        layout.image(name, &[vec![file("name", name)]]);
    }
    let registry = serve(&sandbox, "store", "");
    let copy = format!("copy --all-tags oci:src {}/db", registry.address);
    sandbox.davit(&copy).exits(2).says("would both get the tag 1");
    assert!(sandbox.davit(&format!("{copy} --include localhost/db:*")).ok().line().contains("/db:1@"));
    assert_eq!(sandbox.davit("copy --all-tags oci:src oci:dst").ok().stdout.lines().count(), 2);
    sandbox.davit("resolve oci:dst:localhost/app:1").ok();
}

#[test]
fn takes_the_flags_of_skopeo_crane_and_oras() {
    let sandbox = sandbox();
    let (index, arm) = source(&sandbox);
    for flags in ["--all --preserve-digests --retry-times 3", "-r --concurrency 2 --plain-http", "--platform all"] {
        sandbox.davit(&format!("cp {flags} oci:src:v1 oci:dst --digestfile digest")).ok();
        assert_eq!(sandbox.read("digest"), index.digest.as_str());
    }
    let one_platform = "copy oci:src:v1 oci:dst --override-os linux --override-arch arm64";
    sandbox.davit(&format!("{one_platform} --no-clobber")).exits(2).says("already names");
    assert!(sandbox.davit(one_platform).ok().line().ends_with(arm.digest.as_str()));
    sandbox.davit("copy oci:src:v1 oci:dst --dest-creds me:secret").exits(2).says("davit login");
}
