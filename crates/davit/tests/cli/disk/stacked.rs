//! `davit disk --stacked`. The interop suite has the kernel mount these stacks.

use std::collections::BTreeMap;
use std::path::PathBuf;

use davit_base::fault::FIRED;
use davit_oci::{Digest, media};
use davit_testkit::image::{Layout, awkward_image, noise};
use davit_testkit::tar::{Entry, file, hardlink, tar};
use davit_testkit::{Run, Sandbox, faults};
use ext4_view::Ext4;

use super::replay::{damage, lose_layers};
use super::{digest_of, files_in, listing};
use crate::sandbox;

fn paths(run: Run) -> Vec<PathBuf> {
    run.ok().stdout.lines().map(PathBuf::from).collect()
}

fn checksums(disks: &[PathBuf]) -> Vec<String> {
    disks.iter().map(|disk| davit_disk::checksum::of_file(disk).unwrap()).collect()
}

fn content(disk: &PathBuf) -> BTreeMap<String, String> {
    listing(&Ext4::load_from_path(disk).unwrap())
}

fn image(sandbox: &Sandbox, tag: &str, base: &[Vec<Entry>], top: Vec<Entry>) {
    Layout::new(sandbox.path("images")).image(tag, &[base, &[top]].concat());
}

/// If this fails, the format has changed: raise `stack::FORMAT_VERSION`, and give its records a name of their own.
#[test]
fn the_bytes_of_stacked_format_1_are_pinned() {
    let sandbox = sandbox();
    let layout = Layout::new(sandbox.path("images"));
    let mut layers = awkward_image();
    layers.push(vec![hardlink("third", "noise"), file("many/.wh..wh..opq", "")]);
    layers.extend((0..5).map(|n| vec![file(format!("top{n}"), "x")]));
    let blobs: Vec<_> = layers
        .iter()
        .map(|entries| tar(entries))
        .map(|raw| (layout.blob(media::LAYER_TAR, &raw), Digest::of(&raw)))
        .collect();
    layout.tag("it", layout.image_of_blobs("linux/amd64", &blobs));

    let stack = sandbox.davit("disk oci:images:it --stacked --verity --json").ok().json();
    assert_eq!(stack["rootdisk_format_version"], "stacked-1");
    assert_eq!(stack["drives"].as_array().unwrap().len(), 7);
    let pinned = [&stack["checksum"], &stack["drives"][0]["verity"]["root_hash"]];
    assert_eq!(
        pinned,
        [
            "stack:cea663b1c3dd40c542ebcbf5dbb7a8c627c98dfa61eecb9672a808083990d402",
            "3ad1fae2f959311d00f965e6d1522653d672c27bc8f52a408e0ff860131b0e98"
        ]
    );
}

#[test]
fn a_release_adds_one_disk_with_its_own_changes_alone() {
    let sandbox = sandbox();
    let base = [vec![file("bin/a", "a"), file("bin/b", "b"), hardlink("bin/c", "bin/b")], vec![file("lib/x", "x")]];
    image(&sandbox, "v1", &base, vec![file("secret", "one")]);
    image(&sandbox, "v2", &base, vec![file("app", "two"), file("bin/.wh.c", "")]);
    let cold = paths(sandbox.davit("disk oci:images:v2 --stacked --root cold"));
    let first = paths(sandbox.davit("disk oci:images:v1 --stacked"));

    lose_layers(&sandbox, &base);
    let second = paths(sandbox.davit("disk oci:images:v2 --stacked"));
    assert_eq!((second.len(), &second[..2]), (3, &first[..2]));
    assert_eq!(checksums(&second), checksums(&cold));
    // `b` lost a name, so it is stored again with its new link count.
    let expected = [("app", "two"), ("bin", "755/"), ("bin/b", "b"), ("bin/c", "whiteout")];
    assert_eq!(content(&second[2]), expected.map(|(path, what)| (path.to_owned(), what.to_owned())).into());
    assert_eq!(sandbox.davit("disk oci:images:v2 --stacked --json").ok().json()["cached"], true);
}

#[test]
fn without_indexes_the_lower_disks_are_still_shared() {
    let sandbox = sandbox();
    let base = [vec![file("a", "a")]];
    image(&sandbox, "v1", &base, vec![]);
    image(&sandbox, "v2", &base, vec![hardlink("b", "a")]);
    let first = paths(sandbox.davit("disk oci:images:v1 --stacked"));
    std::fs::remove_dir_all(sandbox.path("root/layers")).unwrap();
    let second = paths(sandbox.davit("disk oci:images:v2 --stacked"));
    assert_eq!(second[0], first[0]);
    assert_eq!(content(&second[1]).into_values().collect::<Vec<_>>(), ["a", "a"]);
}

#[test]
fn a_file_that_is_damaged_on_a_lower_disk_is_repeated_from_its_layer() {
    let sandbox = sandbox();
    let base = [vec![file("a", "sound")]];
    image(&sandbox, "v1", &base, vec![]);
    image(&sandbox, "v2", &base, vec![hardlink("b", "a")]);
    damage(&paths(sandbox.davit("disk oci:images:v1 --stacked"))[0], 16 * 4096);
    let second = sandbox.davit("disk oci:images:v2 --stacked --verbose").says("again, since no cached disk");
    assert_eq!(content(&paths(second)[1]).into_values().collect::<Vec<_>>(), ["sound", "sound"]);
}

#[test]
fn eviction_keeps_the_disks_that_a_newer_stack_shares() {
    let sandbox = sandbox();
    let base = [vec![file("a", "a")]];
    image(&sandbox, "v1", &base, vec![file("old", noise(2 << 20))]);
    image(&sandbox, "v2", &base, vec![file("new", "x")]);
    let old = paths(sandbox.davit("disk oci:images:v1 --stacked"));
    let new = paths(sandbox.davit("disk oci:images:v2 --stacked --verity"));

    sandbox.davit("cache gc --max-bytes 1Mi").ok();
    assert!(!old[1].exists() && new.iter().all(|disk| disk.exists() && disk.with_extension("verity").exists()));
    sandbox.davit("cache check").ok();
    sandbox.davit("cache gc --max-bytes 0").ok();
    assert_eq!([files_in(sandbox.path("root/rootdisks")), files_in(sandbox.path("root/layers"))].concat().len(), 0);
}

#[test]
fn a_stack_that_has_lost_a_disk_from_its_list_is_damaged() {
    let sandbox = sandbox();
    image(&sandbox, "it", &[vec![file("a", "a")]], vec![file("b", "b")]);
    let disks = paths(sandbox.davit("disk oci:images:it --stacked"));
    let path = sandbox.run("find root -name *.stack.json").ok().line().to_owned();
    let mut record: serde_json::Value = serde_json::from_str(&sandbox.read(&path)).unwrap();
    record["stack"].as_array_mut().unwrap().remove(0);
    sandbox.write(&path, record.to_string());

    sandbox.davit("cache check").exits(6);
    sandbox.davit("cache check --repair").ok();
    assert_eq!(paths(sandbox.davit("disk oci:images:it --stacked")), disks);
}

#[test]
fn a_damaged_disk_is_found_and_takes_its_stacks_with_it() {
    let sandbox = sandbox();
    image(&sandbox, "it", &[vec![file("a", "a")]], vec![file("b", "b")]);
    let disks = paths(sandbox.davit("disk oci:images:it --stacked"));
    let sound = checksums(&disks);
    damage(&disks[0], 1024);

    let report = sandbox.davit("cache check --json").exits(6).json();
    assert_eq!([&report["damage"][0]["kind"], &report["damage"][1]["kind"]], ["stacked_disk", "disk"]);
    sandbox.davit("cache check --repair").ok();
    assert!(!disks[0].exists() && disks[1].exists());
    assert_eq!(checksums(&paths(sandbox.davit("disk oci:images:it --stacked"))), sound);
}

#[test]
fn a_stack_takes_no_size_and_no_output() {
    let sandbox = sandbox();
    Layout::new(sandbox.path("images")).image("empty", &[]);
    sandbox.davit("disk oci:images:empty --stacked --size 1Gi").exits(2);
    sandbox.davit("disk oci:images:empty --stacked -o file").exits(2);
    assert_eq!(paths(sandbox.davit("disk oci:images:empty --stacked")).len(), 1);
}

#[test]
fn after_a_fault_at_any_step_of_a_release_the_next_run_gives_the_same_stack() {
    let sandbox = sandbox();
    let base = [vec![file("a", "x")]];
    image(&sandbox, "v1", &base, vec![]);
    image(&sandbox, "v2", &base, vec![hardlink("b", "a")]);
    let trees =
        |disks: &[PathBuf]| disks.iter().map(|disk| digest_of(disk.with_extension("verity"))).collect::<Vec<_>>();
    let clean = paths(sandbox.davit("disk oci:images:v2 --stacked --verity --root clean"));
    sandbox.davit("disk oci:images:v1 --stacked").ok();

    for fault in ["kill", "enospc", "eio"] {
        let steps = faults::sweep(|step| {
            let root = format!("{fault}{step}");
            sandbox.run(&format!("cp -a root {root}")).ok();
            let line = format!("disk oci:images:v2 --stacked --verity --root {root}");
            let run = Run::of(sandbox.command(&line).env("DAVIT_FAULT", format!("{fault}@{step}")));
            assert!(matches!((fault, run.status), ("kill", None) | (_, Some(0 | 6))), "{run:?}");

            sandbox.davit(&format!("cache check --root {root}")).ok();
            let disks = paths(sandbox.davit(&line));
            assert_eq!((checksums(&disks), trees(&disks)), (checksums(&clean), trees(&clean)), "{run:?}");
            run.stderr.contains(FIRED)
        });
        println!("faults: stacked {fault} {steps}");
        assert!(steps > 20);
    }
}

#[tokio::test]
async fn the_library_gives_the_disks_and_their_root_hashes() {
    let sandbox = sandbox();
    image(&sandbox, "it", &[vec![file("a", "a")]], vec![file("b", "b")]);
    let client = davit::Client::builder().root(sandbox.path("root")).build().await.unwrap();
    let request = davit::DiskRequest::new(format!("oci:{}:it", sandbox.path("images").display())).stacked().verity();
    let drives = client.disk(request.clone()).await.unwrap().drives;

    let printed = sandbox.davit("disk oci:images:it --stacked --json").ok().json();
    assert_eq!(printed["drives"][1]["path"], drives[1].path.to_str().unwrap());
    assert_eq!(printed["drives"][1]["verity"]["root_hash"], drives[1].hash_tree.as_ref().unwrap().root_hash);
    assert_eq!(client.disk(request.output("file")).await.unwrap_err().kind(), davit::ErrorKind::Usage);
}

#[test]
fn a_pinned_stack_outlives_eviction_and_is_repaired_in_place() {
    let sandbox = sandbox();
    image(&sandbox, "it", &[vec![file("a", "a")]], vec![file("b", "b")]);
    let disks = paths(sandbox.davit("disk oci:images:it --stacked"));
    let sound = checksums(&disks);
    let record = sandbox.davit("disk oci:images:it --stacked --json").ok().json()["path"].as_str().unwrap().to_owned();
    sandbox.davit(&format!("instance create vm oci:{}:it --stacked --verity", sandbox.path("images").display())).ok();

    for (path, offset) in [(disks[0].clone(), 1024), (disks[1].with_extension("verity"), 5000), (record.into(), 0)] {
        damage(path, offset);
        sandbox.davit("cache gc --max-bytes 0").ok();
        assert!(disks.iter().all(|disk| disk.exists()));
        sandbox.davit("cache check").exits(6);
        sandbox.davit("cache check --repair").ok();
        sandbox.davit("cache check").ok();
        assert_eq!(checksums(&disks), sound);
        assert!(disks.iter().all(|disk| disk.with_extension("verity").exists()));
    }
}
