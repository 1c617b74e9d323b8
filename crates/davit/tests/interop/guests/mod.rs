//! Guests under QEMU's emulation, on Debian's cloud kernels. A boot takes seconds, so each checks many things.

mod control_plane;
mod guide;
mod network;
mod postgres;
mod process;
mod verity;

use std::path::PathBuf;
use std::process::Command;
use std::sync::LazyLock;

use davit_testkit::node::Node;
use davit_testkit::peers::in_repository;
use davit_testkit::tar::{Entry, file, folder, symlink};
use davit_testkit::{Run, Server, eventually};

/// The folder of `tools/setup/guests`.
static GUESTS: LazyLock<PathBuf> = LazyLock::new(|| {
    let bin = Run::of(&mut Command::new(in_repository("tools/setup/guests"))).ok();
    PathBuf::from(bin.line()).parent().unwrap().to_owned()
});

fn kernel(suite: &str) -> PathBuf {
    GUESTS.join(suite).join("vmlinuz")
}

fn busybox(name: &str) -> Entry {
    file(name, std::fs::read(GUESTS.join("bin/busybox")).unwrap()).mode(0o755)
}

/// Has the image `oci:images:app` of two layers. It runs as `app` in `/srv`, which that user can write to.
fn node() -> Node {
    let node = Node::new(crate::sandbox());
    let base = vec![
        busybox("bin/busybox"),
        symlink("bin/sh", "busybox"),
        file("etc/passwd", "root:x:0:0::/root:/bin/sh\napp:x:1000:100::/home/app:/bin/sh\n"),
        file("etc/group", "root:x:0:\nusers:x:100:\nssl:x:101:app\n"),
        symlink("etc/resolv.conf", "/run/missing"),
        folder("srv").mode(0o777),
        file("srv/removed", "old"),
    ];
    let top = vec![file("srv/.wh.removed", ""), file("srv/added", "a block of the top layer\n")];
    node.layout.image("app", &[base, top]);
    node
}

/// `davit run` with the flags, which are split at spaces, and a shell script as the workload.
fn run_script(node: &Node, suite: &str, flags: &str, script: &str) -> Command {
    let mut command = node.command(&format!("run oci:images:app --accel tcg --memory 192MiB --entrypoint sh {flags}"));
    command.arg("--kernel").arg(kernel(suite)).args(["--", "-c", script]);
    command
}

/// Waits until a running program has printed `text`.
fn await_output(program: &mut Server, text: &str) {
    eventually(text, || {
        let has_ended = program.ended().is_some();
        let is_there = program.log().contains(text);
        assert!(is_there || !has_ended, "it ended first: {}", program.log());
        is_there.then_some(())
    });
}

fn instance_ids(node: &Node) -> Vec<String> {
    let listed = node.call("instance list").ok().json();
    listed["instances"].as_array().unwrap().iter().map(|instance| instance["id"].as_str().unwrap().to_owned()).collect()
}

/// Checks that the guest unmounted the scratch disk of the instance `id`.
fn assert_clean_scratch(node: &Node, id: &str) {
    let scratch = format!("root/instances/{id}/scratch.ext4");
    let superblock = node.run(&format!("dumpe2fs -h {scratch}")).ok().stdout;
    assert!(!superblock.contains("needs_recovery"), "{superblock}");
    node.run(&format!("e2fsck -fn {scratch}")).ok();
}
