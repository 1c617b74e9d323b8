//! `davit supervise`, with real child processes, against an OpAMP server on loopback.

mod agent_types;
mod collector;
mod config_file;
mod connection;
mod faults;
mod follow;
pub mod mock;
mod pairs;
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
