//! Internal to davit, with no stable API: digests, references, platforms, manifests, the source and target traits,
//! and the graph copy. Its only I/O is to ask whether a path with a colon exists.

pub mod copy;
mod digest;
mod image_config;
pub mod json;
mod local;
mod manifest;
pub mod media;
mod memory;
mod platform;
mod progress_source;
mod redact;
mod reference;
mod referrers;
pub mod resolve;
mod source;

pub use digest::{Algorithm, Digest, Hasher, Verifier};
pub use image_config::{Execution, ImageConfig};
pub use manifest::{Annotations, Descriptor, MAX_MANIFEST, Manifest};
pub use memory::Memory;
pub use platform::{Level, Platform};
pub use progress_source::ProgressSource;
pub use redact::hide_password;
pub use reference::{Location, Reference, Selector, is_host, is_repository, is_tag};
pub use referrers::{ReferrerKind, ReferrerList, is_attachment_tag};
pub use source::{ByteStream, Source, TagChange, TagDeletion, Target, read_blob, verified};
