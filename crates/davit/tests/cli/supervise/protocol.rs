//! The client's manners: headers, heartbeats, reconnects, limits and the goodbye.

use std::time::Duration;

use davit_supervisor::opamp::messages::*;
use davit_testkit::{eventually, tar};
use prost::Message;

use super::mock::{Line, Mock, Transport, answer};
use super::on_both_transports;
use super::rig::*;

const OPAMP: &str = "/v1/opamp";

on_both_transports!(
    sends_its_headers_and_bare_heartbeats,
    the_agent_runs_on_while_the_server_is_away,
    waits_as_long_as_the_server_asks,
    refuses_what_is_too_large_or_no_message,
    keeps_its_credentials_from_other_origins,
    ignores_orders_that_are_not_turned_on,
);

fn sends_its_headers_and_bare_heartbeats(transport: Transport) {
    let rig = Rig::new();
    let server = Mock::new(transport);
    rig.add("server", "headers: {Authorization: 'Bearer ${env:TOKEN}', X-Team: [blue]}");
    rig.add(
        "agent",
        "description: {identifying_attributes: {service.name: edge}, non_identifying_attributes: {rack: 007}}",
    );
    let mut run = rig.start_with(Box::new(server.clone()), |command| command.env("TOKEN", "s3cret"));
    run.until_healthy();
    let first = run.first_message();
    let headers = server.request(OPAMP, 1).headers;
    assert_eq!((&*headers["authorization"], &*headers["x-team"]), ("Bearer s3cret", "blue"));
    assert_eq!(headers["opamp-instance-uid"].replace('-', ""), hex::encode(&first.instance_uid));
    assert_eq!(
        headers.get("content-type").map(String::as_str),
        (transport == Transport::Http).then_some("application/x-protobuf")
    );
    assert_eq!(["service.name", "rack"].map(|key| attribute(&first, key).unwrap()), ["edge", "007"]);

    let bare = |message: &AgentToServer| AgentToServer {
        instance_uid: first.instance_uid.clone(),
        sequence_num: message.sequence_num,
        capabilities: first.capabilities,
        ..Default::default()
    };
    run.until("a heartbeat", |message| (*message == bare(message)).then_some(()));
    assert!(!run.stop().process.log().contains("s3cret"));
    eventually("the close frame", || (transport == Transport::Http || server.shared().closed_cleanly).then_some(()));
    let next = rig.start_with(Box::new(Mock::new(transport)), |command| command.env("TOKEN", "other"));
    assert_eq!(next.first_message().instance_uid, first.instance_uid);
}

fn the_agent_runs_on_while_the_server_is_away(transport: Transport) {
    let rig = Rig::new();
    let server = Mock::new(transport);
    server.shared().away = true;
    let mut run = rig.start(Box::new(server.clone()));
    server.request(OPAMP, 1);
    rig.settles_on("v1.0.0");
    server.shared().away = false;
    run.until_healthy();
    assert_eq!(run.first_message().sequence_num, 0);

    let faults = run.process.log().matches("trying again").count();
    server.shared().away = true;
    eventually("the loss of the server", || (run.process.log().matches("trying again").count() > faults).then_some(()));
    let before = std::mem::take(&mut server.shared().heard);
    server.shared().away = false;
    let again = run.first_message();
    assert!(again.description.is_some() && again.health.is_some() && again.package_statuses.is_some());
    assert!(again.sequence_num > before.last().unwrap().sequence_num);
    assert_eq!(rig.starts().len(), 1);
}

/// Its own first wait is a second at most, and its second wait two. Load can only make a wait longer.
fn waits_as_long_as_the_server_asks(transport: Transport) {
    let by_header = Mock::new(transport);
    let by_message = Mock::new(transport);
    by_header.shared().stand_ins.push_back(answer("429 Too Many Requests", "Retry-After: 2\r\n", b""));
    let retry_info = Some(RetryInfo { retry_after_nanoseconds: 2_000_000_000 });
    let error = Some(ServerError { kind: UNAVAILABLE, message: "busy".into(), retry_info });
    by_message.say(ServerToAgent { error, ..Default::default() });
    let runs = [by_header, by_message].map(|server| {
        let rig = Rig::new();
        (rig.start(Box::new(server.clone())), server, rig)
    });
    for (_, server, _) in &runs {
        assert!(server.request(OPAMP, 2).at - server.request(OPAMP, 1).at >= Duration::from_secs(2));
    }
}

fn restart_padded_to(size: usize) -> ServerToAgent {
    let config = RemoteConfig { config: None, config_hash: vec![0; size] };
    ServerToAgent { command: Some(Command { kind: RESTART }), remote_config: Some(config), ..Default::default() }
}

fn refuses_what_is_too_large_or_no_message(transport: Transport) {
    let cases = [
        (restart_padded_to(20_000).encode_to_vec(), "a message is larger than the limit of 16 KiB"),
        (b"<html>".to_vec(), "the answer is not OpAMP"),
    ];
    for (bytes, cause) in cases {
        let rig = Rig::new();
        let server = Mock::new(transport);
        server.shared().to_say.push_back(bytes);
        let mut run = rig.add("server", "max_message_size: 16KiB").start(Box::new(server.clone()));
        server.request(OPAMP, 2);
        run.until_healthy();
        assert!(run.process.log().contains(cause), "{}", run.process.log());
        assert_eq!(rig.starts().len(), 1);
    }
}

#[test]
fn inflates_an_answer_up_to_the_limit() {
    let rig = Rig::new();
    let server = Mock::new(Transport::Http);
    let run = rig.add("server", "max_message_size: 16KiB").start_healthy(Box::new(server.clone()));
    let gzipped =
        |size| answer("200 OK", "Content-Encoding: gzip\r\n", &tar::gzip(&restart_padded_to(size).encode_to_vec()));
    server.shared().stand_ins.extend([gzipped(1 << 20), gzipped(100)]);
    eventually("the restart", || (rig.starts().len() == 2).then_some(()));
    let log = run.process.log();
    assert!(log.contains("larger than the limit of 16 KiB") && log.matches("asks for a restart").count() == 1, "{log}");
}

#[test]
fn a_rejected_message_is_not_sent_again() {
    let rig = Rig::new();
    let server = Mock::new(Transport::Http);
    rig.sandbox.write("local.yaml", "# words\n".repeat(100));
    server
        .shared()
        .stand_ins
        .extend(["413 Payload Too Large", "400 Bad Request"].map(|status| answer(status, "", b"")));
    let _run = rig.add("agent", "config_files: [local.yaml]").start(Box::new(server.clone()));
    let sent = [1, 2, 3].map(|count| AgentToServer::decode(&server.request(OPAMP, count).body[..]).unwrap());
    let parts = sent.map(|it| (it.sequence_num, it.description.is_some(), it.effective_config.is_some()));
    assert_eq!(parts, [(0, true, true), (1, true, false), (2, false, false)]);
}

fn keeps_its_credentials_from_other_origins(transport: Transport) {
    let rig = Rig::new();
    let server = Mock::new(transport);
    let other = Mock::new(transport);
    let moved = |to: String| answer("307 Temporary Redirect", &format!("Location: {to}\r\n"), b"");
    server
        .shared()
        .stand_ins
        .extend([moved(format!("http://{}{OPAMP}", other.address)), moved(format!("{OPAMP}?moved"))]);
    let run = rig.add("server", "headers: {Authorization: secret}").start_healthy(Box::new(server.clone()));
    assert_eq!(run.process.log().matches("trying again").count(), 1);
    assert!(run.process.log().contains("to go there, set server.endpoint"));
    assert_eq!(server.request(OPAMP, 3).headers["authorization"], "secret");
    assert!(other.requests(OPAMP).is_empty());
}

fn ignores_orders_that_are_not_turned_on(transport: Transport) {
    let rig = Rig::new();
    rig.edit(
        "accepts_packages: true, accepts_remote_config: true, accepts_restart_command: true",
        "reports_effective_config: false",
    );
    let mut run = rig.start_healthy(Box::new(Mock::new(transport)));
    let packages_available = offer_of(rig.release("v2.0.0", WORKS)).packages_available;
    run.line.repeat(ServerToAgent { packages_available, ..restart_padded_to(1) });
    let named = |key| run.process.log().contains(&format!("capabilities.accepts_{key} is off"));
    eventually("the warnings", || {
        ["packages", "remote_config", "restart_command"].into_iter().all(named).then_some(())
    });
    run.idle();
    let first = run.first_message();
    assert_eq!((first.capabilities, first.effective_config, first.package_statuses), (0x2801, None, None));
    assert_eq!((rig.starts().len(), rig.downloads("v2.0.0")), (1, 0));
}

#[test]
fn the_server_can_set_the_heartbeat() {
    let rig = Rig::new();
    let server = Mock::new(Transport::WebSocket);
    let opamp = Some(ConnectionSettings { heartbeat_interval_seconds: 1, ..Default::default() });
    server.say(ServerToAgent {
        connection_settings: Some(ConnectionSettingsOffers { opamp, ..Default::default() }),
        ..Default::default()
    });
    let mut run = rig.edit("heartbeat_interval: 50ms", "heartbeat_interval: 1h").start_healthy(Box::new(server));
    run.until("a heartbeat", |message| message.health.is_none().then_some(()));
}
