//! The failures of the blob cache that a caller acts on.

use std::fmt;

use davit_base::Error;
use davit_oci::Digest;

/// Travels as the source of a [`davit_base::Error`].
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum BlobError {
    /// A stored file no longer matches its digest. If a [`BlobReader`](crate::BlobReader) found that, it has removed
    /// the file, so a second attempt downloads the blob again.
    Corrupt(Digest),
}

impl BlobError {
    /// Whether `error` was caused by [`BlobError::Corrupt`].
    pub fn is_corrupt(error: &Error) -> bool {
        matches!(error.find::<Self>(), Some(Self::Corrupt(_)))
    }
}

impl fmt::Display for BlobError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Corrupt(digest) => write!(f, "the stored copy of {digest} is corrupt"),
        }
    }
}

impl std::error::Error for BlobError {}
