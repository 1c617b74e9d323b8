//! Why the init could not go on.

use alloc::format;
use alloc::string::String;

use super::sys::Errno;
use crate::Outcome;

pub type Result<T> = core::result::Result<T, Failure>;

#[derive(Debug)]
pub struct Failure {
    pub status: u8,
    pub message: String,
}

impl Failure {
    pub fn new(message: impl Into<String>) -> Self {
        Self { status: Outcome::INIT_FAILED, message: message.into() }
    }
}

impl From<Failure> for Outcome {
    fn from(failure: Failure) -> Self {
        Self { status: failure.status, failure: Some(failure.message) }
    }
}

/// Explains a failed system call: `cannot <action> <thing>: <cause>`.
pub trait Context<T> {
    fn context(self, action: &str, thing: &str) -> Result<T>;
}

impl<T> Context<T> for core::result::Result<T, Errno> {
    fn context(self, action: &str, thing: &str) -> Result<T> {
        self.map_err(|errno| Failure::new(format!("cannot {action} {thing}: {errno}")))
    }
}
