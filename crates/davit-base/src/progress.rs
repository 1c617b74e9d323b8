//! Progress events, which the command line draws and the library hands to its caller.

use std::{fmt, sync::Arc};

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Event<'a> {
    /// A step began, such as `verifying` or `extracting`.
    Stage(&'static str),
    /// `done` of `total` bytes of the item `id` are here; `fresh` of them came with this event.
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
