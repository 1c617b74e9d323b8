//! Reads the content of a layer's files during a build, wherever it is.

use davit_base::Result;
use davit_ext4::{BLOCK, BLOCK_BYTES, FileData, Image, LaneBlocks, index};

use crate::device::ext4_error;
use crate::replay::ReplayedLane;

/// The blocks that are read at once.
const CHUNK_BLOCKS: u64 = 256;

pub enum LayerData<'a> {
    /// The layer was inflated into this image, which is not finished yet.
    Inflated { image: &'a Image<'a>, blocks: LaneBlocks },
    /// The layer came from its index. It has `blocks` if its disk is being built.
    Replayed { lane: Box<ReplayedLane<'a>>, blocks: Option<LaneBlocks> },
}

impl LayerData<'_> {
    pub fn blocks(&self) -> Option<&LaneBlocks> {
        match self {
            Self::Inflated { blocks, .. } => Some(blocks),
            Self::Replayed { blocks, .. } => blocks.as_ref(),
        }
    }

    /// Passes the stored parts of a file's first `max_bytes` to `each`, with their offsets in the file.
    pub fn read(&self, file: &FileData, max_bytes: u64, mut each: impl FnMut(u64, &[u8]) -> Result<()>) -> Result<()> {
        let size = file.size().min(max_bytes);
        let mut buffer = Vec::new();
        for run in file.in_lane() {
            for done in (0..run.count).step_by(index(CHUNK_BLOCKS)) {
                let offset = (run.logical + done) * BLOCK_BYTES;
                if offset >= size {
                    return Ok(());
                }
                buffer.resize(index(CHUNK_BLOCKS.min(run.count - done)) * BLOCK, 0);
                match self {
                    Self::Inflated { image, blocks } => {
                        image.read_lane(blocks, run.start + done, &mut buffer).map_err(ext4_error)?;
                    }
                    Self::Replayed { lane, .. } => lane.read(run.start + done, &mut buffer)?,
                }
                each(offset, &buffer[..buffer.len().min(index(size - offset))])?;
            }
        }
        Ok(())
    }
}
