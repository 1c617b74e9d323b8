//! Upgrades and configs that depend on each other: a failure blocks only what failed.

use davit_base::fault::FIRED;
use davit_supervisor::opamp::messages::*;
use davit_testkit::{eventually, faults};

use super::mock::{Peer, Transport};
use super::rig::*;
use super::scenarios::{READS_CONFIG, config_of};

/// As [`READS_CONFIG`], but it also refuses a config that holds this word.
fn refusing(word: &str) -> String {
    format!("for file; do [ \"$file\" = --config ] || ! grep {word} \"$file\" >&2 || exit 1; done\n{READS_CONFIG}")
}

/// A host on v1.0.0 and the config `old`. That version refuses `new`.
fn host() -> (Rig, Running) {
    let rig = Rig::new();
    rig.put_agent(script("v1.0.0", &refusing("new")));
    let mut run = rig.start(Transport::Http.line());
    assert_eq!(run.configure("old", &[("", "old")]).0, ConfigStage::Applied);
    (rig, run)
}

fn both(package: &PackageAvailable, config: &str) -> ServerToAgent {
    ServerToAgent { remote_config: config_of(config, &[("", config)]).remote_config, ..offer_of(package.clone()) }
}

/// Waits until the latest statuses are these.
#[track_caller]
fn ends_with(run: &Running, version: &str, package: PackageStage, hash: &str, config: ConfigStage) {
    eventually("the final statuses", || {
        let heard = run.line.heard();
        let agent = heard.iter().rev().find_map(agent_status)?;
        let remote = heard.iter().rev().find_map(|message| message.remote_config_status.as_ref())?;
        let has_package = agent.agent_has_version == version && agent.status() == package;
        (has_package && remote.last_remote_config_hash == hash.as_bytes() && remote.status() == config).then_some(())
    });
}

#[test]
fn an_upgrade_and_its_config_are_tried_together() {
    let (rig, run) = host();
    run.line.repeat(both(&rig.release("v2.0.0", &refusing("old")), "new"));
    ends_with(&run, "v2.0.0", PackageStage::Installed, "new", ConfigStage::Applied);
    assert_eq!(rig.versions_started(), ["v1.0.0", "v1.0.0", "v2.0.0"]);
    assert_eq!(rig.sandbox.read("loaded"), "new");
}

#[test]
fn they_are_rolled_back_together_and_tried_again_when_one_changes() {
    let (rig, mut run) = host();
    let package = rig.release("v2.0.0", &refusing("old"));
    run.line.repeat(both(&package, "new and broken"));
    ends_with(&run, "v1.0.0", PackageStage::InstallFailed, "new and broken", ConfigStage::Failed);
    run.until_healthy();
    run.idle();
    assert_eq!(rig.versions_started(), ["v1.0.0", "v1.0.0", "v2.0.0", "v1.0.0"]);
    assert_eq!(rig.sandbox.read("loaded"), "old");

    run.line.repeat(both(&package, "new"));
    ends_with(&run, "v2.0.0", PackageStage::Installed, "new", ConfigStage::Applied);
}

#[test]
fn a_config_that_failed_gets_its_try_on_the_next_version() {
    let (rig, mut run) = host();
    assert_eq!(run.configure("new", &[("", "new")]).0, ConfigStage::Failed);
    run.installs(rig.release("v2.0.0", &refusing("old")));
    ends_with(&run, "v2.0.0", PackageStage::Installed, "new", ConfigStage::Applied);
}

#[test]
fn what_has_failed_before_does_not_take_the_other_down() {
    let (rig, mut run) = host();
    assert_eq!(run.configure("broken", &[("", "broken")]).0, ConfigStage::Failed);
    run.line.repeat(both(&rig.release("v2.0.0", READS_CONFIG), "broken"));
    ends_with(&run, "v2.0.0", PackageStage::Installed, "broken", ConfigStage::Failed);
    assert_eq!(rig.sandbox.read("loaded"), "old");

    let crashing = rig.release("v3.0.0", CRASHES);
    run.refuses(crashing.clone(), "no such receiver", "v2.0.0");
    run.line.repeat(both(&crashing, "fine"));
    ends_with(&run, "v2.0.0", PackageStage::InstallFailed, "fine", ConfigStage::Applied);
    run.idle();
    assert_eq!(rig.downloads("v3.0.0"), 2);
}

#[test]
fn a_config_is_not_held_up_by_an_upgrade_that_cannot_be_fetched() {
    let (rig, run) = host();
    let forged = Rig::new().release("v2.0.0", WORKS).file.unwrap().signature;
    let mut package = rig.release("v2.0.0", WORKS);
    package.file.as_mut().unwrap().signature = forged;
    run.line.repeat(both(&package, "fine"));
    ends_with(&run, "v1.0.0", PackageStage::InstallFailed, "fine", ConfigStage::Applied);
}

#[test]
fn an_edit_of_a_local_file_gives_both_another_try() {
    let rig = Rig::new();
    rig.put_agent(script("v1.0.0", READS_CONFIG));
    rig.sandbox.write("base.yaml", "base ");
    let mut run = rig.add("agent", "config_files: [base.yaml]").start_healthy(Transport::Http.line());
    rig.sandbox.write("base.yaml", "broken ");
    run.line.say(both(&rig.release("v2.0.0", READS_CONFIG), "fine"));
    ends_with(&run, "v1.0.0", PackageStage::InstallFailed, "fine", ConfigStage::Failed);

    rig.sandbox.write("base.yaml", "mended ");
    ends_with(&run, "v2.0.0", PackageStage::Installed, "fine", ConfigStage::Applied);
    run.until_healthy();
}

#[test]
fn an_upgrade_that_comes_before_the_first_config_waits_for_it() {
    let rig = Rig::new();
    rig.put_agent(script("v1.0.0", &needs_config()));
    let mut run = rig.start(Transport::Http.line());
    run.line.say(offer_of(rig.release("v2.0.0", &needs_config())));
    run.until("the wait", |message| {
        agent_status(message).filter(|it| it.status() == PackageStage::InstallPending).map(drop)
    });
    assert_eq!(rig.versions_started(), ["v1.0.0"]);

    run.line.say(config_of("first", &[("", "first")]));
    ends_with(&run, "v2.0.0", PackageStage::Installed, "first", ConfigStage::Applied);
}

pub fn needs_config() -> String {
    format!("[ $# -gt 0 ] || {{ echo 'a config flag is required' >&2; exit 1; }}\n{READS_CONFIG}")
}

#[test]
fn a_fault_at_any_step_leaves_both_or_neither() {
    let fault_at = |fault: &str, step: usize| {
        let (rig, run) = host();
        run.stop();
        let message = both(&rig.release("v2.0.0", &refusing("old")), "new");
        let mut run =
            rig.start_with(Transport::Http.line(), |command| command.env("DAVIT_FAULT", format!("{fault}@{step}")));
        run.line.repeat(message.clone());
        run.verdict_or_end("v2.0.0");
        run.process.ended().unwrap_or_else(|| run.process.stop());
        eventually("the agent's end", || rig.alive().is_empty().then_some(()));

        // Each version is healthy only on its own config.
        let next = rig.start_healthy(Transport::Http.line());
        next.line.repeat(message);
        ends_with(&next, "v2.0.0", PackageStage::Installed, "new", ConfigStage::Applied);
        run.process.log().contains(FIRED)
    };
    for fault in ["kill", "enospc"] {
        let steps = faults::sweep_concurrently(|step| fault_at(fault, step));
        println!("faults: supervise-pair {fault} {steps}");
        assert!(steps >= 40, "only {steps} steps had a fault");
    }
}
