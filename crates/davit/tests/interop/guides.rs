//! The manual's guides, each run from top to bottom as an ordinary user. `shipping` runs the guide to the services.

use davit_testkit::Run;
use davit_testkit::peers::in_repository;

fn run_as_new_user(guide: &str) {
    let sandbox = crate::sandbox();
    let mut command = sandbox.program(in_repository("tools/run-guide"));
    command.arg(in_repository(&format!("docs/guides/{guide}.md")));
    command.arg(in_repository("tools/as-new-user")).arg(env!("CARGO_BIN_EXE_davit"));
    Run::of(&mut command).ok();
}

#[test]
fn getting_started() {
    run_as_new_user("getting-started");
}

#[test]
fn troubleshooting() {
    run_as_new_user("troubleshooting");
}

#[test]
fn sign_in_ci() {
    run_as_new_user("sign-in-ci");
}

#[test]
fn air_gap() {
    run_as_new_user("air-gap");
}

#[test]
fn coming_from() {
    run_as_new_user("coming-from");
}

#[test]
fn registry() {
    run_as_new_user("registry");
}

#[test]
fn agent() {
    run_as_new_user("agent");
}
