//! The node's counters. Each process adds its counts to the database, so the daemon also reports the command line's work.

mod batch;
mod definitions;
mod timer;

pub use self::batch::{MetricsBatch, read_counters};
pub use self::definitions::*;
pub use self::timer::BuildTimer;
