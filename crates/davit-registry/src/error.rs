//! The failures that callers in this crate tell apart. Each travels as the source of a [`davit_base::Error`].

use davit_base::{Error, ErrorKind};
use davit_oci::Digest;

#[derive(Clone, Debug, thiserror::Error)]
pub enum StoreError {
    #[error("{0} is not in the storage")]
    Missing(String),
    /// A link or a manifest is there, but cannot be parsed.
    #[error("{0}")]
    Corrupt(String),
    /// A pushed manifest lists something that its repository lacks.
    #[error("the {what} {digest} is not in {repository}")]
    UnknownReference { what: &'static str, digest: Digest, repository: String },
    #[error("the upload's content has expired")]
    UploadExpired,
}

impl StoreError {
    pub fn is_missing(error: &Error) -> bool {
        matches!(error.find(), Some(Self::Missing(_)))
    }

    pub fn is_corrupt(error: &Error) -> bool {
        matches!(error.find(), Some(Self::Corrupt(_)))
    }
}

impl From<StoreError> for Error {
    fn from(cause: StoreError) -> Self {
        let kind = match cause {
            StoreError::Corrupt(_) => ErrorKind::InvalidContent,
            StoreError::Missing(_) | StoreError::UnknownReference { .. } | StoreError::UploadExpired => {
                ErrorKind::NotFound
            }
        };
        Self::new(kind, &cause).with_source(cause)
    }
}

/// The client did not send all of a request's body.
#[derive(Clone, Copy, Debug, thiserror::Error)]
pub enum BodyError {
    #[error("the request's body stopped coming")]
    TimedOut,
    #[error("the request's body broke off")]
    Interrupted,
}

impl From<BodyError> for Error {
    fn from(cause: BodyError) -> Self {
        Self::new(ErrorKind::Cancelled, cause).with_source(cause)
    }
}
