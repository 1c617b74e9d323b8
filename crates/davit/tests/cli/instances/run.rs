//! `davit run` up to the hypervisor, which is a script here. The interop suite boots real guests.

use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use davit_testkit::node::Node;
use davit_testkit::{Run, Server, eventually};

use super::{names, node};

/// Has the image `a`, a file `vmlinux` that passes for a kernel, and `script` as QEMU.
fn node_with_qemu(script: &str) -> Node {
    let node = node();
    node.image("a", 8);
    node.write("vmlinux", b"\x7fELF");
    // A file that this process writes could be busy for `exec` while another test forks, so `cp` writes it.
    node.write("script", format!("#!/bin/sh\n{script}\n"));
    std::fs::create_dir(node.path("bin")).unwrap();
    let qemu = format!("bin/qemu-system-{}", std::env::consts::ARCH);
    node.run(&format!("cp script {qemu}")).ok();
    std::fs::set_permissions(node.path(qemu), PermissionsExt::from_mode(0o755)).unwrap();
    node
}

fn run(node: &Node, flags: &str) -> Command {
    let mut command = node.command(&format!("run --kernel vmlinux --accel tcg --scratch-size 16Mi {flags}"));
    command.env("PATH", node.path("bin"));
    command
}

#[test]
fn every_failure_of_davits_own_has_the_status_125_and_leaves_no_instance() {
    let node = node_with_qemu("exit 1");
    node.davit("keygen").ok();
    node.write("no-verity/modules.builtin", "virtio_pci.ko\nvirtio_console.ko\n");
    for (flags, reason, message) in [
        ("oci:images:a --no-such-flag", "invalid_usage", "--no-such-flag"),
        ("oci:images:a -p 80", "invalid_usage", "PORT:GUESTPORT"),
        ("oci:images:a -p 8080:80 --net none", "invalid_usage", "--net none"),
        ("oci:images:a --vmm firecracker", "invalid_usage", "no emulation"),
        ("oci:images:a --memory 512", "invalid_usage", "whole MiB"),
        ("oci:images:a --modules missing", "invalid_usage", "not a folder"),
        ("oci:images:a --modules no-verity --verity", "invalid_usage", "has no dm_verity"),
        ("oci:images:a --entrypoint=", "invalid_usage", "no command"),
        ("oci:images:missing", "image_pull_failed", "missing"),
        ("oci:images:a --key cosign.pub", "verification_failed", "signature"),
        ("oci:images:a", "boot_failed", "did not boot"),
    ] {
        let error = Run::of(&mut run(&node, &format!("--json {flags}"))).exits(125).says(message).error();
        assert_eq!(error["reason"], reason, "{flags}");
        assert_eq!(error["exit_status"], 125);
        assert!(names(&node, "instances").is_empty(), "{flags}");
    }
    Run::of(&mut run(&node, "oci:images:a --no-such-flag")).exits(125);
    Run::of(run(&node, "oci:images:a").env("PATH", "/nowhere")).exits(125).says("install QEMU");
}

#[test]
fn a_failed_boot_shows_both_of_the_hypervisors_streams_and_no_variable_reaches_its_arguments() {
    let node = node_with_qemu(r#"echo "$@" >arguments; echo "a kernel message"; echo "qemu: a complaint" >&2"#);
    let failed = Run::of(&mut run(&node, "oci:images:a -vv -e PASSWORD=hunter2")).exits(125);
    let failed = failed.says("console: a kernel message").says("emulation: qemu: a complaint");
    assert_eq!(failed.stdout, "");
    assert!(!(failed.stderr + &node.read("arguments")).contains("hunter2"));
}

#[test]
fn a_running_instance_cannot_be_deleted_and_a_stop_during_the_boot_keeps_a_named_one() {
    let node = node_with_qemu(": >started; exec /bin/sleep 1000");
    let mut davit = Server::spawn(&mut run(&node, "oci:images:a --name vm"));
    eventually("the hypervisor", || node.path("started").exists().then_some(()));
    assert_eq!(node.call("instance delete vm").exits(2).error()["reason"], "instance_running");

    assert_eq!(davit.stop().code(), Some(130));
    node.image("b", 8);
    let moved = Run::of(&mut run(&node, "oci:images:b --name vm --json")).exits(125).says("/images@sha256:");
    assert_eq!(moved.error()["reason"], "instance_exists");
    assert_eq!(node.call("instance delete vm").ok().json()["deleted"], true);
}
