//! Everything that is attached to a reference: platforms, signatures, sidecars and other referrers. Only digests are
//! verified: a node says what a manifest claims to be.

mod node;
mod walk;

pub use self::node::{Node, NodeKind};
pub use self::walk::tree;
