//! Errors that several modules return.

use davit_base::{Error, Id};

pub fn not_installed(package: &Id) -> Error {
    Error::not_found(format!("the package {package} is not installed")).hint("see `davit list`")
}
