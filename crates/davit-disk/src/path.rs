//! Paths within an image, as bytes.

use davit_base::{Error, Result};

/// Linux's `PATH_MAX`.
const MAX_PATH: usize = 4096;

/// A path from the image's root with single slashes and no `.` or `..`. The root's own path is empty.
pub type ImagePath = Box<[u8]>;

/// Normalises a name from an archive. `..` stops at the root, as it does in a chroot, so no name leads outside the image.
pub fn normalize(name: &[u8]) -> Result<ImagePath> {
    let mut parts: Vec<&[u8]> = Vec::new();
    for part in name.split(|byte| *byte == b'/') {
        match part {
            b"" | b"." => {}
            b".." => {
                parts.pop();
            }
            _ => parts.push(part),
        }
    }
    let path = parts.join(&b'/');
    if path.len() > MAX_PATH {
        return Err(Error::invalid(format!("its path is longer than the limit of {MAX_PATH} bytes")));
    }
    Ok(path.into())
}

/// Splits a path into its directory and the last name.
pub fn split(path: &[u8]) -> (&[u8], &[u8]) {
    match path.iter().rposition(|byte| *byte == b'/') {
        Some(slash) => (&path[..slash], &path[slash + 1..]),
        None => (&[], path),
    }
}

/// The path itself, then each directory above it but the root.
pub fn ancestors(path: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::successors(Some(path), |path| Some(split(path).0).filter(|above| !above.is_empty()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_name_leads_above_the_root() {
        for (name, path) in [("./a//b/", "a/b"), ("/../../a", "a"), ("a/../..", ""), ("a/./../b", "b")] {
            assert_eq!(*normalize(name.as_bytes()).unwrap(), *path.as_bytes(), "{name}");
        }
        assert!(normalize(&[b'a'; MAX_PATH + 1]).is_err());
        assert_eq!(ancestors(b"a/b/c").collect::<Vec<_>>(), [&b"a/b/c"[..], b"a/b", b"a"]);
    }
}
