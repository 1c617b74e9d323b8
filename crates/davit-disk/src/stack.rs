//! Where an image's layers are cut into the disks of a stack, and the keys of those disks.
//!
//! The layers are taken from the lowest up, and each starts as a disk of its own. When there are too many disks, the two
//! neighbours below it that are smallest together are merged. So the cuts below a layer depend on nothing above it, large
//! base layers keep their disks, and a new top layer costs at most one merge of the cheapest pair.
//!
//! Every number here is part of the format.

use std::fmt::Write;
use std::ops::Range;

use davit_oci::{Descriptor, Digest};

/// Changes whenever the same layers would give other cuts or other bytes. A test pins the bytes of this version.
pub const FORMAT_VERSION: &str = "stacked-1";

/// Firecracker on x86 has interrupts for fewer than 20 devices. Seven disks, their hash trees, a scratch disk and a
/// network device take 16.
pub const MAX_DISKS: usize = 7;

/// A large layer leaves two of the disks free, so that small layers can be added above it with no merge.
const MAX_DISKS_AT_LARGE_LAYER: usize = 5;
const MAX_SMALL_LAYER_BYTES: u64 = 4 << 20;

/// One disk of a stack. It holds the difference between the tree below `layers` and the tree with them applied.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Part {
    pub layers: Range<usize>,
    /// A hash of the format version, the number of layers below the disk, and every layer up to its last.
    pub key: Digest,
}

/// The disks of an image's stack, lowest first. An image with no layers has one empty disk.
pub fn parts(layers: &[Descriptor]) -> Vec<Part> {
    let sizes: Vec<u64> = layers.iter().map(|layer| layer.size).collect();
    let part = |range: Range<usize>| {
        let mut text = format!("{FORMAT_VERSION} {}", range.start);
        for layer in &layers[..range.end] {
            let _ = write!(text, " {} {}", layer.digest, layer.size);
        }
        Part { layers: range, key: Digest::of(text.as_bytes()) }
    };
    cuts(&sizes).into_iter().map(part).collect()
}

fn cuts(sizes: &[u64]) -> Vec<Range<usize>> {
    let mut disks: Vec<Range<usize>> = Vec::new();
    for (layer, size) in sizes.iter().enumerate() {
        let max_disks = if *size <= MAX_SMALL_LAYER_BYTES { MAX_DISKS } else { MAX_DISKS_AT_LARGE_LAYER };
        while disks.len() >= max_disks {
            let pair_bytes = |upper: &usize| -> u128 {
                sizes[disks[upper - 1].start..disks[*upper].end].iter().copied().map(u128::from).sum()
            };
            // Of equal pairs the highest is merged, since lower disks are shared more widely.
            let Some(upper) = (1..disks.len()).rev().min_by_key(pair_bytes) else { break };
            disks[upper - 1].end = disks.remove(upper).end;
        }
        disks.push(layer..layer + 1);
    }
    if disks.is_empty() {
        disks.push(0..0);
    }
    disks
}

#[cfg(test)]
mod tests {
    use super::*;

    const MIB: u64 = 1 << 20;

    #[test]
    fn a_release_shares_every_disk_below_its_small_top_layer() {
        for count in 1..40 {
            let base: Vec<u64> = (0..count).map(|layer| (5 + layer * 7 % 23) * MIB).collect();
            let below = cuts(&base);
            for top in [100, MIB, 4 * MIB] {
                let release = cuts(&[&base[..], &[top]].concat());
                assert_eq!(release[..release.len() - 1], below);
            }
        }
    }

    #[test]
    fn many_small_layers_are_merged_and_the_base_is_not() {
        let sizes = [&[60 * MIB, 200 * MIB][..], &[1000; 100]].concat();
        let disks = cuts(&sizes);
        assert_eq!(disks.len(), MAX_DISKS);
        assert_eq!(disks[..2], [0..1, 1..2]);
        assert_eq!(disks.last(), Some(&(101..102)));
        assert!(disks.windows(2).all(|pair| pair[0].end == pair[1].start));
    }
}
