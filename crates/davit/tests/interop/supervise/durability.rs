//! The order of system calls in an upgrade and a rollback, which is what decides after a power cut.

use davit_testkit::trace;

use super::mock::{Peer, Transport};
use super::rig::{CRASHES, EXECUTABLE, Rig, WORKS};

/// The swap itself is synced while the new agent starts: the journal covers it until the verdict.
#[test]
fn the_journal_is_synced_before_the_swap_and_all_else_before_the_verdict() {
    for logged in ["switching to v", ".0.0 is "] {
        let rig = Rig::new();
        let server = Transport::Http;
        let mut run = rig.start_healthy(server.line());
        let verdict = trace::of_server(&rig.sandbox, run.process.pid(), &["storage", "bin"], logged, || {
            run.installs(rig.release("v2.0.0", WORKS));
            run.refuses(rig.release("v3.0.0", CRASHES), "", "v2.0.0");
            rig.settles_on("v2.0.0");
            run.idle();
        });
        assert_eq!(verdict.safely_named(EXECUTABLE).acknowledged, 2);
    }
}
