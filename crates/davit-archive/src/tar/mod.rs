//! Reads tar as a stream: v7, ustar, GNU and PAX, with every form of sparse file.
//!
//! Where writers disagree, this reads as Go's `archive/tar` does, since that decides what Docker sees in a layer:
//! a global PAX header changes nothing, a GNU long name wins over a PAX path, links and folders have no data whatever
//! their size field says, and an archive may stop after any whole entry.

mod header;
mod pax;
#[cfg(test)]
mod tests;
mod write;

use std::collections::VecDeque;
use std::io::{self, BufRead, Read};
use std::mem::take;

use davit_base::{Error, Result, units::Size};

use self::header::{BLOCK, Header};
use self::pax::Extensions;
pub use self::write::Writer;
use crate::decode::read_error;
use crate::entry::Chunks;
use crate::{Budget, Entry, Kind, Time, shown};

/// The most bytes in one PAX header, long name or sparse map. Go has the same limit, so no working layer passes it.
pub const MAX_EXTENSION: u64 = 1 << 20;

pub struct Reader<R> {
    input: R,
    budget: Budget,
    /// Bytes that were read or lent out.
    position: u64,
    /// Bytes that [`Reader::chunk`] lent out, and that `input` still holds.
    lent: usize,
    /// Where the entry's data ends, without its padding.
    data_end: u64,
    /// The stored parts of the current file that are still to come.
    parts: VecDeque<Part>,
    size: u64,
    sparse: bool,
    ended: bool,
}

/// A stored range of a file.
struct Part {
    offset: u64,
    length: u64,
}

fn truncated() -> Error {
    Error::invalid("the tar archive ends in the middle of an entry")
}

fn too_large(what: &str) -> Error {
    Error::invalid(format!("{what} is larger than the limit of {}", Size(MAX_EXTENSION)))
}

impl<R: BufRead> Reader<R> {
    /// `input` is plain tar: see [`crate::decode`].
    pub fn new(input: R, budget: Budget) -> Self {
        Self {
            input,
            budget,
            position: 0,
            lent: 0,
            data_end: 0,
            parts: VecDeque::new(),
            size: 0,
            sparse: false,
            ended: false,
        }
    }

    /// Passes over what is left of the last entry. Before it returns `None`, it reads the input to its end, so that a
    /// checksum or a digest there is checked.
    pub fn next_entry(&mut self) -> Result<Option<Entry>> {
        let mut extensions = Extensions::default();
        while let Some(header) = self.next_header()? {
            self.budget.spend_bytes(BLOCK as u64)?;
            match header.0[header::KIND] {
                b'x' | b'X' => extensions.records = self.extension(&header)?,
                b'L' => extensions.long_name = Some(header::until_nul(&self.extension(&header)?).into()),
                b'K' => extensions.long_link = Some(header::until_nul(&self.extension(&header)?).into()),
                // A global header, or a GNU volume label.
                b'g' | b'V' => {
                    self.extension(&header)?;
                }
                _ => {
                    let named = |error: Error| error.context(format_args!("entry {}", shown(&header.path())));
                    return self.entry(&header, extensions).map(Some).map_err(named);
                }
            }
        }
        if extensions.long_name.is_some() || extensions.long_link.is_some() || !extensions.records.is_empty() {
            return Err(truncated());
        }
        self.ended = true;
        while let count @ 1.. = self.advance(u64::MAX)?.len() {
            self.budget.spend_bytes(count as u64)?;
        }
        Ok(None)
    }

    /// The next chunk of the current file, and its offset in the file. Offsets rise; what they leave out is a hole.
    pub fn chunk(&mut self) -> Result<Option<(u64, &[u8])>> {
        self.chunk_up_to(u64::MAX)
    }

    /// The current file's bytes, with zeros for its holes.
    pub fn content(&mut self) -> impl Read + '_ {
        Content { reader: self, offset: 0 }
    }

    /// Right after [`Reader::next_entry`]: where in the archive the file's bytes start, unless it is sparse.
    pub fn data_offset(&self) -> Option<u64> {
        (!self.sparse).then_some(self.position)
    }

    fn chunk_up_to(&mut self, max: u64) -> Result<Option<(u64, &[u8])>> {
        let Some(Part { offset, length }) = self.parts.pop_front() else { return Ok(None) };
        let count = self.advance(length.min(max))?.len();
        if count == 0 {
            return Err(truncated());
        }
        if (count as u64) < length {
            self.parts.push_front(Part { offset: offset + count as u64, length: length - count as u64 });
        }
        Ok(Some((offset, &self.input.fill_buf().map_err(read_error)?[..count])))
    }

    /// Lends out up to `max` bytes; none at the end of the input.
    fn advance(&mut self, max: u64) -> Result<&[u8]> {
        self.input.consume(take(&mut self.lent));
        let ready = self.input.fill_buf().map_err(read_error)?;
        self.lent = ready.len().min(usize::try_from(max).unwrap_or(usize::MAX));
        self.position += self.lent as u64;
        Ok(&ready[..self.lent])
    }

    /// Fills `into`, and returns how many bytes the input had for it.
    fn fill(&mut self, into: &mut [u8]) -> Result<usize> {
        let mut filled = 0;
        while filled < into.len() {
            let chunk = self.advance((into.len() - filled) as u64)?;
            if chunk.is_empty() {
                break;
            }
            into[filled..][..chunk.len()].copy_from_slice(chunk);
            filled += chunk.len();
        }
        Ok(filled)
    }

    fn block(&mut self) -> Result<[u8; BLOCK]> {
        let mut block = [0; BLOCK];
        self.budget.spend_bytes(BLOCK as u64)?;
        if self.fill(&mut block)? == BLOCK { Ok(block) } else { Err(truncated()) }
    }

    fn next_header(&mut self) -> Result<Option<Header>> {
        if self.ended {
            return Ok(None);
        }
        self.parts.clear();
        let start = self.data_end.next_multiple_of(BLOCK as u64);
        while self.position < start {
            if self.advance(start - self.position)?.is_empty() {
                // Some writers, umoci among them, leave out the last entry's padding.
                return if self.position < self.data_end { Err(truncated()) } else { Ok(None) };
            }
        }

        let mut header = Header([0; BLOCK]);
        let filled = self.fill(&mut header.0)?;
        if header.0 == [0; BLOCK] {
            // Tools differ on entries after a lone zero block, which is a way to show each another tree.
            self.fill(&mut header.0)?;
            if header.0 != [0; BLOCK] {
                return Err(Error::invalid(format!("the tar archive has a lone zero block at byte {start}")));
            }
            return Ok(None);
        }

        if filled == BLOCK && header.has_valid_checksum() {
            Ok(Some(header))
        } else if start == 0 {
            Err(Error::invalid("it is not a tar archive"))
        } else if filled < BLOCK {
            Err(truncated())
        } else {
            Err(Error::invalid(format!("the tar header at byte {start} has a wrong checksum")))
        }
    }

    fn expect_data(&mut self, stored: u64) -> Result<()> {
        self.budget.spend_bytes(stored)?;
        let end = self.position.checked_add(stored).filter(|end| i64::try_from(*end).is_ok());
        self.data_end = end.ok_or_else(|| Error::invalid("its size is out of range"))?;
        Ok(())
    }

    fn extension(&mut self, header: &Header) -> Result<Vec<u8>> {
        let size: usize = header.number(header::SIZE)?;
        if size as u64 > MAX_EXTENSION {
            return Err(too_large("a PAX header or long name"));
        }
        self.expect_data(size as u64)?;
        let mut bytes = vec![0; size];
        if self.fill(&mut bytes)? == size { Ok(bytes) } else { Err(truncated()) }
    }

    fn entry(&mut self, header: &Header, extensions: Extensions) -> Result<Entry> {
        self.budget.spend_entry()?;
        let mut entry = Entry {
            mode: (header.number::<u64>(header::MODE)? & 0o7777) as u16,
            uid: header.number(header::UID)?,
            gid: header.number(header::GID)?,
            mtime: Time { seconds: header.number(header::MTIME)?, nanos: 0 },
            ..Entry::file(header.path(), 0)
        };
        let mut layout = pax::apply(&extensions.records, &mut entry)?;

        let non_empty = |long: Option<Vec<u8>>| long.filter(|long| !long.is_empty());
        entry.path = non_empty(extensions.long_name).unwrap_or(entry.path);
        let link =
            non_empty(extensions.long_link).or(layout.link.take()).unwrap_or_else(|| header.text(header::LINK).into());
        if entry.path.contains(&0) || link.contains(&0) {
            return Err(Error::invalid("its name or link holds a zero byte"));
        }
        let xattrs: usize = entry.xattrs.iter().map(|(name, value)| 64 + name.len() + value.len()).sum();
        let acls: usize = entry.access_acl.iter().chain(&entry.default_acl).map(Vec::len).sum();
        self.budget.spend_metadata((entry.path.len() + link.len() + xattrs + acls) as u64)?;

        let flag = header.0[header::KIND];
        entry.kind = match flag {
            0 if entry.path.ends_with(b"/") => Kind::Directory,
            0 | b'0' | b'7' | b'S' => Kind::File,
            b'1' => Kind::HardLink(link),
            b'2' => Kind::Symlink(link),
            b'3' => Kind::CharDevice { major: header.number(header::MAJOR)?, minor: header.number(header::MINOR)? },
            b'4' => Kind::BlockDevice { major: header.number(header::MAJOR)?, minor: header.number(header::MINOR)? },
            b'5' => Kind::Directory,
            b'6' => Kind::Fifo,
            _ => return Err(Error::invalid(format!("its type {} is unknown", shown(&[flag])))),
        };
        if flag == b'S' {
            layout.real_size = Some(header.number(header::REAL_SIZE)?);
            layout.map = self.map_in_headers(header)?;
        }

        self.sparse = false;
        self.size = 0;
        self.data_end = self.position;
        if entry.kind == Kind::File {
            let stored = match layout.stored {
                Some(stored) => stored,
                None => header.number(header::SIZE)?,
            };
            self.expect_data(stored)?;
            self.plan_data(layout)?;
            entry.size = self.size;
        }
        Ok(entry)
    }

    /// The old GNU form: four pairs in the header, and 21 in each block that follows it.
    fn map_in_headers(&mut self, header: &Header) -> Result<Vec<u64>> {
        let mut map = Vec::new();
        let mut pairs = header.0[header::SPARSE_MAP].to_vec();
        for _ in 0..MAX_EXTENSION / BLOCK as u64 {
            let (numbers, more) = pairs.as_chunks::<24>();
            for pair in numbers.iter().take_while(|pair| pair[0] != 0) {
                map.extend([header::number::<u64>(&pair[..12])?, header::number(&pair[12..])?]);
            }
            if more[0] == 0 {
                return Ok(map);
            }
            pairs = self.block()?.into();
        }
        Err(too_large("its sparse map"))
    }

    /// PAX sparse 1.0: the data starts with lines of decimal numbers, the count of pairs first, padded to a block.
    fn map_in_data(&mut self) -> Result<Vec<u64>> {
        let mut numbers = Vec::<u64>::new();
        let mut digits = Vec::new();
        for _ in 0..MAX_EXTENSION / BLOCK as u64 {
            for byte in self.block()? {
                if byte != b'\n' {
                    digits.push(byte);
                    continue;
                }
                numbers.push(
                    pax::decimal(&take(&mut digits)).ok_or_else(|| Error::invalid("its sparse map is malformed"))?,
                );
                if numbers.len() as u64 > numbers[0].saturating_mul(2) {
                    return Ok(numbers.split_off(1));
                }
            }
        }
        Err(too_large("its sparse map"))
    }

    /// Works out the file's size and stored parts, from its sparse map if it has one.
    fn plan_data(&mut self, layout: pax::Layout) -> Result<()> {
        let wrong = || Error::invalid("its sparse map does not fit its data");
        let map = if layout.map_in_data { self.map_in_data()? } else { layout.map };
        let stored = self.data_end.checked_sub(self.position).ok_or_else(wrong)?;
        self.sparse = layout.real_size.is_some();
        self.size = layout.real_size.unwrap_or(stored);
        if !self.sparse && map.is_empty() {
            if stored > 0 {
                self.parts.push_back(Part { offset: 0, length: stored });
            }
            return Ok(());
        }

        self.budget.spend_metadata(8 * map.len() as u64)?;
        let (pairs, []) = map.as_chunks() else { return Err(wrong()) };
        // However short a part is, it takes a block wherever the file is written.
        self.budget.spend_bytes(4096 * pairs.len() as u64)?;
        let mut end = 0;
        let mut total = 0;
        for &[offset, length] in pairs {
            end = offset.checked_add(length).filter(|next| offset >= end && *next <= self.size).ok_or_else(wrong)?;
            total += length;
            if length > 0 {
                self.parts.push_back(Part { offset, length });
            }
        }
        if total == stored { Ok(()) } else { Err(wrong()) }
    }
}

impl<R: BufRead> Chunks for Reader<R> {
    fn chunk(&mut self) -> Result<Option<(u64, &[u8])>> {
        self.chunk_up_to(u64::MAX)
    }
}

struct Content<'a, R> {
    reader: &'a mut Reader<R>,
    offset: u64,
}

impl<R: BufRead> Read for Content<'_, R> {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        let hole = self.reader.parts.front().map_or(self.reader.size, |part| part.offset) - self.offset;
        let count = if hole > 0 || into.is_empty() {
            let count = into.len().min(usize::try_from(hole).unwrap_or(usize::MAX));
            into[..count].fill(0);
            count
        } else {
            let chunk = self.reader.chunk_up_to(into.len() as u64)?.map(|(_, chunk)| chunk).unwrap_or_default();
            into[..chunk.len()].copy_from_slice(chunk);
            chunk.len()
        };
        self.offset += count as u64;
        Ok(count)
    }
}
