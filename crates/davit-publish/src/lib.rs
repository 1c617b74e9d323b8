//! Internal to davit, with no stable API: packs and pushes artifacts, pulls their files, attaches sidecars and
//! verifies their chain.

pub mod pull;
pub mod push;
pub mod resolve;
pub mod sidecar;
pub mod tree;

use davit_base::Result;
use davit_oci::{Manifest, Reference, Selector, Source};

/// The annotations by which oras marks a layer as a packed folder, and gives the digest of its tar.
const ORAS_UNPACK: &str = "io.deis.oras.content.unpack";
const ORAS_TAR_DIGEST: &str = "io.deis.oras.content.digest";

/// Requests or transfers at once; what oras and containerd use is 3 to 5.
const AT_ONCE: usize = 4;

/// The manifest at a tag that may well not exist.
async fn tagged(source: &dyn Source, tag: &str) -> Result<Option<Manifest>> {
    match source.manifest(&Selector::Tag(tag.to_owned())).await {
        Err(error) if error.is_not_found() => Ok(None),
        other => other.map(Some),
    }
}

/// The tag that a reference means: its own, or `latest` unless it has a digest.
fn tag_of(reference: &Reference) -> Option<&str> {
    reference.tag.as_deref().or(reference.digest.is_none().then_some("latest"))
}
