//! The name of a version's folder: the end of its reference, for people, then a hash of all that decides its content.

use std::path::Path;

use davit_base::{Id, Result};
use davit_oci::{Digest, Reference};

/// How much of the reference shows in the name. Short, since `#!` lines and sockets limit a path's length.
const MAX_READABLE_BYTES: usize = 64;
/// 128 bits.
const HASH_DIGITS: usize = 32;

/// `identity` holds all that decides the version's content.
pub fn new(reference: &Reference, identity: &serde_json::Value) -> Result<Id> {
    let without_digest = Reference { digest: None, ..reference.clone() }.to_string();
    let plain = without_digest.replace(|c: char| !c.is_ascii_alphanumeric() && c != '.' && c != '-', "_");
    let tail = plain[plain.len().saturating_sub(MAX_READABLE_BYTES)..].trim_start_matches(['.', '-', '_']);
    let readable = if tail.is_empty() { "ref" } else { tail };
    format!("{readable}-{}", hash(identity)).parse()
}

/// Whether `name` was made from `identity`.
pub fn has_identity(name: &Id, identity: &serde_json::Value) -> bool {
    name.as_str().ends_with(&hash(identity))
}

fn hash(identity: &serde_json::Value) -> String {
    format!("{:.HASH_DIGITS$}", Digest::of(identity.to_string().as_bytes()).hex())
}

/// The version that a folder or a record belongs to. `None` for what davit did not name.
pub fn of_path(path: &Path) -> Option<Id> {
    let name = path.file_name()?.to_str()?;
    let name = name.strip_suffix(".json").unwrap_or(name);
    let (_, hash) = name.rsplit_once('-')?;
    if hash.len() != HASH_DIGITS || !hash.bytes().all(|byte| byte.is_ascii_hexdigit()) {
        return None;
    }
    name.parse().ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_is_recognised_in_a_folder_and_a_record_and_nothing_else_is() {
        let name = new(&"r.example/a/b:1.0".parse().unwrap(), &"identity".into()).unwrap();
        assert!(name.as_str().starts_with("r.example_a_b_1.0-"), "{name}");
        for path in [format!("p/{name}"), format!("p/{name}.json")] {
            assert_eq!(of_path(Path::new(&path)), Some(name.clone()));
        }
        for path in ["p/current", "p/my-backup", &format!("p/{name}.bak")] {
            assert_eq!(of_path(Path::new(path)), None);
        }
    }
}
