//! Single packages.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::Stdio;

use davit_oci::{Descriptor, media};
use davit_testkit::tar::{file, folder, gzip, symlink, tar};
use davit_testkit::zip::{dos, unix, zip};
use serde_json::json;

use super::rig::{MARK, Rig, TAR_GZIP, files, marked};

#[test]
fn a_package_lands_at_the_documented_path_and_runs() {
    let rig = Rig::with(&["1"]);
    let dir = rig.install("1").ok().says("no signature was checked").line().to_owned();
    assert_eq!(Path::new(&dir).parent().unwrap(), rig.at("stored_packages/p"));
    assert_eq!(rig.sandbox.run("root/packages/a/stored_packages/p/current/bin/run x").ok().line(), "1 x");
    let again = rig.install("1 --json").ok().json();
    assert_eq!([&again["dir"], &again["changed"], &again["signed"]], [&json!(dir), &json!(false), &json!(false)]);
    let listed = rig.davit("list").ok().stdout;
    assert_eq!(
        listed.lines().nth(1).unwrap().split_whitespace().take(5).collect::<Vec<_>>(),
        ["a", "p", "1", "active", "no"]
    );
    rig.assert_clean();
}

#[test]
fn with_no_trust_rule_or_a_bad_id_nothing_is_installed() {
    let rig = Rig::with(&["1"]);
    rig.davit("install oci:repo:1 --agent a --package p").exits(1);
    for id in ["..", "../x", "a/b", ".hidden", "-x", "", "é", "a\\b", &"x".repeat(129)] {
        rig.davit(&format!("install oci:repo:1 --allow-unsigned --agent={id} --package p")).exits(2).says("plain name");
        rig.davit(&format!("uninstall --agent a --package={id}")).exits(2).says("plain name");
    }
    rig.davit("install oci:repo:1 --allow-unsigned --agent a").exits(2).says("--package");
    assert_eq!(rig.davit("list --json").ok().json(), json!({"packages": []}));
    assert!(!rig.sandbox.path("root/packages").exists());
}

#[test]
fn the_two_latest_installs_stay_and_a_rollback_needs_no_source() {
    let rig = Rig::with(&["1", "2", "3"]);
    for (version, stored) in [("1", &["1"][..]), ("3", &["1", "3"]), ("2", &["2", "3"]), ("2", &["2", "3"])] {
        rig.install(version).ok();
        assert_eq!((rig.active("p").as_str(), rig.stored("p")), (version, stored.iter().map(|&v| v.into()).collect()));
    }

    fs::rename(rig.sandbox.path("repo"), rig.sandbox.path("away")).unwrap();
    let dir = rig.davit("rollback --agent a --package p --offline").ok().line().to_owned();
    assert_eq!([rig.active("p"), rig.sandbox.read(format!("{dir}/version"))], ["3", "3"]);
    let listed = &rig.davit("list --json").ok().json()["packages"];
    assert_eq!(
        [&listed[0]["version"], &listed[0]["active"], &listed[1]["version"]],
        [&json!("3"), &json!(true), &json!("2")]
    );

    // What ran until now stays, and the version that was rolled back from goes.
    fs::rename(rig.sandbox.path("away"), rig.sandbox.path("repo")).unwrap();
    rig.install("1").ok();
    assert_eq!(rig.stored("p"), ["1", "3"]);
}

#[test]
fn uninstall_removes_one_package_or_the_whole_agent() {
    let rig = Rig::with(&["1"]);
    rig.package("locked", &[folder("ro").mode(0o555), file("ro/f", "x").mode(0o400)]);
    rig.install("locked").ok();
    rig.davit("rollback --agent a --package p").exits(3).says("no previous version");
    rig.davit("install oci:repo:1 --agent a --package q --allow-unsigned").ok();
    assert_eq!(rig.davit("uninstall --agent a --package p").ok().line(), "removed a/p");
    assert_eq!((rig.at("stored_packages/p").exists(), rig.active("q").as_str()), (false, "1"));
    rig.davit("uninstall --agent a --package p").exits(3).says("not installed");
    assert_eq!(rig.davit("uninstall --agent a --json").ok().json(), json!({"agent": "a", "removed": ["q"]}));
    assert_eq!(rig.sandbox.run("find root -type f").stdout, "");
    assert!(!rig.at("").exists());
    rig.davit("uninstall --agent a").exits(3);
}

#[test]
fn a_folder_belongs_to_one_reference_and_one_content() {
    let rig = Rig::with(&[]);
    let long = "x".repeat(100);
    let tags = [format!("a{long}"), format!("b{long}"), "V1".into(), "v1".into()];
    let mut dirs = std::collections::BTreeSet::new();
    for tag in &tags {
        rig.package(tag, &files("old"));
        dirs.insert(rig.install(tag).ok().line().to_lowercase());
    }
    rig.package("v1", &files("new"));
    dirs.insert(rig.install("v1").ok().line().to_lowercase());
    assert_eq!((dirs.len(), rig.active("p").as_str()), (5, "new"));
    assert_eq!(rig.stored("p"), ["new", "old"]);
}

#[test]
fn what_is_installed_already_needs_no_layer() {
    let rig = Rig::with(&["2"]);
    let entries = [files("1"), vec![folder("ro").mode(0o555), symlink("ro/link", "/absent")]].concat();
    let [layer, _, _] = ["1", "stable", "latest"].map(|tag| rig.package(tag, &entries));
    rig.install("1").ok();
    rig.install("2").ok();
    fs::remove_file(rig.repo.blob_path(&layer.digest)).unwrap();
    assert_eq!(rig.install("1 --json").ok().json()["changed"], true);
    assert_eq!(rig.active("p"), "1");
    rig.install("stable").ok();
    assert_eq!(rig.stored("p"), ["1", "2"]);

    // An altered version is no source for another.
    rig.sandbox.write(rig.at("stored_packages/p/current/version"), "X");
    rig.install("latest").exits(3);
    rig.davit("uninstall --agent a").ok();
}

#[test]
fn the_platform_comes_from_the_index_and_a_digest_wins_over_a_tag() {
    let rig = Rig::with(&["other"]);
    let entry = |platform: &str, version| {
        let manifest = rig.manifest(&[rig.layer(&files(version))], json!({}));
        Descriptor { platform: Some(platform.parse().unwrap()), ..manifest }
    };
    let entries = [entry("windows/amd64", "windows"), entry(&davit_testkit::image::host_platform(), "here")];
    let index = rig.repo.tag("all", rig.repo.index(&entries));
    assert_eq!(rig.install(&format!("other@{} --json", index.digest)).ok().json()["index_digest"], json!(index.digest));
    assert_eq!(rig.active("p"), "here");
    rig.install("all --platform windows/amd64").ok();
    assert_eq!(rig.active("p"), "windows");
    rig.install("all --platform plan9/386").exits(3).says("windows/amd64");
}

#[test]
fn media_types_and_annotations_are_checked() {
    let rig = Rig::with(&[]);
    let plain = tar(&files("v"));
    let zipped = zip(&[dos("version", "v")]);
    let bare = |media_type: &str| rig.repo.blob(media_type, gzip(&plain));
    let good = marked(bare(TAR_GZIP), "package");
    for (layers, annotations, refusal) in [
        (vec![bare(TAR_GZIP)], json!({MARK: "package"}), ""),
        (vec![marked(rig.repo.blob(media::PACKAGE_ZIP, &zipped), "package")], json!({}), ""),
        (vec![bare(media::LAYER_TAR)], json!({}), ""),
        (vec![rig.repo.blob(media::LAYER_TAR, &plain)], json!({}), ""),
        (vec![rig.repo.blob(media::LAYER_TAR, &zipped)], json!({}), ""),
        (vec![], json!({}), "0 layers"),
        (vec![good.clone(), good.clone()], json!({}), "2 layers"),
        (vec![bare(TAR_GZIP)], json!({}), "is missing"),
        (vec![good.clone()], json!({MARK: "agent-type"}), "is `agent-type`"),
        (vec![marked(bare("text/plain"), "package")], json!({}), "unknown type text/plain"),
        (vec![marked(bare(media::AGENT_TYPE_TAR_GZIP), "agent-type")], json!({}), "--agent-type"),
        (vec![rig.repo.blob(media::LAYER_TAR, "just some text")], json!({}), "not a tar archive"),
        (vec![rig.layer(&[])], json!({}), "empty"),
    ] {
        rig.repo.tag("t", rig.manifest(&layers, annotations));
        rig.install("t").exits(if refusal.is_empty() { 0 } else { 5 }).says(refusal);
        assert_eq!(rig.active("p"), "v");
    }
    rig.assert_clean();
}

#[test]
fn a_bad_archive_changes_nothing_and_leaves_nothing() {
    let rig = Rig::with(&["1"]);
    rig.install("1").ok();
    let after = |entries: &[_]| [&files("2"), &[folder("ro").mode(0o500), file("ro/f", "")][..], entries].concat();
    rig.package("escapes", &after(&[symlink("l", "../../../../../.."), file("l/escaped", "")]));
    rig.install("escapes").exits(5).says("outside the folder");
    assert!(!rig.sandbox.path("escaped").exists());

    rig.package("large", &after(&[file("zeros", vec![0; 1 << 20])]));
    for (limit, text) in [
        ("max_bytes = '512Ki'", "limit of 512 KiB"),
        ("max_bytes = 10", "its layer"),
        ("max_entries = 2", "limit of 2"),
    ] {
        rig.sandbox.write("limits.toml", format!("[packages]\n{limit}"));
        rig.install("large --config limits.toml").exits(5).says(text);
    }

    let layer = rig.package("altered", &after(&[]));
    let mut bytes = fs::read(rig.repo.blob_path(&layer.digest)).unwrap();
    bytes[40] ^= 1;
    fs::write(rig.repo.blob_path(&layer.digest), bytes).unwrap();
    rig.install("altered").exits(1).says("does not match");

    assert_eq!((rig.active("p").as_str(), rig.stored("p").len()), ("1", 1));
    rig.assert_clean();
}

#[test]
fn a_binary_from_a_zip_can_run() {
    let rig = Rig::with(&[]);
    let script = "#!/bin/sh\necho runs\n";
    let archive = zip(&[dos("bin\\modeless", script), unix("bin/plain", script, 0o100_644)]);
    rig.artifact("z", rig.repo.blob("application/zip", archive));
    let dir = rig.install("z --executable bin/plain").ok().line().to_owned();
    for program in ["modeless", "plain"] {
        assert_eq!(rig.sandbox.run(&format!("{dir}/bin/{program}")).ok().line(), "runs");
    }
    rig.install("z --executable bin/absent").exits(5).says("`bin/absent`");
}

#[test]
fn existence_is_not_validity() {
    let rig = Rig::with(&["2"]);
    let layer = rig.package("1", &files("1"));
    let dir = rig.install("1").ok().line().to_owned();
    let blob = format!("root/oci/blobs/sha256/{}", layer.digest.hex());
    for rotten in [vec![], vec![0; usize::try_from(layer.size).unwrap()]] {
        let blob = rig.sandbox.write(&blob, rotten);
        std::os::unix::fs::chown(blob.parent().unwrap(), super::USER, super::USER).unwrap();
        rig.sandbox.write(format!("{dir}/version"), "X");
        assert_eq!(rig.install("1 --json").ok().says("version was changed").json()["changed"], true);
        assert_eq!(rig.active("p"), "1");
    }
    rig.sandbox.write(format!("{dir}/own.log"), "kept");
    rig.install("1").ok().says("own.log was added");
    assert_eq!(rig.sandbox.read(format!("{dir}/own.log")), "kept");

    rig.install("2").ok();
    fs::set_permissions(format!("{dir}/bin/run"), fs::Permissions::from_mode(0o4755)).unwrap();
    rig.davit("rollback --agent a").exits(1).says("bin/run was changed");
    assert_eq!(rig.active("p"), "2");
    rig.davit("rollback --agent a --force").ok();
    assert_eq!(rig.active("p"), "1");
    rig.assert_clean();
}

#[test]
fn a_running_binary_is_upgraded_and_restored() {
    let rig = Rig::with(&["2"]);
    rig.package("1", &[file("sh", fs::read("/bin/sh").unwrap()).mode(0o755), file("version", "1")]);
    rig.install("1").ok();
    let mut shell = rig.sandbox.program(rig.at("stored_packages/p/current/sh"));
    let mut running = shell.stdin(Stdio::piped()).spawn().unwrap();
    rig.install("2").ok();
    rig.davit("rollback --agent a --package p").ok();
    assert_eq!((rig.active("p").as_str(), running.try_wait().unwrap()), ("1", None));
    assert!(running.wait().unwrap().success());
}

#[test]
fn concurrent_installs_all_succeed_and_current_is_never_absent() {
    let rig = Rig::with(&["1", "2", "3", "4"]);
    rig.install("1").ok();
    for versions in [["2"; 8], ["1", "3", "4", "3", "2", "4", "1", "3"]] {
        std::thread::scope(|scope| {
            let rig = &rig;
            let installs =
                versions.map(|version| scope.spawn(move || rig.install(&format!("{version} --json")).ok().json()));
            // With one switch, a reader is owed the old version or the new. With several, its version may be removed.
            while versions == ["2"; 8] && !installs.iter().all(|install| install.is_finished()) {
                assert!(["1", "2"].contains(&rig.active("p").as_str()));
                std::thread::sleep(std::time::Duration::from_millis(1));
            }
            let results = installs.map(|install| install.join().unwrap());
            if versions == ["2"; 8] {
                assert_eq!(results.iter().filter(|result| result["changed"] == true).count(), 1);
                assert!(results.iter().all(|result| result["installed_at"] == results[0]["installed_at"]));
            }
        });
        assert_eq!(rig.stored("p").len(), 2);
        assert!(rig.stored("p").contains(&rig.active("p")));
        rig.assert_clean();
    }
}
