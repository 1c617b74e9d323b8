//! `davit supervise`, with real child processes, against an OpAMP server on loopback.

mod agent_types;
mod config_file;
mod faults;
pub mod mock;
mod process_care;
mod protocol;
mod remote_config;
pub mod rig;
pub mod scenarios;
mod upgrades;

use mock::{Transport, on_both_transports};

fn peer(transport: Transport) -> Transport {
    transport
}

#[test]
fn the_example_upgrades_and_rolls_back() {
    let sandbox = crate::sandbox();
    if sandbox
        .program("python3")
        .args(["-c", "import sys; sys.exit(sys.version_info < (3, 9))"])
        .status()
        .is_ok_and(|it| it.success())
    {
        let mut example = sandbox.program("python3");
        example.arg(davit_testkit::peers::in_repository("examples/supervise/demo.py")).arg(env!("CARGO_BIN_EXE_davit"));
        let run = davit_testkit::Run::of(&mut example).ok();
        for line in [
            "v2.0.0: Installed; the agent is v2.0.0",
            "v3.0.0: InstallFailed; the agent is v2.0.0",
            "v4.0.0: InstallFailed; the agent is v2.0.0",
        ] {
            assert!(run.stdout.contains(line), "{}", run.stdout);
        }
    } else {
        eprintln!("skipped: there is no Python 3.9 or later");
    }
}
