//! Writes tar archives entry by entry, with any bytes in any field. It shares no code with davit's own reader or writer.

use std::io::Write;

pub const MTIME: u64 = 1_600_000_000;

#[derive(Clone, Debug)]
pub struct Entry {
    pub kind: u8,
    pub name: Vec<u8>,
    pub link: Vec<u8>,
    pub mode: u32,
    pub device: (u32, u32),
    pub data: Vec<u8>,
    pub pax: Vec<(Vec<u8>, Vec<u8>)>,
}

pub fn entry(kind: u8, name: impl AsRef<[u8]>, mode: u32) -> Entry {
    Entry { kind, name: name.as_ref().into(), link: vec![], mode, device: (0, 0), data: vec![], pax: vec![] }
}

pub fn file(name: impl AsRef<[u8]>, data: impl AsRef<[u8]>) -> Entry {
    Entry { data: data.as_ref().into(), ..entry(b'0', name, 0o644) }
}

pub fn folder(name: impl AsRef<[u8]>) -> Entry {
    entry(b'5', name, 0o755)
}

pub fn symlink(name: impl AsRef<[u8]>, target: impl AsRef<[u8]>) -> Entry {
    Entry { link: target.as_ref().into(), ..entry(b'2', name, 0o777) }
}

pub fn hardlink(name: impl AsRef<[u8]>, target: impl AsRef<[u8]>) -> Entry {
    Entry { link: target.as_ref().into(), ..entry(b'1', name, 0o644) }
}

impl Entry {
    #[must_use]
    pub fn mode(self, mode: u32) -> Self {
        Self { mode, ..self }
    }

    /// Adds a PAX record, such as `uid`, `mtime` or `SCHILY.xattr.user.x`.
    #[must_use]
    pub fn pax(mut self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Self {
        self.pax.push((key.as_ref().into(), value.as_ref().into()));
        self
    }

    /// The entry's blocks, with its PAX header if it needs one.
    pub fn bytes(&self) -> Vec<u8> {
        let records = self.pax_records();
        let mut bytes = Vec::new();
        if !records.is_empty() {
            bytes = Entry { data: records, ..entry(b'x', "pax", 0) }.bytes();
        }
        bytes.extend(self.header());
        bytes.extend(&self.data);
        bytes.resize(bytes.len().next_multiple_of(512), 0);
        bytes
    }

    fn pax_records(&self) -> Vec<u8> {
        let mut records = Vec::new();
        let mut add = |key: &[u8], value: &[u8]| {
            // A record starts with its own length, which includes the digits of that length.
            let body = key.len() + value.len() + 3;
            let length = (body..).find(|length| *length == body + length.to_string().len()).unwrap();
            records.extend([format!("{length} ").as_bytes(), key, b"=", value, b"\n"].concat());
        };
        if self.name.len() > 100 {
            add(b"path", &self.name);
        }
        if self.link.len() > 100 {
            add(b"linkpath", &self.link);
        }
        for (key, value) in &self.pax {
            add(key, value);
        }
        records
    }

    /// The ustar header.
    fn header(&self) -> [u8; 512] {
        let mut header = [0; 512];
        let mut put = |at: usize, field: &[u8]| header[at..at + field.len()].copy_from_slice(field);
        put(0, &self.name[..self.name.len().min(100)]);
        put(
            100,
            format!("{:07o}\0{:07o}\0{:07o}\0{:011o}\0{MTIME:011o}\0", self.mode, 0, 0, self.data.len()).as_bytes(),
        );
        put(148, b"        ");
        put(156, &[self.kind]);
        put(157, &self.link[..self.link.len().min(100)]);
        put(257, b"ustar\x0000");
        put(329, format!("{:07o}\0{:07o}", self.device.0, self.device.1).as_bytes());
        let sum: u32 = header.iter().copied().map(u32::from).sum();
        header[148..155].copy_from_slice(format!("{sum:06o}\0").as_bytes());
        header
    }
}

pub fn tar(entries: &[Entry]) -> Vec<u8> {
    let mut blocks: Vec<Vec<u8>> = entries.iter().map(Entry::bytes).collect();
    blocks.push(vec![0; 1024]);
    blocks.concat()
}

pub fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

pub fn zstd(bytes: &[u8]) -> Vec<u8> {
    zstd::encode_all(bytes, 1).unwrap()
}
