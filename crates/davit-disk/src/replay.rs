//! Takes a known layer's data from earlier disks, the donors, in place of inflating it again.
//!
//! A lane's blocks depend on its layer alone. A donor's metadata says where they are on it, and the layer's index has
//! their sums. Every block is read and compared with its sum, even one that is then shared by a reflink, so a wrong map or
//! a damaged donor can only cause the layer to be inflated after all.

use std::collections::BTreeMap;
use std::fmt;
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::sync::{Arc, OnceLock};

use davit_base::task::Cancel;
use davit_base::{Error, Result};
use davit_ext4::{BLOCK, BLOCK_BYTES, BlockMap, Extent, index};
use davit_oci::Digest;
use serde::{Deserialize, Serialize};

use crate::checksum::{BlockSum, block_sums};
use crate::device::{DonatedBlocks, FileDevice};
use crate::parallel::{self, layers_in_flight};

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

/// The cause of an error for an intact index whose sums are not those of the layer with this digest.
#[derive(Debug)]
pub struct WrongIndex(pub Digest);

impl fmt::Display for WrongIndex {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "the index of layer {} does not describe it", self.0)
    }
}

impl std::error::Error for WrongIndex {}

/// Inflates the layer at this place in the manifest into a file of its own.
pub type Reinflate<'a> = dyn Fn(usize) -> Result<DonorLane> + Sync + 'a;

/// A file that holds blocks of a lane.
pub struct DonorLane {
    pub file: Arc<File>,
    pub map: BlockMap,
}

impl DonorLane {
    /// Reads as many blocks from `first` on as lie together and fit `buffer`. Returns where they are, if they match
    /// `sums`, which are those of the whole lane.
    fn read(&self, first: u64, sums: &[BlockSum], buffer: &mut [u8]) -> Option<Extent> {
        let extent = self.map.within(first..first + (buffer.len() / BLOCK) as u64).next()?;
        if extent.logical != first {
            return None;
        }
        let expected = sums.get(index(first)..index(first + extent.count))?;
        let bytes = &mut buffer[..expected.len() * BLOCK];
        self.file.read_exact_at(bytes, extent.start * BLOCK_BYTES).ok()?;
        (block_sums(bytes) == expected).then_some(extent)
    }
}

/// One layer's lane, as the donors have it.
pub struct ReplayedLane<'a> {
    layer: usize,
    digest: Digest,
    sums: Vec<BlockSum>,
    /// In the order in which they are tried.
    donors: Vec<DonorLane>,
    reinflate: &'a Reinflate<'a>,
    /// The last resort, once it was needed.
    reinflated: OnceLock<Result<DonorLane>>,
}

impl<'a> ReplayedLane<'a> {
    pub fn new(
        layer: usize,
        digest: &Digest,
        sums: Vec<BlockSum>,
        donors: &[Donor],
        reinflate: &'a Reinflate<'a>,
    ) -> Self {
        let lane = |donor: &Donor| Some(DonorLane { file: Arc::clone(&donor.file), map: donor.lanes.get(digest)? });
        Self {
            layer,
            digest: digest.clone(),
            sums,
            donors: donors.iter().filter_map(lane).collect(),
            reinflate,
            reinflated: OnceLock::new(),
        }
    }

    fn reinflated(&self) -> Result<&DonorLane> {
        self.reinflated.get_or_init(|| (self.reinflate)(self.layer)).as_ref().map_err(Error::clone)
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
    fn read_some<'b>(&'b self, first: u64, buffer: &'b mut [u8]) -> Result<DonatedBlocks<'b>> {
        let mut read = |donor: &'b DonorLane| Some((donor, donor.read(first, &self.sums, buffer)?));
        let (donor, extent) = match self.donors.iter().find_map(&mut read) {
            Some(found) => found,
            None => read(self.reinflated()?).ok_or_else(|| {
                let cause = WrongIndex(self.digest.clone());
                Error::storage(&cause).with_source(cause)
            })?,
        };
        let sums = &self.sums[index(first)..][..index(extent.count)];
        Ok(DonatedBlocks {
            file: &donor.file,
            offset: extent.start * BLOCK_BYTES,
            bytes: &buffer[..sums.len() * BLOCK],
            sums,
        })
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
pub fn fill(disk: &FileDevice, lanes: &[(&ReplayedLane<'_>, &BlockMap)], cancel: &Cancel) -> Result<()> {
    // A donor lacks the files that its own image deleted. The layers for which that matters are inflated side by side.
    let uncovered = lanes.iter().filter(|(lane, map)| !lane.is_covered(map)).collect();
    parallel::map(uncovered, layers_in_flight(), |(lane, _)| lane.reinflated().map(drop))?;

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
