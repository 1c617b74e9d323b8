//! `davit copy` with content that the peers made, and the peers reading what it copied.

use davit_oci::{Descriptor, media};
use davit_testkit::peers::{cosign_keygen, cosign_sign_bundle, cosign_sign_simple, registry2};
use davit_testkit::{Sandbox, image::Layout, serve, tar::file};
use serde_json::{Value, json};

use crate::sandbox;

fn with_images() -> Sandbox {
    let sandbox = sandbox();
    let layout = Layout::new(sandbox.path("src"));
    let image = |platform| layout.image_for(platform, &[vec![file("base", "shared")], vec![file("app", platform)]]);
    layout.tag("multi", layout.index(&["linux/amd64", "linux/arm64", "unknown/unknown"].map(image)));
    layout.tag("one", image("linux/amd64"));
    sandbox
}

fn cosign_verify(sandbox: &Sandbox, key: &str, bundle: bool, reference: &str) {
    let format = if bundle { "--trusted-root tr.json" } else { "--new-bundle-format=false" };
    sandbox.run(&format!("cosign verify --key {key}.pub {format} --insecure-ignore-tlog {reference}")).ok();
}

fn digest(sandbox: &Sandbox, reference: &str) -> String {
    sandbox.run(&format!("crane digest {reference}")).ok().line().to_owned()
}

#[test]
fn signatures_and_referrers_survive_each_change_of_form() {
    let sandbox = with_images();
    let first = registry2(&sandbox, "first");
    let native = serve(&sandbox, "native", "");
    let last = registry2(&sandbox, "last");
    let [from, via, to] = [&first, &native, &last].map(|registry| format!("{}/app", registry.address));
    sandbox.run(&format!("oras cp --from-oci-layout src:multi {from}:v1 --to-plain-http")).ok();
    let index = digest(&sandbox, &format!("{from}:v1"));
    let arm = digest(&sandbox, &format!("{from}:v1 --platform linux/arm64"));
    cosign_keygen(&sandbox, "k");
    cosign_sign_bundle(&sandbox, "k.key", &format!("{from}@{index}"));
    cosign_sign_simple(&sandbox, "k.key", &format!("{from}@{arm}"));
    sandbox.write("sbom.json", "{\"packages\": []}");
    let attach = format!("oras attach --plain-http --artifact-type x/sbom --format json {from}@{arm} sbom.json");
    let sbom = sandbox.run(&attach).ok().json()["digest"].as_str().unwrap().to_owned();
    cosign_sign_bundle(&sandbox, "k.key", &format!("{from}@{sbom}"));

    sandbox.davit(&format!("copy {from}:v1 oci-archive:gap.tar --key k.pub")).ok();
    sandbox.davit(&format!("copy oci-archive:gap.tar {via} --key k.pub")).ok();
    sandbox.davit(&format!("copy {via}:v1 {to} --key k.pub")).ok();
    for copy in [&via, &to] {
        assert_eq!(digest(&sandbox, &format!("{copy}:v1")), index);
        cosign_verify(&sandbox, "k", true, &format!("{copy}:v1"));
        cosign_verify(&sandbox, "k", true, &format!("{copy}@{sbom}"));
        cosign_verify(&sandbox, "k", false, &format!("{copy}@{arm}"));
        assert!(
            sandbox.run(&format!("oras discover --plain-http --format json {copy}@{arm}")).ok().stdout.contains(&sbom)
        );
    }
    // Only a registry with no referrers API gets fallback tags.
    let fallback =
        |copy| sandbox.run(&format!("crane ls {copy}")).ok().stdout.lines().any(|tag| tag == index.replace(':', "-"));
    assert_eq!((fallback(&via), fallback(&to)), (false, true));
    sandbox.run("skopeo --insecure-policy copy --all --preserve-digests oci-archive:gap.tar:v1 oci:by-skopeo:v1").ok();
    sandbox
        .run(&format!("skopeo --insecure-policy copy --all --src-tls-verify=false docker://{to}:v1 oci:by-skopeo:v2"))
        .ok();
}

#[test]
fn the_targets_own_signatures_stay_and_cosign_can_add_more() {
    let sandbox = with_images();
    let registry = registry2(&sandbox, "store");
    let [vendor, site] = ["vendor", "site"].map(|name| format!("{}/{name}:v1", registry.address));
    for (key, reference) in [("a", &vendor), ("b", &site)] {
        sandbox.davit(&format!("copy oci:src:one {reference}")).ok();
        cosign_keygen(&sandbox, key);
        cosign_sign_simple(&sandbox, &format!("{key}.key"), reference);
    }
    sandbox.davit(&format!("copy {vendor} {site}")).ok();
    cosign_keygen(&sandbox, "c");
    cosign_sign_simple(&sandbox, "c.key", &site);
    for key in ["a", "b", "c"] {
        cosign_verify(&sandbox, key, false, &site);
    }
}

#[test]
fn docker_manifests_keep_their_digests() {
    let sandbox = with_images();
    let registry = registry2(&sandbox, "store");
    let [from, to] = ["docker", "copy"].map(|name| format!("{}/{name}:v1", registry.address));
    sandbox
        .run(&format!(
            "skopeo --insecure-policy copy --all --format v2s2 --dest-tls-verify=false oci:src:multi docker://{from}"
        ))
        .ok();
    sandbox.davit(&format!("copy {from} oci:between")).ok();
    sandbox.davit(&format!("copy oci:between {to}")).ok();
    assert_eq!(digest(&sandbox, &from), digest(&sandbox, &to));
    assert!(sandbox.run(&format!("crane manifest {to}")).ok().stdout.contains("manifest.list.v2+json"));
}

#[test]
fn docker_save_files_keep_their_image_id() {
    let sandbox = with_images();
    let registry = registry2(&sandbox, "store");
    let host = &registry.address;
    sandbox.davit(&format!("copy oci:src:one {host}/original:v7")).ok();
    sandbox.run(&format!("crane pull {host}/original:v7 crane.tar")).ok();
    sandbox.run("skopeo --insecure-policy copy oci:src:one docker-archive:skopeo.tar:team/app:v7").ok();
    let id = |name: &str| -> Value {
        sandbox.run(&format!("crane manifest {host}/{name}:v7")).ok().json()["config"]["digest"].clone()
    };
    for (name, selector) in [("crane", ""), ("skopeo", ":team/app:v7")] {
        sandbox.davit(&format!("copy docker-archive:{name}.tar{selector} {host}/{name}")).ok();
        assert_eq!(id(name), id("original"));
        sandbox.run(&format!("crane export {host}/{name}:v7 {name}-files.tar")).ok();
        assert_eq!(sandbox.run(&format!("tar -xOf {name}-files.tar app")).ok().stdout, "linux/amd64");
    }
}

/// registry:2 has neither the Notary route nor the referrers API, and refuses the Notary index's media type.
#[test]
fn a_notary_v2_signature_and_a_sidecar_survive_a_registry_that_knows_neither() {
    let sandbox = sandbox();
    let layout = Layout::new(sandbox.path("src"));
    let image = layout.image("v1", &[vec![file("app", "1")]]);
    let config = layout.blob(media::NV2_SIGNATURE, "a.signed.token");
    let index = json!({"schemaVersion": 2, "mediaType": media::NV2_INDEX, "config": config, "manifests": [image]});
    let signature = layout.tag("signature", layout.blob(media::NV2_INDEX, index.to_string()));
    sandbox.write("lock.json", "{}");
    sandbox.davit("oci attach-lock --image oci:src:v1 --lock lock.json --strategy referrers").ok();

    let plain = registry2(&sandbox, "plain");
    let native = serve(&sandbox, "native", "");
    let [via, to] = [&plain, &native].map(|registry| format!("{}/app:v1", registry.address));
    for (from, to) in [("oci:src:v1", via.as_str()), (&via, &to), (&to, "oci:back:v1")] {
        assert_eq!(sandbox.davit(&format!("copy --json {from} {to}")).ok().json()["referrers"], 2);
        assert_eq!(sandbox.davit(&format!("oci pull-lock --image {to} --out -")).ok().stdout, "{}");
        sandbox.run("docker-registry garbage-collect plain.yml").ok();
    }
    let back = |blob: &Descriptor| sandbox.read(format!("back/blobs/sha256/{}", blob.digest.hex()));
    assert_eq!([back(&signature), back(&config)], [index.to_string(), "a.signed.token".to_owned()]);
}
