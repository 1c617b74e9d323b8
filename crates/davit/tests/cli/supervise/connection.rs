//! New connection settings from the server, and a server that finds a message too large.

use std::net::TcpListener;

use davit_base::fault::FIRED;
use davit_supervisor::opamp::messages::*;
use davit_testkit::{eventually, faults};
use prost::Message;
use tokio_tungstenite::tungstenite::{self, protocol::CloseFrame, protocol::frame::coding::CloseCode};

use super::mock::{Line, Mock, Transport, answer};
use super::on_both_transports;
use super::rig::*;

const OPAMP: &str = "/v1/opamp";

on_both_transports!(settings_that_work_are_kept, settings_that_fail_are_dropped);

fn rig() -> Rig {
    let rig = Rig::new();
    rig.edit("accepts_packages", "accepts_opamp_connection_settings: true, accepts_packages");
    rig.add("server", "headers: {Authorization: old}");
    rig
}

fn move_to(server: &Mock) -> ServerToAgent {
    let headers = Some(Headers { headers: vec![Header { key: "Authorization".into(), value: "new".into() }] });
    let opamp = ConnectionSettings {
        destination_endpoint: server.endpoint(),
        headers,
        heartbeat_interval_seconds: 1,
        ..Default::default()
    };
    let offer = ConnectionSettingsOffers { hash: b"moved".into(), opamp: Some(opamp), ..Default::default() };
    ServerToAgent { connection_settings: Some(offer), ..Default::default() }
}

fn has_applied(server: &Mock) -> bool {
    server
        .heard()
        .into_iter()
        .filter_map(|message| message.connection_settings_status)
        .any(|it| it.status() == ConfigStage::Applied)
}

fn settings_that_work_are_kept(transport: Transport) {
    let rig = rig();
    let [old, new] = [Mock::new(transport), Mock::new(transport)];
    old.repeat(move_to(&new));
    let run = rig.start(Box::new(old.clone()));
    eventually("the new server's status", || has_applied(&new).then_some(()));
    assert_eq!(new.request(OPAMP, 1).headers["authorization"], "new");
    assert!(new.heard()[0].description.is_some());
    run.stop();

    let requests = [&old, &new].map(|server| server.requests(OPAMP).len());
    let run = rig.start(Box::new(old.clone()));
    assert_eq!(new.request(OPAMP, requests[1] + 1).headers["authorization"], "new");
    assert_eq!(old.requests(OPAMP).len(), requests[0]);
    run.stop();

    // The operator's choice of another server wins.
    let third = Mock::new(transport);
    let _run = rig.start(Box::new(third.clone()));
    assert_eq!(third.request(OPAMP, 1).headers["authorization"], "old");
}

fn settings_that_fail_are_dropped(transport: Transport) {
    let rig = rig();
    let [old, new] = [Mock::new(transport), Mock::new(transport)];
    new.shared().stand_ins.push_back(answer("401 Unauthorized", "", b""));
    old.repeat(move_to(&new));
    let mut run = rig.start(Box::new(old));
    let verdict = run.settings_verdict("moved").unwrap();
    assert_eq!(
        (verdict.status(), &*verdict.error_message),
        (ConfigStage::Failed, "the server answered 401 Unauthorized")
    );
    run.until("one more message", |_| Some(()));
    assert_eq!(new.requests(OPAMP).len(), 1);
    assert!(!rig.sandbox.path("storage/opamp-connection.json").exists());
}

#[test]
fn a_fault_at_any_step_leaves_a_server_that_can_be_reached() {
    let fault_at = |fault: &str, step: usize| {
        let rig = rig();
        let [old, new] = [Mock::new(Transport::Http), Mock::new(Transport::Http)];
        rig.start_healthy(Box::new(old.clone())).stop();
        old.repeat(move_to(&new));
        let mut run =
            rig.start_with(Box::new(old.clone()), |command| command.env("DAVIT_FAULT", format!("{fault}@{step}")));
        eventually("the fault or the move", || (run.process.log().contains(FIRED) || has_applied(&new)).then_some(()));
        run.process.ended().unwrap_or_else(|| run.process.stop());

        new.shared().heard.clear();
        new.repeat(move_to(&new));
        let _next = rig.start(Box::new(old));
        eventually("the move", || has_applied(&new).then_some(()));
        run.process.log().contains(FIRED)
    };
    for fault in ["kill", "enospc"] {
        let steps = faults::sweep_concurrently(|step| fault_at(fault, step));
        println!("faults: supervise-connection {fault} {steps}");
        assert!(steps >= 5, "only {steps} steps had a fault");
    }
}

#[test]
fn after_a_close_with_1009_the_effective_config_is_left_out() {
    let rig = Rig::new();
    rig.sandbox.write("local.yaml", "# words\n".repeat(1000));
    rig.add("agent", "config_files: [local.yaml]");
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let _supervisor =
        davit_testkit::Server::spawn(&mut rig.command(&format!("ws://{}", listener.local_addr().unwrap())));

    listener.set_nonblocking(true).unwrap();
    let sends_config = [(); 2].map(|()| {
        let (stream, _) = eventually("a connection", || listener.accept().ok());
        let mut socket = tungstenite::accept(stream).unwrap();
        let first = AgentToServer::decode(&socket.read().unwrap().into_data()[1..]).unwrap();
        socket.close(Some(CloseFrame { code: CloseCode::Size, reason: "".into() })).unwrap();
        while socket.read().is_ok() {}
        assert!(first.description.is_some());
        first.effective_config.is_some()
    });
    assert_eq!(sends_config, [true, false]);
}
