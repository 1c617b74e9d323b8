//! Blobs that are symbolic links out of their layout, as Bazel's rules make them.
//!
//! Whoever made the layout chose the link's target, so it could be any file of this host. The target is therefore hashed
//! in full before a byte of it is passed on: a link can only yield content whose digest its maker already knew.

use std::fs::{self, File};
use std::io::{self, BufReader};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use davit_base::{Error, IoContext, Result};
use davit_oci::{Digest, Hasher};

use super::slice::FileSlice;

/// Returns `None` for a dangling link.
pub fn open(path: &Path, digest: &Digest) -> Result<Option<FileSlice>> {
    let not_regular =
        || Error::invalid(format!("{} is a link to something that is not a regular file", path.display()));
    // Merely opening a device can have an effect, so the type is checked before the open, and again after it.
    let Some(metadata) = crate::files::optional(fs::metadata(path)).at("inspect", path)? else { return Ok(None) };
    if !metadata.is_file() {
        return Err(not_regular());
    }
    let file =
        File::options().read(true).custom_flags(libc::O_NONBLOCK | libc::O_NOCTTY).open(path).at("open", path)?;
    let metadata = file.metadata().at("inspect", path)?;
    if !metadata.is_file() {
        return Err(not_regular());
    }

    let content = FileSlice::whole(file, metadata.len());
    let mut hasher = Hasher::new(digest.algorithm());
    io::copy(&mut BufReader::with_capacity(256 << 10, content.clone()), &mut hasher).at("read", path)?;
    if hasher.finish() != *digest {
        // The actual digest stays out of the message: it would reveal something about the linked file.
        return Err(Error::verification(format!(
            "{} links out of the layout, to a file that does not match its digest",
            path.display()
        )));
    }
    Ok(Some(content))
}
