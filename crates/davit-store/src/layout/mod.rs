//! OCI layouts (image-spec, "OCI Image Layout"), in a folder or a tar file, as a source and a target.
//!
//! Blobs and manifests are files under `blobs/`, and `index.json` gives them names. Readers take no lock: every file
//! appears whole, and `index.json` names only what is there already. Writers change `index.json` under one lock.

mod archive;
mod catalog;
mod docker;
mod docker_manifest;
mod files;
mod index;
mod linked_blob;
mod names;
mod read;
mod saved_layers;
mod slice;
mod tar_file;
#[cfg(test)]
mod tests;
mod write;

pub use self::read::Layout;
pub use self::write::LayoutWriter;
