//! The names of a layout's files (image-spec, "OCI Image Layout").

use davit_oci::Digest;

pub const INDEX_FILE: &str = "index.json";
pub const MARKER_FILE: &str = "oci-layout";

pub fn blob_name(digest: &Digest) -> String {
    format!("blobs/{}/{}", digest.algorithm().name(), digest.hex())
}
