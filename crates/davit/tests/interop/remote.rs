//! The registry client against registry:2 with each kind of access control that it has.

use base64::{Engine, engine::general_purpose::STANDARD, engine::general_purpose::URL_SAFE_NO_PAD};
use davit_testkit::mock::{Mock, reply};
use davit_testkit::peers::{registry2, registry2_with};
use davit_testkit::{Run, Sandbox, eventually, image::Layout, tar::file};
use serde_json::json;

use crate::sandbox;

const KEY: &str = "-newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes";
const LOOPBACK: &str = "-addext subjectAltName=IP:127.0.0.1";

/// A sandbox with `oci:src:v1`.
fn with_image() -> Sandbox {
    let sandbox = sandbox();
    Layout::new(sandbox.path("src")).image("v1", &[vec![file("a", "1")], vec![file("b", vec![7; 1 << 20])]]);
    sandbox
}

fn self_signed(sandbox: &Sandbox, name: &str, options: &str) {
    sandbox.run(&format!("openssl req -x509 {options} -subj /CN={name} -keyout {name}.key -out {name}.crt")).ok();
}

fn issue(sandbox: &Sandbox, name: &str, extensions: &str) {
    sandbox.run(&format!("openssl req {KEY} {extensions} -subj /CN={name} -keyout {name}.key -out {name}.csr")).ok();
    let ca = "-CA ca.crt -CAkey ca.key -copy_extensions copy";
    sandbox.run(&format!("openssl x509 -req -in {name}.csr {ca} -out {name}.crt")).ok();
}

/// Pushes, mounts and pulls.
fn round_trip(sandbox: &Sandbox, host: &str, flags: &str) {
    sandbox.davit(&format!("copy oci:src:v1 {host}/a {flags}")).ok();
    assert_eq!(sandbox.davit(&format!("copy --json {host}/a:v1 {host}/b {flags}")).ok().json()["blobs_mounted"], 3);
    assert_eq!(sandbox.davit(&format!("copy --json {host}/b:v1 oci:back {flags}")).ok().json()["blobs_copied"], 3);
}

#[test]
fn htpasswd_with_the_files_that_crane_and_skopeo_write() {
    let sandbox = with_image();
    sandbox.write("htpasswd", format!("ann:{}\n", bcrypt::hash("s3:cret", 4).unwrap()));
    let registry = registry2_with(&sandbox, "store", "", "auth: {htpasswd: {realm: r, path: htpasswd}}");
    let host = &registry.address;
    sandbox.davit(&format!("copy oci:src:v1 {host}/a")).exits(3).says("401 Unauthorized").says("davit login");
    sandbox.run(&format!("crane auth login {host} -u ann -p s3:cret")).ok();
    round_trip(&sandbox, host, "");

    std::fs::remove_file(sandbox.path(".docker/config.json")).unwrap();
    let login = "--tls-verify=false --authfile .config/containers/auth.json -u ann -p s3:cret";
    sandbox.run(&format!("skopeo login {login} {host}/a")).ok();
    sandbox.davit(&format!("resolve {host}/a:v1")).ok();
    sandbox.davit(&format!("resolve {host}/b:v1")).exits(3);
}

#[test]
fn a_private_ca_from_the_config_or_the_system() {
    let sandbox = with_image();
    self_signed(&sandbox, "ca", KEY);
    issue(&sandbox, "server", LOOPBACK);
    let registry = registry2_with(&sandbox, "store", "  tls: {certificate: server.crt, key: server.key}", "");
    let resolve = format!("resolve {}/a:v1", registry.address);
    sandbox.davit(&format!("{resolve} --allow-insecure-registry")).exits(4).says("UnknownIssuer").says("ca_file");
    sandbox.write("davit.toml", "[network]\nca_file = 'ca.crt'");
    round_trip(&sandbox, &registry.address, "--config davit.toml");
    Run::of(sandbox.command(&resolve).env("SSL_CERT_FILE", "ca.crt")).ok();
}

#[test]
fn a_self_signed_server_that_wants_a_client_certificate() {
    let sandbox = with_image();
    self_signed(&sandbox, "server", &format!("{KEY} {LOOPBACK}"));
    self_signed(&sandbox, "ca", KEY);
    issue(&sandbox, "client", "");
    let tls = "  tls: {certificate: server.crt, key: server.key, clientcas: [ca.crt]}";
    let registry = registry2_with(&sandbox, "store", tls, "");
    let table = format!("[registries.'{}']\nca_file = 'server.crt'\n", registry.address);
    sandbox.write("davit.toml", &table);
    sandbox.davit(&format!("resolve {}/a:v1 --config davit.toml", registry.address)).exits(4).says("cert_file");
    sandbox.write("davit.toml", format!("{table}cert_file = 'client.crt'\nkey_file = 'client.key'"));
    round_trip(&sandbox, &registry.address, "--config davit.toml");
}

/// A token that grants exactly the scopes in `query`, or only their pulls.
fn token(signer: &Sandbox, query: &str, push: bool, number: usize) -> String {
    let query = query.replace("%3A", ":").replace("%2C", ",");
    let access = query.split('&').filter_map(|pair| pair.strip_prefix("scope=repository:")?.split_once(':'));
    let access = access.map(|(name, actions)| {
        let actions: Vec<_> = actions.split(',').filter(|action| push || *action == "pull").collect();
        json!({"type": "repository", "name": name, "actions": actions})
    });
    let certificate: String = signer.read("issuer.crt").lines().filter(|line| !line.starts_with('-')).collect();
    let claims = json!({"iss": "test", "aud": "reg", "exp": 9_999_999_999u64, "access": access.collect::<Vec<_>>()});
    let parts = [json!({"alg": "RS256", "typ": "JWT", "x5c": [certificate]}), claims];
    let signed = parts.map(|part| URL_SAFE_NO_PAD.encode(part.to_string())).join(".");
    signer.write(format!("{number}.in"), &signed);
    signer.run(&format!("openssl dgst -sha256 -sign issuer.key -out {number}.sig {number}.in")).ok();
    format!("{signed}.{}", URL_SAFE_NO_PAD.encode(std::fs::read(signer.path(format!("{number}.sig"))).unwrap()))
}

#[test]
fn bearer_tokens_with_exact_scopes() {
    let signer = sandbox();
    let sandbox = with_image();
    self_signed(&signer, "issuer", "-newkey rsa:2048 -nodes");
    sandbox.write("issuer.crt", signer.read("issuer.crt"));
    let login = STANDARD.encode("ann:secret");
    let wanted = format!("Basic {login}");
    let tokens = Mock::new(move |request| {
        let token = token(&signer, &request.target, request.header("authorization") == Some(&wanted), request.number);
        reply(200, json!({"token": token}).to_string())
    });
    let auth =
        format!("{{realm: 'http://{}/token', service: reg, issuer: test, rootcertbundle: issuer.crt}}", tokens.address);
    let registry = registry2_with(&sandbox, "store", "", &format!("auth: {{token: {auth}}}"));
    let host = &registry.address;
    sandbox.davit(&format!("copy oci:src:v1 {host}/a")).exits(3).says("davit login");
    let config = sandbox.write(".docker/config.json", json!({"auths": {host: {"auth": login}}}).to_string());
    round_trip(&sandbox, host, "");

    std::fs::remove_file(config).unwrap();
    let before = tokens.log().len();
    sandbox.davit(&format!("copy {host}/a:v1 oci:anonymous")).ok();
    assert_eq!(tokens.log().len(), before + 1);
}

#[test]
fn a_pull_through_cache_serves_as_a_mirror() {
    let sandbox = with_image();
    let origin = registry2(&sandbox, "origin");
    let host = &origin.address;
    sandbox.davit(&format!("copy oci:src:v1 {host}/a")).ok();
    let mirror = registry2_with(&sandbox, "mirror", "", &format!("proxy: {{remoteurl: 'http://{host}'}}"));
    let dead = Mock::new(|_| reply(503, ""));
    let mirrors = [&dead.address, &mirror.address];
    sandbox.write("davit.toml", format!("[registries.'{host}']\nmirrors = {mirrors:?}\nmirrors_only = true"));
    sandbox.davit(&format!("copy {host}/a:v1 oci:back --config davit.toml")).ok().says("503 Service Unavailable");
    eventually("a blob in the mirror's log", || mirror.log().find("GET /v2/a/blobs/sha256:"));
}
