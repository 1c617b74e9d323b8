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
    /// More of a blob has arrived, or in a push has been sent. A blob that needs no transfer sends none of these.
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
    /// Files are being packed for a push.
    Packing,
    /// Packed content is being pushed.
    Pushing,
    /// Content is being copied.
    Copying,
}

impl Event {
    pub(crate) fn of(event: &progress::Event<'_>) -> Self {
        match *event {
            progress::Event::Stage(Stage::Verifying) => Self::Verifying,
            progress::Event::Stage(Stage::Unpacking) => Self::Unpacking,
            progress::Event::Stage(Stage::PostInstall) => Self::PostInstall,
            progress::Event::Stage(Stage::Switching) => Self::Switching,
            progress::Event::Stage(Stage::BuildingDisk) => Self::BuildingDisk,
            progress::Event::Stage(Stage::Packing) => Self::Packing,
            progress::Event::Stage(Stage::Pushing) => Self::Pushing,
            progress::Event::Stage(Stage::Copying) => Self::Copying,
            progress::Event::Transfer { id, done, total, .. } => {
                Self::Downloaded { digest: id.into(), bytes: done, total }
            }
        }
    }
}
