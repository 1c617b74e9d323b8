use davit_testkit::node::Node;
use serde_json::json;

use super::{lose_database, names, node, with_fault};

fn disks(node: &Node) -> Vec<serde_json::Value> {
    node.cached("disk").iter().map(|disk| disk["digest"].clone()).collect()
}

fn disk_bytes(node: &Node) -> u64 {
    node.cached("disk")[0]["bytes"].as_u64().unwrap()
}

#[test]
fn gc_takes_the_least_recently_used_first_counts_real_blocks_and_never_takes_a_pin() {
    let node = node();
    let [pinned, old, reused, new] = ["pinned", "old", "reused", "new"].map(|name| json!(node.image(name, 64).digest));
    node.write("davit.toml", "[disk]\nkeep_layers = false");
    node.create("vm", "pinned").ok();
    ["reused", "old", "new", "reused"].iter().for_each(|name| drop(node.call(&format!("disk oci:images:{name}")).ok()));
    assert_eq!(disks(&node), [&pinned, &old, &new, &reused].map(Clone::clone));
    let one = disk_bytes(&node);
    let all = node.call("cache list").ok().json()["bytes"].as_u64().unwrap();
    assert!((64 << 10..1 << 20).contains(&one), "a disk of 512 MiB takes {one} bytes");

    let dry = node.call(&format!("cache gc --dry-run --max-bytes {}", all - one)).ok().json();
    assert_eq!(disks(&node).len(), 4);
    let real = node.call(&format!("cache gc --max-bytes {}", all - one)).ok().json();
    assert_eq!((&dry["removed"], &real["reached_target"]), (&real["removed"], &json!(true)));
    assert_eq!(disks(&node), [&pinned, &new, &reused].map(Clone::clone));

    lose_database(&node);
    assert_eq!(node.call("cache gc --max-bytes 0").ok().says("is pinned or in use").json()["reached_target"], false);
    assert_eq!((disks(&node), node.cached("blob").len(), node.cached("manifest").len()), (vec![pinned], 0, 1));
    assert_eq!(node.metric(r#"davit_cache_evictions_total{kind="disk"}"#), 2.0);
}

#[test]
fn a_plain_gc_takes_leftovers_and_unneeded_blobs_and_nothing_that_is_not_davits() {
    let node = node();
    let image = node.image("a", 8);
    for location in ["downloads/sha256/", ".meta.json", ".ext4", "scratch.ext4"] {
        with_fault(&node, &format!("kill@1:{location}"), "instance create vm --spec a.json")
            .says(davit_base::fault::FIRED);
    }
    node.create("vm", "a").ok();
    let hex = "0".repeat(64);
    let rubbish = [
        format!("oci/blobs/sha256/{hex}"),
        format!("tmp/downloads/sha256/{hex}"),
        format!("rootdisks/sha256/{hex}.meta.json"),
        "tmp/.davit-staged-1-1".to_owned(),
        "locks/deletion-vm".to_owned(),
        "oci/manifests/sha256/.davit-staged-1-2".to_owned(),
        "instances/.davit-staged-1-3/scratch.ext4".to_owned(),
    ];
    let strangers = ["tmp/notes.txt", "rootdisks/sha256/mine.ext4", "instances/lost+found/x"];
    let write = |name: &str| node.write(format!("root/{name}"), "x");
    let rubbish = rubbish.map(|name| write(&name));
    let strangers = strangers.map(write);
    std::os::unix::fs::symlink(&strangers[0], node.path("root/instances/notes")).unwrap();
    let _socket = std::os::unix::net::UnixListener::bind(node.path("root/instances/vm.sock")).unwrap();
    node.call("cache gc").ok();
    assert_eq!(rubbish.iter().find(|path| path.exists()), None);
    assert!(node.cached("temporary").is_empty() && node.cached("download").is_empty());
    assert!(node.disk(&image).exists() && node.cached("blob").len() == 2);
    assert_eq!(names(&node, "instances"), ["lost+found", "notes", "vm", "vm.sock"]);
    node.call("cache gc --max-bytes 0").ok();
    assert!(strangers.iter().all(|path| path.exists()));
}

#[test]
fn builds_keep_the_cache_under_its_mark() {
    let node = node();
    node.write("davit.toml", "[cache]\nmax_bytes = '2Mi'\ntarget_bytes = '1.5Mi'");
    let images: Vec<_> = (0..6).map(|number| node.image(&format!("i{number}"), 200)).collect();
    for (number, image) in images.iter().enumerate() {
        node.call(&format!("disk oci:images:i{number}")).ok();
        assert!(node.disk(image).exists());
        assert!(node.call("cache list").ok().json()["bytes"].as_u64().unwrap() <= 2 << 20);
    }
    assert!(!node.disk(&images[0]).exists() && node.disk(&images[4]).exists());
    node.image("own", 1500);
    node.call("disk oci:images:own -o own.ext4").ok();
    assert!(node.call("cache list").ok().json()["bytes"].as_u64().unwrap() <= 2 << 20);
    assert_eq!(node.metric("davit_rootdisk_cache_misses_total"), 7.0);
}

#[test]
fn with_all_pinned_a_start_fails_with_disk_full_and_the_node_is_degraded_until_there_is_room() {
    let node = node();
    let [a, _, c] = ["a", "b", "c"].map(|name| node.image(name, 256));
    node.create("a", "a").ok();
    node.write("davit.toml", format!("[cache]\nmax_bytes = {}", disk_bytes(&node) * 5 / 2));
    node.create("b", "b").ok();
    assert_eq!(node.status(), "ready");
    assert_eq!(node.create("c", "c").exits(6).error()["reason"], "disk_full");
    assert!(!node.disk(&c).exists() && node.disk(&a).exists());
    assert_eq!((node.status().as_str(), node.metric("davit_node_degraded")), ("degraded", 1.0));
    assert_eq!(node.metric(r#"davit_instance_starts_total{result="disk_full"}"#), 1.0);
    node.create("a2", "a").ok();
    node.call("cache gc").ok();
    assert_eq!(node.status(), "degraded");

    node.call("instance delete b").ok();
    assert_eq!(node.status(), "ready");
    node.create("c", "c").ok();
    assert_eq!(disks(&node), [json!(a.digest), json!(c.digest)]);
}

#[test]
fn an_image_that_can_never_fit_costs_the_cache_nothing() {
    let node = node();
    let cached = node.image("cached", 8);
    node.image("new", 8);
    node.call("disk oci:images:cached").ok();
    node.write("davit.toml", "[cache]\nmin_free_bytes = '1000000Ti'");
    assert_eq!(node.call("disk oci:images:new").exits(6).error()["reason"], "disk_full");
    assert_eq!(node.create("vm", "new").exits(6).error()["reason"], "disk_full");
    assert!(node.disk(&cached).exists());
    assert_eq!(node.status(), "degraded");
}

#[test]
fn an_item_that_cannot_be_removed_is_reported_and_the_next_goes_in_its_place() {
    let node = node();
    let [stuck, next, _] = ["stuck", "next", "new"].map(|name| node.image(name, 64));
    node.write("davit.toml", "[disk]\nkeep_layers = false");
    ["stuck", "next", "new"].iter().for_each(|name| drop(node.call(&format!("disk oci:images:{name}")).ok()));
    let limit = node.call("cache list").ok().json()["bytes"].as_u64().unwrap() - disk_bytes(&node);
    let fault = format!("eio@1:remove {}", node.disk(&stuck).display());
    with_fault(&node, &fault, &format!("cache gc --max-bytes {limit}")).exits(6).says("Input/output error");
    assert_eq!((disks(&node).len(), node.disk(&next).exists()), (2, false));
}
