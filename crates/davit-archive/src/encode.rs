//! Compression whose output depends on its input alone: not on the clock, the number of cores or the size of writes.
//!
//! gzip is one member, deflated in blocks that share nothing, so that several cores can work at once.

use std::io::{self, Write};

use bzip2::write::BzEncoder;
use davit_base::task;
use flate2::{Compress, Crc, FlushCompress};
use lzma_rust2::{XzOptions, XzWriter};

use crate::Compression;

/// A block starts with an empty window, which at this size costs well under 1%. It is part of every digest.
const BLOCK: usize = 1 << 20;

/// Each thread holds a block and its output in memory.
const MAX_THREADS: usize = 16;

/// RFC 1952: deflate, no name, no time, no particular system.
const GZIP_HEADER: [u8; 10] = [0x1f, 0x8b, 8, 0, 0, 0, 0, 0, 0, 0xff];

/// RFC 1951: a last block with fixed codes and no data.
const LAST_BLOCK: [u8; 2] = [3, 0];

pub struct Encoder<W: Write>(Stream<W>);

enum Stream<W: Write> {
    Plain(W),
    Gzip(Gzip<W>),
    Zstd(zstd::Encoder<'static, W>),
    Xz(Box<XzWriter<W>>),
    Bzip2(BzEncoder<W>),
}

pub fn encode<W: Write>(compression: Compression, output: W) -> io::Result<Encoder<W>> {
    let threads = std::thread::available_parallelism().map_or(1, |cores| cores.get().min(MAX_THREADS));
    Ok(Encoder(match compression {
        Compression::None => Stream::Plain(output),
        Compression::Gzip => Stream::Gzip(Gzip::new(output, threads)?),
        Compression::Zstd => Stream::Zstd(zstd::Encoder::new(output, zstd::DEFAULT_COMPRESSION_LEVEL)?),
        // An archive's layers are compressed already, so a slower preset would gain little.
        Compression::Xz => Stream::Xz(Box::new(XzWriter::new(output, XzOptions::with_preset(1))?)),
        Compression::Bzip2 => Stream::Bzip2(BzEncoder::new(output, bzip2::Compression::default())),
    }))
}

impl<W: Write> Encoder<W> {
    /// Ends the stream, and flushes the output.
    pub fn finish(self) -> io::Result<W> {
        let mut output = match self.0 {
            Stream::Plain(output) => output,
            Stream::Gzip(gzip) => gzip.finish()?,
            Stream::Zstd(frame) => frame.finish()?,
            Stream::Xz(stream) => stream.finish()?,
            Stream::Bzip2(stream) => stream.finish()?,
        };
        output.flush()?;
        Ok(output)
    }
}

impl<W: Write> Write for Encoder<W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        match &mut self.0 {
            Stream::Plain(output) => output.write(bytes),
            Stream::Gzip(gzip) => gzip.write(bytes),
            Stream::Zstd(frame) => frame.write(bytes),
            Stream::Xz(stream) => stream.write(bytes),
            Stream::Bzip2(stream) => stream.write(bytes),
        }
    }

    /// Does nothing, since a flush would change the compressed bytes.
    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

struct Gzip<W> {
    output: W,
    pending: Vec<u8>,
    threads: usize,
    checksum: Crc,
}

impl<W: Write> Gzip<W> {
    fn new(mut output: W, threads: usize) -> io::Result<Self> {
        output.write_all(&GZIP_HEADER)?;
        Ok(Self { output, pending: Vec::new(), threads, checksum: Crc::new() })
    }

    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let count = bytes.len().min(self.threads * BLOCK - self.pending.len());
        self.pending.extend(&bytes[..count]);
        if self.pending.len() == self.threads * BLOCK {
            self.drain()?;
        }
        Ok(count)
    }

    fn drain(&mut self) -> io::Result<()> {
        std::thread::scope(|scope| {
            let workers: Vec<_> =
                self.pending.chunks(BLOCK).map(|block| task::spawn_or_run(scope, || deflate(block))).collect();
            self.checksum.update(&self.pending);
            workers.into_iter().try_for_each(|worker| self.output.write_all(&worker.join()?))
        })?;
        self.pending.clear();
        Ok(())
    }

    fn finish(mut self) -> io::Result<W> {
        self.drain()?;
        let sum = self.checksum.sum().to_le_bytes();
        let length = self.checksum.amount().to_le_bytes();
        self.output.write_all(&[&LAST_BLOCK[..], &sum, &length].concat())?;
        Ok(self.output)
    }
}

/// Deflates one block, and ends on a whole byte so that the next can follow.
fn deflate(block: &[u8]) -> io::Result<Vec<u8>> {
    // Deflate's worst case adds an eighth, so one call does it all.
    let mut deflated = Vec::with_capacity(2 * block.len() + 64);
    let mut deflater = Compress::new(flate2::Compression::default(), false);
    deflater.compress_vec(block, &mut deflated, FlushCompress::Sync).map_err(io::Error::other)?;
    Ok(deflated)
}

#[cfg(test)]
mod tests {
    use std::io::Read;

    use super::*;

    #[test]
    fn gzip_is_one_member_whatever_the_threads_and_the_writes() {
        let pattern: Vec<u8> = (0..50_000u32).flat_map(|n| n.wrapping_mul(n).to_le_bytes()).collect();
        for input in [Vec::new(), pattern.repeat(12)] {
            let [one, three] = [(1, BLOCK * 3), (3, 9_999)].map(|(threads, chunk)| {
                let mut encoder = Encoder(Stream::Gzip(Gzip::new(Vec::new(), threads).unwrap()));
                input.chunks(chunk).for_each(|chunk| encoder.write_all(chunk).unwrap());
                encoder.finish().unwrap()
            });
            let mut back = Vec::new();
            flate2::read::GzDecoder::new(&one[..]).read_to_end(&mut back).unwrap();
            assert!(one == three && back == input);
        }
    }
}
