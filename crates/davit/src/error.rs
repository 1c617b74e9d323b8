//! The library's error, which keeps the internal one out of the API.

use std::fmt;

/// The result of every operation.
pub type Result<T> = std::result::Result<T, Error>;

/// A failed operation. It displays as one line that names the thing and the cause.
#[derive(Clone, Debug)]
pub struct Error(pub(crate) davit_base::Error);

// The cause is a trait object, which would lose these two. Nothing changes it once the error is made.
impl std::panic::UnwindSafe for Error {}
impl std::panic::RefUnwindSafe for Error {}

/// What went wrong, at the grain that a program can act on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ErrorKind {
    /// A signature, digest or policy check failed, or no trust rule covers the content.
    Verification,
    /// An argument or a configuration file is wrong.
    Usage,
    /// The thing does not exist.
    NotFound,
    /// The server refused access.
    Denied,
    /// A server could not be reached, even after retries.
    Network,
    /// Content is malformed, or passes a limit.
    InvalidContent,
    /// Local storage failed.
    Storage,
    /// Local storage has no room.
    DiskFull,
    /// A post-install command failed.
    Hook,
    /// None of these.
    Other,
}

impl Error {
    /// What went wrong.
    pub fn kind(&self) -> ErrorKind {
        use davit_base::ErrorKind as Inner;
        match self.0.kind() {
            Inner::Verification => ErrorKind::Verification,
            Inner::Usage => ErrorKind::Usage,
            Inner::NotFound => ErrorKind::NotFound,
            Inner::Denied => ErrorKind::Denied,
            Inner::Network => ErrorKind::Network,
            Inner::InvalidContent => ErrorKind::InvalidContent,
            Inner::Storage => ErrorKind::Storage,
            Inner::DiskFull => ErrorKind::DiskFull,
            Inner::Hook => ErrorKind::Hook,
            _ => ErrorKind::Other,
        }
    }

    /// The stable `reason` that the command prints with `--json`, such as `disk_full`.
    pub fn reason(&self) -> &str {
        self.0.reason()
    }

    /// What a person can do about it, in the terms of the `davit` command.
    pub fn hint(&self) -> Option<&str> {
        self.0.hint_text()
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// The source is the underlying failure, such as an [`std::io::Error`]. The one-line message already includes its text.
impl std::error::Error for Error {
    fn source(&self) -> Option<&(dyn std::error::Error + 'static)> {
        std::error::Error::source(&self.0)
    }
}
