//! Why an upgrade or a config was not applied. The variant decides whether it is blocklisted or tried again.

use std::time::Duration;

use davit_base::{Error, ErrorKind, retry::Backoff};

/// The delays before something that failed through no fault of its own is tried again.
pub fn retry_backoff() -> Backoff {
    Backoff::new(Duration::from_secs(30), Duration::from_secs(3600))
}

#[derive(Clone, Debug, thiserror::Error)]
pub enum Failure {
    /// The offer's hash, signature, content or version is not acceptable.
    #[error(transparent)]
    Rejected(Error),
    /// The agent did not start or did not stay healthy. The text ends with the tail of its stderr.
    #[error("{0}")]
    Trial(String),
    /// A server could not be reached, or gave no usable answer.
    #[error(transparent)]
    Network(Error),
    /// A server answered, but denied or lacked the content, or what it takes to verify that.
    #[error(transparent)]
    Unavailable(Error),
    /// This host's disk, limits or settings failed, which says nothing about the offer.
    #[error(transparent)]
    Local(Error),
    /// The supervisor was stopped or killed before a verdict.
    #[error("the upgrade was interrupted")]
    Interrupted,
}

impl Failure {
    pub fn into_error(self) -> Error {
        match self {
            Self::Rejected(error) | Self::Network(error) | Self::Unavailable(error) | Self::Local(error) => error,
            Self::Trial(_) | Self::Interrupted => Error::new(ErrorKind::Hook, self),
        }
    }

    /// Classifies an error from running the agent's executable, which is at fault unless the host is.
    pub fn of_agent(error: Error) -> Self {
        if error.is_local() { Self::Local(error) } else { Self::Trial(error.to_string()) }
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        if error.is_local() {
            return Self::Local(error);
        }
        match error.kind() {
            ErrorKind::Verification if davit_trust::is_inconclusive(&error) => Self::Unavailable(error),
            ErrorKind::Verification | ErrorKind::InvalidContent | ErrorKind::Hook => Self::Rejected(error),
            ErrorKind::Network => Self::Network(error),
            ErrorKind::NotFound | ErrorKind::Denied => Self::Unavailable(error),
            ErrorKind::Cancelled => Self::Interrupted,
            _ => Self::Local(error),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::io;

    use super::*;

    #[test]
    fn a_key_url_with_no_key_is_no_verdict() {
        let refusal = Error::verification("it publishes no keys").or_reason("no_keys_published");
        assert!(matches!(Failure::from(refusal), Failure::Unavailable(_)));
    }

    #[test]
    fn a_local_cause_outweighs_the_kind() {
        let out_of_descriptors = || io::Error::from(rustix::io::Errno::MFILE);
        let unreadable = Error::verification("cannot read the signature").with_source(out_of_descriptors());
        assert!(matches!(Failure::from(unreadable), Failure::Local(_)));
        assert!(matches!(Failure::from(Error::verification("forged")), Failure::Rejected(_)));

        let cannot_start = || Error::new(ErrorKind::Hook, "cannot start");
        assert!(matches!(Failure::of_agent(cannot_start().with_source(out_of_descriptors())), Failure::Local(_)));
        assert!(matches!(Failure::of_agent(cannot_start()), Failure::Trial(_)));
    }
}
