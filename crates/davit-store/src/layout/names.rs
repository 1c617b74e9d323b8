//! The names of a layout's files (image-spec, "OCI Image Layout").

use davit_oci::Digest;

pub const INDEX_FILE: &str = "index.json";
pub const MARKER_FILE: &str = "oci-layout";
/// The list of images in a file from `docker save`.
pub const DOCKER_MANIFEST_FILE: &str = "manifest.json";

pub fn blob_name(digest: &Digest) -> String {
    format!("blobs/{}/{}", digest.algorithm().name(), digest.hex())
}

/// The inverse of [`blob_name`].
pub fn digest_of(name: &str) -> Option<Digest> {
    name.strip_prefix("blobs/")?.replacen('/', ":", 1).parse().ok()
}
