//! Finds the cached disks from which a build can take the data of known layers.

use std::collections::HashMap;
use std::fs::File;
use std::sync::Arc;

use davit_base::Result;
use davit_disk::{Donor, LaneMaps};
use davit_oci::Digest;
use davit_store::{StateDir, files};
use serde::Deserialize;

use crate::cache::{disk_meta, meta_path};

/// More than one helps where the first lacks a file that its own image deleted, or is damaged.
const MAX_DONORS_PER_LAYER: usize = 4;

/// Each is an open file.
const MAX_DONORS: usize = 128;

/// The part that the metadata of flat and stacked disks have in common. A disk of an older davit lacks it.
#[derive(Deserialize)]
struct WithLanes {
    lanes: LaneMaps,
}

/// Returns donors for those of `layers` that have an index. The least recently used come first, so that release after
/// release reads the same file: a disk made of reflinks has no pages in the page cache.
/// A disk that cannot be read is passed over.
pub fn find(state_dir: &StateDir, layers: Vec<Digest>) -> Result<Vec<Donor>> {
    let indexed = layers.into_iter().filter(|layer| state_dir.layer_index(layer).exists());
    let mut donor_counts: HashMap<Digest, usize> = indexed.map(|layer| (layer, 0)).collect();
    if donor_counts.is_empty() {
        return Ok(Vec::new());
    }

    let mut disks = Vec::new();
    for folder in files::list(&state_dir.rootdisks())?.into_iter().filter(|path| path.is_dir()) {
        disks
            .extend(files::list(&folder)?.into_iter().filter(|path| path.extension().is_some_and(|end| end == "ext4")));
    }
    disks.sort_by_cached_key(|disk| meta_path(disk).metadata().and_then(|meta| meta.modified()).ok());

    let mut donors = Vec::new();
    for disk in disks {
        if donor_counts.is_empty() || donors.len() == MAX_DONORS {
            break;
        }
        let Ok(Some(WithLanes { lanes })) = disk_meta::read(&meta_path(&disk)) else { continue };
        if !donor_counts.keys().any(|layer| lanes.contains(layer)) {
            continue;
        }
        let Ok(file) = File::open(&disk) else { continue };
        donor_counts.retain(|layer, count| {
            *count += usize::from(lanes.contains(layer));
            *count < MAX_DONORS_PER_LAYER
        });
        donors.push(Donor { file: Arc::new(file), lanes });
    }
    Ok(donors)
}
