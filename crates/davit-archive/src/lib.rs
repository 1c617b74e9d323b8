//! Internal to davit, with no stable API: compressed tar and zip as a stream of entries, with limits, and confined
//! extraction.

mod decode;
mod encode;
mod entry;
mod extract;
mod limits;
pub mod pack;
mod read_ahead;
pub mod tar;
mod zip;

pub use self::zip::is_zip;
pub use decode::{Compression, Decoder, decode};
pub use encode::{Encoder, encode};
pub use entry::{Entry, Kind, Time, shown};
pub use extract::{Extractor, Writeback};
pub use limits::{Budget, LimitExceeded, Limits, Spent};
pub use read_ahead::read_ahead;
