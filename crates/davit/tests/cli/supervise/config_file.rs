//! The supervisor's YAML file, and its storage directory at start.

use davit_testkit::Run;

use super::mock::{Mock, Peer, Transport};
use super::rig::*;

/// Runs a supervisor that must not get as far as starting its agent.
fn refused(rig: &Rig, flags: &[&str]) -> Run {
    let run = Run::of(rig.command(&super::mock::Line::endpoint(&Mock::new(Transport::Http))).args(flags));
    assert!(rig.starts().is_empty());
    run
}

#[test]
fn a_mistake_is_named() {
    let keys = "cosign: {keys: [release.pub]}";
    for (from, to, said) in [
        (
            "${env:ENDPOINT}",
            "localhost:4320",
            "supervisor.yaml:2: server.endpoint: this is not a URL that starts with wss://",
        ),
        (
            "${env:ENDPOINT}",
            "${env:UNSET}",
            "supervisor.yaml:2: server.endpoint: the environment variable UNSET is not set",
        ),
        (
            "polling_interval: 50ms",
            "polling_interval: 0s",
            "supervisor.yaml:3: server.polling_interval: an interval must be longer",
        ),
        ("polling_interval: 50ms", "headers: {'a b': c}", "server.headers.a b is not a valid header"),
        ("stable_for: 0s", "stable_for: soon", "supervisor.yaml:10: agent.health.stable_for: `soon` is not a duration"),
        ("polling_interval: 50ms", "headers: ${env:ENDPOINT}", "server.headers: what the reference yields is not"),
        ("stable_for", "stabel_for", "stabel_for"),
        ("verifier:", "verifer:", "verifer"),
        ("{keys:", "{key:", "supervisor.yaml:14: agent.package.verifier.cosign"),
        ("type: cosign", "type: ''", "davit installs nothing unsigned"),
        (keys, "cosign: {keys: []}", "no signer is trusted"),
        (keys, "cosign: {keys: [release.pub], identities: [{issuer: a, subject: b}]}", "are both set"),
        (
            keys,
            "cosign: {identities: [{issuer: a}]}",
            "yaml:14: agent.package.verifier.cosign.identities[0]: it needs one of `subject` and `subject_regex`",
        ),
        (keys, "cosign: {identities: [{issuer: a, subject_regex: '('}]}", "("),
        (
            "verifier:\n      type: cosign\n      cosign: {keys: [release.pub]}",
            "agent_binary: edge",
            "no trust rule names a signer for `edge`",
        ),
        ("release.pub", "missing.pub", "missing.pub"),
        ("  executable: bin/otelcol-contrib\n", "", "supervisor.yaml:7: agent.executable: it is missing"),
        ("bin/otelcol-contrib", "bin/missing", "bin/missing: No such file"),
        ("bin/otelcol-contrib", "release.pub", "it is not an executable file"),
        ("version: v1.0.0", "type: agent.yaml", "supervisor.yaml:9: agent.type: agent.executable is set too"),
    ] {
        refused(Rig::new().edit(from, to), &[]).exits(2).says(said);
    }
    refused(Rig::new().edit(keys, "cosign: {github_workflow_repository: a/b}"), &["--key", "release.pub"])
        .exits(2)
        .says("github_workflow_repository narrows the `identities` beside it");
    refused(&Rig::new(), &["--allow-unsigned"]).exits(2).says("installs nothing unsigned");
    refused(&Rig::new(), &["--offline"]).exits(2).says("leave out --offline");
    crate::sandbox().davit("supervise").exits(2).says("pass --config supervisor.yaml");
}

#[test]
fn a_file_of_the_collectors_supervisor_works_with_a_warning_for_each_idle_key() {
    let rig = Rig::new();
    rig.add("server", "tls: {insecure: true, cipher_suites: []}")
        .edit("accepts_packages", "reports_own_metrics: true, accepts_package_available");
    rig.add("agent", "run_as: otel").add("agent", "config_files: [$OWN_TELEMETRY_CONFIG]");
    rig.edit("  package:\n    verifier:\n      type: cosign\n      cosign:", "  signature:");
    rig.edit("storage:", "telemetry: {logs: {level: debug}}\nstorage:");
    rig.sandbox.write("storage/persistent_state.yaml", "instance_id: 0193d6f0-0000-7000-8000-000000000002\n");
    let mut run = rig.start_healthy(Transport::Http.line());
    let log = run.process.log();
    let idle: Vec<&str> =
        log.lines().filter_map(|line| Some(line.split_once("warning: supervisor.yaml:")?.1)).collect();
    let expected = [
        "2: server.tls.cipher_suites: davit does not act on this key",
        "7: telemetry: davit does not act on this key",
        "11: agent.run_as: davit does not act on this key",
    ];
    assert_eq!(idle, expected);
    assert_eq!(hex::encode(run.first_message().instance_uid), "0193d6f0000070008000000000000002");
    run.installs(rig.release("v2.0.0", WORKS));
}

#[test]
fn a_certificate_authority_counts_as_a_signer() {
    let rig = Rig::new();
    let authority = rcgen::generate_simple_self_signed(["ca".to_owned()]).unwrap();
    rig.sandbox.write("ca.crt", authority.cert.pem());
    rig.edit("verifier:\n      type: cosign\n      cosign: {keys: [release.pub]}", "agent_binary: edge");
    rig.start_with(Transport::Http.line(), |command| command.args(["--ca", "ca.crt"])).until_healthy();
}

#[test]
fn a_key_with_nothing_under_it_counts_as_absent() {
    let rig = Rig::new();
    rig.add("server", "headers:").add("server", "tls: # none yet");
    for key in ["args:", "env:", "config_files: ~", "description: {identifying_attributes: null}"] {
        rig.add("agent", key);
    }
    rig.add("agent", "type: ''").add("agent", "id: ${env:UNSET:-}");
    assert!(!rig.start_healthy(Transport::Http.line()).process.log().contains("warning"));
}

#[test]
fn a_file_saved_on_windows_works_from_another_folder() {
    let rig = Rig::new();
    let text = format!("\u{feff}{}", rig.sandbox.read("supervisor.yaml").replace('\n', "\r\n"));
    let text = text.replace("bin/", "../bin/").replace("release.pub", "../release.pub");
    rig.sandbox.write("etc/supervisor.yaml", text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>());
    let mut run = rig.start_with(Transport::Http.line(), |command| {
        let endpoint = command.get_envs().find(|(name, _)| *name == "ENDPOINT").unwrap().1.unwrap().to_owned();
        *command = rig.sandbox.command("supervise --config etc/supervisor.yaml");
        command.env("ENDPOINT", endpoint)
    });
    run.installs(rig.release("v2.0.0", WORKS));
    assert!(rig.sandbox.path("etc/storage/state.json").is_file());
}

#[test]
fn a_path_that_only_the_working_folder_has_is_found_there() {
    let rig = Rig::new();
    rig.sandbox.write("etc/supervisor.yaml", rig.sandbox.read("supervisor.yaml"));
    rig.sandbox.write("storage/persistent_state.yaml", "instance_id: 0193d6f0-0000-7000-8000-000000000002\n");
    let line = Transport::Http.line();
    let endpoint = line.endpoint();
    let mut run = rig.start_with(line, |command| {
        *command = rig.sandbox.command("supervise --config etc/supervisor.yaml");
        command.env("ENDPOINT", endpoint)
    });
    run.until_healthy();
    assert_eq!(run.first_message().instance_uid[15], 2);
}

#[test]
fn a_blocked_sigstore_mirror_shows_at_the_start() {
    let rig = Rig::new();
    rig.edit("keys: [release.pub]", "identities: [{issuer: a, subject: b}]");
    let main_config = rig.sandbox.write("davit.toml", format!("[trust]\ntuf_url = 'http://{}'\n", rig.web.address));
    let mut run = rig.start_with(Transport::Http.line(), |command| command.env("DAVIT_CONFIG", main_config));
    run.until_healthy();
    davit_testkit::eventually("the warning", || {
        run.process.log().contains("Sigstore's roots can be fetched").then_some(())
    });
}

#[test]
fn a_state_that_it_cannot_read_is_left_alone() {
    for (state, said) in
        [("{\"version\": 1, \"inst", "state.json is damaged"), ("{\"version\": 2}", "the unknown version 2")]
    {
        let rig = Rig::new();
        rig.sandbox.write("storage/state.json", state);
        refused(&rig, &[]).exits(6).says(said);
        assert_eq!(rig.sandbox.read("storage/state.json"), state);
    }
}
