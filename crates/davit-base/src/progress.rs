//! Progress events, which the command line draws and the library hands to its caller.

use std::{fmt, sync::Arc};

/// A step of an operation.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stage {
    Verifying,
    Unpacking,
    PostInstall,
    Switching,
    BuildingDisk,
    Copying,
    Packing,
    Pushing,
}

/// The text beside the spinner.
impl fmt::Display for Stage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Verifying => "verifying",
            Self::Unpacking => "downloading and extracting",
            Self::PostInstall => "running the post-install command",
            Self::Switching => "switching",
            Self::BuildingDisk => "building the disk",
            Self::Copying => "copying",
            Self::Packing => "packing",
            Self::Pushing => "pushing",
        })
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Event<'a> {
    /// A step began.
    Stage(Stage),
    /// `done` of `total` bytes of the item `id` have been transferred, `fresh` of them since its last event.
    Transfer { id: &'a str, done: u64, total: Option<u64>, fresh: u64 },
}

type Listener = dyn Fn(Event<'_>) + Send + Sync;

/// Where events go; by default, nowhere. A listener is called on the working thread and must not block.
#[derive(Clone, Default)]
pub struct Progress(Option<Arc<Listener>>);

impl Progress {
    pub fn new(listener: impl Fn(Event<'_>) + Send + Sync + 'static) -> Self {
        Self(Some(Arc::new(listener)))
    }

    pub fn send(&self, event: Event<'_>) {
        if let Some(listener) = &self.0 {
            listener(event);
        }
    }
}

impl fmt::Debug for Progress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Progress")
    }
}
