//! What `cache check`, `cache gc` and the supervisor ask of the installer, and the stored formats.

use std::fs;

use davit_packages::{Packages, Repaired};
use davit_testkit::Run;

use super::agent_types::PAIR;
use super::rig::Rig;

/// Repairs each damage, and gives its problems with what became of it.
async fn repair(packages: &Packages) -> Vec<(String, Option<Repaired>)> {
    let mut results = Vec::new();
    for damage in packages.check().await.unwrap() {
        results.push((damage.problems.join(", "), packages.repair(&damage).await.ok()));
    }
    results
}

#[tokio::test]
async fn tampering_is_found_and_mended_or_removed() {
    let rig = Rig::with(&["1", "2"]);
    let [previous, active] = ["1", "2"].map(|tag| rig.install(tag).ok().line().to_owned());
    let packages = rig.packages();
    assert_eq!(repair(&packages).await, []);

    rig.sandbox.write(format!("{active}/version"), "X");
    rig.sandbox.write(format!("{active}/plugins/evil.so"), "");
    fs::remove_file(format!("{active}/bin/run")).unwrap();
    let problems = "bin/run is missing, version was changed, plugins was added";
    assert_eq!(repair(&packages).await, [(problems.into(), Some(Repaired::Mended))]);
    assert_eq!((repair(&packages).await, rig.active("p")), (vec![], "2".into()));

    fs::remove_dir_all(rig.sandbox.path("repo")).unwrap();
    fs::remove_dir_all(previous).unwrap();
    rig.sandbox.write(format!("{active}/version"), "X");
    let expected = [("version was changed".into(), None), ("the folder is missing".into(), Some(Repaired::Removed))];
    assert_eq!(repair(&packages).await, expected);
    assert_eq!(rig.stored("p"), ["X"]);
    rig.assert_clean();
}

#[tokio::test]
async fn a_damaged_state_loses_no_active_version() {
    let rig = Rig::with(&["1", "2"]);
    rig.install("1").ok();
    let packages = rig.packages();
    fs::remove_file(rig.at("stored_packages/p/current")).unwrap();
    assert_eq!(repair(&packages).await[0].1, Some(Repaired::Mended));

    rig.sandbox.write(rig.at("active/.state.json"), r#"{"format": 2}"#);
    rig.install("2").exits(2).says("format 2");
    assert!(packages.check().await.is_err());
    rig.sandbox.write(rig.at("active/.state.json"), "");
    rig.install("2").exits(6).says("cache check --repair");
    assert!(packages.prune_all(false).await.unwrap().is_empty());
    assert_eq!(repair(&packages).await[0].1, Some(Repaired::Mended));
    assert_eq!(
        (rig.active("p").as_str(), rig.davit("list --json").ok().json()["packages"][0]["active"].as_bool()),
        ("1", Some(true))
    );
}

#[tokio::test]
async fn a_sweep_takes_what_a_killed_install_left() {
    let rig = Rig::with(&["1", "2"]);
    rig.install("1").ok();
    let packages = rig.packages();
    let mine = rig.sandbox.write(rig.at("stored_packages/p/notes.txt"), "not davit's");
    for fault in ["kill@2:extract", "kill@1:.state.json"] {
        let mut install = rig.command("install oci:repo:2 --agent a --package p --allow-unsigned");
        assert_eq!(Run::of(install.env("DAVIT_FAULT", fault)).status, None);
        let found = packages.prune_all(true).await.unwrap();
        assert!(!found.is_empty() && found.iter().all(|leftover| leftover.path.exists()));
        assert_eq!(packages.prune_all(false).await.unwrap().len(), found.len());
        assert!(found.iter().all(|leftover| !leftover.path.exists()));
    }
    fs::remove_file(mine).unwrap();
    assert_eq!(rig.stored("p"), ["1"]);
    rig.assert_clean();
}

#[tokio::test]
async fn restoring_a_state_undoes_a_switch_however_often() {
    let rig = Rig::with(&["1", "2"]);
    rig.sandbox.write("agent.yaml", PAIR);
    let packages = rig.packages();
    let agent = "a".parse().unwrap();
    let nothing = packages.state(&agent).await.unwrap();
    let printed = rig.davit("install -f agent.yaml --allow-unsigned").ok();
    let saved = serde_json::to_string(&packages.state(&agent).await.unwrap()).unwrap();
    rig.davit("install -f agent.yaml --allow-unsigned --var p=2 --var q=2").ok();
    for changed in [true, false] {
        let outcome = packages.restore(&agent, serde_json::from_str(&saved).unwrap()).await.unwrap();
        assert_eq!(
            (outcome.changed, outcome.deployment.commands["main"].to_string().as_str()),
            (changed, printed.line())
        );
        packages.prune_or_warn(&agent).await;
        assert_eq!([rig.stored("p"), rig.stored("q")], [["1"], ["1"]]);
    }
    packages.restore(&agent, nothing).await.unwrap();
    assert_eq!(rig.active("p"), "");
}

/// Spelled out, so that it stays as the first release stored it.
#[tokio::test]
async fn format_1_stays_readable() {
    let rig = Rig::with(&[]);
    let name = format!("r_1-{}", "0".repeat(32));
    let digest = davit_oci::Digest::of(b"");
    let state = r#"{"format":1,"packages":{"p":{"active":"NAME","previous":null}},"previous_type":null,"agent_type":{
        "name":{"name":"a","version":null,"source":"a.yaml"},"versions":{"p":"NAME"},
        "commands":{"main":{"path":[{"dir":"p"},{"text":"/run"}],"args":[[{"text":"x"}]],"env":{},"workdir":null}}}}"#;
    let record = r#"{"format":1,"installed_at":"2026-01-01T00:00:00Z","bytes":0,"files":{"run":{"link":{"target":"x"}}},
        "origin":{"reference":"r.example/r:1","version":"1","digest":"DIGEST","index_digest":null,"signed":true,
        "layer":{"mediaType":"application/zip","digest":"DIGEST","size":0},
        "executables":{"declared":[],"implied":["run"]},"post_install":false}}"#;
    rig.sandbox.write(rig.at("states/1/.state.json"), state.replace("NAME", &name));
    rig.sandbox.write(rig.at(&format!("records/p/{name}.json")), record.replace("DIGEST", digest.as_str()));
    let dir = format!("stored_packages/p/{name}");
    fs::create_dir_all(rig.at(&dir)).unwrap();
    for (link, target) in [
        ("active", "states/1"),
        ("states/1/p", &format!("../../{dir}")),
        ("stored_packages/p/current", "../../active/p"),
        (&format!("{dir}/run"), "x"),
    ] {
        std::os::unix::fs::symlink(target, rig.at(link)).unwrap();
    }
    let packages = rig.packages();
    assert_eq!(repair(&packages).await, []);
    let active = packages.active(&"a".parse().unwrap()).await.unwrap();
    assert_eq!(active.commands["main"].to_string(), format!("{}/run x", rig.at(&dir).display()));
}
