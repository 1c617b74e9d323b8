//! States and records as JSON, each with the number of its format, and which failures to read one mean damage.

use std::fmt;
use std::path::Path;

use davit_base::{Error, Result};
use davit_store::files;
use rustix::io::Errno;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

pub const FORMAT: u32 = 1;

/// Why a state or a record that should be there is of no use.
#[derive(Debug)]
enum DamagedFile {
    Missing,
    Malformed(serde_json::Error),
}

impl DamagedFile {
    fn at(self, path: &Path) -> Error {
        Error::storage(format!("{} {self}", path.display())).hint("run `davit cache check --repair`").with_source(self)
    }
}

impl fmt::Display for DamagedFile {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Missing => f.write_str("is missing"),
            Self::Malformed(cause) => write!(f, "is damaged: {cause}"),
        }
    }
}

impl std::error::Error for DamagedFile {}

/// The error for a state or a record that is not there.
pub fn missing(path: &Path) -> Error {
    DamagedFile::Missing.at(path)
}

/// Whether `error` shows that what davit stored is damaged. A limit on open files, a denied read or a later format
/// says nothing about the content.
pub fn is_damage(error: &Error) -> bool {
    let is_wrong_type = matches!(error.errno(), Some(Errno::ISDIR | Errno::NOTDIR | Errno::LOOP));
    // File systems report a failed checksum with the last two.
    let is_unreadable = matches!(error.errno(), Some(Errno::IO | Errno::UCLEAN | Errno::BADMSG));
    is_wrong_type || is_unreadable || is_lost(error)
}

/// Whether `error` is that of a state or a record that is missing or cannot be parsed.
pub fn is_lost(error: &Error) -> bool {
    error.find::<DamagedFile>().is_some()
}

/// Reads a state or a record, if it is there.
pub fn read<T: DeserializeOwned>(path: &Path) -> Result<Option<T>> {
    #[derive(Deserialize)]
    struct Header {
        format: u32,
    }

    let Some(bytes) = files::read_optional(path)? else { return Ok(None) };
    let malformed = |cause| DamagedFile::Malformed(cause).at(path);
    let Header { format } = serde_json::from_slice(&bytes).map_err(malformed)?;
    if format > FORMAT {
        return Err(Error::usage(format!("{} has the format {format}, which this davit cannot read", path.display()))
            .hint("use the newer davit that wrote it"));
    }
    serde_json::from_slice(&bytes).map(Some).map_err(malformed)
}

pub fn encode(value: &impl Serialize) -> Result<Vec<u8>> {
    serde_json::to_vec(value)
        .map_err(|cause| Error::storage(format!("cannot write a record: {cause}")).with_source(cause))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_what_is_wrong_with_the_content_counts_as_damage() {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("record.json");
        for (content, expected) in [("", true), ("{}", true), (r#"{"format": 2}"#, false)] {
            std::fs::write(&path, content).unwrap();
            assert_eq!(is_damage(&read::<serde_json::Value>(&path).unwrap_err()), expected, "{content}");
        }
        assert!(is_damage(&missing(&path)));
        assert!(is_damage(&read::<serde_json::Value>(dir.path()).unwrap_err()));

        for errno in [Errno::MFILE, Errno::NFILE, Errno::NOMEM, Errno::ACCESS, Errno::ROFS] {
            assert!(!is_damage(&Error::io("read", &path, errno.into())), "{errno}");
        }
    }
}
