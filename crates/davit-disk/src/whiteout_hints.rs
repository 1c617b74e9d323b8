//! A guess at the files that an upper layer deletes, from the whiteouts of the layers that happen to be read already.
//!
//! Such a file is written like any other, but is not sent on to the storage, so erasing it later costs no I/O. The
//! guess depends on timing and may be wrong, and therefore must never decide a byte of the disk.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::{PoisonError, RwLock};

use crate::layer::Whiteout;
use crate::path::{ImagePath, ancestors};

/// For each hidden path, the highest layer that hides it.
#[derive(Default)]
pub struct WhiteoutHints(RwLock<HashMap<ImagePath, usize>>);

impl WhiteoutHints {
    pub fn record(&self, layer: usize, whiteouts: &[Whiteout]) {
        let mut hidden = self.0.write().unwrap_or_else(PoisonError::into_inner);
        for Whiteout { directory, name } in whiteouts {
            let path = match name {
                None => directory.clone(),
                Some(name) if directory.is_empty() => name.clone(),
                Some(name) => [directory, &b"/"[..], name].concat().into(),
            };
            let highest = hidden.entry(path).or_default();
            *highest = layer.max(*highest);
        }
    }

    /// Whether one of `layers` is known to hide `path`.
    pub fn is_hidden(&self, layers: Range<usize>, path: &[u8]) -> bool {
        let hidden = self.0.read().unwrap_or_else(PoisonError::into_inner);
        ancestors(path).any(|path| hidden.get(path).is_some_and(|by| layers.contains(by)))
    }
}
