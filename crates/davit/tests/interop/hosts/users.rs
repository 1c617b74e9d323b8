//! Umasks, and a state folder that belongs to a service's user.

use davit_testkit::tar::{file, hardlink, tar};
use davit_testkit::{Server, eventually};

use super::mount::FileSystem;
use super::rig::{CURRENT, Rig};

const SERVICE: &str = "61234";

fn as_user(user: &str) -> String {
    format!("setpriv --reuid {user} --regid {user} --clear-groups")
}

/// A rig with an empty state folder that belongs to [`SERVICE`], who runs its commands.
fn service_rig(kind: FileSystem, condition: &str) -> Rig {
    let mut rig = Rig::new(kind, condition);
    rig.node.run(&format!("install -d -o {SERVICE} -g {SERVICE} m/root")).ok();
    rig.set_prefix(&format!("exec {}", as_user(SERVICE)));
    rig
}

#[test]
fn under_each_umask_all_works_and_nothing_is_world_writable_or_closed_to_earlier_users() {
    let hosts =
        FileSystem::WITHOUT_LAYERS.into_iter().flat_map(|kind| ["000", "022", "077"].map(|umask| (kind, umask)));
    for (kind, umask) in hosts {
        let mut rig = Rig::new(kind, &format!("umask {umask}"));
        rig.install("p", 1).ok();
        rig.set_prefix(&format!("umask {umask}; exec"));
        rig.populate();
        rig.exercise();

        assert_eq!(rig.node.run("find m/root ! -type l -perm -002").ok().stdout, "", "{umask}");
        assert_eq!(rig.node.run(&format!("{} {CURRENT}/bin/run", as_user("65534"))).ok().line(), "3", "{umask}");
    }
}

#[test]
fn the_superuser_leaves_nothing_of_its_own_in_a_services_state_folder() {
    for kind in FileSystem::WITHOUT_LAYERS {
        let mut rig = service_rig(kind, "the superuser, then the owner");
        rig.set_prefix("umask 077; exec");
        rig.davit("cache gc").ok();
        rig.populate();
        rig.davit("disk oci:images:other --stacked --verity").ok();
        rig.node.write("linked.tar", tar(&[file("a", "x").mode(0o600), hardlink("d/b", "a")]));
        rig.node.davit("push oci:repo:5 linked.tar").ok();
        rig.install("linked", 5).ok();
        assert_eq!(rig.node.run(&format!("find m/root ! -user {SERVICE}")).ok().stdout, "");

        rig.set_prefix(&format!("exec {}", as_user(SERVICE)));
        rig.exercise();
    }
}

#[test]
fn the_superuser_hands_over_no_file_that_the_owner_linked_from_outside() {
    let mut rig = service_rig(FileSystem::Tmpfs, "a hard link to the superuser's file");
    rig.node.write("m/secret", "");
    rig.node.run(&format!("install -d -o {SERVICE} m/root/locks")).ok();
    rig.node.run("ln m/secret m/root/locks/agent-a").ok();
    rig.set_prefix("exec");
    rig.install("p", 1).ok();
    assert_eq!(rig.node.run("stat -c %u m/secret").ok().line(), "0");
}

#[test]
fn the_daemons_group_can_use_its_socket_and_its_instances() {
    let mut rig = service_rig(FileSystem::Tmpfs, "a member of the daemon's group");
    rig.set_prefix(&format!("umask 007; exec {}", as_user(SERVICE)));
    let daemon = Server::spawn(&mut rig.command("daemon --socket-mode 0660"));
    eventually("the daemon", || daemon.log().contains("listening").then_some(()));
    rig.create("vm").ok();

    let member = format!("setpriv --reuid 65534 --regid 65534 --groups {SERVICE}");
    for line in [
        "curl -sSf --unix-socket m/root/davit.sock http://davit/v1/status",
        "test -w m/root/instances/vm/scratch.ext4",
        "test -r m/root/instances/vm/pin",
    ] {
        rig.node.run(&format!("{member} {line}")).ok();
        assert_ne!(rig.node.run(&format!("{} {line}", as_user("65534"))).status, Some(0), "{line}");
    }
}

#[test]
fn another_users_file_in_an_old_version_costs_only_a_warning() {
    let rig = service_rig(FileSystem::Tmpfs, "a file that cannot be removed");
    let first = rig.install("p", 1).ok().line().to_owned();
    rig.node.write(format!("{first}/bin/__pycache__/a.pyc"), "");
    rig.install("p", 2).ok();

    rig.davit("cache check --repair").exits(6);
    assert!(rig.node.path(format!("{first}/bin/run")).exists());

    for version in [3, 4, 1] {
        rig.install("p", version).ok().says("Permission denied");
    }
    rig.davit("cache gc").ok();
    rig.davit("uninstall --agent a").ok();
    assert_eq!(rig.node.run("find m/root/packages -type f -printf %f").ok().stdout, "a.pyc");
}

#[test]
fn a_version_that_this_user_cannot_read_is_not_taken_for_damaged() {
    let rig = service_rig(FileSystem::Tmpfs, "a file that cannot be read");
    rig.node.run("chmod 700 build/bin/run").ok();
    rig.node.davit("push oci:repo:5 build").ok();
    rig.node.run("chmod -R a+rX repo").ok();
    let previous = rig.install("p", 5).ok().line().to_owned();
    rig.install("p", 2).ok();

    rig.node.run(&format!("chown 0 {previous}/bin/run")).ok();
    rig.node.run("rm -r repo").ok();
    rig.davit("cache check --repair").exits(6).says("Permission denied");
    rig.davit("rollback --agent a").exits(6).says("Permission denied");
    assert!(rig.node.path(previous).exists());
}

#[test]
fn a_user_who_cannot_write_can_read_and_is_told_that_no_start_could_succeed() {
    let mut rig = service_rig(FileSystem::Tmpfs, "a second user");
    rig.populate();
    rig.set_prefix(&format!("exec {}", as_user("65534")));
    for args in ["list", "instance list", "cache list", "cache metrics", "cache check", "cache gc --dry-run"] {
        assert_eq!(rig.davit(args).ok().stderr, "", "{args}");
    }
    assert_eq!(rig.status(), "degraded");
    rig.create("second").exits(6).says("Permission denied");
}
