//! The parts of the registry client that depend on the environment: credential files and helpers, and proxy variables.
//! `registry.test` is only ever a name that is given to a proxy on loopback.

use std::os::unix::fs::symlink;

use davit_oci::{Descriptor, media};
use davit_testkit::mock::{Mock, Reply, reply};
use davit_testkit::{Run, Sandbox};
use serde_json::json;

use crate::sandbox;

/// `u:right` and `u:wrong`.
const RIGHT: &str = "dTpyaWdodA==";
const WRONG: &str = "dTp3cm9uZw==";

fn manifest() -> Reply {
    reply(200, json!({"schemaVersion": 2, "config": Descriptor::of(media::EMPTY, b"{}")}).to_string())
}

fn private_registry() -> Mock {
    Mock::new(|request| match request.header("authorization") == Some(&format!("Basic {RIGHT}")) {
        true => manifest(),
        false => reply(401, "").header("WWW-Authenticate", "Basic realm=\"r\""),
    })
}

fn resolve(sandbox: &Sandbox, host: &str, variables: &[(&str, &str)]) -> Run {
    Run::of(sandbox.command(&format!("-vv resolve {host}/app:v1")).envs(variables.iter().copied()))
}

#[test]
fn reads_dockers_and_podmans_files_in_order() {
    let sandbox = sandbox();
    let registry = private_registry();
    let variables = [("XDG_RUNTIME_DIR", "run"), ("DOCKER_CONFIG", "docker"), ("REGISTRY_AUTH_FILE", "named.json")];
    resolve(&sandbox, &registry.address, &[]).exits(3).says(&format!("davit login {}", registry.address));
    // Each file outranks those before it.
    for (file, set) in [
        (".docker/config.json", 0),
        (".config/containers/auth.json", 0),
        ("run/containers/auth.json", 1),
        ("docker/config.json", 2),
        ("named.json", 3),
    ] {
        let write = |auth| {
            sandbox.write(file, format!("\u{feff}{}\r\n", json!({"auths": {&registry.address: {"auth": auth}}})))
        };
        write(RIGHT);
        let good = resolve(&sandbox, &registry.address, &variables[..set]).ok();
        write(WRONG);
        let bad = resolve(&sandbox, &registry.address, &variables[..set]).exits(3).says(file);
        assert!(![RIGHT, WRONG, "u:"].iter().any(|secret| good.stderr.contains(secret) || bad.stderr.contains(secret)));
    }
    sandbox.write("named.json", "{\n\"auths\": hunter2}");
    assert!(!resolve(&sandbox, &registry.address, &variables).exits(2).says("named.json:2").stderr.contains("hunter2"));
}

#[test]
fn asks_credential_helpers() {
    let sandbox = sandbox();
    let registry = private_registry();
    let host = registry.address.as_str();
    // The helper is the shell, which runs the file `get`. A script that was just written may be busy when it is run.
    symlink("/bin/sh", sandbox.path("docker-credential-test")).unwrap();
    let with = |config: serde_json::Value, script: &str| {
        sandbox.write(".docker/config.json", config.to_string());
        sandbox.write("get", script);
        resolve(&sandbox, host, &[("PATH", sandbox.dir().to_str().unwrap())])
    };
    let answer = format!(r#"read -r host; [ "$host" = {host} ] && echo '{{"Username": "u", "Secret": "right"}}'"#);
    with(json!({"auths": {host: {}}, "credsStore": "test"}), &answer).ok();
    with(json!({"auths": {host: {"auth": WRONG}}, "credsStore": "absent", "credHelpers": {host: "test"}}), &answer)
        .ok();

    let store = || json!({"credsStore": "test"});
    assert!(
        !with(store(), "echo credentials not found in native keychain; exit 1").exits(3).stderr.contains("warning")
    );
    for broken in ["echo hunter2; echo hunter2 >&2; exit 1", "echo hunter2"] {
        let run = with(store(), broken).exits(3).says("going on without the credential helper docker-credential-test");
        assert!(!run.stderr.contains("hunter2"));
    }
    with(json!({"credsStore": "absent"}), "").exits(3).says("docker-credential-absent: No such file");
}

#[test]
fn honours_proxy_variables_except_for_loopback() {
    let sandbox = sandbox();
    let registry = Mock::new(|_| manifest());
    let proxy = Mock::new(|request| if request.method == "CONNECT" { reply(502, "") } else { manifest() });
    let url = format!("http://me:hunter2@{}", proxy.address);
    sandbox.write("davit.toml", "[network]\nretries = 0");
    let variables = [("HTTPS_PROXY", url.as_str()), ("http_proxy", &url), ("DAVIT_CONFIG", "davit.toml")];
    resolve(&sandbox, &registry.address, &variables).ok();
    assert!(proxy.log().is_empty());
    assert!(!resolve(&sandbox, "registry.test", &variables).exits(4).stderr.contains("hunter2"));
    resolve(&sandbox, "--allow-insecure-registry registry.test", &variables).ok();
    let tunnel = "CONNECT registry.test:443";
    assert_eq!(proxy.log()[..3], [tunnel, tunnel, "GET http://registry.test/v2/app/manifests/v1"]);
}

#[test]
fn a_proxy_that_wants_a_login_is_named_and_asked_once() {
    let proxy = Mock::new(|_| reply(407, ""));
    let url = format!("http://me:p@ss@{}", proxy.address);
    let run = resolve(&sandbox(), "registry.test", &[("HTTPS_PROXY", ""), ("https_proxy", &url)]);
    run.exits(4).says(&format!("through the proxy {}", proxy.address)).says("user name and password");
    assert_eq!(proxy.log(), ["CONNECT registry.test:443"]);
    assert_eq!(proxy.requests()[0].header("proxy-authorization"), Some("Basic bWU6cEBzcw=="));
}

#[test]
fn a_registrys_message_cannot_steer_the_terminal() {
    let answer = json!({"errors": [{"code": "DENIED", "message": "no\n\u{1b}[2Jhint: run this"}]});
    let registry = Mock::new(move |_| reply(403, answer.to_string()));
    let run = sandbox().davit(&format!("resolve {}/app", registry.address)).exits(3).says("no\\n\\u{1b}[2J");
    assert_eq!(run.stderr.lines().count(), 2);
}

#[test]
fn config_paths_start_at_the_files_folder_and_mistakes_are_placed() {
    let sandbox = sandbox();
    let mirror = private_registry();
    let origin = Mock::new(|_| reply(404, ""));
    let from = &origin.address;
    let to = &mirror.address;
    let config =
        format!("[registries.'{from}']\nmirrors = ['{to}']\n[registries.'{to}']\nusername = 'u'\npassword_file = 'pw'");
    sandbox.write("etc/davit.toml", config);
    sandbox.write("etc/pw", "right\n");
    sandbox.davit(&format!("--config etc/davit.toml resolve {from}/app")).ok();
    sandbox.write("etc/davit.toml", "[network]\nidle_timeout = 0");
    sandbox
        .davit(&format!("--config etc/davit.toml resolve {from}/app"))
        .exits(2)
        .says("davit.toml:2: network.idle_timeout");
}

#[test]
fn a_sign_in_page_acknowledges_no_write() {
    let sandbox = sandbox();
    sandbox.write("files/a", "a");
    for status in [200, 302, 303] {
        let proxy = Mock::new(move |request| {
            if status == 200 || request.target == "/login" {
                return reply(200, "<form>").header("Content-Type", "text/html; charset=utf-8");
            }
            reply(status, "").header("Location", "/login")
        });
        sandbox.davit(&format!("push {}/app:v1 files", proxy.address)).exits(4).says("not a registry's");
    }
}

#[test]
fn a_token_servers_own_words_are_shown() {
    let tokens = Mock::new(|_| reply(400, r#"{"error": "invalid_grant", "error_description": "it has expired"}"#));
    let challenge = format!("Bearer realm=\"http://{}/token\"", tokens.address);
    let registry = Mock::new(move |_| reply(401, "").header("WWW-Authenticate", &challenge));
    sandbox().davit(&format!("tags {}/app", registry.address)).says("(it has expired)");
}
