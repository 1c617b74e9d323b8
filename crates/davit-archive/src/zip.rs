//! Reads a zip file as the same entries that a tar gives (PKWARE's APPNOTE). The central directory decides what is
//! in it, and is read chunk by chunk, so memory does not grow with the number of entries.

use std::fs::File;
use std::io::{BufReader, Read};
use std::path::Path;

use davit_base::{Error, IoContext, Result};
use zip::read::{Config, ZipFile};
use zip::unstable::read::ZipIterable;
use zip::{CompressionMethod, ExtraField, System, ZipReadOptions, result::ZipError};

use crate::entry::Chunks;
use crate::{Budget, Entry, Kind, Time, decode::read_error, shown};

/// `PATH_MAX`: no system can follow a longer link.
const MAX_LINK: u64 = 4096;
const CHUNK: usize = 256 << 10;
const FILE_TYPE: u32 = 0o170_000;
const DOS_FOLDER: u32 = 0x10;
/// Starts each entry of the central directory.
const DIRECTORY_ENTRY: &[u8] = b"PK\x01\x02";

/// Whether these first four bytes start a zip file: an entry, the end record of an empty one, or a spanning mark.
pub fn is_zip(start: &[u8]) -> bool {
    [b"PK\x03\x04", b"PK\x05\x06", b"PK\x07\x08"].iter().any(|magic| start.starts_with(*magic))
}

pub(crate) struct Reader {
    directory: ZipIterable<BufReader<File>>,
    bodies: BufReader<File>,
    /// The sum of the sizes that the entries state. None can give more than it states.
    pub bytes: u64,
}

fn zip_error(cause: ZipError) -> Error {
    match cause {
        ZipError::Io(cause) => read_error(cause),
        cause => Error::invalid(format!("the zip archive cannot be read: {cause}")).with_source(cause),
    }
}

impl Reader {
    /// Spends the whole archive's share of `budget` at once, so a bomb is refused before anything is written.
    pub fn open(path: &Path, budget: &Budget) -> Result<Self> {
        let open = || File::open(path).map(BufReader::new).at("open", path);
        let mut directory = ZipIterable::try_new(open()?, Config::default()).map_err(zip_error)?;
        let mut bytes = 0u64;
        let counted = directory.files().map_err(zip_error)?;
        for listed in &mut *counted {
            let listed = listed.map_err(zip_error)?;
            let refuse = |why: String| {
                let error = Error::invalid(format!("entry {} {why}", shown(listed.name_raw())));
                Err(error.hint("make the zip again with plain Deflate, or use tar.gz"))
            };
            if listed.encrypted() {
                return refuse("is encrypted".into());
            }
            if !matches!(listed.compression(), CompressionMethod::Stored | CompressionMethod::Deflated) {
                return refuse(format!("is compressed with the method {}", listed.compression()));
            }
            budget.spend_entry()?;
            budget.spend_bytes(listed.size())?;
            budget.spend_metadata(listed.name_raw().len() as u64)?;
            bytes = bytes.saturating_add(listed.size());
        }

        // The zip crate stops at the stated count, which wraps at 65,536 where a tool writes no Zip64 record.
        let mut next = Vec::new();
        counted.reader_mut().take(DIRECTORY_ENTRY.len() as u64).read_to_end(&mut next).at("read", path)?;
        if next == DIRECTORY_ENTRY {
            return Err(Error::invalid("the zip archive has more entries than it states")
                .hint("make it again with a tool that writes Zip64, or use tar.gz"));
        }
        Ok(Self { directory, bodies: open()?, bytes })
    }

    pub fn for_each(mut self, mut visit: impl FnMut(&Entry, &mut dyn Chunks) -> Result<()>) -> Result<()> {
        let mut buffer = vec![0; CHUNK];
        for listed in self.directory.files().map_err(zip_error)? {
            let listed = listed.map_err(zip_error)?;
            let name = shown(listed.name_raw());
            let file = listed.with_reader(&mut self.bodies, ZipReadOptions::new()).map_err(zip_error)?;
            let mut content = Content { file, name, buffer: &mut buffer, offset: 0, ready: 0 };
            visit(&content.entry()?, &mut content)?;
        }
        Ok(())
    }
}

struct Content<'a> {
    file: ZipFile<'a, BufReader<File>>,
    name: String,
    buffer: &'a mut [u8],
    offset: u64,
    /// Bytes in `buffer` that were looked at, and not yet handed out.
    ready: usize,
}

impl Content<'_> {
    /// Fills the buffer, or reads to the end, where the zip crate checks the CRC.
    fn fill(&mut self) -> Result<()> {
        let named = |error: Error| error.context(format_args!("entry {}", self.name));
        while self.ready < self.buffer.len() {
            match self.file.read(&mut self.buffer[self.ready..]).map_err(read_error).map_err(named)? {
                0 => break,
                count => self.ready += count,
            }
        }
        let end = self.offset + self.ready as u64;
        let stated = self.file.size();
        if end > stated || (end < stated && self.ready < self.buffer.len()) {
            return Err(named(Error::invalid(format!("it does not have the {stated} bytes that it states"))));
        }
        Ok(())
    }

    fn entry(&mut self) -> Result<Entry> {
        self.fill()?;
        // Names that are not UTF-8 are plain bytes from Unix, and code page 437 from anywhere else (appendix D).
        let mut path = match self.file.system() {
            System::Unix => self.file.name_raw().to_vec(),
            _ => self.file.name().map_err(zip_error)?.as_bytes().to_vec(),
        };
        // PowerShell 5 and older .NET write Windows separators.
        for byte in &mut path {
            if *byte == b'\\' {
                *byte = b'/';
            }
        }

        let attributes = self.file.external_attributes();
        let start = &self.buffer[..self.ready];
        let unix = attributes >> 16;
        let is_folder = path.ends_with(b"/") || (start.is_empty() && attributes & DOS_FOLDER != 0);
        let kind = match unix & FILE_TYPE {
            _ if is_folder => Kind::Directory,
            0o040_000 => Kind::Directory,
            0o120_000 if self.file.size() > MAX_LINK => {
                return Err(Error::invalid(format!("the link {} has too long a target", self.name)));
            }
            0o120_000 => Kind::Symlink(start.to_vec()),
            // `zip` marks what it read from a pipe as a FIFO, and stores the bytes.
            _ => Kind::File,
        };

        let is_program = [&b"\x7fELF"[..], b"#!"].iter().any(|magic| start.starts_with(magic));
        let mode = match (unix & 0o7777) as u16 {
            0 if kind == Kind::Directory || is_program => 0o755,
            0 => 0o644,
            mode => mode,
        };
        let mtime = Time { seconds: self.modified().unwrap_or_default(), nanos: 0 };
        Ok(Entry { kind, mode, mtime, ..Entry::file(path, self.file.size()) })
    }

    /// Returns Info-ZIP's exact time, or else the DOS time, which has no zone and is read as UTC.
    fn modified(&self) -> Option<i64> {
        let exact = self.file.extra_data_fields().find_map(|field| match field {
            ExtraField::ExtendedTimestamp(times) => times.mod_time(),
            _ => None,
        });
        exact.map(i64::from).or_else(|| {
            let dos = self.file.last_modified()?;
            let [month, day, hour, minute, second] =
                [dos.month(), dos.day(), dos.hour(), dos.minute(), dos.second()].map(u8::cast_signed);
            let civil = jiff::civil::DateTime::new(dos.year().cast_signed(), month, day, hour, minute, second, 0);
            Some(jiff::tz::Offset::UTC.to_timestamp(civil.ok()?).ok()?.as_second())
        })
    }
}

impl Chunks for Content<'_> {
    fn chunk(&mut self) -> Result<Option<(u64, &[u8])>> {
        if self.ready == 0 {
            self.fill()?;
        }
        let offset = self.offset;
        let count = std::mem::take(&mut self.ready);
        self.offset += count as u64;
        Ok((count > 0).then(|| (offset, &self.buffer[..count])))
    }
}
