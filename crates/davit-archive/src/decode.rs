//! Decompression, chosen by the first bytes and never by a label. Concatenated streams are all read.

use std::io::{self, BufRead, BufReader, Chain, Cursor, Read};

use bzip2::bufread::MultiBzDecoder;
use davit_base::{Error, Result};
use flate2::bufread::GzDecoder;
use lzma_rust2::XzReader;

/// With the input buffer this stays in a core's second-level cache, and makes the inflater's copy of its
/// 32 KiB window at each call a small share of the work.
const OUTPUT_BUFFER: usize = 256 << 10;
const INPUT_BUFFER: usize = 128 << 10;

/// Room for a dictionary of 128 MiB, the same as zstd's largest window. `xz -9` needs 64 MiB.
const MAX_XZ_MEMORY_KIB: u32 = 130 << 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Compression {
    None,
    Gzip,
    Zstd,
    Xz,
    Bzip2,
}

impl Compression {
    /// Detects the compression from the first ten bytes or more.
    pub fn of(start: &[u8]) -> Self {
        match start {
            [0x1f, 0x8b, 8, ..] => Self::Gzip,
            // A frame, or a skippable frame (RFC 8878, 3.1).
            [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => Self::Zstd,
            [b'B', b'Z', b'h', b'1'..=b'9', 0x31, 0x41, 0x59, 0x26, 0x53, 0x59, ..] => Self::Bzip2,
            [0xfd, b'7', b'z', b'X', b'Z', 0, ..] => Self::Xz,
            _ => Self::None,
        }
    }
}

type Input<R> = Chain<Cursor<Vec<u8>>, R>;

enum Stream<R: Read> {
    Plain(Input<R>),
    /// `None` after the last member.
    Gzip(Option<Box<GzDecoder<BufReader<Input<R>>>>>),
    Zstd(zstd::Decoder<'static, BufReader<Input<R>>>),
    Xz(Box<XzReader<BufReader<Input<R>>>>),
    Bzip2(MultiBzDecoder<BufReader<Input<R>>>),
}

/// The decompressed bytes. It reports its end only after the input has reported its own.
pub struct Decoder<R: Read>(BufReader<Stream<R>>);

pub fn decode<R: Read>(mut input: R) -> Result<Decoder<R>> {
    let mut start = Vec::new();
    (&mut input).take(10).read_to_end(&mut start).map_err(read_error)?;
    let compression = Compression::of(&start);
    let input = Cursor::new(start).chain(input);
    let buffered = |input| BufReader::with_capacity(INPUT_BUFFER, input);
    let stream = match compression {
        Compression::None => Stream::Plain(input),
        Compression::Gzip => Stream::Gzip(Some(Box::new(GzDecoder::new(buffered(input))))),
        Compression::Zstd => Stream::Zstd(zstd::Decoder::with_buffer(buffered(input)).map_err(read_error)?),
        Compression::Xz => Stream::Xz(Box::new(XzReader::new_mem_limit(buffered(input), true, MAX_XZ_MEMORY_KIB))),
        Compression::Bzip2 => Stream::Bzip2(MultiBzDecoder::new(buffered(input))),
    };
    Ok(Decoder(BufReader::with_capacity(OUTPUT_BUFFER, stream)))
}

/// Passes on a davit error from the input. An error with an errno is a storage failure, and any other means that the
/// archive is damaged.
pub(crate) fn read_error(cause: io::Error) -> Error {
    Error::unwrap_io(cause, |cause| match cause.raw_os_error() {
        Some(_) => Error::storage(format!("cannot read the archive: {cause}")).with_source(cause),
        None => Error::invalid(format!("the archive is damaged: {cause}")).with_source(cause),
    })
}

/// The zstd crate refuses a window above its default of 128 MiB with a message that would read as damage. The message
/// is all that it gives: the error has no code.
fn explain_window(cause: io::Error) -> io::Error {
    if !cause.to_string().contains("too much memory") {
        return cause;
    }
    let error = Error::invalid("its zstd window is larger than the limit of 128 MiB");
    error.hint("compress it again without --long, or with --long=27 at most").into()
}

fn explain_dictionary(cause: io::Error) -> io::Error {
    if cause.kind() != io::ErrorKind::OutOfMemory || cause.raw_os_error().is_some() {
        return cause;
    }
    let error = Error::invalid("its xz dictionary is larger than the limit of 128 MiB");
    error.hint("compress it again with `xz -9` or less").into()
}

impl<R: Read> Read for Stream<R> {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        match self {
            Self::Plain(input) => input.read(into),
            Self::Zstd(frames) => frames.read(into).map_err(explain_window),
            Self::Xz(streams) => streams.read(into).map_err(explain_dictionary),
            Self::Bzip2(streams) => streams.read(into),
            Self::Gzip(members) => loop {
                let Some(mut member) = members.take() else { return Ok(0) };
                let read = member.read(into);
                if into.is_empty() || !matches!(read, Ok(0)) {
                    *members = Some(member);
                    return read;
                }

                let mut input = member.into_inner();
                // bsdtar pads its compressed output with zeros.
                while let zeros @ 1.. = input.fill_buf()?.iter().take_while(|byte| **byte == 0).count() {
                    input.consume(zeros);
                }
                if !input.fill_buf()?.is_empty() {
                    *members = Some(Box::new(GzDecoder::new(input)));
                }
            },
        }
    }
}

impl<R: Read> Read for Decoder<R> {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        self.0.read(into)
    }
}

impl<R: Read> BufRead for Decoder<R> {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        self.0.fill_buf()
    }

    fn consume(&mut self, count: usize) {
        self.0.consume(count);
    }
}

#[cfg(test)]
mod tests {
    use davit_testkit::tar::{gzip, zstd};

    use super::*;

    fn decoded(bytes: &[u8]) -> Result<Vec<u8>> {
        let mut all = Vec::new();
        decode(bytes)?.read_to_end(&mut all).map_err(read_error)?;
        Ok(all)
    }

    fn compressed(compression: Compression, bytes: &[u8]) -> Vec<u8> {
        let mut encoder = crate::encode(compression, Vec::new()).unwrap();
        io::Write::write_all(&mut encoder, bytes).unwrap();
        encoder.finish().unwrap()
    }

    #[test]
    fn xz_and_bzip2_are_read_to_their_end_and_checked() {
        for compression in [Compression::Xz, Compression::Bzip2] {
            let mut stream = [compressed(compression, b"one"), compressed(compression, b"two")].concat();
            assert_eq!(decoded(&stream).unwrap(), b"onetwo");
            assert_eq!(decoded(&stream[..stream.len() - 3]).unwrap_err().kind(), davit_base::ErrorKind::InvalidContent);
            stream[28] ^= 0x10;
            assert_eq!(decoded(&stream).unwrap_err().kind(), davit_base::ErrorKind::InvalidContent);
        }
    }

    #[test]
    fn an_xz_dictionary_has_a_limit() {
        let mut stream = compressed(Compression::Xz, b"one");
        // The block header is at 12..24: its size, flags, the LZMA2 filter with its dictionary size, padding and a CRC.
        stream[16] = 39;
        let mut checksum = flate2::Crc::new();
        checksum.update(&stream[12..20]);
        stream[20..24].copy_from_slice(&checksum.sum().to_le_bytes());
        assert!(decoded(&stream).unwrap_err().to_string().contains("larger than the limit"));
    }

    #[test]
    fn reads_every_member_and_frame() {
        let skippable = [&[0x50, 0x2a, 0x4d, 0x18, 2, 0, 0, 0][..], b"xx"].concat();
        for stream in [
            b"onetwo".to_vec(),
            [gzip(b"one"), gzip(b""), gzip(b"two"), vec![0; 10_000]].concat(),
            [skippable.clone(), zstd(b"one"), zstd(b"two"), skippable].concat(),
        ] {
            assert_eq!(decoded(&stream).unwrap(), b"onetwo");
        }
    }

    #[test]
    fn a_cut_or_altered_stream_is_invalid_content() {
        let gzip = gzip(b"some content");
        let zstd = zstd(b"some content");
        let mut wrong_checksum = gzip.clone();
        wrong_checksum[gzip.len() - 6] ^= 1;
        let trailing = [&gzip[..], b"junk after the end"].concat();
        for stream in [&gzip[..gzip.len() - 1], &zstd[..zstd.len() - 1], &wrong_checksum, &trailing, b"\xfd7zXZ\0...."]
        {
            assert_eq!(decoded(stream).unwrap_err().kind(), davit_base::ErrorKind::InvalidContent);
        }
    }
}
