//! Attaches sidecars to an image, and pulls them. `davit_trust::sidecar` has their formats, the search for them and
//! the check of their chain, since admission needs those.

pub mod attach;
pub mod probe;
mod pull;

pub use davit_trust::sidecar::{Attached, Image, Mode, Sidecar, bundle, find, lock};

pub use self::pull::pull;
