//! A kill, ENOSPC and EIO at every durable step in turn. With `--nocapture`, each test prints how many it injected.

use std::os::unix::fs::FileExt;
use std::path::PathBuf;

use davit_base::fault::FIRED;
use davit_disk::checksum;
use davit_store::{durable, files};
use davit_testkit::Run;
use davit_testkit::faults::sweep;
use davit_testkit::node::Node;

use super::{damage, lose_database, names, node, with_fault};

const CREATE: &str = "instance create vm --spec a.json";

/// A node with the image `a`, and the instance `bystander` of another image, whose guest has written something.
fn busy_node() -> Node {
    let node = node();
    node.image("a", 1);
    node.image("other", 1);
    node.create("bystander", "other").ok();
    let scratch = std::fs::File::options().write(true).open(node.path("root/instances/bystander/scratch.ext4"));
    scratch.unwrap().write_all_at(b"guest", 0).unwrap();
    node
}

/// Runs the command from the present state, once for each fault at each step. `holds` must be true after any of
/// them, and `is_done` after a run that reports success, as the next run must.
fn inject(node: &Node, name: &str, args: &str, holds: impl Fn() -> bool, is_done: impl Fn() -> bool) {
    std::fs::rename(node.path("root"), node.path("before")).unwrap();
    for fault in ["kill", "enospc", "eio"] {
        let steps = sweep(|step| {
            durable::discard(&node.path("root")).unwrap();
            node.run("cp -a before root").ok();
            let run = with_fault(node, &format!("{fault}@{step}"), args);
            let context = format!("{fault}@{step}: {run:?}");
            match (fault, run.status) {
                ("kill", None) => {}
                (_, Some(0)) => assert!(is_done(), "{context}"),
                ("enospc", Some(6)) => assert!(says(&run, "No space left"), "{context}"),
                ("eio", Some(6)) => assert!(says(&run, "Input/output error"), "{context}"),
                _ => panic!("{context}"),
            }
            assert!(holds() && is_whole(node, "bystander"), "{context}");
            let next = node.call(args);
            assert!(next.status == Some(0) && holds() && is_done(), "{context}\n{next:?}");
            if !args.starts_with("cache gc") {
                node.call("cache gc --max-bytes 0").ok();
            }
            let check = node.call("cache check");
            assert_eq!((check.status, leftovers(node.path("root"))), (Some(0), vec![]), "{context}\n{check:?}");
            let mut written = [0; 5];
            let scratch = std::fs::File::open(node.path("root/instances/bystander/scratch.ext4")).unwrap();
            scratch.read_exact_at(&mut written, 0).unwrap();
            assert_eq!(&written, b"guest", "{context}");
            run.stderr.contains(FIRED)
        });
        println!("faults: {name} {fault} {steps}");
        assert!(steps > 2);
    }
}

fn says(run: &Run, cause: &str) -> bool {
    run.stderr.contains(cause) || run.stdout.contains(cause)
}

/// Staged files and lock files, at any depth.
fn leftovers(path: PathBuf) -> Vec<PathBuf> {
    if durable::is_staged(&path) || durable::parent(&path).ends_with("root/locks") {
        return vec![path];
    }
    let inside = if path.is_dir() { files::list(&path).unwrap() } else { Vec::new() };
    inside.into_iter().flat_map(leftovers).collect()
}

fn metadata(disk: &std::path::Path) -> Option<serde_json::Value> {
    serde_json::from_slice(&std::fs::read(disk.with_extension("meta.json")).ok()?).ok()
}

fn is_sound(disk: &std::path::Path) -> bool {
    metadata(disk).is_some_and(|meta| checksum::of_file(disk).is_ok_and(|sum| meta["checksum"] == sum))
}

fn is_whole(node: &Node, id: &str) -> bool {
    let folder = node.path("root/instances").join(id);
    std::fs::read_link(folder.join("pin")).is_ok_and(|disk| is_sound(&disk))
        && std::fs::read(folder.join("instance.json")).is_ok_and(|record| record.ends_with(b"}"))
        && ext4_view::Ext4::load_from_path(folder.join("scratch.ext4")).is_ok_and(|it| it.exists("/upper").unwrap())
}

fn is_absent(node: &Node) -> bool {
    !node.path("root/instances/vm").exists()
}

#[test]
fn a_start_that_builds() {
    let node = busy_node();
    inject(&node, "instance-create-cold", CREATE, || is_absent(&node) || is_whole(&node, "vm"), || !is_absent(&node));
}

#[test]
fn a_start_from_the_cache() {
    let node = busy_node();
    node.call("disk oci:images:a").ok();
    inject(&node, "instance-create-cached", CREATE, || is_absent(&node) || is_whole(&node, "vm"), || !is_absent(&node));
}

#[test]
fn a_delete() {
    let node = busy_node();
    node.create("vm", "a").ok();
    inject(
        &node,
        "instance-delete",
        "instance delete vm",
        || is_absent(&node) || is_whole(&node, "vm"),
        || is_absent(&node),
    );
}

#[test]
fn a_gc() {
    let node = busy_node();
    let disk = node.disk(&node.image("a", 1));
    with_fault(&node, "kill@1:scratch.ext4", CREATE).says(FIRED);
    lose_database(&node);
    let is_done =
        || !disk.exists() && names(&node, "oci/blobs/sha256").is_empty() && names(&node, "instances").len() == 1;
    inject(&node, "cache-gc", "cache gc --max-bytes 0", || !disk.exists() || is_sound(&disk), is_done);
}

#[test]
fn a_repair() {
    let node = busy_node();
    let pinned = node.disk(&node.image("a", 1));
    let loose = node.disk(&node.image("loose", 1));
    node.create("vm", "a").ok();
    node.call("disk oci:images:loose").ok();
    let config = node.cached("blob")[0]["path"].as_str().unwrap().into();
    [&pinned, &loose, &config].into_iter().for_each(damage);
    ["pin", "scratch.ext4"]
        .iter()
        .for_each(|name| std::fs::remove_file(node.path("root/instances/vm").join(name)).unwrap());
    lose_database(&node);
    node.write("root/davit.db", "no database".repeat(500));
    // New metadata never vouches for the damaged disk.
    let before = metadata(&pinned);
    let holds = || pinned.exists() && (is_sound(&pinned) || [None, before.clone()].contains(&metadata(&pinned)));
    inject(&node, "cache-repair", "cache check --repair", holds, || is_whole(&node, "vm") && !loose.exists());
}

/// A kill loses nothing that a rename did, so the proof is that the next run takes the step that the killed one missed.
#[test]
fn what_a_killed_process_did_not_sync_is_synced_before_anything_relies_on_it() {
    let node = busy_node();
    let disk = node.disk(&node.image("a", 1));
    let at = |fault: &str, nth: u8, folder: &str, args: &str| {
        with_fault(
            &node,
            &format!("{fault}@{nth}:{}", folder.replace("ROOT", node.path("root").to_str().unwrap())),
            args,
        )
        .says(FIRED)
    };
    let disks = "sync the folder ROOT/rootdisks/sha256";
    let instances = "sync the folder ROOT/instances";
    at("kill", 2, disks, CREATE);
    assert!(disk.exists());
    for args in [CREATE, "disk oci:images:a", "cache gc"] {
        at("kill", 1, disks, args);
    }
    at("kill", 1, instances, CREATE);
    assert!(is_whole(&node, "vm"));
    at("eio", 2, "sync ROOT/instances", CREATE).exits(6);

    at("kill", 1, instances, "instance delete vm");
    assert!(is_absent(&node));
    at("eio", 1, instances, "instance delete vm").exits(6);
    at("kill", 1, instances, "cache gc --max-bytes 0");
    assert!(disk.exists() && names(&node, "instances").len() == 2);
}

#[test]
fn a_cached_start_has_four_syncs() {
    let node = busy_node();
    let fires = |id: &str, nth: u8| {
        let run = with_fault(&node, &format!("eio@{nth}:sync "), &format!("instance create {id} --spec other.json"));
        run.stderr.contains(FIRED)
    };
    assert_eq!([fires("one", 4), fires("two", 5)], [true, false]);
}
