//! Real agents under the supervisor, with every port on loopback.

use std::sync::atomic::{AtomicBool, Ordering};

use davit_supervisor::opamp::messages::*;
use davit_testkit::mock::{Mock, reply};
use davit_testkit::{Sandbox, Server, eventually, free_address, serve, tar};

use super::mock::{Peer, Transport};
use super::rig::{EXECUTABLE, Rig};
use super::scenarios::config_of;

fn program_on_path(sandbox: &Sandbox, name: &str) -> Vec<u8> {
    std::fs::read(sandbox.run(&format!("which {name}")).ok().line()).unwrap()
}

#[test]
fn debians_node_exporter_is_upgraded_by_following_a_tag() {
    let rig = Rig::new();
    let sandbox = &rig.sandbox;
    let registry = serve(sandbox, "registry", "");
    let address = free_address();
    let reference = format!("{}/node-exporter:stable", registry.address);
    sandbox.write(
        "supervisor.yaml",
        format!(
            "storage: {{directory: storage}}
agent:
  executable: {EXECUTABLE}
  args: ['--web.listen-address={address}', --collector.disable-defaults]
  version_args: [--version]
  health: {{url: 'http://{address}/', stable_for: 1s, start_timeout: 60s}}
  package:
    agent_binary: exporter
    follow: {{reference: '{reference}', interval: 200ms}}
    refuse_downgrade: true
    verifier: {{cosign: {{keys: [release.pub]}}}}
"
        ),
    );
    let release = |name: &str| {
        sandbox.write("release.tar.gz", tar::gzip(&tar::tar(&[tar::file("exporter", program_on_path(sandbox, name))])));
        sandbox.davit(&format!("push {reference} release.tar.gz --kind package")).ok();
        sandbox.davit(&format!("sign {reference} --key release.key")).ok();
    };
    let status = || sandbox.davit("supervise status --config supervisor.yaml --json").json();
    let serves = |version: &str| {
        let metrics = || sandbox.run(&format!("curl -s http://{address}/metrics")).stdout;
        let is_build_info = |line: &&str| line.starts_with("node_exporter_build_info");
        eventually(version, || {
            metrics().lines().find(is_build_info)?.contains(&format!("version=\"{version}\"")).then_some(())
        });
    };

    rig.put_agent(program_on_path(sandbox, "node-exporter-old"));
    let supervisor = Server::spawn(&mut rig.command("unused"));
    let logs = |text: &str| eventually(text, || supervisor.log().contains(text).then_some(()));
    logs("no release to install");
    let old = status()["version"].as_str().unwrap().to_owned();
    serves(&old);

    release("node-exporter-new");
    logs(" is installed");
    let new = status()["version"].as_str().unwrap().to_owned();
    assert_ne!(new, old);
    serves(&new);

    release("node-exporter-old");
    logs(&format!("{old} is older than the running {new}"));
    sandbox.davit("supervise rollback --config supervisor.yaml").ok();
    serves(&old);
}

#[test]
#[ignore = "needs the collectors of tools/collector/build on PATH, which take minutes to build"]
fn a_real_collector_is_configured_upgraded_and_rolled_back_while_otlp_flows() {
    let rig = Rig::new();
    let backend = Mock::new(|_| reply(200, ""));
    let [otlp, zpages] = [free_address(), free_address()];
    let [first, second] = ["otelcol-1.0.0", "otelcol-2.0.0"].map(|name| program_on_path(&rig.sandbox, name));
    rig.put_agent(first);
    let base = format!(
        "extensions: {{zpages: {{endpoint: '{zpages}'}}}}\nservice: {{extensions: [zpages], telemetry: {{logs: {{level: warn}}}}}}\n"
    );
    rig.sandbox.write("base.yaml", base);
    rig.edit(&format!("{}/health", rig.web.address), &format!("{zpages}/debug/servicez"))
        .edit("stable_for: 0s", "stable_for: 2s");
    rig.edit("accepts_packages", "reports_own_metrics: true, accepts_packages");
    for line in [
        "config_files: [base.yaml]",
        "version_args: [--version]",
        "validate_config: true",
        "use_hup_config_reload: true",
    ] {
        rig.add("agent", line);
    }

    // Each config has an empty list of extensions, and exports to a path of its own.
    let config = |path: &str| {
        format!(
            "receivers: {{otlp: {{protocols: {{http: {{endpoint: '{otlp}'}}}}}}}}
exporters: {{otlphttp: {{logs_endpoint: 'http://{}{path}'}}}}
service: {{extensions: [], pipelines: {{logs: {{receivers: [otlp], exporters: [otlphttp]}}}}}}
",
            backend.address
        )
    };
    let flows_to = |path: &str| {
        let count = || backend.requests().iter().filter(|request| request.target == path).count();
        let before = count();
        eventually(path, || (count() > before + 1).then_some(()));
    };
    let package = |version: &str, program: &[u8]| {
        rig.package(version, &tar::gzip(&tar::tar(&[tar::file("otelcol-contrib", program)])))
    };
    rig.sandbox
        .write("log.json", r#"{"resourceLogs":[{"scopeLogs":[{"logRecords":[{"body":{"stringValue":"hello"}}]}]}]}"#);

    let is_done = AtomicBool::new(false);
    let scenario = || {
        let mut run = rig.start(Transport::WebSocket.line());
        run.until("the wait", |message| message.health.clone().filter(|health| health.status == "waiting"));
        // The collector's default would serve its metrics on a fixed port.
        let own_metrics = TelemetrySettings {
            destination_endpoint: format!("http://{}/own", backend.address),
            headers: Some(Headers { headers: vec![Header { key: "Team".into(), value: "a$b".into() }] }),
            ..Default::default()
        };
        let offer =
            ConnectionSettingsOffers { hash: b"own".into(), own_metrics: Some(own_metrics), ..Default::default() };
        run.line.say(ServerToAgent { connection_settings: Some(offer), ..Default::default() });
        assert_eq!(run.settings_verdict("own").unwrap().status(), ConfigStage::Applied);

        assert_eq!(run.configure("one", &[("", &config("/one"))]), (ConfigStage::Applied, String::new()));
        flows_to("/one");
        let started = run.until_healthy().start_time_unix_nano;
        assert_eq!(run.configure("two", &[("", &config("/two"))]), (ConfigStage::Applied, String::new()));
        flows_to("/two");
        let (stage, cause) = run.configure("typo", &[("", &config("/typo").replace("otlphttp", "otlphtp"))]);
        assert!(stage == ConfigStage::Failed && cause.contains("otlphtp"), "{cause}");
        assert_eq!(run.until_healthy().start_time_unix_nano, started, "one process through all three configs");

        // This one is valid, and fails only once the collector binds its port.
        let (stage, cause) = run.configure("busy", &[("", &config("/busy").replace(&otlp, &backend.address))]);
        assert!(stage == ConfigStage::Failed && cause.contains("address already in use"), "{cause}");
        flows_to("/two");

        run.installs(package("v2.0.0", &second));
        flows_to("/two");
        let crashes = b"#!/bin/sh\ncase $1 in --version) echo 3.0.0 ;; validate) ;; *) exit 1 ;; esac\n";
        run.refuses(package("v3.0.0", crashes), "the agent ended", "v2.0.0");
        flows_to("/two");

        run.line.repeat(config_of("empty", &[]));
        run.until("the wait", |message| message.health.clone().filter(|health| health.status == "waiting"));
        // A collector sends its own metrics when it stops, at the latest.
        assert!(
            backend.requests().iter().any(|request| request.target == "/own" && request.header("team") == Some("a$b"))
        );
    };
    std::thread::scope(|scope| {
        scope.spawn(|| {
            while !is_done.load(Ordering::Relaxed) {
                rig.sandbox
                    .run(&format!("curl -s -m 5 -H Content-Type:application/json -d @log.json http://{otlp}/v1/logs"));
                std::thread::sleep(std::time::Duration::from_millis(200));
            }
        });
        let result = scope.spawn(scenario).join();
        is_done.store(true, Ordering::Relaxed);
        result.unwrap();
    });
}
