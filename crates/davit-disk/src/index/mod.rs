//! A layer's index: all that a build learns by inflating the layer, except the data of its files.
//!
//! The file holds [`MAGIC`], the version, the layer's digest and size, what it spent of the limits, the sum of each block
//! of its lane, and its entries. An XXH3 of all that ends it. It is written only after the layer has matched its digest.

mod entries;
mod wire;

use std::path::Path;

use davit_archive::Spent;
use davit_base::Result;
use davit_oci::{Descriptor, Digest};
use davit_store::durable::{self, Staged};
use davit_store::{StateDir, files};
use twox_hash::XxHash3_64;

use self::wire::{Reader, Writer};
use crate::checksum::BlockSum;
use crate::layer::Changes;

const MAGIC: &[u8] = b"davit layer index\n";

/// Changes with the encoding, and whenever a layer would be read differently. Another version counts as no index.
const VERSION: u8 = 1;

pub(crate) struct LayerIndex {
    pub changes: Changes,
    pub spent: Spent,
    pub sums: Vec<BlockSum>,
}

/// An index that has yet to get its name.
pub struct StagedIndex {
    pub file: Staged,
    pub layer: Digest,
}

impl LayerIndex {
    /// `None` if the index is missing, damaged or unreadable, or if `layer` states another size than the layer had.
    pub fn load(state_dir: &StateDir, layer: &Descriptor) -> Option<Self> {
        let bytes = std::fs::read(state_dir.layer_index(&layer.digest)).ok()?;
        Self::decode(&bytes, layer)
    }

    pub fn stage(&self, state_dir: &StateDir, layer: &Descriptor) -> Result<StagedIndex> {
        let file = Staged::file_in(durable::parent(&state_dir.layer_index(&layer.digest)))?;
        let bytes = self.encode(layer);
        file.write_all(&bytes)?;
        files::start_writeback(file.file(), 0, bytes.len() as u64);
        Ok(StagedIndex { file, layer: layer.digest.clone() })
    }

    fn encode(&self, layer: &Descriptor) -> Vec<u8> {
        let mut out = Writer(MAGIC.to_vec());
        out.number(VERSION);
        out.bytes(layer.digest.as_str().as_bytes());
        out.number(layer.size);
        out.number(self.spent.entries);
        out.number(self.spent.bytes);
        out.number(self.spent.metadata);
        out.bytes(self.sums.as_flattened());
        entries::write_changes(&mut out, &self.changes);

        let mut bytes = out.0;
        bytes.extend(XxHash3_64::oneshot(&bytes).to_le_bytes());
        bytes
    }

    fn decode(bytes: &[u8], layer: &Descriptor) -> Option<Self> {
        let mut input = Reader(checked_body(bytes)?);
        if input.number::<u8>()? != VERSION
            || input.bytes()? != layer.digest.as_str().as_bytes()
            || input.number::<u64>()? != layer.size
        {
            return None;
        }
        let spent = Spent { entries: input.number()?, bytes: input.number()?, metadata: input.number()? };
        let sums = input.bytes()?.as_chunks().0.to_vec();
        Some(Self { changes: entries::read_changes(&mut input)?, spent, sums })
    }
}

/// What lies between the magic and the hash, if both are right.
fn checked_body(bytes: &[u8]) -> Option<&[u8]> {
    let (hashed, hash) = bytes.split_last_chunk()?;
    if XxHash3_64::oneshot(hashed) != u64::from_le_bytes(*hash) {
        return None;
    }
    hashed.strip_prefix(MAGIC)
}

/// Whether the index at `path` is undamaged, in whatever version. A missing one is.
pub fn is_intact(path: &Path) -> Result<bool> {
    Ok(files::read_optional(path)?.is_none_or(|bytes| checked_body(&bytes).is_some()))
}

#[cfg(test)]
mod tests {
    use davit_archive::{Budget, Limits};
    use davit_base::task::Cancel;
    use davit_ext4::{Image, Stripes};
    use davit_testkit::{image::awkward_image, tar::tar};

    use super::*;
    use crate::{FileDevice, layer};

    #[test]
    fn an_index_reads_back_only_whole_and_for_its_own_layer() {
        let folder = tempfile::tempdir().unwrap();
        let device = FileDevice::temporary(Staged::file_in(folder.path()).unwrap());
        for entries in awkward_image() {
            let blob = tar(&entries);
            let layer = Descriptor::of("", &blob);
            let image = Image::new(&device, &device, Stripes::new(&[1]));
            let budget = Budget::new(Limits { entries: 1000, bytes: 1 << 30 });
            let (changes, _) = layer::read(&blob[..], image.lane(0), budget.clone(), &Cancel::default()).unwrap();
            let bytes = LayerIndex { changes, spent: budget.spent(), sums: vec![[7; 8]] }.encode(&layer);

            assert!(LayerIndex::decode(&bytes, &layer).unwrap().encode(&layer) == bytes);
            assert!(LayerIndex::decode(&bytes[..bytes.len() - 1], &layer).is_none());
            assert!(LayerIndex::decode(&bytes, &Descriptor { size: 1, ..layer }).is_none());
            assert!(LayerIndex::decode(&bytes, &Descriptor::of("", &vec![1; blob.len()])).is_none());
        }
    }
}
