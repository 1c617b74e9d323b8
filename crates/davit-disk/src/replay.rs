//! Takes a known layer's data from earlier disks, the donors, in place of inflating it again.
//!
//! A lane's blocks depend on its layer alone. A donor's metadata says where they are on it, and the layer's index has
//! their sums. Every block is read and compared with its sum, even one that is then shared by a reflink, so a wrong map or
//! a damaged donor can only cause a [`NotReplayable`].

use std::collections::BTreeMap;
use std::fmt;
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use davit_base::task::Cancel;
use davit_base::{Error, Result};
use davit_ext4::{BLOCK, BLOCK_BYTES, BlockMap, Extent, index};
use davit_oci::Digest;
use serde::{Deserialize, Serialize};

use crate::checksum::{BlockSum, block_sums};
use crate::device::{DonatedBlocks, FileDevice};
use crate::parallel;

/// The blocks that are read, checked and cloned at once: 2 MiB, the largest page of the page cache.
const CHUNK_BLOCKS: u64 = 512;

/// The chunks that a thread takes at once, and reads into one buffer.
const CHUNKS_PER_TASK: usize = 16;

/// For each layer of a disk, where the blocks of its lane are. A value is a list of numbers, three for each extent: its
/// first block in the lane, its first block on the disk, and its length.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(transparent)]
pub struct LaneMaps(BTreeMap<String, String>);

impl LaneMaps {
    pub(crate) fn insert(&mut self, layer: &Digest, map: &BlockMap) {
        let extents =
            map.extents().iter().map(|extent| format!("{} {} {}", extent.logical, extent.start, extent.count));
        self.0.insert(layer.to_string(), extents.collect::<Vec<_>>().join(" "));
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn contains(&self, layer: &Digest) -> bool {
        self.0.contains_key(layer.as_str())
    }

    /// `None` if the layer is absent or its map is malformed. Block numbers have 32 bits, so no sum overflows.
    fn get(&self, layer: &Digest) -> Option<BlockMap> {
        let numbers = self.0.get(layer.as_str())?.split_whitespace().map(|word| word.parse::<u32>().map(u64::from));
        let numbers: Vec<u64> = numbers.collect::<Result<_, _>>().ok()?;
        let mut map = BlockMap::default();
        for &[logical, start, count] in numbers.as_chunks().0 {
            if logical < map.end() {
                return None;
            }
            map.push(logical, start..start + count);
        }
        Some(map)
    }
}

/// An earlier disk. It is open, so its eviction does no harm.
#[derive(Clone)]
pub struct Donor {
    pub file: Arc<File>,
    pub lanes: LaneMaps,
}

/// The cause of an error for layers that must be inflated after all. They are given by their places in the manifest.
#[derive(Debug)]
pub struct NotReplayable(pub Vec<usize>);

impl fmt::Display for NotReplayable {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("no cached disk has an intact copy of all that is needed of a known layer")
    }
}

impl std::error::Error for NotReplayable {}

impl From<NotReplayable> for Error {
    fn from(cause: NotReplayable) -> Self {
        Self::storage(&cause).with_source(cause)
    }
}

struct DonorLane {
    file: Arc<File>,
    map: BlockMap,
}

/// One layer's lane, as the donors have it.
pub struct ReplayedLane {
    layer: usize,
    sums: Vec<BlockSum>,
    /// In the order in which they are tried.
    donors: Vec<DonorLane>,
}

impl ReplayedLane {
    pub fn new(layer: usize, digest: &Digest, sums: Vec<BlockSum>, donors: &[Donor]) -> Self {
        let lane = |donor: &Donor| Some(DonorLane { file: Arc::clone(&donor.file), map: donor.lanes.get(digest)? });
        Self { layer, sums, donors: donors.iter().filter_map(lane).collect() }
    }

    pub fn blocks(&self) -> u64 {
        self.sums.len() as u64
    }

    /// Reads whole blocks from the lane's block `first` on.
    pub fn read(&self, mut first: u64, mut into: &mut [u8]) -> Result<()> {
        while !into.is_empty() {
            let count = self.read_some(first, into)?.sums.len();
            first += count as u64;
            into = &mut into[count * BLOCK..];
        }
        Ok(())
    }

    /// Fills the start of `buffer` from the first donor that has the block `first` and those after it intact.
    fn read_some<'a>(&'a self, first: u64, buffer: &'a mut [u8]) -> Result<DonatedBlocks<'a>> {
        for DonorLane { file, map } in &self.donors {
            let Some(extent) = map.within(first..first + (buffer.len() / BLOCK) as u64).next() else { continue };
            let Some(sums) = self.sums.get(index(first)..index(first + extent.count)) else { continue };
            let offset = extent.start * BLOCK_BYTES;
            let length = sums.len() * BLOCK;
            if extent.logical == first
                && file.read_exact_at(&mut buffer[..length], offset).is_ok()
                && block_sums(&buffer[..length]) == sums
            {
                return Ok(DonatedBlocks { file, offset, bytes: &buffer[..length], sums });
            }
        }
        Err(NotReplayable(vec![self.layer]).into())
    }

    /// Whether the donors' maps list every block of `wanted`.
    fn is_covered(&self, wanted: &BlockMap) -> bool {
        wanted.extents().iter().all(|extent| {
            let mut rest = extent.logical_blocks();
            while !rest.is_empty() {
                let mut firsts = self.donors.iter().filter_map(|donor| donor.map.within(rest.clone()).next());
                let Some(found) = firsts.find(|found| found.logical == rest.start) else { return false };
                rest.start += found.count;
            }
            true
        })
    }

    fn copy(&self, chunk: Extent, disk: &FileDevice, buffer: &mut [u8]) -> Result<()> {
        let mut done = 0;
        while done < chunk.count {
            let blocks = self.read_some(chunk.logical + done, &mut buffer[..index(chunk.count - done) * BLOCK])?;
            disk.put_donated((chunk.start + done) * BLOCK_BYTES, &blocks)?;
            done += blocks.sums.len() as u64;
        }
        Ok(())
    }
}

/// Puts the blocks of each lane where its map says on `disk`.
pub fn fill(disk: &FileDevice, lanes: &[(&ReplayedLane, &BlockMap)], cancel: &Cancel) -> Result<()> {
    // A donor lacks the files that its own image deleted. Finding that out first saves copying in vain.
    let uncovered: Vec<_> =
        lanes.iter().filter(|(lane, map)| !lane.is_covered(map)).map(|(lane, _)| lane.layer).collect();
    if !uncovered.is_empty() {
        return Err(NotReplayable(uncovered).into());
    }

    let mut chunks = Vec::new();
    for (lane, map) in lanes {
        for extent in map.extents() {
            let mut start = extent.start;
            while start < extent.blocks().end {
                let count = (CHUNK_BLOCKS - start % CHUNK_BLOCKS).min(extent.blocks().end - start);
                chunks.push((*lane, Extent { logical: extent.logical + (start - extent.start), start, count }));
                start += count;
            }
        }
    }
    chunks.sort_by_key(|(_, chunk)| chunk.start);

    // More threads than cores, since a donor may have to come from storage.
    let threads = (2 * parallel::cores()).clamp(4, 16);
    parallel::map(chunks.chunks(CHUNKS_PER_TASK).collect(), threads, |task| {
        let mut buffer = vec![0; index(CHUNK_BLOCKS) * BLOCK];
        for (lane, chunk) in task {
            cancel.check()?;
            lane.copy(*chunk, disk, &mut buffer)?;
        }
        Ok(())
    })?;
    Ok(())
}
