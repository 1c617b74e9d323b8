//! Internal to davit, with no stable API: compressed tar and zip as a stream of entries, with limits, and confined
//! extraction.

mod decode;
mod entry;
mod limits;
pub mod tar;

pub use decode::{Compression, Decoder, decode};
pub use entry::{Entry, Kind, Time, shown};
pub use limits::{Budget, Limits};
