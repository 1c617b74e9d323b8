//! `install`, `rollback`, `list`, `uninstall` and the library. The interop suite runs the modules that go through the
//! command again, as a user who is not root.

mod agent_types;
mod downloads;
mod faults;
mod install;
mod library;
mod rig;
mod signed;
mod upkeep;

/// Whom davit runs as, if not the caller.
const USER: Option<u32> = None;
const FAULTS: &[&str] = &["kill", "enospc", "eio"];

#[test]
fn the_example_agent_type_runs() {
    let sandbox = crate::sandbox();
    let binaries = std::path::Path::new(env!("CARGO_BIN_EXE_davit")).parent().unwrap();
    let mut example = sandbox.program(davit_testkit::peers::in_repository("examples/agent-type/run"));
    example.env("PATH", format!("{}:{}", binaries.display(), std::env::var("PATH").unwrap()));
    assert_eq!(davit_testkit::Run::of(&mut example).ok().line(), "Hello, world (set up as greeter/main)");
}
