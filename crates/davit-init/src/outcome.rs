//! How a guest's workload ended.

use alloc::format;
use alloc::string::String;

const HEADER: &str = "davit-exit ";

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Outcome {
    /// The workload's exit status, 128 plus the signal that killed it, or one of the constants below.
    pub status: u8,
    /// What went wrong, if the status is the init's and not the workload's.
    pub failure: Option<String>,
}

impl Outcome {
    /// The statuses of the init's own failures are Docker's.
    pub const INIT_FAILED: u8 = 125;
    pub const CANNOT_EXECUTE: u8 = 126;
    pub const COMMAND_NOT_FOUND: u8 = 127;

    /// `davit-exit STATUS`, a line end, and the failure if there is one.
    pub fn encode(&self) -> String {
        format!("{HEADER}{}\n{}", self.status, self.failure.as_deref().unwrap_or_default())
    }

    /// Ignores the zero bytes that pad a sector.
    pub fn decode(bytes: &[u8]) -> Option<Self> {
        let text = String::from_utf8_lossy(bytes);
        let (status, failure) = text.trim_end_matches('\0').strip_prefix(HEADER)?.split_once('\n')?;
        Some(Self { status: status.parse().ok()?, failure: (!failure.is_empty()).then(|| failure.into()) })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_outcome_survives_a_padded_sector_and_an_empty_sector_is_none() {
        for failure in [None, Some("cannot run a\nb".into())] {
            let outcome = Outcome { status: 126, failure };
            let mut sector = outcome.encode().into_bytes();
            sector.resize(512, 0);
            assert_eq!(Outcome::decode(&sector), Some(outcome));
        }
        assert_eq!(Outcome::decode(&[0; 512]), None);
        assert_eq!(Outcome::decode(b"davit-exit 256\n"), None);
    }
}
