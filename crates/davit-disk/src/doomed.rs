//! A guess at the files that an upper layer deletes, from the whiteouts of the layers that happen to be read already.
//!
//! Such a file is written like any other, but is not sent on to the storage, so erasing it later costs no I/O. The
//! guess depends on timing and may be wrong, and therefore must never decide a byte of the disk.

use std::collections::HashMap;
use std::sync::{PoisonError, RwLock};

use super::layer::{Path, Whiteout, ancestors};

/// For each hidden path, the highest layer that hides it.
#[derive(Default)]
pub struct Doomed(RwLock<HashMap<Path, usize>>);

impl Doomed {
    pub fn learn(&self, layer: usize, whiteouts: &[Whiteout]) {
        let mut hidden = self.0.write().unwrap_or_else(PoisonError::into_inner);
        for Whiteout { directory, name } in whiteouts {
            let parts: Vec<&[u8]> =
                [directory].into_iter().chain(name).map(|part| &**part).filter(|part| !part.is_empty()).collect();
            let highest = hidden.entry(parts.join(&b'/').into()).or_default();
            *highest = layer.max(*highest);
        }
    }

    pub fn covers(&self, layer: usize, path: &[u8]) -> bool {
        let hidden = self.0.read().unwrap_or_else(PoisonError::into_inner);
        ancestors(path).any(|path| hidden.get(path).is_some_and(|by| *by > layer))
    }
}
