//! Sidecars: a lock file and a policy bundle that travel with an image, each as a manifest with one layer.
//!
//! With the referrers API, that manifest has the image as its `subject`. Without it, the manifest is at the tags
//! `<tag>-lock` and `sha256-<hex>-lock` (or `-policy`), and an annotation names the image. A search looks in all of these
//! places, and the latest `created` annotation wins.

pub mod bundle;
pub mod chain;
pub mod find;
mod json;
mod kind;
pub mod lock;

pub use self::find::{Attached, Image};
pub use self::kind::{Mode, Sidecar};
