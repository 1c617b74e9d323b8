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
