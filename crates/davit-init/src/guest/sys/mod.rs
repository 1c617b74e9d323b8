//! The system calls that the init makes, with no C library. Every descriptor is closed on `execve`.
//!
//! Each `unsafe` block here is one call whose pointers are borrowed from its function's arguments or locals, with the
//! types and lengths that the call's manual page gives.
#![allow(unsafe_code)]
// The kernel takes every argument as a register, whatever its sign and width.
#![allow(clippy::cast_possible_truncation, clippy::cast_possible_wrap, clippy::cast_sign_loss)]

mod arch;
mod call;
mod fd;
mod fs;
mod process;

pub use self::call::{Errno, Result, padded};
pub use self::fd::*;
pub use self::fs::*;
pub use self::process::*;
