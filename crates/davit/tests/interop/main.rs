//! davit against the real peers, on loopback. Run it with `tools/interop`. One module per area.
#![allow(clippy::unwrap_used)]

/// The binary under test, in a folder of its own.
pub fn sandbox() -> davit_testkit::Sandbox {
    davit_testkit::Sandbox::new(env!("CARGO_BIN_EXE_davit"))
}

mod copy;
mod disk;
mod disk_sharing;
mod durability;
mod engines;
mod guests;
mod guides;
mod hosts;
mod inspect;
mod instances;
mod library;
mod packages;
mod publish;
mod remote;
mod repository;
mod serve;
mod shipping;
mod supervise;
mod trust;
