use davit_testkit::Run;
use serde_json::json;

use super::{damage, lose_database, node, with_fault};

/// `KIND OUTCOME` of each finding.
fn findings(run: &Run) -> Vec<String> {
    let word = |value: &serde_json::Value| value.as_str().unwrap().to_owned();
    run.json()["damage"].as_array().unwrap().iter().map(|it| word(&it["kind"]) + " " + &word(&it["outcome"])).collect()
}

#[test]
fn damaged_blobs_and_disks_are_removed_and_a_pinned_disk_is_built_again() {
    let node = node();
    let pinned = node.image("pinned", 8);
    let loose = node.image("loose", 8);
    node.create("vm", "pinned").ok();
    node.call("disk oci:images:loose").ok();
    assert_eq!(node.davit("cache check").ok().line(), "nothing is damaged");
    let meta = || std::fs::read(node.disk(&pinned).with_extension("meta.json")).unwrap();
    let checksum = || serde_json::from_slice::<serde_json::Value>(&meta()).unwrap()["checksum"].clone();
    let before = checksum();
    node.cached("blob").iter().take(1).for_each(|blob| damage(blob["path"].as_str().unwrap()));
    damage(node.path(format!("root/oci/manifests/sha256/{}", pinned.digest.hex())));
    [&pinned, &loose].iter().for_each(|image| damage(node.disk(image)));

    let found = node.call("cache check").exits(6);
    assert_eq!(findings(&found), ["blob found", "disk found", "disk found", "manifest found"]);
    assert_eq!(found.error()["reason"], "cache_damaged");
    let repaired = node.call("cache check --repair").ok();
    assert_eq!(findings(&repaired), ["blob removed", "disk removed", "manifest removed", "disk mended"]);
    assert!(!node.disk(&loose).exists() && checksum() == before);
    node.call("cache check").ok();
}

#[test]
fn a_pinned_disk_that_cannot_be_built_again_stays_but_no_new_start_gets_it() {
    let node = node();
    let image = node.image("a", 8);
    ["vm", "twin"].iter().for_each(|id| drop(node.create(id, "a").ok()));
    node.call("cache gc --max-bytes 0").ok();
    damage(node.disk(&image));
    std::fs::rename(node.path("images"), node.path("away")).unwrap();
    assert_eq!(findings(&node.call("cache check --repair").exits(6)), ["disk failed"]);
    assert_eq!(node.metric("davit_rootdisk_cache_misses_total"), 2.0, "one try for both instances");
    node.call("cache gc --max-bytes 0").ok();
    assert!(node.disk(&image).exists());
    node.create("second", "a").exits(3);
    std::fs::rename(node.path("away"), node.path("images")).unwrap();
    assert_eq!(findings(&node.call("cache check --repair").ok()), ["disk mended"]);
}

#[test]
fn a_lost_or_damaged_database_is_rebuilt_with_every_pin() {
    let node = node();
    let image = node.image("a", 8);
    ["one", "two"].iter().for_each(|id| drop(node.create(id, "a").ok()));
    for garbage in [None, Some("not a database at all, though long enough to have a header")] {
        lose_database(&node);
        garbage.map(|garbage| node.write("root/davit.db", garbage.repeat(100)));
        assert_eq!(findings(&node.call("cache check").exits(6)), ["database found"]);
        if garbage.is_some() {
            node.create("two", "a").ok().says("cache check --repair");
            node.call("cache gc --max-bytes 0").ok();
            assert_eq!(node.metric("davit_database_up"), 0.0);
        }
        assert_eq!(findings(&node.call("cache check --repair").ok()), ["database mended"]);
        // With the folder's own files gone, only the rebuilt database can hold the pin.
        for name in ["one/pin", "one/instance.json", "two/pin", "two/instance.json"] {
            std::fs::remove_file(node.path("root/instances").join(name)).unwrap();
        }
        node.call("cache gc --max-bytes 0").ok();
        assert_eq!(node.cached("disk")[0]["pinned_by"], json!(["one", "two"]));
        assert_eq!(findings(&node.call("cache check --repair").ok()), ["instance mended", "instance mended"]);
    }
    assert!(node.disk(&image).exists());
    node.call("cache check").ok();
}

#[test]
fn an_instance_gets_back_its_disks_and_one_with_no_record_can_be_deleted() {
    let node = node();
    let image = node.image("a", 8);
    node.create("vm", "a").ok();
    let files = [node.disk(&image), node.path("root/instances/vm/scratch.ext4")];
    files.iter().for_each(|path| std::fs::remove_file(path).unwrap());
    assert_eq!(findings(&node.call("cache check --repair").ok()), ["instance mended"]);
    assert!(files.iter().all(|path| path.exists()));

    lose_database(&node);
    node.write("root/instances/vm/instance.json", "{");
    assert_eq!(findings(&node.call("cache check --repair").exits(6)), ["instance failed", "database mended"]);
    node.call("cache gc --max-bytes 0").ok();
    assert!(node.disk(&image).exists());
    node.call("instance delete vm").ok();
    node.call("cache check").ok();
}

#[test]
fn a_changed_package_file_is_mended() {
    let node = node();
    node.write("files/agent", "the agent");
    node.call("push oci:packages:1 files --kind package").ok();
    let dir = node.davit("install oci:packages:1 --agent a --package p --allow-unsigned").ok().line().to_owned();
    node.call("cache gc").ok();
    damage(format!("{dir}/agent"));
    assert_eq!(findings(&node.call("cache check").exits(6)), ["package found"]);
    assert_eq!(findings(&node.call("cache check --repair").ok()), ["package mended"]);
    assert_eq!(node.read(format!("{dir}/agent")), "the agent");
}

#[test]
fn a_stale_copy_of_a_record_is_never_used_and_gc_renews_it() {
    let node = node();
    node.image("old", 8);
    let new = node.image("new", 8);
    node.create("vm", "old").ok();
    for args in ["instance delete vm", "instance create vm --spec new.json"] {
        with_fault(&node, "kill@1:davit.db", args).says(davit_base::fault::FIRED);
    }
    let record = node.read("root/instances/vm/instance.json");
    node.write("root/instances/vm/instance.json", "");
    node.call("instance show vm").exits(6);
    node.write("root/instances/vm/instance.json", record);
    node.call("cache gc").ok();
    node.write("root/instances/vm/instance.json", "");
    assert_eq!(node.call("instance show vm").ok().json()["image"]["resolved_digest"], json!(new.digest));
}

#[test]
fn a_record_from_a_later_davit_is_refused_kept_and_still_pins() {
    let node = node();
    let image = node.image("a", 8);
    node.create("vm", "a").ok();
    node.write("root/instances/vm/instance.json", r#"{"version": 3}"#);
    for args in ["instance show vm", "instance create vm --spec a.json", "cache check --repair"] {
        node.call(args).exits(6).says("upgrade davit");
    }
    node.call("cache gc --max-bytes 0").ok();
    assert!(node.disk(&image).exists() && node.read("root/instances/vm/instance.json").contains('3'));
}

#[test]
fn a_pin_that_names_no_disk_leaves_the_pinning_to_the_record() {
    let node = node();
    let image = node.image("a", 8);
    node.create("vm", "a").ok();
    let pin = node.path("root/instances/vm/pin");
    std::fs::remove_file(&pin).unwrap();
    std::os::unix::fs::symlink("rubbish", &pin).unwrap();
    node.call("cache gc --max-bytes 0").ok();
    assert!(node.disk(&image).exists());
    assert_eq!(findings(&node.call("cache check --repair").ok()), ["instance mended"]);
    assert_eq!(pin.read_link().unwrap(), node.disk(&image));
}
