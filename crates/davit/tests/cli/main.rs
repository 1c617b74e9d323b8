//! The `davit` command as a user runs it, on loopback, with no root and no peers. One module per area.
#![allow(clippy::unwrap_used)]

/// The binary under test, in a folder of its own.
fn sandbox() -> davit_testkit::Sandbox {
    davit_testkit::Sandbox::new(env!("CARGO_BIN_EXE_davit"))
}

mod archives;
mod copy;
mod disk;
mod formats;
mod hosts;
mod inspect;
mod instances;
mod library;
mod limits;
mod login;
mod packages;
mod publish;
mod referrers;
mod remote;
mod repository;
mod serve;
mod sidecars;
mod supervise;
mod terminal;
mod trust;
mod usage;
mod user_files;
