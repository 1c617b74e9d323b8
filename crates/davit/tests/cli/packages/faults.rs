//! A kill, a full disk or an I/O error at each durable step in turn, of each command that changes packages.

use davit_base::fault::FIRED;
use davit_oci::media;
use davit_testkit::Run;
use davit_testkit::faults::sweep;
use davit_testkit::mock::ranged;
use davit_testkit::tar::{file, gzip, tar};
use davit_testkit::zip::{dos, zip};

use super::agent_types::PAIR;
use super::rig::{Rig, files, marked, registry};

/// All that a user can see of the agent: the kept versions, where each `current` leads, the commands, and any damage.
fn picture(rig: &Rig) -> String {
    let packages = rig.packages();
    let agent = "a".parse().unwrap();
    tokio::runtime::Builder::new_current_thread().enable_time().build().unwrap().block_on(async {
        let kept = Vec::from_iter(packages.list(None).await.unwrap().into_iter().map(|it| (it.dir, it.active)));
        let current =
            ["p", "q"].map(|package| rig.at(&format!("stored_packages/{package}/current")).canonicalize().ok());
        let commands = packages.active(&agent).await.unwrap().commands;
        let damage = packages.check().await.unwrap();
        format!("{kept:?}\n{current:?}\n{commands:?}\n{damage:?}")
    })
}

/// Every path of the packages and downloads, but for the states, whose numbers count the attempts.
fn paths(rig: &Rig) -> Vec<String> {
    let found = rig.sandbox.run("find root ( -path root/packages/* -o -path root/tmp/* -type f ) -print").stdout;
    let mut paths = Vec::from_iter(found.lines().filter(|path| !path.contains("/states/")).map(String::from));
    paths.sort();
    paths
}

/// Runs `args` on the root as it is now, with each fault at each step. Each run must leave what was there before or
/// what a run with no fault leaves, and its exit status must say which. The next run must then leave just the latter.
fn survives_every_fault(rig: &Rig, name: &str, args: &str) {
    std::fs::create_dir_all(rig.sandbox.path("root")).unwrap();
    std::os::unix::fs::chown(rig.sandbox.path("root"), super::USER, super::USER).unwrap();
    rig.sandbox.run("cp -a root saved").ok();
    let before = picture(rig);
    rig.davit(args).ok();
    let after = picture(rig);
    let tidy = paths(rig);
    assert!(before != after && after.ends_with("[]"), "{after}");
    for &fault in super::FAULTS {
        let mut tried = 0;
        let mut done = 0;
        let steps = sweep(|step| {
            Run::of(rig.sandbox.program("sh").args(["-c", "rm -r root; cp -a saved root"])).ok();
            let run = Run::of(rig.command(args).env("DAVIT_FAULT", format!("{fault}@{step}")));
            if !run.stderr.contains(FIRED) {
                run.ok();
                return false;
            }
            let now = picture(rig);
            assert!(now == before || now == after, "{run:?}\n{now}");
            assert_eq!(run.status.is_none(), fault == "kill", "{run:?}");
            match run.status {
                None => {}
                // A fault in the tidying after the switch is only a warning.
                Some(0) => assert_eq!(now, after, "{run:?}"),
                Some(status) => {
                    assert_eq!((status, run.stderr.contains("free some space")), (6, fault == "enospc"), "{run:?}");
                    // An uninstall fails as long as files are left. A mended folder stays mended.
                    assert!(now == before || matches!(name, "uninstall" | "uninstall-agent" | "reinstall"), "{run:?}");
                    let is_temporary =
                        |path: &String| path.starts_with("root/tmp") || path.contains("__temp_packages/p/");
                    assert!(!paths(rig).iter().any(is_temporary), "{run:?}");
                }
            }
            match args.split(' ').next() {
                Some("rollback") if now == after => (0..2).for_each(|_| drop(rig.davit(args).ok())),
                Some("uninstall") if now == after => drop(rig.davit(args).exits(3)),
                _ => drop(rig.davit(args).ok()),
            }
            assert_eq!((picture(rig), paths(rig)), (after.clone(), tidy.clone()), "{run:?}");
            tried += 1;
            done += usize::from(now == after);
            true
        });
        println!("faults: {name} {fault} {steps}");
        assert!(done < tried && (done > 0 || fault != "kill"), "{done} of {tried} faults came after the switch");
    }
}

/// With the agent type at its version 2, after the version 1.
fn upgraded_pair() -> Rig {
    let rig = Rig::with(&["1", "2"]);
    rig.sandbox.write("agent.yaml", PAIR);
    for version in [1, 2] {
        rig.davit(&format!("install -f agent.yaml --allow-unsigned --var p={version} --var q={version}")).ok();
    }
    rig
}

#[test]
fn a_first_install() {
    survives_every_fault(&Rig::with(&["1"]), "install", "install oci:repo:1 --agent a --package p --allow-unsigned");
}

/// It also removes the oldest version.
#[test]
fn an_upgrade_to_a_zip() {
    let rig = Rig::with(&["1", "2"]);
    rig.install("1").ok();
    rig.install("2").ok();
    rig.artifact("3", rig.repo.blob("application/zip", zip(&[dos("version", "3")])));
    survives_every_fault(&rig, "upgrade", "install oci:repo:3 --agent a --package p --allow-unsigned");
}

#[test]
fn an_install_over_an_altered_version() {
    let rig = Rig::with(&["1"]);
    rig.install("1").ok();
    rig.sandbox.write(rig.at("stored_packages/p/current/version"), "X");
    survives_every_fault(&rig, "reinstall", "install oci:repo:1 --agent a --package p --allow-unsigned");
}

/// It is fetched and cached. One package is downloaded and has a post-install command, and the other is copied.
#[test]
fn an_upgrade_of_an_agent_type() {
    let rig = upgraded_pair();
    let setup = file("setup", "#!/bin/sh\nmkdir made\n");
    rig.package("3", &[files("3"), vec![setup]].concat());
    let registry = registry(&rig, ranged);
    let yaml = PAIR.replace("oci:repo", &format!("{}/r", registry.address));
    let yaml = yaml.replace("${nr-var:p}\n", "3\n    post_install: {path: ./setup}\n");
    let layer = rig.repo.blob(media::AGENT_TYPE_TAR_GZIP, gzip(&tar(&[file("agent.yaml", yaml)])));
    rig.artifact("type", marked(layer, "agent-type"));
    survives_every_fault(&rig, "agent-type", "install --agent-type oci:repo:type --allow-unsigned");
}

#[test]
fn a_rollback() {
    survives_every_fault(&upgraded_pair(), "rollback", "rollback --agent a");
}

#[test]
fn an_uninstall_of_one_package() {
    survives_every_fault(&upgraded_pair(), "uninstall", "uninstall --agent a --package q");
}

#[test]
fn an_uninstall_of_an_agent() {
    let rig = Rig::with(&["1"]);
    rig.install("1").ok();
    survives_every_fault(&rig, "uninstall-agent", "uninstall --agent a");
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
