//! How the operator sees and steers a running supervisor with no OpAMP server in between.

pub mod control;
pub mod http;
pub mod status;
