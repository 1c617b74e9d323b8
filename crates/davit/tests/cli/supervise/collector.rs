//! What the collector's own supervisor does, with shell scripts for collectors. The test plays the OpAMP extension.

use std::net::TcpStream;
use std::os::unix::fs::PermissionsExt;

use davit_base::fault::FIRED;
use davit_supervisor::opamp::messages::*;
use davit_testkit::{eventually, faults};
use prost::Message;
use rustix::process::Signal;
use serde_json::{Value, json};
use tokio_tungstenite::tungstenite::{self, WebSocket};

use super::mock::{Line, Mock, Peer, Transport};
use super::pairs::needs_config;
use super::rig::*;
use super::scenarios::{READS_CONFIG, config_of};

/// Loads its files again on SIGHUP, and has a `validate` command.
const RELOADS: &str = r#"[ "$1" = validate ] && { shift; for file; do [ "$file" = --config ] || ! grep invalid "$file" >&2 || exit 1; done; exit 0; }
load() { for file; do [ "$file" = --config ] || grep -v '^{}' "$file"; done > loading; mv loading loaded; ! grep broken loaded >&2 || exit 1; }
trap 'load "$@"' HUP; load "$@"; echo $$ > healthy
while :; do sleep 600 & wait; done"#;

fn rig_with(behaviour: &str) -> Rig {
    let rig = Rig::new();
    rig.put_agent(script("v1.0.0", behaviour));
    rig
}

fn until_status(run: &mut Running, status: &str) {
    run.until(status, |message| message.health.clone().filter(|health| health.status == status));
}

/// The files that the supervisor wrote for the agent's latest start.
fn generated(rig: &Rig) -> Vec<Value> {
    let args = rig.starts().pop().unwrap();
    let paths = args.iter().filter(|arg| arg.contains("davit-generated"));
    paths.filter_map(|path| serde_json::from_str(&rig.sandbox.read(path)).ok()).collect()
}

#[test]
fn an_agent_that_needs_a_config_waits_for_one_and_stops_without_it() {
    let rig = rig_with(&needs_config());
    let mut run = rig.start(Transport::Http.line());
    until_status(&mut run, "waiting");
    assert_eq!(run.configure("one", &[("", "one")]).0, ConfigStage::Applied);
    assert_eq!(run.configure("empty", &[]).0, ConfigStage::Applied);
    run.idle();
    assert_eq!((rig.starts().len(), rig.alive().len()), (3, 0));
}

#[test]
fn the_fallback_runs_until_the_server_is_reached() {
    let rig = rig_with(READS_CONFIG);
    rig.sandbox.write("fallback.yaml", "fallback");
    rig.sandbox.write("base.yaml", "base ");
    rig.add("agent", "startup_fallback_configs: [fallback.yaml]").add("agent", "config_files: [base.yaml]");
    let loads = |content: &str| {
        eventually(content, || std::fs::read_to_string(rig.sandbox.path("loaded")).ok().filter(|it| it == content))
    };

    let server = Mock::new(Transport::Http);
    server.shared().away = true;
    let mut run = rig.start(Box::new(server.clone()));
    loads("fallback");
    server.shared().away = false;
    loads("base ");
    run.configure("one", &[("", "remote")]);
    run.stop();

    // A stored config is preferred.
    server.shared().away = true;
    rig.sandbox.write("loaded", "");
    let _run = rig.start(Box::new(server));
    loads("base remote");
}

#[test]
fn the_fallback_stays_after_a_failed_first_config_also_across_a_restart() {
    let rig = rig_with(READS_CONFIG);
    rig.sandbox.write("fallback.yaml", "fallback");
    rig.add("agent", "startup_fallback_configs: [fallback.yaml]");
    let server = Mock::new(Transport::Http);
    server.repeat(config_of("one", &[("", "broken")]));
    let mut run = rig.start(Box::new(server));
    assert_eq!(run.configure("one", &[("", "broken")]).0, ConfigStage::Failed);
    run.stop();

    let mut run = rig.start_healthy(Transport::Http.line());
    run.idle();
    assert_eq!(rig.sandbox.read("loaded"), "fallback");
}

#[test]
fn lists_of_extensions_are_joined() {
    let rig = rig_with(READS_CONFIG);
    rig.sandbox.write("base.yaml", "service: {extensions: [health_check]}\n");
    let mut run = rig.add("agent", "config_files: [base.yaml]").start_healthy(Transport::Http.line());
    run.configure("one", &[("", "service: {extensions: [file_storage]}\n")]);
    assert!(rig.starts()[1].last().unwrap().contains("davit-generated"));
    assert_eq!(generated(&rig), [json!({"service": {"extensions": ["health_check", "file_storage"]}})]);

    run.configure("two", &[("", "level: 1\n")]);
    assert!(rig.files_in("storage/davit-generated").is_empty());
}

#[test]
fn a_config_is_validated_and_reloaded_with_no_restart() {
    let rig = rig_with(RELOADS);
    rig.sandbox.write("base.yaml", "base\n");
    rig.add("agent", "config_files: [base.yaml]")
        .add("agent", "validate_config: true")
        .add("agent", "use_hup_config_reload: true");
    let mut run = rig.edit("stable_for: 0s", "stable_for: 2s").start_healthy(Transport::WebSocket.line());
    let pid = rig.sandbox.read("healthy");
    let loads = |content: &str| eventually(content, || (rig.sandbox.read("loaded") == content).then_some(()));

    assert_eq!(run.configure("one", &[("", "one\n")]).0, ConfigStage::Applied);
    loads("base\none\n");
    let (stage, cause) = run.configure("two", &[("", "invalid key\n")]);
    assert_eq!(
        (stage, &*cause),
        (ConfigStage::Failed, "the config is not valid: `validate` ended (exit status: 1); it last wrote: invalid key")
    );

    rig.sandbox.write("base.yaml", "edited\n");
    run.process.signal(Signal::HUP);
    loads("edited\none\n");
    assert_eq!(rig.sandbox.read("healthy"), pid);

    run.line.repeat(config_of("three", &[("", "broken\n")]));
    eventually("a new process", || (rig.sandbox.read("healthy") != pid).then_some(()));
    loads("edited\none\n");
}

#[test]
fn sighup_leaves_any_other_agent_alone() {
    let rig = Rig::new();
    let mut run = rig.add("agent", "use_hup_config_reload: true").start_healthy(Transport::Http.line());
    run.process.signal(Signal::HUP);
    eventually("the signal", || run.process.log().contains("reloading on SIGHUP").then_some(()));
    run.idle();
    assert_eq!((rig.starts().len(), rig.alive().len()), (1, 1));
}

struct Extension(WebSocket<TcpStream>);

impl Extension {
    /// Connects where the config of the agent's `count`th start says.
    fn connect(rig: &Rig, count: usize) -> Self {
        eventually("the collector", || (rig.starts().len() == count).then_some(()));
        let endpoint = |file: &Value| Some(file.pointer("/extensions/opamp/server/ws/endpoint")?.as_str()?.to_owned());
        let url = generated(rig).iter().find_map(endpoint).unwrap();
        let stream = TcpStream::connect(url.split('/').nth(2).unwrap()).unwrap();
        Self(tungstenite::client(url, stream).unwrap().0)
    }

    fn send(&mut self, message: AgentToServer) -> ServerToAgent {
        self.0.send([&[0], &message.encode_to_vec()[..]].concat().into()).unwrap();
        ServerToAgent::decode(&self.0.read().unwrap().into_data()[1..]).unwrap()
    }
}

#[test]
fn what_the_opamp_extension_reports_is_passed_on_and_decides_trials() {
    let rig = rig_with(&format!("# opentelemetry-collector-contrib/extension/opampextension\n{READS_CONFIG}"));
    rig.edit("accepts_packages", "reports_available_components: true, accepts_packages");
    rig.add("agent", "bootstrap_timeout: 80s")
        .add("agent", "config_apply_timeout: 1s")
        .add("agent", "redact_local_secrets: true");
    let mut run = rig.start(Transport::WebSocket.line());

    // With no config yet, the collector runs on a pipeline that collects nothing.
    let mut extension = Extension::connect(&rig, 1);
    assert!(generated(&rig)[0]["receivers"]["nop"].is_object());
    let name = AttributeValue { string: Some("io.opentelemetry.collector".into()), ..Default::default() };
    let identifying_attributes = vec![Attribute { key: "service.name".into(), value: Some(name) }];
    let pipeline = Health { healthy: true, status: "StatusOK".into(), ..Default::default() };
    let health = Health { components: [("pipeline:traces".into(), pipeline.clone())].into(), ..pipeline };
    let file = ConfigFile { body: b"merged: 1\npassword: s3cret\n".into(), content_type: "text/yaml".into() };
    let reply = extension.send(AgentToServer {
        description: Some(AgentDescription { identifying_attributes, ..Default::default() }),
        health: Some(health.clone()),
        effective_config: Some(EffectiveConfig { config: Some(ConfigMap { files: [(String::new(), file)].into() }) }),
        available_components: Some(AvailableComponents { hash: vec![1], ..Default::default() }),
        ..Default::default()
    });
    assert_eq!(reply.flags, REPORT_AVAILABLE_COMPONENTS);
    let components = AvailableComponents { components: [("receivers".into(), vec![0x12, 0])].into(), hash: vec![1] };
    extension.send(AgentToServer { available_components: Some(components.clone()), ..Default::default() });

    assert_eq!(run.until_healthy().components, health.components);
    run.line.say(ServerToAgent { flags: REPORT_AVAILABLE_COMPONENTS, ..Default::default() });
    run.until("the components", |message| message.available_components.clone().filter(|it| *it == components));
    let service_name = run.line.heard().iter().rev().find_map(|message| attribute(message, "service.name"));
    assert_eq!(service_name.unwrap(), "io.opentelemetry.collector");
    assert_eq!(run.effective_config(), [(String::new(), "merged: 1\npassword: \"[REDACTED]\"\n".to_owned())]);

    // The process stays alive and passes its health check, but a component has failed.
    let last_error = "bind: address already in use".to_owned();
    extension.send(AgentToServer { health: Some(Health { last_error, ..Default::default() }), ..Default::default() });
    until_status(&mut run, "unhealthy");
    let (stage, cause) = run.configure("one", &[("", "level: 1\n")]);
    assert!(stage == ConfigStage::Failed && cause.contains("not healthy after 1s"), "{cause}");
}

fn telemetry_offer(hash: &str, endpoint: &str) -> ServerToAgent {
    let own_metrics = Some(TelemetrySettings { destination_endpoint: endpoint.into(), ..Default::default() });
    let offer = ConnectionSettingsOffers { hash: hash.into(), own_metrics, ..Default::default() };
    ServerToAgent { connection_settings: Some(offer), ..Default::default() }
}

fn rig_with_telemetry() -> Rig {
    let rig = rig_with(READS_CONFIG);
    rig.sandbox.write("base.yaml", "base");
    rig.edit("accepts_packages", "reports_own_metrics: true, accepts_packages")
        .add("agent", "config_files: [base.yaml]");
    rig
}

/// Saved settings belong to their server, so the next run needs the same one. It now offers nothing.
fn restart_quietly(rig: &Rig, server: Mock) -> Running {
    server.repeat(ServerToAgent::default());
    let earlier_agent = std::fs::read_to_string(rig.sandbox.path("healthy")).unwrap_or_default();
    let run = rig.start(Box::new(server));
    let is_new = |pid: &String| is_alive(pid) && *pid != earlier_agent;
    eventually("the next agent", || std::fs::read_to_string(rig.sandbox.path("healthy")).ok().filter(is_new));
    run
}

#[test]
fn own_telemetry_goes_where_the_server_says() {
    let rig = rig_with_telemetry();
    let server = Mock::new(Transport::Http);
    let mut run = rig.start_healthy(Box::new(server.clone()));
    for (name, stage) in [("good", ConfigStage::Applied), ("broken", ConfigStage::Failed)] {
        run.line.repeat(telemetry_offer(name, &format!("http://127.0.0.1:1/{name}")));
        assert_eq!(run.settings_verdict(name).unwrap().status(), stage);
    }
    run.until_healthy();
    run.idle();
    assert_eq!(run.stop().process.log().matches("are not applied").count(), 1);

    let _run = restart_quietly(&rig, server);
    let exporter = &generated(&rig)[0]["service"]["telemetry"]["metrics"]["readers"][0]["periodic"]["exporter"]["otlp"];
    assert_eq!(exporter["endpoint"], "http://127.0.0.1:1/good");
    assert_eq!(rig.sandbox.path("storage/own-telemetry.json").metadata().unwrap().permissions().mode() & 0o777, 0o600);
}

#[test]
fn a_fault_at_any_step_leaves_the_telemetry_settings_that_are_reported() {
    let fault_at = |fault: &str, step: usize| {
        let rig = rig_with_telemetry();
        rig.add("agent", "use_hup_config_reload: true");
        let server = Mock::new(Transport::Http);
        let mut run =
            rig.start_with(Box::new(server.clone()), |command| command.env("DAVIT_FAULT", format!("{fault}@{step}")));
        run.line.repeat(telemetry_offer("new", "http://127.0.0.1:1/new"));
        let told = run.settings_verdict("new");
        run.process.ended().unwrap_or_else(|| run.process.stop());
        eventually("the agent's end", || rig.alive().is_empty().then_some(()));

        let _next = restart_quietly(&rig, server);
        let loaded = rig.sandbox.read("loaded");
        assert!(loaded.ends_with("base"), "{fault}@{step}: {loaded}");
        if let Some(told) = told {
            assert_eq!(loaded.contains("/new"), told.status() == ConfigStage::Applied, "{fault}@{step}");
        }
        run.process.log().contains(FIRED)
    };
    for fault in ["kill", "enospc"] {
        let steps = faults::sweep_concurrently(|step| fault_at(fault, step));
        println!("faults: supervise-telemetry {fault} {steps}");
        assert!(steps >= 30, "only {steps} steps had a fault");
    }
}

#[test]
fn a_host_is_taken_over_with_its_id_and_its_config() {
    let rig = rig_with(&needs_config());
    rig.add("agent", "instance_id: 0193d6f0-0000-7000-8000-000000000003");
    rig.sandbox.write("storage/persistent_state.yaml", "instance_id: 0193d6f0-0000-7000-8000-000000000002\n");
    let config = config_of("inherited", &[("", "from before")]).remote_config.unwrap();
    rig.sandbox.write("storage/last_recv_remote_config.dat", config.encode_to_vec());
    let first = rig.start_healthy(Transport::Http.line()).first_message();
    assert_eq!(first.instance_uid[15], 2);
    assert_eq!(first.remote_config_status.unwrap().last_remote_config_hash, b"inherited");
    assert_eq!(rig.sandbox.read("loaded"), "from before");

    std::fs::remove_dir_all(rig.sandbox.path("storage")).unwrap();
    assert_eq!(rig.start(Transport::Http.line()).first_message().instance_uid[15], 3);
}

#[test]
fn a_secret_in_a_local_file_gets_a_warning_or_is_redacted() {
    let rig = Rig::new();
    rig.sandbox.write("base.yaml", "api_key: s3cret\n");
    let run = rig.add("agent", "config_files: [base.yaml]").start_healthy(Transport::Http.line());
    assert_eq!(run.effective_config()[0].1, "api_key: s3cret\n");
    assert!(run.stop().process.log().contains("base.yaml seems to hold a secret"));

    let run = rig.add("agent", "redact_local_secrets: true").start_healthy(Transport::Http.line());
    assert_eq!(run.effective_config()[0].1, "api_key: \"[REDACTED]\"\n");
}

#[test]
fn the_operators_files_in_the_storage_directory_stay() {
    let rig = Rig::new();
    let theirs = ["configs/base.yaml", "configs/prod/a.yaml", "downloads/notes.txt", "downloads/a.partial"];
    for name in theirs {
        rig.sandbox.write(name, "theirs");
    }
    let mut run = rig.edit("directory: storage", "directory: .").start_healthy(Transport::Http.line());
    run.configure("one", &[("", "one")]);
    run.configure("two", &[("", "two")]);
    run.installs(rig.release("v2.0.0", WORKS));
    assert_eq!(theirs.map(|name| rig.sandbox.read(name)), ["theirs"; 4]);
    assert_eq!((rig.files_in("configs").len(), rig.files_in("downloads").len()), (3, 2));
}

#[test]
fn nothing_in_the_storage_directory_is_world_writable() {
    let rig = rig_with_telemetry();
    let server = Mock::new(Transport::Http);
    let mut run = rig.start_with(Box::new(server.clone()), |command| {
        let davit = command.get_program().to_owned();
        *command = rig.sandbox.program("sh");
        command
            .args(["-c", "umask 0; exec \"$0\" supervise --config supervisor.yaml"])
            .arg(davit)
            .env("ENDPOINT", server.endpoint())
    });
    run.configure("one", &[("", "one")]);
    run.line.repeat(telemetry_offer("new", "http://127.0.0.1:1/"));
    run.settings_verdict("new");
    assert_eq!(rig.sandbox.run("find storage -perm -002").ok().stdout, "");
}
