//! A full disk or an I/O error at each durable step of an upgrade, and any fault during the recovery from a kill.
//! The kills during an upgrade are in `scenarios`.

use davit_base::fault::FIRED;
use davit_supervisor::opamp::messages::PackageStage;
use davit_testkit::eventually;
use davit_testkit::faults::sweep_concurrently;

use super::mock::{Peer, Transport};
use super::rig::*;
use super::scenarios::fault_at_every_step;
use super::upgrades::on_trial;

#[test]
fn at_every_step_of_an_upgrade() {
    fault_at_every_step(&Transport::WebSocket, "enospc", WORKS);
    fault_at_every_step(&Transport::Http, "eio", WORKS);
}

#[test]
fn at_every_step_of_a_rollback() {
    fault_at_every_step(&Transport::WebSocket, "enospc", CRASHES);
    fault_at_every_step(&Transport::Http, "eio", CRASHES);
}

#[test]
fn at_every_step_of_a_recovery() {
    let fault_at = |fault: &str, step: usize| {
        let rig = Rig::new();
        drop(on_trial(&rig, &rig.release("v2.0.0", STAYS_SICK)));
        let plan = format!("{fault}@{step}");
        let mut run = rig.start_with(Transport::Http.line(), |command| command.env("DAVIT_FAULT", plan));
        let told = run.until_or_end("the first status", |message| agent_status(message).cloned());
        run.process.ended().unwrap_or_else(|| run.process.stop());
        eventually("the agent's end", || rig.alive().is_empty().then_some(()));

        let next = rig.start(Transport::Http.line());
        for status in told.iter().chain([agent_status(&next.first_message()).unwrap()]) {
            let said = (status.status(), &*status.agent_has_version, &*status.error_message);
            assert_eq!(said, (PackageStage::InstallFailed, "v1.0.0", "the upgrade was interrupted"), "{fault}@{step}");
        }
        rig.settles_on("v1.0.0");
        assert_eq!(rig.versions_started().iter().filter(|version| *version == "v2.0.0").count(), 1);
        run.process.log().contains(FIRED)
    };
    for fault in ["kill", "enospc", "eio"] {
        let steps = sweep_concurrently(|step| fault_at(fault, step));
        println!("faults: supervise-recovery {fault} {steps}");
        assert!(steps >= 8, "only {steps} steps had a fault");
    }
}
