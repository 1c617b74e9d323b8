//! Five file systems: as they come, full, out of inodes and read-only.

use davit_testkit::Run;

use super::mount::{FileSystem, Mount};
use super::rig::Rig;
use super::services::{self, Supervised};

fn populated(kind: FileSystem, condition: &str) -> Rig {
    let rig = Rig::new(kind, condition);
    rig.populate();
    rig.mount.become_lower_layer();
    rig
}

fn works_and_can_be_read_when_read_only(kind: FileSystem) {
    let rig = populated(kind, "plain, then read-only");
    rig.exercise();

    rig.mount.make_read_only();
    for args in ["list", "instance list", "instance show second", "cache list", "cache check", "cache gc --dry-run"] {
        assert_eq!(rig.davit(args).ok().stderr, "", "{args}");
    }
    rig.davit("disk oci:images:app").ok();
    Run::of(rig.command("push oci:pushed:1 build").env("TMPDIR", rig.node.dir())).ok();
    assert!(rig.davit("cache metrics").ok().stdout.contains("\ndavit_database_up 1"));
    assert_eq!(rig.status(), "degraded");
    for refused in [rig.create("third"), rig.install("p", 1), rig.davit("instance delete second")] {
        refused.exits(6).says("Read-only file system");
    }
}

/// `fill` runs before each command, as a guest that keeps writing would.
fn space_can_be_freed(kind: FileSystem, condition: &str, fill: fn(&Mount)) {
    let rig = populated(kind, condition);
    let when_full = |args: &str| {
        fill(&rig.mount);
        rig.davit(args)
    };

    // On an overlay, the reserves count only once an install and a registry have run there.
    rig.install("p", 2).ok();
    rig.serve().stop();
    when_full("rollback --agent a --package p").ok();
    assert_eq!(rig.active_version(), "1");
    rig.mount.remove_fillers();
    // An install sets the reserve aside again.
    rig.install("p", 2).ok();
    when_full("uninstall --agent a --package q").ok();

    rig.mount.remove_fillers();
    rig.install("q", 1).ok();
    rig.install("p", 3).ok();

    // With no reserve, as in a state folder that the first release made.
    rig.node.run("rm -r m/root/.reserve").ok();
    if kind == FileSystem::Btrfs {
        // btrfs needs a free block even to overwrite one.
        when_full("rollback --agent a --package p").exits(6);
        assert_eq!(rig.active_version(), "3");
    } else {
        when_full("rollback --agent a --package p").ok();
        when_full("uninstall --agent a --package q").ok();
        assert_eq!(rig.active_version(), "2");
    }
    when_full("list").ok();
    let status = when_full("cache status --json").ok().json();
    assert_eq!([&status["status"], &status["reason"]], ["degraded", "disk_full"]);
    when_full("instance delete vm").ok();
    when_full("cache gc --max-bytes 0").ok();
    when_full("uninstall --agent a").ok();
    when_full("serve gc --storage m/root/registry --grace 0").ok();
    assert_eq!(rig.node.run("find m/root/packages m/root/instances m/root/rootdisks -type f").ok().stdout, "");

    rig.mount.remove_fillers();
    rig.create("vm").ok();
    rig.davit("cache check").ok();
}

fn services_can_free_space_and_roll_back(kind: FileSystem, condition: &str, fill: fn(&Mount)) {
    let rig = populated(kind, condition);
    // On an overlay, the reserve counts only once an install has run there.
    rig.install("p", 2).ok();
    let _daemon = services::daemon(&rig);
    let supervised = Supervised::new(&rig);

    fill(&rig.mount);
    supervised.roll_back_and_stop();
    fill(&rig.mount);
    assert_eq!(rig.node.api("PUT /v1/instances/second", &rig.node.read("app.json")).0, 507);
    fill(&rig.mount);
    assert_eq!(rig.node.api("DELETE /v1/instances/vm", "").1["deleted"], true);
    fill(&rig.mount);
    assert_eq!(rig.node.api("POST /v1/cache/gc", r#"{"max_bytes": 0}"#).0, 200);

    rig.mount.remove_fillers();
    assert_eq!(rig.node.api("PUT /v1/instances/second", &rig.node.read("app.json")).0, 201);
}

macro_rules! matrix {
    ($($module:ident: $kind:ident),*) => {$(
        mod $module {
            use super::*;

            #[test]
            fn plain_and_read_only() {
                works_and_can_be_read_when_read_only(FileSystem::$kind);
            }

            #[test]
            fn full() {
                space_can_be_freed(FileSystem::$kind, "full", Mount::fill_blocks);
            }

            #[test]
            fn full_under_services() {
                services_can_free_space_and_roll_back(FileSystem::$kind, "full", Mount::fill_blocks);
            }
        }
    )*};
}

matrix!(ext4: Ext4, xfs: Xfs, btrfs: Btrfs, tmpfs: Tmpfs, overlay: Overlay);

// XFS and btrfs make inodes as they need them, so those run out only with the blocks.
#[test]
fn ext4_out_of_inodes() {
    space_can_be_freed(FileSystem::Ext4, "out of inodes", Mount::fill_inodes);
    services_can_free_space_and_roll_back(FileSystem::Ext4, "out of inodes", Mount::fill_inodes);
}

#[test]
fn tmpfs_out_of_inodes() {
    space_can_be_freed(FileSystem::Tmpfs, "out of inodes", Mount::fill_inodes);
    services_can_free_space_and_roll_back(FileSystem::Tmpfs, "out of inodes", Mount::fill_inodes);
}

#[test]
fn each_cache_folder_can_be_a_mount_of_its_own() {
    let rig = Rig::new(FileSystem::Tmpfs, "cache folders on mounts of their own");
    for folder in ["rootdisks", "oci", "tmp", "instances", "packages"] {
        rig.node.run(&format!("mount --mkdir -t tmpfs -o size=64m tmpfs m/root/{folder}")).ok();
    }
    rig.populate();
    rig.exercise();
}

#[test]
fn a_file_system_with_no_fsync_for_folders_works() {
    let mut rig = Rig::new(FileSystem::Tmpfs, "no fsync for folders");
    let folders = ["", "/packages", "/packages/a", "/packages/a/states", "/instances", "/rootdisks/sha256"];
    let paths = folders.map(|folder| format!("-P {}{folder}", rig.node.path("m/root").display())).join(" ");
    rig.set_prefix(&format!("exec strace -f -o trace {paths} -e trace=fsync -e inject=fsync:error=EINVAL"));
    for args in [&super::rig::install_args("p", 1), "instance create vm --spec app.json", "instance delete vm"] {
        rig.davit(args).ok();
        assert!(rig.node.read("trace").contains("INJECTED"), "{args}");
    }
}
