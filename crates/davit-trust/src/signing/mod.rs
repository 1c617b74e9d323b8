//! Making signatures and attestations.
//!
//! A [`SigningSession`] holds the key, and the services that certify and witness it. [`Signing`] says what to sign
//! about a manifest, and stores the result. With a key and no services, nothing is contacted but the target.

mod fulcio;
mod log;
mod manifest;
mod services;
mod session;
mod witnesses;

pub use self::manifest::{Signing, Stored};
pub use self::services::{ServiceOptions, Services};
pub use self::session::{SignedFile, SigningSession};
