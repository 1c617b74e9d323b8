//! The error that every crate returns.
//!
//! Its kind decides the exit status, and its message names the thing and the cause on one line. Both are for users.
//! Code that must decide what to do next (retry, repair, fall back, blocklist) looks at the typed cause instead, with
//! [`Error::find`], [`Error::errno`] or [`Error::is_local`].

use std::error::Error as StdError;
use std::{fmt, io, iter, path::Path, sync::Arc};

use rustix::io::Errno;

use crate::printable;

pub type Result<T, E = Error> = std::result::Result<T, E>;

/// What went wrong, at the grain that a script can act on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ErrorKind {
    /// A signature, digest, fingerprint or policy check failed.
    Verification,
    /// The command line or a configuration file is wrong.
    Usage,
    /// The thing does not exist.
    NotFound,
    /// The server refused access.
    Denied,
    /// A server could not be reached, or gave no usable answer.
    Network,
    /// Content is malformed, or passes a limit.
    InvalidContent,
    /// Local storage failed.
    Storage,
    /// Local storage has no room.
    DiskFull,
    /// A hook or a health check failed.
    Hook,
    /// The caller gave up on the operation.
    Cancelled,
}

impl ErrorKind {
    /// The status with which the `davit` command exits.
    pub fn exit_status(self) -> u8 {
        match self {
            Self::Verification => 1,
            Self::Usage => 2,
            Self::NotFound | Self::Denied => 3,
            Self::Network => 4,
            Self::InvalidContent => 5,
            Self::Storage | Self::DiskFull => 6,
            Self::Hook => 7,
            // What a shell reports for a command that Ctrl-C ended.
            Self::Cancelled => 130,
        }
    }

    fn reason(self) -> &'static str {
        match self {
            Self::Verification => "verification_failed",
            Self::Usage => "invalid_usage",
            Self::NotFound => "not_found",
            Self::Denied => "denied",
            Self::Network => "network_error",
            Self::InvalidContent => "invalid_content",
            Self::Storage => "storage_error",
            Self::DiskFull => "disk_full",
            Self::Hook => "hook_failed",
            Self::Cancelled => "cancelled",
        }
    }
}

#[derive(Clone, Debug)]
pub struct Error {
    kind: ErrorKind,
    message: String,
    hint: Option<String>,
    reason: Option<&'static str>,
    /// What the failure concerns, such as `instance_id`, for `--json`.
    fields: Vec<(&'static str, String)>,
    /// Shared, because several waiters can receive the same failure.
    source: Option<Arc<dyn StdError + Send + Sync>>,
}

impl Error {
    pub fn new(kind: ErrorKind, message: impl fmt::Display) -> Self {
        Self { kind, message: message.to_string(), hint: None, reason: None, fields: Vec::new(), source: None }
    }

    pub fn verification(message: impl fmt::Display) -> Self {
        Self::new(ErrorKind::Verification, message)
    }

    pub fn usage(message: impl fmt::Display) -> Self {
        Self::new(ErrorKind::Usage, message)
    }

    pub fn not_found(message: impl fmt::Display) -> Self {
        Self::new(ErrorKind::NotFound, message)
    }

    pub fn denied(message: impl fmt::Display) -> Self {
        Self::new(ErrorKind::Denied, message)
    }

    pub fn network(message: impl fmt::Display) -> Self {
        Self::new(ErrorKind::Network, message)
    }

    pub fn invalid(message: impl fmt::Display) -> Self {
        Self::new(ErrorKind::InvalidContent, message)
    }

    pub fn storage(message: impl fmt::Display) -> Self {
        Self::new(ErrorKind::Storage, message)
    }

    pub fn cancelled() -> Self {
        Self::new(ErrorKind::Cancelled, "cancelled")
    }

    /// A failed file operation: `cannot <action> <path>: <cause>`. A davit error that travelled inside
    /// `cause` comes back out unchanged.
    pub fn io(action: &str, path: &Path, cause: io::Error) -> Self {
        Self::unwrap_io(cause, |cause| {
            let message = format!("cannot {action} {}: {cause}", path.display());
            let error = match cause.kind() {
                io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => {
                    Self::new(ErrorKind::DiskFull, message).hint("free some space, for example with `davit cache gc`")
                }
                io::ErrorKind::ReadOnlyFilesystem => {
                    Self::storage(message).hint("choose a writable place; under systemd, allow it with ReadWritePaths=")
                }
                _ => Self::storage(message),
            };
            error.with_source(cause)
        })
    }

    /// A failure to read a file or a stream that the user named, which is the user's to correct.
    pub fn unreadable_input(name: impl fmt::Display, cause: io::Error) -> Self {
        Self::unwrap_io(cause, |cause| Self::usage(format!("cannot read {name}: {cause}")).with_source(cause))
    }

    /// Recovers a davit error that crossed a `Read` or `Write` boundary; `otherwise` explains any other cause.
    pub fn unwrap_io(cause: io::Error, otherwise: impl FnOnce(io::Error) -> Self) -> Self {
        cause.downcast::<Self>().unwrap_or_else(otherwise)
    }

    /// Says what the user can do about it.
    #[must_use]
    pub fn hint(mut self, hint: impl fmt::Display) -> Self {
        self.hint = Some(printable(&hint.to_string()).into_owned());
        self
    }

    /// Puts `<thing>: ` before the message.
    #[must_use]
    pub fn context(mut self, thing: impl fmt::Display) -> Self {
        self.message = format!("{thing}: {}", self.message);
        self
    }

    /// Sets the stable `reason` of `--json`. The innermost one wins, and `disk_full` and `cancelled` are never hidden.
    #[must_use]
    pub fn or_reason(mut self, reason: &'static str) -> Self {
        if !matches!(self.kind, ErrorKind::DiskFull | ErrorKind::Cancelled) {
            self.reason.get_or_insert(reason);
        }
        self
    }

    #[must_use]
    pub fn with_kind(mut self, kind: ErrorKind) -> Self {
        self.kind = kind;
        self
    }

    /// Adds a field to the error's JSON form.
    #[must_use]
    pub fn with_field(mut self, name: &'static str, value: impl fmt::Display) -> Self {
        self.fields.push((name, value.to_string()));
        self
    }

    pub fn fields(&self) -> impl Iterator<Item = (&'static str, &str)> {
        self.fields.iter().map(|(name, value)| (*name, value.as_str()))
    }

    /// Keeps the typed cause. The message does not change, so it should already say what the cause says.
    #[must_use]
    pub fn with_source(mut self, source: impl StdError + Send + Sync + 'static) -> Self {
        self.source = Some(Arc::new(source));
        self
    }

    /// The outermost cause of type `T`.
    pub fn find<T: StdError + 'static>(&self) -> Option<&T> {
        self.causes().find_map(<dyn StdError>::downcast_ref)
    }

    /// The error number of the system call that failed, if one did.
    pub fn errno(&self) -> Option<Errno> {
        self.causes().find_map(|cause| match cause.downcast_ref::<io::Error>() {
            Some(cause) => Errno::from_io_error(cause),
            None => cause.downcast_ref::<Errno>().copied(),
        })
    }

    /// Whether this host failed: its storage, or a limit on descriptors, memory or threads. Such an error is no verdict
    /// on a signature, a package or a server.
    pub fn is_local(&self) -> bool {
        matches!(self.kind, ErrorKind::Storage | ErrorKind::DiskFull) || self.is_resource_limit()
    }

    /// Whether this process ran out of descriptors, memory or threads. Such an error says nothing about the file that
    /// it names.
    pub fn is_resource_limit(&self) -> bool {
        self.is_out_of_descriptors() || matches!(self.errno(), Some(Errno::NOMEM | Errno::AGAIN))
    }

    pub fn is_out_of_descriptors(&self) -> bool {
        matches!(self.errno(), Some(Errno::MFILE | Errno::NFILE))
    }

    fn causes(&self) -> impl Iterator<Item = &(dyn StdError + 'static)> {
        iter::successors(self.source(), |cause| match cause.downcast_ref::<io::Error>() {
            // `io::Error::source` skips the error that it wraps.
            Some(wrapper) => wrapper.get_ref().map(|inner| inner as &(dyn StdError + 'static)),
            None => (*cause).source(),
        })
    }

    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    pub fn is_not_found(&self) -> bool {
        self.kind == ErrorKind::NotFound
    }

    pub fn reason(&self) -> &'static str {
        self.reason.unwrap_or(self.kind.reason())
    }

    pub fn hint_text(&self) -> Option<&str> {
        self.hint.as_deref()
    }
}

/// Always one printable line, whatever a registry or an archive put into the message.
impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&printable(&self.message))
    }
}

impl StdError for Error {
    fn source(&self) -> Option<&(dyn StdError + 'static)> {
        self.source.as_deref().map(|source| source as &(dyn StdError + 'static))
    }
}

impl From<Error> for io::Error {
    fn from(error: Error) -> Self {
        io::Error::other(error)
    }
}

/// Names the path in a file error: `File::open(path).at("open", path)?`.
pub trait IoContext<T> {
    fn at(self, action: &str, path: &Path) -> Result<T>;
}

impl<T, E: Into<io::Error>> IoContext<T> for Result<T, E> {
    fn at(self, action: &str, path: &Path) -> Result<T> {
        self.map_err(|cause| Error::io(action, path, cause.into()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_full_disk_keeps_its_reason() {
        let error = Error::io("write", Path::new("/x"), io::Error::from_raw_os_error(28)).or_reason("other");
        assert_eq!((error.reason(), error.kind().exit_status()), ("disk_full", 6));
    }

    #[test]
    fn a_file_error_keeps_its_errno() {
        let error = Error::io("open", Path::new("/x"), Errno::MFILE.into()).context("package a");
        assert_eq!(error.errno(), Some(Errno::MFILE));
        assert_eq!(error.source().unwrap().to_string(), io::Error::from(Errno::MFILE).to_string());
    }

    #[test]
    fn a_cause_is_found_through_wrappers() {
        let inner = Error::invalid("no number").with_source("x".parse::<u8>().unwrap_err());
        let outer = Error::network("no answer").with_source(io::Error::other(inner));
        assert!(outer.find::<std::num::ParseIntError>().is_some());
        assert!(outer.find::<fmt::Error>().is_none());
    }

    #[test]
    fn running_out_of_descriptors_is_local_whatever_the_kind() {
        let connect = |errno: Errno| Error::network("cannot connect").with_source(io::Error::from(errno));
        assert!(connect(Errno::MFILE).is_local());
        assert!(!connect(Errno::CONNREFUSED).is_local());
    }

    #[test]
    fn a_hint_is_one_printable_line() {
        assert!(!Error::usage("").hint("a\n\x1b[2J").hint_text().unwrap().contains(char::is_control));
    }

    #[test]
    fn an_error_survives_a_trip_through_io() {
        let back = Error::io("read", Path::new("/x"), Error::verification("digest differs").into());
        assert_eq!((back.kind(), back.to_string().as_str()), (ErrorKind::Verification, "digest differs"));
    }
}
