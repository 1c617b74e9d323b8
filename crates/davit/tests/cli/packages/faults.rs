//! A kill, a full disk or an I/O error at each durable step in turn, and downloads that fail.

use std::sync::atomic::{AtomicUsize, Ordering};

use davit_base::fault::FIRED;
use davit_testkit::mock::{Fault, ranged, reply};
use davit_testkit::{Run, Server, eventually};

use super::agent_types::PAIR;
use super::rig::{Rig, registry};

/// Runs `args` with the fault at this step. `None` once the command has fewer steps.
fn faulty(rig: &Rig, fault: &str, step: usize, args: &str) -> Option<Run> {
    let run = Run::of(rig.command(args).env("DAVIT_FAULT", format!("{fault}@{step}")));
    if !run.stderr.contains(FIRED) {
        run.ok();
        return None;
    }
    // A fault in the tidying after the switch is only a warning.
    assert!(if fault == "kill" { run.status.is_none() } else { matches!(run.status, Some(0 | 6)) }, "{run:?}");
    Some(run)
}

/// Goes round three versions, so that each upgrade downloads, switches two packages, and removes old ones.
fn upgrade_survives(fault: &str) {
    let rig = Rig::with(&["0", "1", "2"]);
    rig.sandbox.write("agent.yaml", PAIR);
    let version = |step: usize| (step % 3).to_string();
    let install = |step| format!("install -f agent.yaml --allow-unsigned --var p={0} --var q={0}", version(step));
    rig.davit(&install(2)).ok();
    rig.davit(&install(0)).ok();
    let (mut step, mut switched) = (1, 0);
    while let Some(run) = faulty(&rig, fault, step, &install(step)) {
        let active = rig.active("p");
        assert_eq!(active, rig.active("q"), "{run:?}");
        match run.status {
            Some(0) => assert_eq!(active, version(step), "{run:?}"),
            Some(_) => assert_eq!(active, version(step - 1), "{run:?}"),
            None => assert!([version(step - 1), version(step)].contains(&active), "{run:?}"),
        }
        if run.status == Some(6) {
            assert_eq!(run.stderr.contains("free some space"), fault == "enospc", "{run:?}");
            assert_eq!(rig.sandbox.run("find root/tmp -type f").stdout, "", "{run:?}");
            rig.assert_clean();
        }
        switched += usize::from(active == version(step));
        rig.davit(&install(step)).ok();
        let mut kept = [version(step - 1), version(step)];
        kept.sort();
        assert_eq!([rig.stored("p"), rig.stored("q")], [kept.clone(), kept], "{run:?}");
        assert_eq!([rig.active("p"), rig.active("q")], [version(step), version(step)]);
        rig.assert_clean();
        step += 1;
    }
    println!("faults: upgrade {fault} {}", step - 1);
    assert!(switched > 0 && step - switched > 20);
}

#[test]
fn an_upgrade_survives_a_kill_at_every_step() {
    upgrade_survives("kill");
}

#[test]
fn an_upgrade_survives_a_full_disk_at_every_step() {
    upgrade_survives("enospc");
}

#[test]
fn an_upgrade_survives_an_io_error_at_every_step() {
    upgrade_survives("eio");
}

#[test]
fn a_first_install_and_an_uninstall_survive_a_fault_at_every_step() {
    let rig = Rig::with(&["1"]);
    let (install, uninstall) = ("install oci:repo:1 --agent a --package p --allow-unsigned", "uninstall --agent a");
    for fault in ["kill", "eio"] {
        for step in 1.. {
            let installing = faulty(&rig, fault, step, install);
            let listed = rig.davit("list --json").ok().json();
            assert_eq!(listed.as_array().unwrap().len(), rig.active("p").len(), "{installing:?}");
            rig.davit(install).ok();
            assert_eq!(rig.stored("p"), ["1"]);
            rig.assert_clean();
            if faulty(&rig, fault, step, uninstall).is_some() {
                assert!(matches!(rig.davit(uninstall).status, Some(0 | 3)));
            }
            assert!(!rig.at("").exists());
            if installing.is_none() {
                println!("faults: install {fault} {}", step - 1);
                break;
            }
        }
    }
}

#[test]
fn an_install_that_finds_its_work_done_still_syncs_the_record_and_the_switch() {
    let rig = Rig::with(&["1"]);
    rig.install("1").ok();
    for (step, folder) in [(1, "packages/a/records/p"), (2, "packages/a")] {
        let mut again = rig.command("install oci:repo:1 --agent a --package p --allow-unsigned");
        let run = Run::of(again.env("DAVIT_FAULT", format!("eio@{step}:sync the folder")));
        assert!(run.stderr.lines().any(|line| line.starts_with(FIRED) && line.ends_with(folder)), "{run:?}");
        run.exits(6);
    }
}

#[test]
fn a_rollback_survives_a_fault_at_every_step() {
    let rig = Rig::with(&["1", "2"]);
    rig.install("1").ok();
    rig.install("2").ok();
    for fault in ["kill", "enospc", "eio"] {
        for step in 1.. {
            let before = rig.active("p");
            let Some(run) = faulty(&rig, fault, step, "rollback --agent a") else {
                println!("faults: rollback {fault} {}", step - 1);
                break;
            };
            assert!(run.status.is_none_or(|status| (status == 0) == (rig.active("p") != before)), "{run:?}");
            rig.davit("rollback --agent a").ok();
            assert_eq!(rig.stored("p"), ["1", "2"]);
            rig.assert_clean();
        }
    }
}

#[test]
fn a_download_is_retried_as_configured_and_then_fails() {
    let rig = Rig::with(&["1", "2"]);
    rig.install("1").ok();
    let asked = AtomicUsize::new(0);
    let registry = registry(&rig, move |request, content| match asked.fetch_add(1, Ordering::SeqCst) {
        0..=2 => reply(503, ""),
        3 => ranged(request, content).fault(Fault::Cut(20)),
        _ => ranged(request, content),
    });
    let install = |retries: u32| {
        rig.sandbox.write("davit.toml", format!("[network]\nretries = {retries}\nretry_delay = '1ms'"));
        rig.davit(&format!(
            "install {}/p:2 --agent a --package p --allow-unsigned --config davit.toml",
            registry.address
        ))
    };
    install(1).exits(4);
    assert_eq!(rig.active("p"), "1");
    rig.assert_clean();
    install(3).ok();
    assert_eq!(rig.active("p"), "2");
}

#[test]
fn a_stalled_download_holds_neither_the_old_version_nor_a_rollback_up() {
    let rig = Rig::with(&["1", "2", "3"]);
    rig.install("1").ok();
    rig.install("2").ok();
    let registry = registry(&rig, |request, content| ranged(request, content).fault(Fault::Stall(20)));
    let args = format!("install {}/p:3 --agent a --package p --allow-unsigned", registry.address);
    let mut stalled = Server::spawn(&mut rig.command(&args));
    eventually("the download", || registry.log().iter().any(|line| line.contains("/blobs/")).then_some(()));
    assert_eq!(rig.active("p"), "2");
    rig.davit("rollback --agent a").ok();
    let temporary = || davit_store::files::list(&rig.at("__temp_packages/p")).unwrap().len();
    assert_eq!((rig.active("p").as_str(), temporary()), ("1", 1));
    assert_eq!(stalled.stop().code(), Some(130));
    assert_eq!((rig.active("p").as_str(), temporary()), ("1", 0));
}
