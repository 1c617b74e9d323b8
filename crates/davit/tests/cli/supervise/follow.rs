//! A supervisor with no server: `follow`, the status and rollback commands, and the metrics.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::sync::atomic::{AtomicUsize, Ordering};

use davit_base::fault::FIRED;
use davit_testkit::{Run, Server, eventually, faults, free_address};
use rustix::process::Signal;
use serde_json::Value;

use super::agent_types::Registry;
use super::rig::*;

/// A host that follows the registry's `agent:stable`.
fn host(registry: &Registry) -> Rig {
    following(registry.host(), registry, "agent:stable")
}

fn following(rig: Rig, registry: &Registry, name: &str) -> Rig {
    let config = rig.sandbox.read("supervisor.yaml");
    rig.sandbox.write("supervisor.yaml", &config[config.find("storage:").unwrap()..]);
    rig.add("package", &format!("follow: {{reference: '{}/{name}', interval: 200ms}}", registry.server.address));
    rig
}

fn push(registry: &Registry, version: &str, behaviour: &str, flags: &str) {
    static PUSHES: AtomicUsize = AtomicUsize::new(0);
    let file = format!("{}/otelcol-contrib", PUSHES.fetch_add(1, Ordering::Relaxed));
    registry.home.sandbox.write(&file, script(version, behaviour));
    registry
        .home
        .sandbox
        .davit(&format!("push {}/agent:stable {file} --kind package {flags}", registry.server.address))
        .ok();
}

fn sign(registry: &Registry) {
    registry.home.sandbox.davit(&format!("sign {}/agent:stable --key release.key", registry.server.address)).ok();
}

fn release(registry: &Registry, version: &str, behaviour: &str) {
    push(registry, version, behaviour, &format!("--version {version}"));
    sign(registry);
}

fn start(rig: &Rig) -> Server {
    Server::spawn(&mut rig.command("unused"))
}

fn ask(rig: &Rig, command: &str) -> Run {
    rig.sandbox.davit(&format!("supervise {command} --config supervisor.yaml"))
}

#[track_caller]
fn status_when(rig: &Rig, what: &str, is_it: impl Fn(&Value) -> bool) -> Value {
    eventually(what, || {
        std::thread::sleep(std::time::Duration::from_millis(100));
        Some(ask(rig, "status --json")).filter(|run| run.status == Some(0)).map(|run| run.json()).filter(&is_it)
    })
}

#[track_caller]
fn runs(rig: &Rig, version: &str) -> Value {
    status_when(rig, version, |status| status["version"] == version && status["agent"]["status"] == "running")
}

#[track_caller]
fn upgrade_fails(rig: &Rig, cause: &str) -> Value {
    status_when(rig, cause, |status| status["upgrade"]["error"].as_str().is_some_and(|error| error.contains(cause)))
}

/// Waits until the supervisor has checked the tag again, more than once.
fn idle(rig: &Rig) {
    let checked_at = |status: &Value| status["follow"]["checked_at"].as_u64();
    let before = checked_at(&status_when(rig, "a check", |status| checked_at(status).is_some()));
    status_when(rig, "more checks", |status| checked_at(status) > before.map(|time| time + 1));
}

fn get(address: &str, path: &str) -> String {
    let mut stream = TcpStream::connect(address).unwrap();
    write!(stream, "GET {path} HTTP/1.1\r\nHost: a\r\nConnection: close\r\n\r\n").unwrap();
    let mut response = String::new();
    stream.read_to_string(&mut response).unwrap();
    response
}

#[test]
fn a_silent_client_of_the_health_port_is_disconnected() {
    let registry = Registry::new();
    let rig = host(&registry);
    let health = free_address();
    rig.edit("storage:", &format!("healthcheck: {{endpoint: '{health}'}}\nstorage:"));
    let _supervisor = start(&rig);
    runs(&rig, "v1.0.0");

    let mut silent = TcpStream::connect(&health).unwrap();
    silent.set_read_timeout(Some(std::time::Duration::from_secs(90))).unwrap();
    assert!(get(&health, "/health").ends_with("ok\n"));
    silent.read_to_end(&mut Vec::new()).unwrap();
}

#[test]
fn push_and_sign_are_a_whole_release() {
    let registry = Registry::new();
    let rig = host(&registry);
    let metrics = free_address();
    rig.edit("storage:", &format!("healthcheck: {{endpoint: '{metrics}'}}\nstorage:"));
    ask(&rig, "status").exits(3).says("no supervisor has run");
    let mut supervisor = start(&rig);
    runs(&rig, "v1.0.0");
    ask(&rig, "rollback").exits(3).says("there is no previous executable");

    push(&registry, "v2.0.0", WORKS, "--version v2.0.0");
    status_when(&rig, "the missing signature", |status| {
        status["follow"]["error"].as_str().is_some_and(|it| it.contains("signature"))
    });
    assert_eq!(rig.versions_started(), ["v1.0.0"]);
    sign(&registry);
    assert_eq!(runs(&rig, "v2.0.0")["previous_version"], "v1.0.0");

    release(&registry, "v3.0.0", CRASHES);
    upgrade_fails(&rig, "no such receiver");
    let manifest_gets = || {
        let page = get(&registry.server.address, "/metrics");
        let is_get = |line: &&str| line.contains("requests_total") && line.contains("manifest") && line.contains("GET");
        page.lines().filter(is_get).collect::<String>()
    };
    let before = manifest_gets();
    idle(&rig);
    assert!(!before.is_empty() && manifest_gets() == before, "a check of an unchanged tag is one HEAD");
    assert_eq!(rig.versions_started(), ["v1.0.0", "v2.0.0", "v3.0.0", "v2.0.0"]);

    assert!(get(&metrics, "/health").starts_with("HTTP/1.1 200"));
    let page = get(&metrics, "/metrics");
    for line in [
        "agent_info{version=\"v2.0.0\"",
        "agent_healthy 1",
        "upgrades_total{result=\"failed\"} 1",
        "upgrade_status{status=\"failed\"} 1",
    ] {
        assert!(page.contains(&format!("\ndavit_supervisor_{line}")), "{page}");
    }

    assert!(supervisor.stop().success());
    let text = ask(&rig, "status").ok().stdout;
    assert!(
        text.contains("supervisor: not running\n") && text.contains("upgrade:    v3.0.0 failed: the agent ended"),
        "{text}"
    );
    ask(&rig, "rollback").exits(3).says("no supervisor is running");
}

#[test]
fn the_operator_can_go_back_until_the_next_release() {
    let registry = Registry::new();
    let rig = host(&registry);
    release(&registry, "v2.0.0", WORKS);
    let mut supervisor = start(&rig);
    runs(&rig, "v2.0.0");
    assert_eq!(ask(&rig, "rollback --json").ok().json()["version"], "v1.0.0");
    assert_eq!(rig.sandbox.read(EXECUTABLE), script("v1.0.0", WORKS));

    supervisor.stop();
    let _supervisor = start(&rig);
    assert_eq!(upgrade_fails(&rig, "the operator rolled it back")["version"], "v1.0.0");
    release(&registry, "v3.0.0", WORKS);
    runs(&rig, "v3.0.0");

    rig.sandbox.write("bin/.otelcol-contrib.davit-previous", script("tampered", WORKS));
    ask(&rig, "rollback").exits(1).says("has changed since it was kept");
}

#[test]
fn going_back_does_not_try_a_failed_release_again() {
    let registry = Registry::new();
    let rig = host(&registry);
    release(&registry, "v2.0.0", WORKS);
    let _supervisor = start(&rig);
    runs(&rig, "v2.0.0");
    release(&registry, "v3.0.0", CRASHES);
    upgrade_fails(&rig, "no such receiver");

    ask(&rig, "rollback").ok();
    idle(&rig);
    assert_eq!(rig.versions_started(), ["v1.0.0", "v2.0.0", "v3.0.0", "v2.0.0", "v1.0.0"]);
}

#[test]
fn a_tag_that_moves_back_to_the_version_that_was_installed_by_hand_is_followed_at_once() {
    let registry = Registry::new();
    let rig = host(&registry);
    release(&registry, "v2.0.0", WORKS);
    let mut supervisor = start(&rig);
    runs(&rig, "v2.0.0");
    supervisor.stop();

    rig.edit("interval: 200ms", "interval: 200ms, spread: 3650d");
    release(&registry, "v1.0.0", WORKS);
    let _supervisor = start(&rig);
    runs(&rig, "v1.0.0");
}

#[test]
fn a_followed_agent_type_has_its_own_version() {
    let registry = Registry::new();
    registry.package("v1.0.0", WORKS, true);
    registry.agent_type("v2.0.0", WORKS);
    let rig = following(registry.host_of_type(), &registry, "type:v2.0.0");
    let _supervisor = start(rig.add("package", "refuse_downgrade: true"));
    runs(&rig, "v2.0.0");
    ask(&rig, "rollback").exits(2).says("only agent.executable");
}

#[test]
fn only_a_signed_version_that_is_not_older_is_installed() {
    let registry = Registry::new();
    let rig = host(&registry);
    let _supervisor = start(rig.add("package", "refuse_downgrade: true"));
    release(&registry, "v0.9.0", WORKS);
    upgrade_fails(&rig, "v0.9.0 is older than the running v1.0.0");
    push(&registry, "v2.0.0", WORKS, "");
    sign(&registry);
    upgrade_fails(&rig, "the release has no signed version");
    assert_eq!(rig.versions_started(), ["v1.0.0"]);
}

#[test]
fn a_host_waits_its_share_and_misses_a_release_that_is_taken_back() {
    let registry = Registry::new();
    let rig = host(&registry);
    // The release that the host runs already is recorded with no restart.
    release(&registry, "v1.0.0", WORKS);
    let mut supervisor = start(&rig);
    let good = status_when(&rig, "the record", |status| status["upgrade"]["status"] == "installed")["follow"]["digest"]
        .clone();
    assert_eq!(rig.starts().len(), 1);
    supervisor.stop();

    release(&registry, "v2.0.0", WORKS);
    rig.edit("interval: 200ms", "interval: 200ms, spread: 3650d");
    let due = [(); 2].map(|()| {
        let mut supervisor = start(&rig);
        let status = status_when(&rig, "the wait", |status| status["follow"]["install_at"].is_u64());
        idle(&rig);
        supervisor.stop();
        status["follow"]["install_at"].as_u64().unwrap()
    });
    assert!(due[0].abs_diff(due[1]) <= 1, "a restart does not start the wait again: {due:?}");

    let repository = format!("{}/agent", registry.server.address);
    registry
        .home
        .sandbox
        .davit(&format!("copy {repository}@{} {repository}:stable --key release.pub", good.as_str().unwrap()))
        .ok();
    let _supervisor = start(&rig);
    let status = status_when(&rig, "the old release", |status| status["follow"]["digest"] == good);
    assert!(status["follow"]["install_at"].is_null() && !rig.versions_started().contains(&"v2.0.0".to_owned()));
}

#[test]
fn it_runs_on_through_an_outage_and_checks_on_sighup() {
    let mut registry = Registry::new();
    let rig = host(&registry);
    release(&registry, "v2.0.0", WORKS);
    let address = registry.server.address.clone();
    registry.server.stop();
    let supervisor = start(rig.edit("interval: 200ms", "interval: 1h"));
    status_when(&rig, "the outage", |status| {
        status["follow"]["error"].is_string() && status["agent"]["status"] == "running"
    });

    registry.server = Server::listening(
        &mut registry.home.sandbox.command(&format!("serve --listen {address} --storage data")),
        &address,
    );
    supervisor.signal(Signal::HUP);
    runs(&rig, "v2.0.0");
}

#[test]
fn a_fault_at_any_step_of_going_back_leaves_a_version_and_its_predecessor() {
    let registry = Registry::new();
    release(&registry, "v2.0.0", WORKS);
    let upgraded = host(&registry);
    let mut supervisor = start(&upgraded);
    runs(&upgraded, "v2.0.0");
    supervisor.stop();

    let fault_at = |fault: &str, step: usize| {
        let rig = host(&registry);
        rig.sandbox.run(&format!("cp -a {0}/bin {0}/storage .", upgraded.sandbox.dir().display())).ok();
        let mut supervisor = Server::spawn(rig.command("unused").env("DAVIT_FAULT", format!("{fault}@{step}")));
        eventually("the start", || {
            (supervisor.ended().is_some() || ask(&rig, "status --json").json()["running"] == true).then_some(())
        });
        let told = ask(&rig, "rollback");
        supervisor.ended().unwrap_or_else(|| supervisor.stop());
        eventually("the agent's end", || rig.alive().is_empty().then_some(()));

        let _next = start(&rig);
        let status = status_when(&rig, "a healthy agent", |status| status["agent"]["status"] == "running");
        let [version, previous] = ["version", "previous_version"].map(|key| status[key].as_str().unwrap());
        assert!(told.status != Some(0) || version == "v1.0.0", "{fault}@{step}");
        assert_eq!(rig.sandbox.read(EXECUTABLE), script(version, WORKS), "{fault}@{step}");
        assert_eq!(rig.sandbox.read("bin/.otelcol-contrib.davit-previous"), script(previous, WORKS), "{fault}@{step}");
        supervisor.log().contains(FIRED)
    };
    for fault in ["kill", "enospc"] {
        let steps = faults::sweep_concurrently(|step| fault_at(fault, step));
        println!("faults: supervise-previous {fault} {steps}");
        assert!(steps >= 20, "only {steps} steps had a fault");
    }
}

#[test]
fn a_release_waits_for_its_required_attestation() {
    let registry = Registry::new();
    let rig = host(&registry);
    release(&registry, "v2.0.0", WORKS);
    let _supervisor = Server::spawn(rig.command("unused").args(["--require-attestation", "vuln"]));
    status_when(&rig, "the missing attestation", |status| {
        status["follow"]["error"].as_str().is_some_and(|error| error.contains("no valid attestation of the type"))
    });

    registry.home.sandbox.write("scan.json", "{}");
    let attest = "--key release.key --type vuln --predicate scan.json";
    registry.home.sandbox.davit(&format!("attest {}/agent:stable {attest}", registry.server.address)).ok();
    runs(&rig, "v2.0.0");
}
