use std::collections::BTreeMap;
use std::fs::File;
use std::os::unix::fs::MetadataExt;
use std::process::Stdio;
use std::time::Duration;

use davit_node::disk::DiskFiles;
use davit_testkit::node::Node;
use davit_testkit::{Server, eventually};

use super::{Registry, lose_database, names, node};

fn start(node: &Node, id: &str) -> Server {
    Server::spawn(&mut node.command(&format!("instance create {id} --spec remote.json --json --config patient.toml")))
}

/// Until a lock is held whose name starts so.
fn await_holder(node: &Node, start: &str) {
    let is_taken =
        |name: &String| File::open(node.path("root/locks").join(name)).is_ok_and(|file| file.try_lock().is_err());
    eventually(start, || names(node, "locks").into_iter().find(|name| name.starts_with(start) && is_taken(name)));
}

#[test]
fn sixty_four_starts_of_one_digest_download_and_build_once() {
    let node = node();
    let registry = Registry::closed(&node, &node.image("a", 256));
    let mut starts: Vec<Server> = (0..64).map(|number| start(&node, &format!("vm-{number}"))).collect();
    // Each start has a lease, and the build has one more.
    let leases = || names(&node, "locks").iter().filter(|name| name.starts_with('.')).count();
    eventually("all the starts", || (leases() > 64).then_some(()));
    registry.open();
    starts.iter_mut().for_each(|start| assert!(start.wait().success(), "{}", start.log()));

    assert_eq!(registry.blob_requests(), 2, "the config and the layer");
    assert_eq!(starts.iter().filter(|start| start.log().contains(r#""cached":false"#)).count(), 1);
    let counted = ["davit_rootdisk_build_duration_seconds_count", "davit_rootdisk_cache_hits_total", "davit_instances"];
    assert_eq!(counted.map(|series| node.metric(series)), [1.0, 63.0, 64.0]);
    assert_eq!(node.cached("disk")[0]["pinned_by"].as_array().unwrap().len(), 64);
}

#[test]
fn delete_cancels_a_pull_that_nobody_else_waits_for() {
    let node = node();
    let registry = Registry::closed(&node, &node.image("a", 8));
    let mut only = start(&node, "vm");
    registry.await_pull();
    assert_eq!(node.call("instance delete vm").ok().json()["interrupted"], true);
    assert_eq!(only.wait().code(), Some(130));
    assert!(only.log().contains(r#""reason":"cancelled""#));
    assert!(names(&node, "instances").is_empty() && node.cached("disk").is_empty());
    assert!(node.cached("temporary").is_empty());
}

#[test]
fn a_delete_also_ends_the_repeated_starts_that_wait_behind_the_first() {
    let node = node();
    let registry = Registry::closed(&node, &node.image("a", 8));
    let mut first = start(&node, "vm");
    registry.await_pull();
    let mut again = start(&node, "vm");
    await_holder(&node, "queue-vm");
    node.call("instance delete vm").ok();
    registry.open();
    assert_eq!([first.wait().code(), again.wait().code()], [Some(130); 2]);
    assert!(names(&node, "instances").is_empty());
}

#[test]
fn a_pull_goes_on_for_as_long_as_someone_waits_for_it() {
    for is_waiter_deleted in [false, true] {
        let node = node();
        let registry = Registry::closed(&node, &node.image("a", 8));
        let mut builder = start(&node, "builder");
        registry.await_pull();
        let mut waiter = start(&node, "waiter");
        await_holder(&node, "waiters-");
        node.call("instance delete builder").ok();
        if is_waiter_deleted {
            node.call("instance delete waiter").ok();
        } else {
            registry.open();
        }
        assert_eq!(
            [builder.wait().code(), waiter.wait().code()],
            [Some(130), Some(if is_waiter_deleted { 130 } else { 0 })]
        );
        assert_eq!(names(&node, "instances"), if is_waiter_deleted { &[][..] } else { &["waiter"] });
        assert_eq!(registry.blob_requests(), 2);
    }
}

#[test]
fn a_waiter_takes_over_from_a_builder_that_is_killed() {
    let node = node();
    let registry = Registry::closed(&node, &node.image("a", 8));
    let builder = start(&node, "builder");
    registry.await_pull();
    let mut waiter = start(&node, "waiter");
    await_holder(&node, "waiters-");
    drop(builder);
    registry.open();
    assert!(waiter.wait().success(), "{}", waiter.log());
}

#[test]
fn gc_leaves_a_start_its_signatures_while_it_waits_for_its_disk() {
    let node = node();
    let image = node.image("a", 8);
    let key = davit_node::disk::DiskKey { digest: image.digest.clone(), size: None, stacked: false };
    let root = davit_store::StateDir::new(&node.path("root")).unwrap();
    let _builder = davit_store::Lock::try_exclusive(&DiskFiles::new(&root, &key).build_lock).unwrap();
    node.davit("keygen").ok();
    node.davit("sign oci:images:a --key cosign.key").ok();
    let _start = Server::spawn(&mut node.command("instance create vm --spec a.json --key cosign.pub"));
    await_holder(&node, "waiters-");
    node.call("cache gc --max-bytes 0").ok();
    assert_eq!(node.cached("signatures").len(), 1);
}

#[test]
fn gc_leaves_a_running_build_its_files_and_its_cached_layers() {
    let node = node();
    let layer = |name: &str| vec![davit_testkit::tar::file(name, name)];
    node.layout.image("base", &[layer("base")]);
    let registry = Registry::closed(&node, &node.layout.image("app", &[layer("base"), layer("app")]));
    node.call("disk oci:images:base").ok();
    let mut build = start(&node, "vm");
    registry.await_pull();
    node.call("cache gc --max-bytes 0").ok();
    assert!(node.cached("disk").is_empty() && !node.cached("temporary").is_empty());
    assert_eq!(node.cached("blob").iter().map(|blob| &blob["in_use"]).collect::<Vec<_>>(), [true]);
    registry.open();
    assert!(build.wait().success(), "{}", build.log());
    assert_eq!(registry.blob_requests(), 2, "the config and the new layer");
}

/// Runs a command that may be killed, at a durable step or at a moment in time. True if it reported success.
fn risk(node: &Node, random: &mut fastrand::Rng, args: &str) -> bool {
    let mut command = node.command(&format!("{args} --config davit.toml --quiet"));
    let fate = random.u8(..6);
    let step = random.u8(1..30);
    let moment = Duration::from_millis(random.u64(..60));
    if fate == 0 {
        command.env("DAVIT_FAULT", format!("kill@{step}"));
    }
    let mut child = command.stdout(Stdio::null()).stderr(Stdio::piped()).spawn().unwrap();
    if fate == 1 {
        std::thread::sleep(moment);
        child.kill().unwrap();
    }
    let output = child.wait_with_output().unwrap();
    assert!(matches!(output.status.code(), None | Some(0)), "{args}: {}", String::from_utf8_lossy(&output.stderr));
    output.status.success()
}

/// Each worker has ids of its own, and so knows which must exist. All share the images.
fn work(node: &Node, worker: u64, seed: u64, steps: u64) -> BTreeMap<String, File> {
    let mut random = fastrand::Rng::with_seed(seed + worker);
    let mut pinned = BTreeMap::new();
    for step in 0..steps {
        let number = random.u8(..2);
        let id = format!("w{worker}-{number}");
        let args = match random.u8(..10) {
            0..4 if !pinned.contains_key(&id) => {
                node.call(&format!("instance delete {id}")).ok();
                format!("instance create {id} --spec i{}.json", random.u8(..8))
            }
            0..6 => {
                pinned.remove(&id);
                format!("instance delete {id}")
            }
            6 => format!("disk oci:images:i{}", random.u8(..8)),
            _ => "cache gc --max-bytes 0".to_owned(),
        };
        let is_acknowledged = risk(node, &mut random, &args);
        let pin = node.path(format!("root/instances/{id}/pin"));
        // A start that was killed after its rename counts too: `instance list` shows it.
        if args.contains("create") && (is_acknowledged || pin.is_symlink()) {
            pinned.insert(id, File::open(pin).unwrap_or_else(|cause| panic!("seed {seed}, step {step}: {cause}")));
        }
        for (id, disk) in &pinned {
            assert_eq!(disk.metadata().unwrap().nlink(), 1, "seed {seed}, step {step}: {id} lost its disk");
        }
    }
    pinned
}

/// `DAVIT_STRESS_SEED` and `DAVIT_STRESS_STEPS` give another run, or a longer one.
#[test]
fn no_mix_of_create_delete_gc_and_kill_loses_a_pinned_disk() {
    let setting = |name, default| std::env::var(name).map_or(default, |value| value.parse().unwrap());
    let seed = setting("DAVIT_STRESS_SEED", 1);
    let steps = setting("DAVIT_STRESS_STEPS", 40);
    let node = node();
    (0..8).for_each(|number| drop(node.image(&format!("i{number}"), 8)));
    node.write("davit.toml", "");
    let pinned: Vec<_> = std::thread::scope(|scope| {
        let node = &node;
        let workers: Vec<_> = (0..4).map(|worker| scope.spawn(move || work(node, worker, seed * 4, steps))).collect();
        workers.into_iter().flat_map(|worker| worker.join().unwrap()).collect()
    });
    node.call("cache check").ok();
    lose_database(&node);
    node.call("cache gc --max-bytes 0").ok();
    assert!(pinned.iter().all(|(_, disk)| disk.metadata().unwrap().nlink() == 1));
    assert!(node.metric("davit_instances") >= pinned.len() as f64);
    names(&node, "instances").iter().for_each(|id| drop(node.call(&format!("instance delete {id}")).ok()));
    assert_eq!(node.call("cache gc --max-bytes 0").ok().json()["bytes"], 0);
}
