//! The order of system calls in an upgrade and a rollback, which is what decides after a power cut.

use davit_testkit::trace;

use super::mock::{Peer, Transport};
use super::rig::{CRASHES, EXECUTABLE, Rig, WORKS};

#[test]
fn all_is_synced_before_the_new_executable_runs() {
    let (rig, server) = (Rig::new(), Transport::Http);
    let mut run = rig.start_healthy(server.line());
    // The first thing that an agent does is to add a line to this file.
    let verdict = trace::of_server(&rig.sandbox, run.process.pid(), &["storage", "bin"], "/starts>, \"", || {
        run.installs(rig.release("v2.0.0", WORKS));
        run.refuses(rig.release("v3.0.0", CRASHES), "", "v2.0.0");
        rig.settles_on("v2.0.0");
        run.idle();
    });
    assert!(verdict.safely_named(EXECUTABLE).acknowledged >= 3);
}
