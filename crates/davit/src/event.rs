//! Progress, as the library reports it.

use davit_base::progress::{self, Stage};

/// How far an operation has come.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Event {
    /// References are being resolved, and signatures checked.
    Verifying,
    /// A package is being downloaded and extracted.
    Unpacking,
    /// More of a blob has arrived. One that is in the cache sends none of these.
    #[non_exhaustive]
    Downloaded {
        /// Which blob.
        digest: String,
        /// How much of it is here.
        bytes: u64,
        /// Its size, if known.
        total: Option<u64>,
    },
    /// A post-install command is running.
    PostInstall,
    /// The new versions are being made active.
    Switching,
    /// A root disk is being downloaded and built.
    BuildingDisk,
}

impl Event {
    pub(crate) fn of(event: &progress::Event<'_>) -> Option<Self> {
        Some(match *event {
            progress::Event::Stage(Stage::Verifying) => Self::Verifying,
            progress::Event::Stage(Stage::Unpacking) => Self::Unpacking,
            progress::Event::Stage(Stage::PostInstall) => Self::PostInstall,
            progress::Event::Stage(Stage::Switching) => Self::Switching,
            progress::Event::Stage(Stage::BuildingDisk) => Self::BuildingDisk,
            progress::Event::Stage(_) => return None,
            progress::Event::Transfer { id, done, total, .. } => {
                Self::Downloaded { digest: id.into(), bytes: done, total }
            }
        })
    }
}
