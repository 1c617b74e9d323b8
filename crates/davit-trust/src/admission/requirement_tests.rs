//! Each requirement beyond a signature, in a case where it alone causes the refusal.

use davit_oci::{Annotations, Descriptor, media};
use davit_testkit::pki::Key;
use davit_testkit::sigstore::{Sigstore, Who, bundle_by_key};
use serde_json::{Value, json};

use super::*;
use crate::sidecar::{Sidecar, bundle::Bundle, lock::Lock};
use crate::testing::{Fixture, NAME, assert_fails, image, index, reference};
use crate::{Format, Predicate, Signing};

const SIGNER_A: &str = "signers = [{ key = 'a.pub' }]";

fn attesting(predicate_type: &str, content: &Value) -> Signing {
    let predicate = Predicate::parse(predicate_type.parse().unwrap(), content.to_string().as_bytes(), "it").unwrap();
    Signing { predicate: Some(predicate), ..Signing::default() }
}

fn dated() -> Signing {
    Signing { dated: true, ..Signing::default() }
}

#[tokio::test]
async fn a_required_attestation_needs_its_type_signer_and_subject_and_is_no_signature() {
    for format in [Format::Bundle, Format::Dsse] {
        let fixture = Fixture::new();
        let key = fixture.key("a");
        let attest = |predicate_type| Signing { format, ..attesting(predicate_type, &json!({})) };
        let admit = || fixture.admit(fixture.options("keys = ['a.pub']\nrequire_attestations = ['vuln']"));
        fixture.sign(&key, Signing::default()).await;
        fixture.sign(&key, attest("openvex")).await;
        fixture.sign(&fixture.key("stranger"), attest("vuln")).await;
        let other = image(&fixture.repository, "v2");
        fixture.sign_manifest(&other, &key, attest("vuln")).await;
        assert_fails(admit().await, "no valid attestation of the type");

        fixture.sign(&key, attest("vuln")).await;
        assert_eq!(admit().await.unwrap().evidence().len(), 2);
        let options = fixture.options("keys = ['a.pub']\nrequire_attestations = ['vuln']");
        assert_fails(
            fixture.admit_from(&fixture.repository, "r.example/app:v2", options).await,
            "no valid signature by",
        );
    }
}

#[tokio::test]
async fn an_attestation_suffices_only_where_its_own_rule_says_so() {
    let fixture = Fixture::new();
    fixture.sign(&fixture.key("a"), attesting("vuln", &json!({}))).await;
    let attestation = format!("attestations = [{{ type = 'vuln', {SIGNER_A} }}]");
    let enough = format!("attestation_suffices = true\n{attestation}");
    assert!(fixture.admit(fixture.policy(&enough)).await.unwrap().signers()[0].attestation.is_some());
    assert_fails(fixture.admit(fixture.policy(&format!("{SIGNER_A}\n{attestation}"))).await, "no valid signature by");
    assert_fails(fixture.admit(fixture.policy(&format!("max_age = '1d'\n{enough}"))).await, "age is unknown");

    let flags = fixture.options("keys = ['a.pub']\nrequire_attestations = ['vuln']\nattestation_suffices = true");
    fixture.admit(flags.clone()).await.unwrap();
    assert_fails(fixture.admit(flags.over(&fixture.options("keys = ['a.pub']"))).await, "the config file requires one");
}

#[tokio::test]
async fn each_field_of_a_predicate_alone_refuses_and_one_attestation_must_have_them_all() {
    let fixture = Fixture::new();
    let key = fixture.key("a");
    let provenance = |builder: &str, repository: &str, git_ref: &str, kind: &str| {
        let parameters = json!({"workflow": {"repository": repository, "ref": git_ref}});
        let definition = json!({"buildType": kind, "externalParameters": parameters});
        attesting(
            "slsaprovenance1",
            &json!({"runDetails": {"builder": {"id": builder}}, "buildDefinition": definition}),
        )
    };
    let policy = fixture.policy(&format!(
        "{SIGNER_A}\nattestation_suffices = true\n[[rule.attestations]]\ntype = 'slsaprovenance1'\nbuilder = 'ci'\n\
         source_repository = 'app'\nsource_ref = 'refs/tags/*'\nfields = {{ 'buildDefinition.buildType' = 'make' }}"
    ));

    for wrong in [
        provenance("laptop", "app", "refs/tags/v1", "make"),
        provenance("ci", "fork", "refs/tags/v1", "make"),
        provenance("ci", "app", "refs/heads/main", "make"),
        provenance("ci", "app", "refs/tags/v1", "copy"),
    ] {
        fixture.sign(&key, wrong).await;
        assert_fails(fixture.admit(policy.clone()).await, "no valid attestation of the type");
    }
    fixture.sign(&key, provenance("ci", "app", "refs/tags/v1", "make")).await;
    fixture.admit(policy).await.unwrap();
}

#[tokio::test]
async fn a_signer_in_the_flags_cannot_supply_the_attestation_that_the_host_requires() {
    let fixture = Fixture::new();
    let own = fixture.key("own");
    fixture.sign(&fixture.key("a"), Signing::default()).await;
    fixture.sign(&own, Signing::default()).await;
    fixture.sign(&own, attesting("vuln", &json!({}))).await;
    fixture.policy(SIGNER_A);

    for signers in ["keys = ['a.pub']", "trust_policy = 'policy.toml'"] {
        let host = fixture.options(&format!("{signers}\nrequire_attestations = ['vuln']"));
        assert_fails(fixture.admit(fixture.options("keys = ['own.pub']").over(&host)).await, "no valid attestation of");
    }
}

#[tokio::test]
async fn a_requirement_with_no_signer_refuses_even_where_unsigned_content_may_pass() {
    let fixture = Fixture::new();
    for requirement in
        ["require_attestations = ['vuln']", "require_lock = true", "require_policy = true", "max_age = '1d'"]
    {
        let trust = fixture.trust(fixture.options(requirement)).unwrap();
        assert!(trust.has_rule(&reference(NAME)), "{requirement}");
        assert!(
            trust.admit(&fixture.repository, &reference(NAME), &Want::Top, NoRule::Warn).await.is_err(),
            "{requirement}"
        );
    }
    for requirement in ["require_attestations = ['vuln']", "require_lock = true"] {
        let flags = fixture.options("allow_unsigned = true");
        assert!(fixture.admit(flags.over(&fixture.options(requirement))).await.is_err(), "{requirement}");
    }
}

/// Attaches a lock that pins `pinned` to `subject`.
fn attach_lock(fixture: &Fixture, subject: &Manifest, pinned: &Digest) -> Manifest {
    let bundle = Bundle::parse(&davit_testkit::sidecars::bundle("1.0.0", "package a"), "bundle").unwrap();
    let lock = Lock::create(pinned, &bundle, Default::default()).unwrap();
    let layer = fixture.repository.add_blob(Sidecar::Lock.media_type(), lock.text());
    let config = fixture.repository.add_blob(media::CONFIG, "{}");
    let content = json!({"schemaVersion": 2, "config": config, "layers": [layer], "subject": subject.descriptor()});
    let manifest = Manifest::from_json(&content).unwrap();
    fixture.repository.add_manifest(&manifest, None);
    manifest
}

#[tokio::test]
async fn a_policy_can_require_the_chain_also_for_one_manifest_of_an_index() {
    let fixture = Fixture::new();
    let key = fixture.key("a");
    let parent = index(&fixture.repository, "multi", &fixture.image);
    fixture.sign_manifest(&parent, &key, dated()).await;
    let by_digest = format!("r.example/app@{}", fixture.image.digest());
    let admit = |requirement: &str| {
        fixture.admit_from(
            &fixture.repository,
            &by_digest,
            fixture.policy(&format!("{SIGNER_A}\n{requirement} = true")),
        )
    };
    assert_fails(admit("require_lock").await, "has no lock sidecar");

    let lock = attach_lock(&fixture, &parent, parent.digest());
    assert_fails(admit("require_lock").await, "the lock sidecar");
    fixture.sign_manifest(&lock, &key, Signing::default()).await;
    assert_fails(admit("require_lock").await, "age is unknown");
    fixture.sign_manifest(&lock, &key, dated()).await;
    assert!(admit("require_lock").await.unwrap().evidence().contains(&lock.layers()[0].digest));
    assert_fails(admit("require_policy").await, "has no policy sidecar");
}

#[tokio::test]
async fn a_lock_for_another_image_breaks_the_chain() {
    let fixture = Fixture::new();
    let key = fixture.key("a");
    fixture.sign(&key, dated()).await;
    fixture.sign_manifest(&attach_lock(&fixture, &fixture.image, &Digest::of(b"other")), &key, dated()).await;
    let refusal = fixture.admit(fixture.options("keys = ['a.pub']\nrequire_lock = true")).await.unwrap_err();
    assert_eq!(refusal.reason(), "lock_digest_mismatch");
}

#[tokio::test]
async fn an_index_decides_platform_and_version_only_if_every_rule_covers_it() {
    let fixture = Fixture::new();
    let config = fixture.repository.add_blob(media::CONFIG, r#"{"OS":"linux","Architecture":"arm64"}"#);
    let arm = Manifest::from_json(&json!({"schemaVersion": 2, "config": config, "layers": []})).unwrap();
    let entries =
        ["linux/amd64", "linux/arm64"].map(|name| Descriptor { platform: name.parse().ok(), ..arm.descriptor() });
    let annotations = Annotations::from([("version".to_owned(), "7".to_owned())]);
    let top =
        Manifest::from_json(&json!({"schemaVersion": 2, "manifests": entries, "annotations": annotations})).unwrap();
    fixture.repository.add_manifest(&arm, None);
    fixture.repository.add_manifest(&top, Some("v1"));

    let keys = [fixture.key("a"), fixture.key("b")];
    let trust = fixture.trust(fixture.policy("require = 2\nsigners = [{ key = 'a.pub' }, { key = 'b.pub' }]")).unwrap();
    let admit = async |platform: &str| {
        trust
            .admit(&fixture.repository, &reference(NAME), &Want::Platform(platform.parse().unwrap()), NoRule::Refuse)
            .await
    };
    for key in &keys {
        fixture.sign_manifest(&arm, key, Signing::default()).await;
    }
    for key in &keys {
        assert_fails(admit("linux/amd64").await, "is for linux/arm64");
        assert_eq!(admit("linux/arm64").await.unwrap().annotation("version"), None);
        fixture.sign_manifest(&top, key, Signing::default()).await;
    }
    assert_eq!(admit("linux/amd64").await.unwrap().annotation("version"), Some("7"));
}

#[tokio::test]
async fn a_demand_for_a_log_entry_holds_wherever_the_key_is_written() {
    let fixture = Fixture::new();
    fixture.write("root.json", Sigstore::start().trusted_root());
    fixture.sign(&fixture.key("a"), Signing::default()).await;
    let root = fixture.options("trusted_root = 'root.json'");
    fixture.admit(fixture.options("keys = ['a.pub']").over(&root)).await.unwrap();

    let demand = fixture.options("require_log = true\ntrusted_root = 'root.json'");
    let waiver = fixture.options("keys = ['a.pub']\nrequire_log = false");
    assert_fails(fixture.admit(waiver.over(&demand)).await, "no transparency log entry");
    for rule in
        ["require_log = true\nsigners = [{ key = 'a.pub' }]", "signers = [{ key = 'a.pub', require_log = true }]"]
    {
        let waiver = fixture.options("require_log = false");
        assert_fails(fixture.admit(waiver.over(&fixture.policy(rule)).over(&root)).await, "no transparency log entry");
    }
}

#[tokio::test]
async fn a_users_trusted_root_does_not_serve_the_hosts_signers() {
    let fixture = Fixture::new();
    let sigstore = Sigstore::start();
    fixture.write("root.json", sigstore.trusted_root());
    let signature = BlobSignature::new(sigstore.sign_blob(b"file", &Who::new("me@example.com", "https://id")).bundle);
    let blob = Blob { digest: Digest::of(b"file"), path: None };

    for is_hosts in [false, true] {
        let signer = fixture.options("identities = [{ identity = 'me@example.com', issuer = 'https://id' }]");
        let host = TrustOptions { is_hosts, tuf_url: Some(sigstore.rekor_url()), ..signer };
        let user = fixture.options("trusted_root = 'root.json'").over(&host);
        let trust = fixture.trust(TrustOptions::default().over(&user)).unwrap();
        assert_eq!(trust.admit_blob(&blob, &signature).await.is_ok(), !is_hosts);
    }
}

#[tokio::test]
async fn bundles_and_trusted_roots_are_read_from_json_lines() {
    let fixture = Fixture::new();
    let sigstore = Sigstore::start();
    fixture.write("roots.jsonl", format!("{}\r\n{}\n", Sigstore::start().trusted_root(), sigstore.trusted_root()));
    let blob = Blob { digest: Digest::of(b"file"), path: None };
    let by_stranger = bundle_by_key(&Key::generate(), &blob.digest, "urn:scan");
    let by_us = sigstore.sign_statement(&blob.digest, "urn:scan", &Who::new("me@example.com", "https://id"));
    let lines = BlobSignature::new(format!("{by_stranger}\n{{damaged\n\n{by_us}\n"));

    let admit = async |requirement: &str| {
        let signer = "identities = [{ identity = 'me@example.com', issuer = 'https://id' }]";
        let options = fixture.options(&format!("trusted_root = 'roots.jsonl'\n{signer}\n{requirement}"));
        fixture.trust(options).unwrap().admit_blob(&blob, &lines).await
    };
    admit("require_attestations = ['urn:scan']\nattestation_suffices = true").await.unwrap();
    assert_fails(
        admit("require_attestations = ['urn:other']\nattestation_suffices = true").await,
        "no valid attestation of",
    );
    assert_fails(admit("").await, "not a signature");
    let options = fixture.options("trusted_root = 'roots.jsonl'\nrequire_attestations = ['urn:scan']");
    let trust = fixture.trust(TrustOptions {
        certificate_identity_regexp: Some(".".into()),
        certificate_oidc_issuer_regexp: Some(".".into()),
        ..options
    });
    assert_fails(trust.unwrap().admit_blob(&blob, &lines.clone().or_attestation()).await, "no valid signature by");
    assert_fails(admit("require_lock = true").await, "a plain file has none");
}

#[tokio::test]
async fn an_unknown_log_or_timestamp_only_fails_to_count() {
    let fixture = Fixture::new();
    let who = Who::new("me@example.com", "https://id");
    let sigstore = Sigstore::start();
    fixture.write("root.json", sigstore.trusted_root());
    let signer = "identities = [{ identity = 'me@example.com', issuer = 'https://id' }]";
    let trust = fixture.trust(fixture.options(&format!("trusted_root = 'root.json'\n{signer}"))).unwrap();
    let blob = Blob { digest: Digest::of(b"file"), path: None };

    let bundle_from =
        |sigstore: &Sigstore| serde_json::from_str::<Value>(&sigstore.sign_blob(b"file", &who).bundle).unwrap();
    let mut bundle = bundle_from(&sigstore);
    let known = bundle["verificationMaterial"]["tlogEntries"][0].clone();
    let unknown = bundle_from(&Sigstore::start())["verificationMaterial"]["tlogEntries"][0].clone();
    bundle["verificationMaterial"]["timestampVerificationData"] =
        json!({"rfc3161Timestamps": [{"signedTimestamp": "AAAA"}]});

    for (entries, passes) in [(json!([unknown, known]), true), (json!([unknown]), false)] {
        bundle["verificationMaterial"]["tlogEntries"] = entries;
        assert_eq!(trust.admit_blob(&blob, &BlobSignature::new(bundle.to_string())).await.is_ok(), passes);
    }
}
