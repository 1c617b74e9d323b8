//! Keyless signing, log entries and timestamps, both ways with cosign, on npm's `@sigstore/mock`.

use davit_testkit::pki::{Key, base64};
use davit_testkit::{Sandbox, Server, free_address, serve};
use serde_json::{Value, json};

use super::push;
use crate::sandbox;

const IDENTITY: &str = "--certificate-identity https://ci.example/app --certificate-oidc-issuer https://id.example";
const ROOT: &str = "--trusted-root trusted_root.json";
const KEYLESS: &str = "--keyless --identity-token token --signing-config signing.json";

/// Starts the services, and writes `trusted_root.json`, `signing.json`, `token`, `file` and `scan.json`.
fn start(sandbox: &Sandbox) -> Server {
    let address = free_address();
    let server = Server::listening(sandbox.program("mock-sigstore").arg(&address), &address);
    write_signing_config(sandbox, &server, 1);

    let claims = json!({
        "sub": "https://ci.example/app", "iss": "https://id.example", "exp": 4_000_000_000_u64,
        "repository": "acme/app", "ref": "refs/tags/v1", "sha": "c0ffee", "event_name": "push",
    });
    let part = |text: &str| base64(text).replace('+', "-").replace('/', "_").replace('=', "");
    sandbox.write("token", [r#"{"alg":"RS256"}"#, &claims.to_string(), "unchecked"].map(part).join("."));
    sandbox.write("file", "content");
    sandbox.write("scan.json", r#"{"result": "clean"}"#);
    server
}

fn write_signing_config(sandbox: &Sandbox, server: &Server, rekor_version: u8) {
    let service = |path: &str, version: u8| {
        let url = format!("http://{}{path}", server.address);
        json!([{"url": url, "majorApiVersion": version, "validFor": {"start": "2020-01-01T00:00:00Z"}, "operator": "mock"}])
    };
    let config = json!({
        "mediaType": "application/vnd.dev.sigstore.signingconfig.v0.2+json",
        "caUrls": service("", 1), "rekorTlogUrls": service("", rekor_version), "tsaUrls": service("/api/v1/timestamp", 1),
        "rekorTlogConfig": {"selector": "ANY"}, "tsaConfig": {"selector": "ANY"},
    });
    sandbox.write("signing.json", config.to_string());
}

/// Writes the trusted root without some of its lists.
fn write_root_without(sandbox: &Sandbox, name: &str, lists: &[&str]) {
    let mut root: Value = serde_json::from_str(&sandbox.read("trusted_root.json")).unwrap();
    for list in lists {
        root[list] = json!([]);
    }
    sandbox.write(name, root.to_string());
}

#[test]
fn what_davit_signs_keyless_passes_cosign_and_davit() {
    let sandbox = sandbox();
    let _services = start(&sandbox);
    let registry = serve(&sandbox, "storage", "");
    for (name, signature, attestation, cosign_form) in
        [("new", "bundle", "bundle", ""), ("old", "simple", "dsse", "--new-bundle-format=false")]
    {
        let image = push(&sandbox, &registry, name);
        sandbox.davit(&format!("sign {image} {KEYLESS} --format {signature}")).ok();
        sandbox
            .davit(&format!("attest {image} {KEYLESS} --format {attestation} --type urn:scan --predicate scan.json"))
            .ok();
        sandbox.davit(&format!("verify {image} {IDENTITY} {ROOT} --require-attestation urn:scan")).ok();
        sandbox.run(&format!("cosign verify {image} {IDENTITY} {ROOT} {cosign_form}")).ok();
        sandbox.run(&format!("cosign verify-attestation {image} --type urn:scan {IDENTITY} {ROOT} {cosign_form}")).ok();
    }
    sandbox.davit(&format!("sign-blob file {KEYLESS} --bundle file.json")).ok();
    sandbox.run(&format!("cosign verify-blob file --bundle file.json {IDENTITY} {ROOT} --use-signed-timestamps")).ok();
}

#[test]
fn what_cosign_signs_keyless_passes_davit_and_each_workflow_claim_alone_refuses() {
    let sandbox = sandbox();
    let services = start(&sandbox);
    let registry = serve(&sandbox, "storage", "");
    let image = push(&sandbox, &registry, "app");
    // The mock cannot echo a large nonce, which cosign's timestamp client insists on.
    let mut config: Value = serde_json::from_str(&sandbox.read("signing.json")).unwrap();
    config["tsaUrls"] = json!([]);
    sandbox.write("signing.json", config.to_string());

    let keyless = format!("-y --identity-token token --signing-config signing.json {ROOT}");
    sandbox.run(&format!("cosign attest {keyless} --type urn:scan --predicate scan.json {image}")).ok();
    let statement = sandbox.davit(&format!("verify-attestation {image} --type urn:scan {IDENTITY} {ROOT}")).ok().json();
    assert_eq!(statement["predicate"]["result"], "clean");
    sandbox.davit(&format!("verify {image} {IDENTITY} {ROOT}")).exits(1).says("not a signature");
    sandbox.run(&format!("cosign sign {keyless} {image}")).ok();
    drop(services);

    for (claim, value) in [("repository", "acme/app"), ("ref", "refs/tags/v1"), ("sha", "c0ffee"), ("trigger", "push")]
    {
        let verify = format!("verify {image} {IDENTITY} {ROOT} --certificate-github-workflow-{claim}");
        sandbox.davit(&format!("{verify} {value}")).ok();
        sandbox.davit(&format!("{verify} other")).exits(1).says(&format!("is {value}, not other"));
    }
}

#[test]
fn a_timestamp_stands_in_for_the_log_only_when_that_is_asked_for() {
    let sandbox = sandbox();
    let services = start(&sandbox);
    write_root_without(&sandbox, "private.json", &["tlogs", "ctlogs"]);
    write_root_without(&sandbox, "no-log.json", &["tlogs"]);
    write_root_without(&sandbox, "no-clock.json", &["timestampAuthorities"]);
    let verify = |flags: &str| sandbox.davit(&format!("verify-blob file --bundle file.json {IDENTITY} {flags}"));

    sandbox.davit(&format!("sign-blob file {KEYLESS} --bundle file.json --tlog-upload=false")).ok();
    assert!(!services.log().contains("/log/"));
    verify("--trusted-root private.json").exits(1).says("no transparency log entry");
    verify("--trusted-root private.json --require-log=false").ok();
    verify("--trusted-root no-clock.json --require-log=false").exits(1);

    // Beside an entry of Rekor v1 an unknown authority's timestamp does no harm. One of v2 has no time of its own.
    for (version, status) in [(1, 0), (2, 1)] {
        write_signing_config(&sandbox, &services, version);
        sandbox.davit(&format!("sign-blob file {KEYLESS} --bundle file.json")).ok();
        verify(ROOT).ok();
        verify("--trusted-root no-clock.json").exits(status);
        verify("--trusted-root no-log.json").exits(1).says("unknown transparency log");
        verify("--trusted-root no-log.json --require-log=false").ok();
    }
}

#[test]
fn a_key_gets_a_log_entry_only_when_asked() {
    let sandbox = sandbox();
    let services = start(&sandbox);
    let registry = serve(&sandbox, "storage", "");
    let key = Key::generate();
    sandbox.write("k.key", key.private_pem());
    sandbox.write("k.pub", key.public_pem());

    for (format, cosign_form) in [("bundle", ""), ("simple", "--new-bundle-format=false")] {
        let image = push(&sandbox, &registry, format);
        let verify = format!("verify {image} --key k.pub {ROOT} --require-log");
        let before = services.log();
        sandbox.davit(&format!("sign {image} --key k.key --format {format}")).ok();
        assert_eq!(services.log(), before);
        assert_ne!(sandbox.davit(&verify).status, Some(0));

        sandbox
            .davit(&format!("sign {image} --key k.key --format {format} --rekor-url http://{}", services.address))
            .ok();
        sandbox.davit(&verify).ok();
        sandbox.run(&format!("cosign verify {image} --key k.pub {ROOT} {cosign_form}")).ok();
    }
}
