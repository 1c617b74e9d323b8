//! Power cuts on a real file system: davit is killed at a step, and the file system loses what was not synced.
//!
//! What davit acknowledged must be there afterwards, nothing may be damaged, and the same command must then succeed.

use davit_base::fault::FIRED;
use davit_testkit::{Run, faults};

use super::mount::FileSystem;
use super::rig::{Rig, install_args};

/// Cuts the power at the steps of `args`, each time from the present state. `check` learns whether the command had
/// reported success.
fn cut_at_steps(rig: &Rig, args: &str, check: impl Fn(bool) -> bool) -> usize {
    rig.node.run("cp -a m/root saved").ok();
    let mut cuts = 0;
    faults::sweep(|step| {
        Run::of(rig.node.program("sh").args(["-c", "rm -r m/root && cp -a saved m/root && sync -f m"])).ok();
        let run = Run::of(rig.command(args).env("DAVIT_FAULT", format!("kill@{step}")));
        let was_killed = run.stderr.contains(FIRED);
        assert!(was_killed || run.status == Some(0), "{run:?}");
        rig.mount.cut_power();
        cuts += 1;

        assert!(check(!was_killed), "step {step}: {run:?}");
        rig.davit("cache check").ok();
        was_killed
    });
    rig.node.run("rm -r saved").ok();
    cuts
}

fn survives_power_cuts(kind: FileSystem) {
    let rig = Rig::new(kind, "power cuts");
    let exists = |path: &str| rig.node.path("m/root").join(path).exists();

    rig.node.write("m/unsynced", "lost");
    rig.mount.cut_power();
    assert_ne!(std::fs::read_to_string(rig.node.path("m/unsynced")).ok().as_deref(), Some("lost"));

    rig.install("p", 1).ok();
    rig.install("p", 2).ok();
    rig.davit("instance create bystander --spec other.json").ok();
    let is_either = |old: &str, new: &str, is_done: bool| {
        let active = rig.active_version();
        active == new || (active == old && !is_done)
    };

    let mut cuts = cut_at_steps(&rig, &install_args("p", 3), |is_done| {
        is_either("2", "3", is_done) && rig.install("p", 3).status == Some(0)
    });
    cuts += cut_at_steps(&rig, "rollback --agent a", |is_done| is_either("3", "2", is_done));
    cuts += cut_at_steps(&rig, "instance create vm --spec app.json", |is_done| {
        (exists("instances/vm/scratch.ext4") || !is_done) && rig.create("vm").status == Some(0)
    });
    cuts += cut_at_steps(&rig, "instance delete vm", |is_done| !(is_done && exists("instances/vm")));
    cuts += cut_at_steps(&rig, "cache gc --max-bytes 0", |_| exists("instances/bystander/pin"));
    cuts += cut_at_steps(&rig, "uninstall --agent a", |is_done| !is_done || rig.active_version().is_empty());

    let mut registry = rig.serve();
    rig.node.davit(&format!("copy oci:images:app {}/app:1", registry.address)).ok();
    registry.signal(rustix::process::Signal::KILL);
    registry.wait();
    rig.mount.cut_power();
    let restarted = rig.serve();
    rig.node.davit(&format!("copy {}/app:1 oci:pulled:1", restarted.address)).ok();
    println!("hosts: {kind:?}: {} power cuts", cuts + 1);
}

#[test]
fn ext4() {
    survives_power_cuts(FileSystem::Ext4);
}

#[test]
fn xfs() {
    survives_power_cuts(FileSystem::Xfs);
}
