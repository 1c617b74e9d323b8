//! Writes tar: ustar headers, with PAX records for what does not fit in one. The bytes depend on the entries alone.

use std::io::{self, Read, Write};
use std::ops::Range;

use base64::Engine;
use base64::engine::general_purpose::STANDARD_NO_PAD;

use super::header::{self, BLOCK};
use crate::{Entry, Kind};

pub struct Writer<W>(W);

impl<W: Write> Writer<W> {
    pub fn new(output: W) -> Self {
        Self(output)
    }

    /// Adds an entry, and for a file the `entry.size` bytes of `content`. Whole seconds of `mtime` are the only time
    /// that it keeps, and of ACLs it keeps those among the extended attributes.
    pub fn add(&mut self, entry: &Entry, content: impl Read) -> io::Result<()> {
        let flag = match entry.kind {
            Kind::File => b'0',
            Kind::HardLink(_) => b'1',
            Kind::Symlink(_) => b'2',
            Kind::CharDevice { .. } => b'3',
            Kind::BlockDevice { .. } => b'4',
            Kind::Directory => b'5',
            Kind::Fifo => b'6',
        };
        let size = if entry.kind == Kind::File { entry.size } else { 0 };
        let slash: &[u8] = if entry.kind == Kind::Directory { b"/" } else { b"" };

        let mut header = Header::new(flag);
        header.text(header::NAME, "path", &[&entry.path, slash].concat());
        if let Kind::HardLink(target) | Kind::Symlink(target) = &entry.kind {
            header.text(header::LINK, "linkpath", target);
        }
        header.number(header::MODE, "", entry.mode.into());
        header.number(header::UID, "uid", entry.uid.into());
        header.number(header::GID, "gid", entry.gid.into());
        header.number(header::SIZE, "size", size);
        header.number(header::MTIME, "mtime", entry.mtime.seconds.try_into().unwrap_or(0));
        if let Kind::CharDevice { major, minor } | Kind::BlockDevice { major, minor } = entry.kind {
            header.number(header::MAJOR, "SCHILY.devmajor", major.into());
            header.number(header::MINOR, "SCHILY.devminor", minor.into());
        }
        for (name, value) in &entry.xattrs {
            header.xattr(name, value);
        }

        if !header.records.is_empty() {
            let length = header.records.len() as u64;
            let mut pax = Header::new(b'x');
            pax.text(header::NAME, "path", b"PaxHeader");
            pax.number(header::SIZE, "size", length);
            self.blocks(pax.block, &header.records[..], length)?;
        }
        self.blocks(header.block, content, size)
    }

    fn blocks(&mut self, mut header: [u8; BLOCK], content: impl Read, size: u64) -> io::Result<()> {
        header[header::CHECKSUM].fill(b' ');
        let sum: u32 = header.iter().copied().map(u32::from).sum();
        header[header::CHECKSUM].copy_from_slice(format!("{sum:06o}\0 ").as_bytes());
        self.0.write_all(&header)?;
        if io::copy(&mut content.take(size), &mut self.0)? != size {
            return Err(io::Error::new(io::ErrorKind::UnexpectedEof, "a file is shorter than its size"));
        }
        io::copy(&mut io::repeat(0).take(size.next_multiple_of(BLOCK as u64) - size), &mut self.0).map(drop)
    }

    pub fn finish(mut self) -> io::Result<W> {
        self.0.write_all(&[0; 2 * BLOCK])?;
        Ok(self.0)
    }
}

struct Header {
    block: [u8; BLOCK],
    records: Vec<u8>,
}

impl Header {
    fn new(flag: u8) -> Self {
        let mut header = Self { block: [0; BLOCK], records: Vec::new() };
        header.block[header::KIND] = flag;
        header.block[header::LINK.end..][..8].copy_from_slice(b"ustar\x0000");
        for field in [header::MODE, header::UID, header::GID, header::MTIME] {
            header.number(field, "", 0);
        }
        header
    }

    fn text(&mut self, field: Range<usize>, key: &str, value: &[u8]) {
        let fitting = value.len().min(field.len());
        self.block[field][..fitting].copy_from_slice(&value[..fitting]);
        if fitting < value.len() {
            self.record(key.as_bytes(), value);
        }
    }

    fn number(&mut self, field: Range<usize>, key: &str, value: u64) {
        let digits = field.len() - 1;
        let fits = value < 1 << (3 * digits);
        self.block[field].copy_from_slice(format!("{:0digits$o}\0", if fits { value } else { 0 }).as_bytes());
        if !fits {
            self.record(key.as_bytes(), value.to_string().as_bytes());
        }
    }

    /// A key ends at the first `=`, so a name that has one takes bsdtar's form, with its escapes.
    fn xattr(&mut self, name: &[u8], value: &[u8]) {
        if !name.contains(&b'=') {
            return self.record(&[b"SCHILY.xattr.", name].concat(), value);
        }
        let escaped: String = name.iter().map(|byte| format!("%{byte:02X}")).collect();
        self.record(format!("LIBARCHIVE.xattr.{escaped}").as_bytes(), STANDARD_NO_PAD.encode(value).as_bytes());
    }

    /// `LENGTH KEY=VALUE\n`, where the length counts its own digits too.
    fn record(&mut self, key: &[u8], value: &[u8]) {
        let digits = |number: usize| number.to_string().len();
        let rest = key.len() + value.len() + 3;
        let length = rest + digits(rest + digits(rest));
        self.records.extend([format!("{length} ").as_bytes(), key, b"=", value, b"\n"].concat());
    }
}
