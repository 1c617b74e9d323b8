//! Tells the manifests that an index lists from the blobs, which BuildKit's cache lists there too.

use crate::{Descriptor, Manifest, media};

impl Descriptor {
    /// Whether this entry of an index stands for a manifest.
    pub fn is_manifest(&self) -> bool {
        self.media_type.is_empty() || media::is_manifest_or_index(&self.media_type)
    }
}

impl Manifest {
    /// The config, the layers, and the entries of an index that are no manifests.
    pub fn all_blobs(&self) -> impl Iterator<Item = &Descriptor> {
        self.blobs().chain(self.manifests().iter().filter(|entry| !entry.is_manifest()))
    }
}
