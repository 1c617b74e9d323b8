//! Keyless signatures of images, from a private Sigstore.

use davit_oci::Descriptor;
use davit_testkit::pki::{self, SERVER_AUTH, extension, unbase64};
use davit_testkit::sigstore::{SIGN, Sigstore, Who};

use super::rig::{IDENTITY, Rig, developer, simple_payload};

fn trusting(sigstore: &Sigstore) -> Rig {
    let rig = Rig::new();
    rig.write("root.json", sigstore.trusted_root());
    rig
}

fn simple_layer(rig: &Rig, sigstore: &Sigstore, who: &Who) -> Descriptor {
    layer_of(rig, sigstore, who, simple_payload(&rig.image.digest))
}

fn layer_of(rig: &Rig, sigstore: &Sigstore, who: &Who, payload: String) -> Descriptor {
    let signed = sigstore.sign_blob(payload.as_bytes(), who);
    let mut layer = rig.simple_layer(&payload, &unbase64(&signed.signature));
    layer.annotations.insert("dev.sigstore.cosign/certificate".into(), signed.certificate);
    layer.annotations.insert("dev.sigstore.cosign/bundle".into(), signed.promise);
    layer
}

fn sign_both_ways(rig: &Rig, sigstore: &Sigstore, who: &Who) {
    rig.attach_bundle(&rig.image, sigstore.sign_statement(&rig.image.digest, SIGN, who));
    rig.set_simple(&rig.image, &[simple_layer(rig, sigstore, who)]);
}

#[test]
fn both_formats_verify_with_no_network_against_exact_and_pattern_identities() {
    let sigstore = Sigstore::start();
    let rig = trusting(&sigstore);
    let workflow = "https://github.com/acme/app/.github/workflows/release.yml@refs/tags/v1";
    let who = Who { repository: Some("acme/app".into()), ..Who::new(workflow, "https://id.example.com") };
    sign_both_ways(&rig, &sigstore, &who);
    let verify = |flags: &str| rig.verify(&format!("--offline --trusted-root root.json {flags}"));
    let exact = format!("--certificate-identity {workflow} --certificate-oidc-issuer https://id.example.com");
    let pattern =
        "--certificate-identity-regexp ^https://github.com/acme/ --certificate-oidc-issuer-regexp example.com$";

    let signers = &verify(&format!("{exact} --json")).ok().json()["signers"];
    assert_eq!([&signers[0]["format"], &signers[1]["format"], &signers[1]["identity"]], ["bundle", "simple", workflow]);
    verify(&format!("{pattern} --certificate-github-workflow-repository acme/app --max-age 2h")).ok();
    verify(&format!("{pattern} --certificate-github-workflow-repository acme/ap"))
        .exits(1)
        .says("repository is acme/app");
    verify(&format!("{pattern} --max-age 30m")).exits(1).says("more than 30m ago");
    verify(&exact.replace("/v1", "/v")).exits(1).says(&format!("its identity is {workflow}, not"));
    verify(&exact.replace("id.example", "example")).exits(1).says("its issuer is https://id.example.com, not");
    verify(&format!("--certificate-identity {workflow}")).exits(2).says("has no issuer");
    verify(&format!("{exact} --certificate-github-workflow-repository=")).exits(2).says("repository is empty");
    rig.key("k");
    verify("--key k.pub").exits(1).says("it is keyless, and no identity is trusted");
    assert_eq!(sigstore.rekor.server.log(), [""; 0]);
}

#[test]
fn a_certificate_that_is_foreign_expired_or_not_for_signing_is_refused_in_both_formats() {
    type Change = fn(&mut Sigstore);
    let cases: [(&str, Change); 4] = [
        ("unknown transparency log", |sigstore| *sigstore = Sigstore::start()),
        ("certificate had expired", |sigstore| sigstore.log_delay = 900),
        ("certificate chain", |sigstore| sigstore.extensions = pki::signer(SERVER_AUTH)),
        ("not meant for signatures", |sigstore| sigstore.extensions[0] = extension("2.5.29.15", true, [3, 2, 5, 0x20])),
    ];
    for (why, change) in cases {
        let mut sigstore = Sigstore::start();
        let rig = trusting(&sigstore);
        change(&mut sigstore);
        sign_both_ways(&rig, &sigstore, &developer());
        let run = rig.verify(&format!("--offline --trusted-root root.json {IDENTITY}")).exits(1);
        assert_eq!(run.stderr.lines().filter(|line| line.contains(why)).count(), 2, "{why}: {}", run.stderr);
    }
}

#[test]
fn each_part_of_the_trusted_root_is_needed() {
    let sigstore = Sigstore::start();
    let other = Sigstore::start();
    let rig = Rig::new();
    sign_both_ways(&rig, &sigstore, &developer());
    let parse = |sigstore: &Sigstore| serde_json::from_str::<serde_json::Value>(&sigstore.trusted_root()).unwrap();
    let parts =
        [("certificateAuthorities", "certificate chain"), ("ctlogs", "SCT"), ("tlogs", "unknown transparency log")];
    for (part, why) in parts {
        let mut root = parse(&sigstore);
        root[part] = parse(&other)[part].clone();
        rig.write("root.json", root.to_string());
        rig.verify(&format!("--offline --trusted-root root.json {IDENTITY}")).exits(1).says(why);
    }
}

#[test]
fn simple_signing_needs_the_logs_word_for_this_very_signature() {
    let sigstore = Sigstore::start();
    let rig = trusting(&sigstore);
    let verify = |flags: &str| rig.verify(&format!("--trusted-root root.json {IDENTITY} {flags}"));
    let mut layer = simple_layer(&rig, &sigstore, &developer());
    let foreign = sigstore.sign_blob(b"something else", &developer()).promise;
    layer.annotations.insert("dev.sigstore.cosign/bundle".into(), foreign);
    rig.set_simple(&rig.image, std::slice::from_ref(&layer));
    verify("--offline").exits(1).says("log entry does not match");

    layer.annotations.remove("dev.sigstore.cosign/bundle");
    // Junk beside a copy of the certificate is not searched for.
    let mut junk = layer.clone();
    junk.annotations.insert("dev.cosignproject.cosign/signature".into(), pki::base64("junk"));
    rig.set_simple(&rig.image, &[junk, layer]);
    verify("--offline").exits(4).says("cannot search the log");
    verify("").ok();
    assert_eq!(sigstore.rekor.server.log(), ["POST /api/v1/log/entries/retrieve"]);
}

#[test]
fn one_identity_is_one_signer_and_its_attestation_is_none() {
    let sigstore = Sigstore::start();
    let rig = trusting(&sigstore);
    let anyone = "{ identity_regexp = '@example.com$', issuer = 'https://id.example.com' }";
    let rule = format!("repositories = ['*']\nrequire = 2\nsigners = [{anyone}, {anyone}]");
    rig.write("policy.toml", format!("trusted_root = 'root.json'\n[[rule]]\n{rule}\n"));
    let verify = || rig.verify("--offline --trust-policy policy.toml");
    let reviewer = Who::new("reviewer@example.com", "https://id.example.com");
    sign_both_ways(&rig, &sigstore, &developer());
    rig.attach_bundle(&rig.image, sigstore.sign_statement(&rig.image.digest, "https://spdx.dev/Document", &reviewer));
    verify().exits(1).says("it has 1 of the 2 distinct signers").says("it is an attestation");
    rig.attach_bundle(&rig.image, sigstore.sign_statement(&rig.image.digest, SIGN, &reviewer));
    verify().ok();
}

#[test]
fn a_signature_is_as_old_as_the_earlier_of_its_own_date_and_its_witness() {
    let sigstore = Sigstore::start();
    let rig = trusting(&sigstore);
    for (stated, max_age, status) in [("2020", "2h", 1), ("2999", "2h", 0), ("2999", "30m", 1)] {
        let dated = format!(r#"{{"autonomy.signed-at": "{stated}-01-01T00:00:00Z"}}"#);
        let payload = simple_payload(&rig.image.digest).replace("null", &dated);
        rig.set_simple(&rig.image, &[layer_of(&rig, &sigstore, &developer(), payload)]);
        rig.verify(&format!("--offline --trusted-root root.json {IDENTITY} --max-age {max_age}")).exits(status);
    }
}
