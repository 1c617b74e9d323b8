//! How eviction learns which root disks must stay. Instances implement this, and the cache knows nothing else of them.

use std::collections::HashMap;
use std::path::PathBuf;

use davit_base::{Id, Result};

#[derive(Clone, Default)]
pub struct Pins {
    /// The holders of each pinned disk, by the disk's name.
    pub by_disk: HashMap<String, Vec<Id>>,
    /// The staged folders of holders that are being created or removed. Those that no process has locked are garbage.
    pub staged: Vec<PathBuf>,
}

/// Both methods block.
pub trait PinSource: Send + Sync {
    /// A pin that cannot be read is an error, so that nothing is evicted on a guess.
    fn pins(&self) -> Result<Pins>;

    /// Makes the removal of pins durable. Eviction calls it before it removes what they held, or a power cut could
    /// bring back a pin without its disk.
    fn fsync_removals(&self) -> Result<()>;
}
