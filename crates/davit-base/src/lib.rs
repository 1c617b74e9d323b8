//! Internal to davit, with no stable API: errors, user files, sizes, retries and progress, shared by every other crate.

mod error;
pub mod fault;
mod id;
mod pattern;
pub mod pipe;
mod printable;
mod process_group;
pub mod progress;
pub mod retry;
pub mod task;
pub mod text;
pub mod units;

pub use error::{Error, ErrorKind, IoContext, Result};
pub use id::Id;
pub use pattern::Pattern;
pub use printable::{printable, printable_json};
pub use process_group::ProcessGroupGuard;
