//! Tight limits on threads and open files: success or status 6, and never a panic, a hang or damage.

use super::mount::FileSystem;
use super::rig::{Rig, install_args};

/// The limit on threads counts all of a user's, so each test has a user of its own.
fn survives(kind: FileSystem, resource: &str, limits: &[u32], user: u32) {
    let mut rig = Rig::new(kind, &format!("a limit on {resource}"));
    rig.node.run(&format!("chown {user} m")).ok();
    let as_user = format!("exec setpriv --reuid {user} --regid {user} --clear-groups");

    let mut statuses = Vec::new();
    for limit in limits {
        rig.node.run("rm -rf m/root m/out").ok();
        rig.set_prefix(&format!("{as_user} timeout -s KILL 60 prlimit --{resource}={limit}"));
        for args in [&install_args("p", 1), "instance create vm --spec app.json", "push oci:m/out:1 build", "cache gc"]
        {
            let run = rig.davit(args);
            assert!(matches!(run.status, Some(0 | 6)) && !run.stderr.contains("panicked"), "{limit}: {run:?}");
            statuses.push(run.status);
        }
        rig.set_prefix(&as_user);
        rig.create("vm").ok();
        rig.davit("cache check").ok();
    }
    assert_eq!([statuses[0], statuses[statuses.len() - 1]], [Some(6), Some(0)]);
}

#[test]
fn threads() {
    for kind in FileSystem::WITHOUT_LAYERS {
        survives(kind, "nproc", &[2, 4, 6, 7, 8, 12], 61235);
    }
}

#[test]
fn open_files() {
    for kind in FileSystem::WITHOUT_LAYERS {
        survives(kind, "nofile", &[6, 12, 14, 16, 20, 32], 61236);
    }
}
