//! What release pipelines use: attestations, keys in variables and services, and a repository for signatures.

use davit_testkit::mock::{Mock, reply};
use davit_testkit::pki::{self, Key, base64, unbase64};
use davit_testkit::{Run, serve};
use serde_json::{Value, json};

use super::rig::Rig;

#[test]
fn verify_attestation_prints_the_statements_that_verified_and_tree_names_their_types() {
    let rig = Rig::new();
    rig.key("k");
    rig.key("stranger");
    for (key, format, result) in [("k", "bundle", "clean"), ("k", "dsse", "dirty"), ("stranger", "bundle", "forged")] {
        rig.write("scan.json", json!({"result": result}).to_string());
        rig.davit(&format!("attest oci:img:v1 -y --key {key}.key --type vuln --predicate scan.json --format {format}"))
            .ok();
    }
    let results = |flags: &str| -> Vec<Value> {
        let run = rig.davit(&format!("verify-attestation oci:img:v1 --key k.pub --type vuln {flags}")).ok();
        run.stdout
            .lines()
            .map(|line| serde_json::from_str::<Value>(line).unwrap()["predicate"]["result"].clone())
            .collect()
    };
    assert_eq!(results(""), ["clean", "dirty"]);
    assert_eq!(results("--attestation-field result=clean"), ["clean"]);

    let both = "--attestation-field result=dirty --attestation-field result=clean";
    rig.davit(&format!("verify-attestation oci:img:v1 --key k.pub --type vuln {both}")).exits(1);
    rig.davit("verify-attestation oci:img:v1 --key k.pub --type openvex").exits(1).says("of another type");
    rig.davit("verify-attestation oci:img:v1 --type vuln --allow-unsigned").exits(1);
    rig.verify("--key k.pub").exits(1).says("not a signature");
    let tree = rig.davit("tree oci:img:v1").ok().stdout;
    assert_eq!(tree.matches("attestation https://cosign.sigstore.dev/attestation/vuln/v1").count(), 3, "{tree}");
}

#[test]
fn keys_come_from_variables_and_several_references_are_signed_at_once() {
    let rig = Rig::new();
    let key = Key::generate();
    let run = |args: &str| Run::of(rig.command(args).env("PRIVATE", key.private_pem()).env("PUBLIC", key.public_pem()));
    assert_eq!(run("public-key --key env://PRIVATE").ok().stdout, key.public_pem());

    run("sign -y oci:img:v1 oci:img:other --key env://PRIVATE").ok();
    assert_eq!(run("verify oci:img:v1 oci:img:other --key env://PUBLIC --json").ok().stdout.lines().count(), 2);
    run("verify oci:img:v1 oci:img:multi --key env://PUBLIC").exits(1);
    run("sign oci:img:v1 --key env://UNSET").exits(2).says("not set");
    run("sign oci:img:v1 --key nokms://key").exits(2).says("sigstore-kms-nokms");
}

#[test]
fn cosign_repository_holds_signatures_and_a_copy_brings_them_home() {
    let rig = Rig::new();
    rig.key("k");
    rig.write("scan.json", "{}");
    let registry = serve(&rig, "storage", "");
    let elsewhere = format!("{}/signatures", registry.address);
    let with_variable = |args: &str| Run::of(rig.command(args).env("COSIGN_REPOSITORY", &elsewhere));

    for (name, signature, attestation) in [("v1", "bundle", "dsse"), ("other", "simple", "bundle")] {
        let image = format!("{}/app:{name}", registry.address);
        rig.davit(&format!("copy oci:img:{name} {image}")).ok();
        with_variable(&format!("sign {image} --key k.key --format {signature}")).ok();
        with_variable(&format!("attest {image} --key k.key --type vuln --predicate scan.json --format {attestation}"))
            .ok();

        let rules = "--key k.pub --require-attestation vuln";
        rig.davit(&format!("verify {image} --key k.pub")).exits(1);
        with_variable(&format!("verify {image} {rules}")).ok();
        with_variable(&format!("copy {image} oci-archive:{name}.tar")).ok();
        rig.davit(&format!("verify oci-archive:{name}.tar {rules}")).ok();
    }
}

#[test]
fn a_large_message_goes_to_aws_as_a_digest_and_a_wrong_signature_is_not_kept() {
    let rig = Rig::new();
    let key = rig.key("k");
    let content = vec![b'x'; 5000];
    rig.write("large", &content);
    rig.write("other", vec![b'y'; 5000]);
    let digest = pki::sha256(&content);
    let kms = Mock::new(move |request| {
        let body: Value = serde_json::from_slice(&request.body).unwrap();
        match (request.header("x-amz-target").unwrap(), body["KeyId"].as_str().unwrap()) {
            (_, "absent") => reply(400, json!({"__type": "NotFoundException", "message": "no such key"}).to_string()),
            ("TrentService.GetPublicKey", _) => reply(200, json!({"PublicKey": base64(key.spki())}).to_string()),
            _ => reply(200, json!({"Signature": base64(key.sign(&content))}).to_string()),
        }
    });
    let sign = |file: &str, key_id: &str| {
        let mut command =
            rig.command(&format!("sign-blob {file} --bundle b.json --key awskms://{}/{key_id}", kms.address));
        Run::of(command.envs([
            ("AWS_ACCESS_KEY_ID", "id"),
            ("AWS_SECRET_ACCESS_KEY", "secret"),
            ("AWS_REGION", "eu-west-1"),
        ]))
    };

    sign("large", "k").ok();
    let sent: Value = serde_json::from_slice(&kms.requests().pop().unwrap().body).unwrap();
    assert_eq!(sent["MessageType"], "DIGEST");
    assert_eq!(unbase64(sent["Message"].as_str().unwrap()), digest);
    sign("other", "k").exits(1).says("not by this key");
    sign("large", "absent").exits(3).says("no such key");
    rig.davit("verify-blob large --bundle b.json --key k.pub").ok();
}

#[test]
fn keyless_signing_asks_github_for_a_token_and_stores_nothing_if_fulcio_refuses() {
    let rig = Rig::new();
    let token = format!("header.{}.signature", base64(r#"{"sub":"repo:acme/app"}"#));
    let issued = token.clone();
    let services = Mock::new(move |request| match request.method.as_str() {
        "GET" => reply(200, json!({"value": issued}).to_string()),
        _ => reply(401, json!({"message": "the token has expired"}).to_string()),
    });
    let url = format!("http://{}", services.address);
    let args = format!("sign oci:img:v1 --keyless --fulcio-url {url} --rekor-url {url}");
    rig.davit(&args).exits(2).says("needs an OIDC token");
    rig.sign(&format!("--keyless --fulcio-url {url}")).exits(2).says("needs a log or a timestamp");

    let mut command = rig.command(&args);
    command
        .env("ACTIONS_ID_TOKEN_REQUEST_URL", format!("{url}/token?v=1"))
        .env("ACTIONS_ID_TOKEN_REQUEST_TOKEN", "job");
    let run = Run::of(&mut command).exits(3).says("the token has expired");
    assert!(!run.stderr.contains(&token));
    let [github, fulcio] = &services.requests()[..] else { panic!("{:?}", services.log()) };
    assert_eq!(github.target, "/token?v=1&audience=sigstore");
    assert_eq!(github.header("authorization"), Some("Bearer job"));
    assert!(String::from_utf8_lossy(&fulcio.body).contains(&token));
    assert!(!rig.davit("tree oci:img:v1").ok().stdout.contains("signature"));
}

#[test]
fn keyless_signing_takes_its_services_from_tuf_by_default() {
    let rig = Rig::new();
    let fulcio = Mock::new(|_| reply(401, json!({"message": "asked the right one"}).to_string()));
    let url = format!("http://{}", fulcio.address);
    let service = json!([{"url": url, "majorApiVersion": 1, "validFor": {"start": "2020-01-01T00:00:00Z"}}]);
    let media_type = "application/vnd.dev.sigstore.signingconfig.v0.2+json";
    let config = json!({"mediaType": media_type, "caUrls": service, "rekorTlogUrls": service});

    let mut tuf = davit_testkit::tuf::Tuf::start();
    tuf.publish_target("signing_config.v0.2.json", &config.to_string(), pki::HOUR);
    rig.write("root.json", tuf.first_root());
    rig.write("davit.toml", format!("[trust]\ntuf_url = '{}'\ntuf_root = 'root.json'", tuf.url()));
    rig.write("token", format!("header.{}.signature", base64(r#"{"sub":"me"}"#)));
    rig.sign("--keyless --identity-token token --config davit.toml").exits(3).says("asked the right one");
}
