//! Config from the server, beyond the usual course in `scenarios`.

use std::os::unix::fs::PermissionsExt;

use davit_base::fault::FIRED;
use davit_supervisor::opamp::messages::*;
use davit_testkit::eventually;
use davit_testkit::faults::sweep_concurrently;

use super::mock::{Peer, Transport};
use super::rig::*;
use super::scenarios::{READS_CONFIG, config_of};

fn rig() -> Rig {
    let rig = Rig::new();
    rig.put_agent(script("v1.0.0", READS_CONFIG));
    rig
}

#[test]
fn files_reach_the_agent_in_order_and_stay_in_their_folder() {
    let rig = rig();
    let first = rig.sandbox.write("first.yaml", "first ");
    let last = rig.sandbox.write("last.yaml", "last");
    rig.add("agent", "config_files: [first.yaml, $REMOTE_CONFIG, last.yaml]");
    let mut run = rig.start_healthy(Transport::Http.line());
    assert_eq!(rig.sandbox.read("loaded"), "first last");
    let files = [("", "own "), ("../../../escape", "odd "), ("blank", ""), ("shared", "shared ")];
    assert_eq!(run.configure("one", &files).0, ConfigStage::Applied);
    assert_eq!(rig.sandbox.read("loaded"), "first odd shared own last");
    let names: Vec<String> = run.effective_config().into_iter().map(|(name, _)| name).collect();
    assert_eq!(names, ["", "../../../escape", first.to_str().unwrap(), last.to_str().unwrap(), "shared"]);
    let folder = format!("storage/configs/{}", rig.files_in("storage/configs")[0]);
    assert_eq!(rig.files_in(&folder), ["%2E.%2F..%2F..%2Fescape", "remote.yaml", "shared"]);
    assert_eq!(rig.sandbox.path(folder).metadata().unwrap().permissions().mode() & 0o777, 0o700);

    // The same content under another hash needs no restart, and an empty config takes the server's files away.
    assert_eq!((run.configure("two", &files).0, rig.starts().len()), (ConfigStage::Applied, 2));
    assert_eq!(run.configure("three", &[]).0, ConfigStage::Applied);
    assert_eq!(rig.sandbox.read("loaded"), "first last");
}

#[test]
fn an_agent_with_no_config_flag_finds_the_folder_in_its_environment() {
    let rig = Rig::new();
    rig.put_agent(script("v1.0.0", &format!("cat \"$DAVIT_REMOTE_CONFIG_DIR/app.ini\" > loaded; {WORKS}")));
    let mut run = rig.add("agent", "config_flag: ''").start_healthy(Transport::WebSocket.line());
    assert_eq!(run.configure("one", &[("app.ini", "[a]\r\n")]).0, ConfigStage::Applied);
    assert_eq!((&*rig.sandbox.read("loaded"), rig.starts()[1].len()), ("[a]\r\n", 2));
}

#[test]
fn the_good_config_and_the_verdict_on_the_bad_one_outlast_a_restart() {
    let rig = rig();
    let mut run = rig.start_healthy(Transport::WebSocket.line());
    run.configure("good", &[("", "fine")]);
    run.configure("bad", &[("", "broken")]);
    run.until_healthy();
    run.stop();
    let mut run = rig.start_healthy(Transport::WebSocket.line());
    assert_eq!(rig.sandbox.read("loaded"), "fine");
    assert_eq!(run.configure("bad", &[("", "broken")]).0, ConfigStage::Failed);
    run.idle();
    assert_eq!((rig.starts().len(), rig.files_in("storage/configs").len()), (5, 1));
    assert_eq!(run.configure("good", &[("", "fine")]), (ConfigStage::Applied, String::new()));
}

#[test]
fn a_fault_at_any_step_leaves_the_config_that_is_reported() {
    let fault_at = |fault: &str, step: usize| {
        let rig = rig();
        let mut run = rig.start(Transport::Http.line());
        run.configure("old", &[("", "old")]);
        run.stop();
        let plan = format!("{fault}@{step}");
        let mut run = rig.start_with(Transport::Http.line(), |command| command.env("DAVIT_FAULT", plan));
        run.line.repeat(config_of("new", &[("", "new")]));
        let is_final =
            |it: &RemoteConfigStatus| it.last_remote_config_hash == b"new" && it.status() != ConfigStage::Applying;
        let told = run.until_or_end("the verdict", |message| message.remote_config_status.clone().filter(is_final));
        run.process.ended().unwrap_or_else(|| run.process.stop());
        eventually("the agent's end", || rig.alive().is_empty().then_some(()));

        let mut next = rig.start_healthy(Transport::Http.line());
        let status = next.first_message().remote_config_status.unwrap();
        assert_eq!(
            (status.status(), rig.sandbox.read("loaded").into_bytes()),
            (ConfigStage::Applied, status.last_remote_config_hash)
        );
        if let Some(told) = told {
            assert_eq!(rig.sandbox.read("loaded") == "new", told.status() == ConfigStage::Applied, "{fault}@{step}");
        }
        assert_eq!(next.configure("new", &[("", "new")]).0, ConfigStage::Applied);
        run.process.log().contains(FIRED)
    };
    for fault in ["kill", "enospc", "eio"] {
        let steps = sweep_concurrently(|step| fault_at(fault, step));
        println!("faults: supervise-config {fault} {steps}");
        assert!(steps >= 15, "only {steps} steps had a fault");
    }
}
