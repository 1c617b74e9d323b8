//! cosign, on a registry with the referrers API and on one without.

use davit_testkit::peers::{cosign_keygen, cosign_offline, cosign_sign_bundle, cosign_sign_simple, registry2};
use davit_testkit::pki::Key;
use davit_testkit::serve;
use davit_testkit::sigstore::{Sigstore, Who};
use davit_testkit::{Run, Sandbox};

use super::push;
use crate::sandbox;

const OFFLINE: &str = "--signing-config sc.json --trusted-root tr.json";
const AS_BUNDLE: &str = "--trusted-root tr.json --insecure-ignore-tlog";
const AS_SIMPLE: &str = "--new-bundle-format=false --insecure-ignore-tlog";

const KINDS: [(&str, &str); 3] = [
    ("p384", "-algorithm ec -pkeyopt ec_paramgen_curve:P-384"),
    ("ed25519", "-algorithm ed25519"),
    ("rsa", "-algorithm rsa"),
];

/// Writes `NAME.pem` with OpenSSL, and `NAME.key` and `NAME.pub` from it with cosign.
fn import(sandbox: &Sandbox, name: &str, options: &str) {
    sandbox.run(&format!("openssl genpkey {options} -out {name}.pem")).ok();
    sandbox.run(&format!("cosign import-key-pair -y --key {name}.pem -o {name}")).ok();
}

#[test]
fn images_pass_both_ways_in_both_formats_with_each_others_keys() {
    let sandbox = sandbox();
    cosign_keygen(&sandbox, "theirs");
    sandbox.davit("keygen --output-key-prefix ours").ok();
    for registry in [registry2(&sandbox, "plain"), serve(&sandbox, "served", "")] {
        let image = push(&sandbox, &registry, "app");
        for _ in 0..2 {
            cosign_sign_bundle(&sandbox, "ours.key -a by=cosign", &image);
            cosign_sign_simple(&sandbox, "ours.key -a by=cosign", &image);
            sandbox.davit(&format!("sign {image} --key theirs.key -a by=davit")).ok();
            sandbox.davit(&format!("sign {image} --key theirs.key -a by=davit --format simple")).ok();
        }
        for platform in ["", "--platform linux/arm64"] {
            let result =
                sandbox.davit(&format!("verify {image} {platform} --key ours.pub -a by=cosign --json")).ok().json();
            let mut formats: Vec<_> = result["signers"].as_array().unwrap().iter().map(|one| &one["format"]).collect();
            formats.dedup();
            assert_eq!(formats, ["bundle", "simple"]);
        }
        for form in [AS_BUNDLE, AS_SIMPLE] {
            sandbox.run(&format!("cosign verify --key theirs.pub -a by=davit {form} {image}")).ok();
            sandbox.run(&format!("cosign verify --key ours.pub {form} {image}")).ok();
        }
    }
}

#[test]
fn every_kind_of_key_passes_both_ways() {
    let sandbox = sandbox();
    let registry = registry2(&sandbox, "storage");
    cosign_offline(&sandbox);
    sandbox.write("file", "content");
    for (name, options) in KINDS {
        import(&sandbox, name, options);
        let theirs = push(&sandbox, &registry, &format!("{name}/theirs"));
        let ours = push(&sandbox, &registry, name);
        let key = format!("{name}.key");
        cosign_sign_simple(&sandbox, &key, &theirs);
        // cosign cannot write a bundle with an Ed25519 key.
        if name != "ed25519" {
            cosign_sign_bundle(&sandbox, &key, &theirs);
            sandbox.run(&format!("cosign sign-blob -y --key {key} {OFFLINE} --bundle theirs.json file")).ok();
            sandbox.davit(&format!("verify-blob file --bundle theirs.json --key {name}.pub")).ok();
        }
        let result = sandbox.davit(&format!("verify {theirs} --key {name}.pub --json")).ok().json();
        assert_eq!(result["rejected"], serde_json::json!([]), "{name}");

        sandbox.davit(&format!("sign {ours} --key {name}.pem --format simple")).ok();
        sandbox.run(&format!("cosign verify --key {name}.pub {AS_SIMPLE} {ours}")).ok();
        sandbox.davit(&format!("sign {ours} --key {key}")).ok();
        sandbox.run(&format!("cosign verify --key {name}.pub {AS_BUNDLE} {ours}")).ok();
        sandbox.davit(&format!("sign-blob file --key {name}.pem --bundle ours.json")).ok();
        sandbox.run(&format!("cosign verify-blob --key {name}.pub {AS_BUNDLE} --bundle ours.json file")).ok();
    }
}

#[test]
fn file_signatures_pass_both_ways() {
    let sandbox = sandbox();
    cosign_keygen(&sandbox, "k");
    sandbox.write("file", "content");
    sandbox.run(&format!("cosign sign-blob -y --key k.key {OFFLINE} --bundle theirs.json file")).ok();
    sandbox.davit("verify-blob file --bundle theirs.json --key k.pub").ok();
    let old = "--use-signing-config=false --new-bundle-format=false --tlog-upload=false";
    sandbox.run(&format!("cosign sign-blob -y --key k.key {old} --bundle old.json --output-signature sig file")).ok();
    sandbox.davit("verify-blob file --bundle old.json --key k.pub").ok();
    sandbox.davit("verify-blob file --signature sig --key k.pub").ok();

    sandbox.write("ours.sig", sandbox.davit("sign-blob file --key k.key --bundle ours.json").ok().stdout);
    sandbox.run(&format!("cosign verify-blob --key k.pub {AS_BUNDLE} --bundle ours.json file")).ok();
    sandbox.run(&format!("cosign verify-blob --key k.pub {AS_SIMPLE} --signature ours.sig file")).ok();
}

#[test]
fn cosigns_attestation_is_not_a_signature() {
    let sandbox = sandbox();
    let registry = registry2(&sandbox, "storage");
    let image = push(&sandbox, &registry, "app");
    cosign_keygen(&sandbox, "k");
    sandbox.write("predicate.json", "{}");
    let predicate = "--predicate predicate.json --type https://example.com/scan";
    sandbox.run(&format!("cosign attest -y --key k.key {OFFLINE} {predicate} {image}")).ok();
    sandbox.davit(&format!("verify {image} --key k.pub")).exits(1).says("it is an attestation");
}

#[test]
fn attestations_pass_both_ways_in_both_forms() {
    let sandbox = sandbox();
    let registry = registry2(&sandbox, "storage");
    cosign_keygen(&sandbox, "k");
    sandbox.write("sbom.json", r#"{"spdxVersion": "SPDX-2.3"}"#);
    let old = "--use-signing-config=false --new-bundle-format=false --tlog-upload=false";

    for (format, signing, verifying) in [("bundle", OFFLINE, AS_BUNDLE), ("dsse", old, AS_SIMPLE)] {
        let theirs = push(&sandbox, &registry, &format!("{format}/theirs"));
        sandbox
            .run(&format!("cosign attest -y --key k.key {signing} --type spdxjson --predicate sbom.json {theirs}"))
            .ok();
        let statement = sandbox.davit(&format!("verify-attestation {theirs} --key k.pub --type spdxjson")).ok().json();
        assert_eq!(statement["predicate"]["spdxVersion"], "SPDX-2.3");

        let ours = push(&sandbox, &registry, &format!("{format}/ours"));
        for name in ["spdxjson", "custom"] {
            sandbox
                .davit(&format!("attest {ours} --key k.key --format {format} --type {name} --predicate sbom.json"))
                .ok();
            sandbox.run(&format!("cosign verify-attestation --key k.pub --type {name} {verifying} {ours}")).ok();
        }
    }
}

#[test]
fn what_openssl_signs_in_place_of_an_hsm_passes_cosign() {
    let sandbox = sandbox();
    let registry = registry2(&sandbox, "storage");
    let image = push(&sandbox, &registry, "app");
    cosign_offline(&sandbox);
    let key = Key::generate();
    sandbox.write("hsm.pem", key.private_pem());
    sandbox.write("hsm.pub", key.public_pem());
    for (format, form) in [("simple", AS_SIMPLE), ("bundle", AS_BUNDLE)] {
        let sign = |flags: &str| sandbox.davit(&format!("sign {image} --format {format} {flags}")).ok();
        sandbox.write("payload", sign("--print-payload").stdout);
        sandbox.run("openssl dgst -sha256 -sign hsm.pem -out sig payload").ok();
        sign("--payload payload --signature sig --public-key hsm.pub");
        sandbox.run(&format!("cosign verify --key hsm.pub {form} {image}")).ok();
    }
}

#[test]
fn signers_that_start_together_all_end_up_in_the_registry() {
    let sandbox = sandbox();
    let registry = serve(&sandbox, "storage", "");
    let image = push(&sandbox, &registry, "app");
    std::thread::scope(|scope| {
        for (number, format) in ["simple", "bundle"].repeat(3).into_iter().enumerate() {
            let key = Key::generate();
            sandbox.write(format!("{number}.key"), key.private_pem());
            sandbox.write(format!("{number}.pub"), key.public_pem());
            let mut sign = sandbox.command(&format!("sign {image} --key {number}.key --format {format}"));
            scope.spawn(move || Run::of(&mut sign).ok());
        }
    });
    (0..6).for_each(|number| drop(sandbox.davit(&format!("verify {image} --key {number}.pub")).ok()));
}

/// The keyless tests of `cargo test` stand on this Sigstore, so it must be one that cosign believes.
#[test]
fn cosign_accepts_the_private_sigstore() {
    let sandbox = sandbox();
    let sigstore = Sigstore::start();
    sandbox.write("root.json", sigstore.trusted_root());
    sandbox.write("file", "content");
    let who = Who::new("dev@example.com", "https://id.example.com");
    sandbox.write("bundle.json", sigstore.sign_blob(b"content", &who).bundle);
    let identity = format!("--certificate-identity {} --certificate-oidc-issuer {}", who.identity, who.issuer);
    sandbox.run(&format!("cosign verify-blob --trusted-root root.json --bundle bundle.json {identity} file")).ok();
}
