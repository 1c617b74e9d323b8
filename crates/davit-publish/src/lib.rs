//! Internal to davit, with no stable API: packs, pushes, copies and inspects artifacts, pulls their files, and
//! attaches sidecars.

pub mod blob;
pub mod copy;
pub mod inspect;
pub mod pull;
pub mod push;
pub mod resolve;
pub mod sidecar;
pub mod tags;
pub mod tree;

/// The annotations by which oras marks a layer as a packed folder, and gives the digest of its tar.
const ORAS_UNPACK: &str = "io.deis.oras.content.unpack";
const ORAS_TAR_DIGEST: &str = "io.deis.oras.content.digest";

/// Concurrent requests or transfers. oras and containerd use 3 to 5.
const MAX_CONCURRENT_REQUESTS: usize = 4;
