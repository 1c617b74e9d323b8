//! `login` and `logout`: Docker's file, podman's file and credential helpers.

use std::fs::File;
use std::os::unix::fs::{MetadataExt, symlink};

use davit_testkit::mock::{Mock, reply};
use davit_testkit::{Run, Sandbox};
use serde_json::{Value, json};

use crate::sandbox;

const DOCKER: &str = ".docker/config.json";
const PODMAN: &str = ".config/containers/auth.json";

/// `u:right`.
const RIGHT: &str = "dTpyaWdodA==";

fn registry() -> Mock {
    Mock::new(|request| {
        if request.header("authorization") == Some(&format!("Basic {RIGHT}")) {
            return reply(200, r#"{"repositories": ["a"]}"#);
        }
        reply(401, "").header("WWW-Authenticate", "Basic realm=\"r\"")
    })
}

/// Runs davit with the sandbox as `PATH`, where a test may put a helper.
fn davit(sandbox: &Sandbox, args: &str, stdin: &str) -> Run {
    let stdin = File::open(sandbox.write("stdin", stdin)).unwrap();
    Run::of(sandbox.command(args).env("PATH", sandbox.dir()).stdin(stdin))
}

fn login(sandbox: &Sandbox, host: &str, password: &str) -> Run {
    davit(sandbox, &format!("login {host} -u u --password-stdin"), password)
}

fn document(sandbox: &Sandbox, path: &str) -> Value {
    serde_json::from_str(&sandbox.read(path)).unwrap()
}

#[test]
fn a_login_is_checked_stored_privately_and_removed() {
    let sandbox = sandbox();
    let registry = registry();
    let host = &registry.address;
    assert!(!login(&sandbox, host, "hunter2").exits(3).stderr.contains("hunter2"));
    davit(&sandbox, &format!("login {host} -u u"), "right").exits(2).says("--password-stdin");
    assert!(!sandbox.path(DOCKER).exists());

    let others = json!({"auths": {"other.test": {"auth": "eDp5"}}, "psFormat": "table"});
    sandbox.write(DOCKER, others.to_string());
    login(&sandbox, &format!("http://{host}/"), "right \r\n").ok();
    assert_eq!(document(&sandbox, DOCKER)["auths"][host], json!({"auth": RIGHT}));
    assert_eq!(sandbox.path(DOCKER).metadata().unwrap().mode() & 0o777, 0o600);
    sandbox.davit(&format!("repos {host}")).ok();

    assert_eq!(sandbox.davit(&format!("logout {host}")).ok().line(), format!("logged out of {host}"));
    assert_eq!(document(&sandbox, DOCKER), others);
    sandbox.davit(&format!("repos {host}")).exits(3).says(&format!("davit login {host}"));
    assert_eq!(sandbox.davit(&format!("logout {host} --json")).ok().json()["files"], json!([]));
}

#[test]
fn a_broken_file_is_left_as_it_is() {
    let sandbox = sandbox();
    sandbox.write(DOCKER, "{\"auths\": ");
    login(&sandbox, &registry().address, "right").exits(2).says("config.json");
    assert_eq!(sandbox.read(DOCKER), "{\"auths\": ");
}

#[test]
fn an_older_login_in_podmans_file_does_not_hide_the_new_one() {
    let sandbox = sandbox();
    let registry = registry();
    let host = &registry.address;
    sandbox.write(PODMAN, json!({"auths": {host: {"auth": "dTpvbGQ="}}}).to_string());
    login(&sandbox, host, "right").ok();
    sandbox.davit(&format!("repos {host}")).ok();

    assert_eq!(sandbox.davit(&format!("logout {host} --json")).ok().json()["files"].as_array().unwrap().len(), 2);
    sandbox.davit(&format!("repos {host}")).exits(3);
}

#[test]
fn a_credential_store_keeps_the_password_and_outranks_an_entry() {
    let sandbox = sandbox();
    let registry = registry();
    let host = &registry.address;
    // The helper is the shell, which runs the file that is named after the action.
    symlink("/bin/sh", sandbox.path("docker-credential-test")).unwrap();
    sandbox.write("store", r#"read -r login; echo "$login" > kept"#);
    sandbox.write("get", r#"read -r login < kept && echo "$login" || { echo credentials not found; exit 1; }"#);
    sandbox.write("erase", ": > kept");
    let stale = json!({"credsStore": "test", "auths": {host: {"auth": "dTpvbGQ="}}});
    sandbox.write(DOCKER, stale.to_string());

    login(&sandbox, host, "right").ok();
    assert_eq!(document(&sandbox, "kept"), json!({"ServerURL": host, "Username": "u", "Secret": "right"}));
    assert_eq!(document(&sandbox, DOCKER)["auths"][host], json!({}));
    sandbox.write(DOCKER, stale.to_string());
    davit(&sandbox, &format!("repos {host}"), "").ok();

    davit(&sandbox, &format!("logout {host}"), "").ok();
    assert_eq!(sandbox.read("kept"), "");
}

#[test]
fn a_password_in_a_reference_is_never_shown() {
    let sandbox = sandbox();
    for args in [
        "resolve ci:hunter2@127.0.0.1:1/a:1",
        "resolve --json https://ci:hunter2@127.0.0.1:1/a",
        "copy oci:a docker://ci:hunter2@x@127.0.0.1:1/a",
        "oci probe --image=ci:hunter2@127.0.0.1:1/a",
        "login ci:hunter2@127.0.0.1:1",
        "tag 127.0.0.1:1/a:1 ci:hunter2@127.0.0.1:1/a:2",
    ] {
        let run = sandbox.davit(&format!("--offline {args}")).exits(2);
        assert!(!run.stderr.contains("hunter2"), "{run:?}");
    }
}

#[test]
fn a_registrys_warning_is_shown_once() {
    let registry = Mock::new(|request| {
        let page = reply(200, r#"{"repositories": []}"#).header("Warning", r#"299 - "moving in May""#);
        if request.number == 0 { page.header("Link", r#"<?last=a>; rel="next""#) } else { page }
    });
    let run = sandbox().davit(&format!("repos {}", registry.address)).ok();
    assert_eq!((run.stderr.matches("moving in May").count(), registry.log().len()), (1, 2));
}
