//! Other people's clients against `davit serve`, and registry:2 on the same folder.

use davit_oci::{Digest, media};
use davit_testkit::image::Layout;
use davit_testkit::peers::{cosign_keygen, cosign_sign_bundle, cosign_sign_simple, registry2};
use davit_testkit::{Sandbox, serve, tar};

use super::suite::client::{Client, describe};
use super::suite::{Site, at_once, content};

/// A two-platform image at `oci:layout:v1`. Gives its digest.
fn layout(sandbox: &Sandbox) -> Digest {
    let layout = Layout::new(sandbox.path("layout"));
    let image = |platform: &str| {
        layout.image_for(platform, &[vec![tar::file("app", content(platform.as_bytes()[7], 300_000))]])
    };
    layout.tag("v1", layout.index(&["linux/amd64", "linux/arm64"].map(image))).digest
}

fn skopeo_copy(sandbox: &Sandbox, from: &str, to: &str, more: &str) {
    let plain = "--src-tls-verify=false --dest-tls-verify=false";
    sandbox.run(&format!("skopeo --insecure-policy copy --all --preserve-digests {plain} {more} {from} {to}")).ok();
}

#[test]
fn crane_skopeo_and_oras_push_pull_and_delete() {
    let sandbox = crate::sandbox();
    let server = serve(&sandbox, "storage", "");
    let digest = layout(&sandbox);
    let at = &server.address;
    let run = |line: String| sandbox.run(&line).ok();
    skopeo_copy(&sandbox, "oci:layout:v1", &format!("docker://{at}/team/app:v1"), "");
    run(format!("crane copy {at}/team/app:v1 {at}/copy:v1")).says("mounted blob");
    assert_eq!(run(format!("crane digest {at}/copy:v1")).line(), digest.as_str());
    run(format!("crane validate --remote {at}/copy:v1"));
    run(format!("crane tag {at}/copy:v1 stable"));
    run(format!("crane delete {at}/copy:v1"));
    assert_eq!(run(format!("crane ls {at}/copy")).line(), "stable");
    assert_eq!(run(format!("crane catalog {at}")).line(), "copy\nteam/app");
    skopeo_copy(&sandbox, &format!("docker://{at}/copy:stable"), "oci:back:v1", "");
    run(format!("crane push back {at}/pushed:v1"));
    assert_eq!(Client::new(at).pull("pushed", "v1"), digest);

    sandbox.write("notes.txt", "release notes");
    run(format!("oras push --plain-http {at}/files:v1 notes.txt"));
    at_once(16, |number| {
        run(format!("oras attach --plain-http --artifact-type a/b -a n={number} {at}/files:v1 notes.txt"))
    });
    run(format!("oras cp --recursive --from-plain-http --to-plain-http {at}/files:v1 {at}/files/copy:v1"));
    let found = run(format!("oras discover --plain-http --format json {at}/files/copy:v1")).json();
    assert_eq!(found["referrers"].as_array().unwrap().len(), 16);
    assert_eq!(run(format!("oras repo tags --plain-http {at}/files")).line(), "v1");
    run(format!("oras pull --plain-http -o out {at}/files/copy:v1"));
    assert_eq!(sandbox.read("out/notes.txt"), "release notes");
    run(format!("oras manifest delete --plain-http --force {at}/files:v1"));
    sandbox.run(&format!("crane manifest {at}/files:v1")).exits(1).says("MANIFEST_UNKNOWN");
}

#[test]
fn cosign_and_notation_sign_on_a_bucket_and_verify_through_a_mirror() {
    let site = Site::new("");
    let sandbox = &site.sandbox;
    let registry = site.start("");
    let digest = layout(sandbox);
    let run = |line: String| sandbox.run(&line).ok();
    let reference = format!("{}/app@{digest}", registry.address);
    skopeo_copy(sandbox, "oci:layout:v1", &format!("docker://{}/app:v1", registry.address), "");
    cosign_keygen(sandbox, "ours");
    cosign_sign_bundle(sandbox, "ours.key", &reference);
    cosign_sign_simple(sandbox, "ours.key", &reference);
    run("notation cert generate-test --default acme".into());
    run(format!("notation sign --insecure-registry --force-referrers-tag=false {reference}"));
    let policy = r#"{"version": "1.0", "trustPolicies": [{"name": "all", "registryScopes": ["*"],
        "signatureVerification": {"level": "strict"}, "trustStores": ["ca:acme"], "trustedIdentities": ["*"]}]}"#;
    sandbox.write(".config/notation/trustpolicy.json", policy);

    let mirror = serve(sandbox, "cache", &format!("--mirror {} --key ours.pub", registry.address));
    for at in [&registry.address, &mirror.address] {
        run(format!("cosign verify --key ours.pub --trusted-root tr.json --insecure-ignore-tlog {at}/app@{digest}"));
        run(format!("cosign verify --key ours.pub --new-bundle-format=false --insecure-ignore-tlog {at}/app@{digest}"));
        run(format!("notation verify --insecure-registry {at}/app@{digest}"));
        run(format!("crane validate --remote {at}/app:v1"));
    }
    assert_eq!(run(format!("crane ls {}/app", registry.address)).line(), format!("{}.sig\nv1", digest.fallback_tag()));
}

#[test]
fn clients_log_in_over_tls_and_a_signer_may_only_sign() {
    let sandbox = crate::sandbox();
    let issued = rcgen::generate_simple_self_signed(["127.0.0.1".to_owned()]).unwrap();
    sandbox.write("certs/ca.crt", issued.cert.pem());
    sandbox.write("key.pem", issued.signing_key.serialize_pem());
    sandbox.write("users", format!("ci:{0}\nsigner:{0}", bcrypt::hash("pw", 4).unwrap()));
    let rules = "[serve]\naccess = [{users = ['ci'], repositories = ['*'], rights = ['push']},
        {users = ['signer'], repositories = ['*'], rights = ['sign']}, {anonymous = true, repositories = ['*'], rights = ['read']}]";
    sandbox.write("davit.toml", rules);
    let server =
        serve(&sandbox, "storage", "--config davit.toml --htpasswd users --tls-cert certs/ca.crt --tls-key key.pem");
    let at = &server.address;
    let digest = layout(&sandbox);
    let run = |line: String| sandbox.run(&format!("env SSL_CERT_FILE=certs/ca.crt {line}"));
    let copy = "skopeo --insecure-policy copy --all --src-cert-dir certs --dest-cert-dir certs";
    run(format!("{copy} --dest-creds ci:pw oci:layout:v1 docker://{at}/app:v1")).ok();
    run(format!("{copy} docker://{at}/app:v1 oci:anonymous:v1")).ok();
    assert_eq!(run(format!("crane digest {at}/app:v1")).ok().line(), digest.as_str());
    run(format!("oras login -u signer -p wrong {at}")).exits(1);

    cosign_keygen(&sandbox, "ours");
    let sign =
        format!("cosign sign -y --key ours.key --signing-config sc.json --trusted-root tr.json {at}/app@{digest}");
    run(format!("oras login -u ci -p pw {at}")).ok();
    run(sign.clone()).exits(1).says("lacks the sign right");
    run(format!("oras login -u signer -p pw {at}")).ok();
    run(sign).ok();
    run(format!("crane tag {at}/app:v1 latest")).exits(1).says("lacks the push right");
}

#[test]
fn a_registry2_folder_is_served_in_place_and_can_go_back() {
    let sandbox = crate::sandbox();
    let old = registry2(&sandbox, "storage");
    let digest = layout(&sandbox);
    let before = Client::new(&old.address);
    let run = |line: String| sandbox.run(&line).ok();
    skopeo_copy(&sandbox, "oci:layout:v1", &format!("docker://{}/team/app:v1", old.address), "");
    sandbox.write("sbom.json", "{}");
    run(format!(
        "oras attach --plain-http --artifact-type application/spdx+json {}/team/app:v1 sbom.json",
        old.address
    ));
    cosign_keygen(&sandbox, "ours");
    cosign_sign_bundle(&sandbox, "ours.key", &format!("{}/team/app@{digest}", old.address));
    before.push_image("team/app", "doomed", "doomed");
    drop(old);

    let new = serve(&sandbox, "storage", "");
    let during = Client::new(&new.address);
    let at = &new.address;
    assert_eq!(during.pull("team/app", "v1"), digest);
    let subject = davit_oci::Manifest::parse(during.manifest("team/app", "v1").body).unwrap();
    assert_eq!(during.referrers("team/app", &subject.descriptor()).len(), 2);
    let platform = &subject.manifests()[0].digest;
    let parents = during.ask(&format!("GET /v2/team/app/manifests/{platform}/referrer-metadata")).json();
    assert_eq!(parents["references"][0]["digest"], digest.as_str());
    run(format!("cosign verify --key ours.pub --trusted-root tr.json --insecure-ignore-tlog {at}/team/app@{digest}"));
    let added = during.push_image("team/app", "v2", "added");
    during.delete("team/app", during.pull("team/app", "doomed")).is(202);
    assert_eq!(sandbox.davit("serve gc --storage storage --grace 0 --json").ok().json()["blobs"], 2);
    // This comes first: registry:2's collector stops at the `+` in the path of a Notary v2 link.
    run("env OTEL_TRACES_EXPORTER=none docker-registry garbage-collect storage.yml".into());
    let mut signature = during.prepare_nv2("team/app", &added, "jwt");
    signature["mediaType"] = media::INDEX.into();
    during.push("team/app", "", &signature);
    drop(new);

    let old = registry2(&sandbox, "storage");
    let after = Client::new(&old.address);
    // registry:2 lists tags in the order of its folder.
    let listed = run(format!("crane ls {}/team/app", old.address)).stdout;
    let mut tags: Vec<&str> = listed.lines().collect();
    tags.sort_unstable();
    assert_eq!(tags, [&digest.fallback_tag(), "v1", "v2"]);
    assert_eq!(run(format!("crane catalog {}", old.address)).line(), "team/app");
    run(format!("crane validate --remote {}/team/app:v1", old.address));
    assert_eq!(after.pull("team/app", "v2"), added.digest);
    after.manifest("team/app", describe(&signature).digest).is(200);
}
