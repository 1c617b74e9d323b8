//! The host's end of the init's protocol, from the guest's hello to its outcome.

mod channel;
mod relay;
mod stdio;
mod terminal;

pub use self::channel::Channel;
pub use self::relay::{Interrupted, StopRequests, relay};
pub use self::stdio::Streams;
pub use self::terminal::Terminal;
