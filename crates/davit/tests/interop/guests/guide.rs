//! The manual's guide, as an ordinary user on a host where a kernel and busybox are installed.

use davit_testkit::Run;
use davit_testkit::peers::in_repository;

use super::GUESTS;

#[test]
fn run_a_microvm() {
    let sandbox = crate::sandbox();
    let mut command = sandbox.program(in_repository("tools/run-guide"));
    command.arg(in_repository("docs/guides/microvm.md"));

    // The unpacked packages lie over /usr, in a mount namespace of the test's own.
    let install = r#"mount -t overlay -o "lowerdir=$0/usr:/usr" overlay /usr && exec "$@""#;
    command.args(["unshare", "--mount", "sh", "-c", install]).arg(GUESTS.join("forky/root"));
    command.arg(in_repository("tools/as-new-user")).arg(env!("CARGO_BIN_EXE_davit"));
    Run::of(&mut command).ok();
}
