//! A readable range of an open file or of memory.

use std::fs::File;
use std::io::{self, Read};
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use bytes::Bytes;

/// Each clone reads from its own position, so one open tar file serves many readers.
#[derive(Clone, Debug)]
pub struct FileSlice {
    backing: Backing,
    pub offset: u64,
    pub length: u64,
}

#[derive(Clone, Debug)]
enum Backing {
    File(Arc<File>),
    Memory(Bytes),
}

impl FileSlice {
    pub fn whole(file: File, length: u64) -> Self {
        Self { backing: Backing::File(Arc::new(file)), offset: 0, length }
    }

    pub fn in_memory(bytes: Bytes) -> Self {
        Self { length: bytes.len() as u64, offset: 0, backing: Backing::Memory(bytes) }
    }

    /// The first `length` bytes of this slice.
    pub fn prefix(&self, length: u64) -> Self {
        Self { length: length.min(self.length), ..self.clone() }
    }

    /// Advances by `count` bytes, or to the end.
    pub fn skip(&mut self, count: u64) {
        let count = count.min(self.length);
        self.offset += count;
        self.length -= count;
    }
}

impl Read for FileSlice {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let wanted = usize::try_from(self.length).unwrap_or(usize::MAX).min(buffer.len());
        let buffer = &mut buffer[..wanted];
        let count = match &self.backing {
            Backing::File(file) => file.read_at(buffer, self.offset)?,
            Backing::Memory(bytes) => {
                let mut rest = &bytes[usize::try_from(self.offset).unwrap_or(bytes.len())..];
                rest.read(buffer)?
            }
        };
        self.skip(count as u64);
        Ok(count)
    }
}
