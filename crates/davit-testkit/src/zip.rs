//! Writes zip archives entry by entry, with any value in any field. It shares no code with davit's reader.

use std::io::Write;

/// The time of every entry: the start of 2020.
pub const MTIME: i64 = 1_577_836_800;
const DOS_DATE: u16 = 40 << 9 | 1 << 5 | 1;

#[derive(Clone, Debug)]
pub struct Entry {
    pub name: Vec<u8>,
    pub system: u8,
    pub attributes: u32,
    pub flags: u16,
    pub method: u16,
    pub crc: u32,
    pub size: u32,
    pub stored: Vec<u8>,
}

/// An entry as Windows writes it, with no mode.
pub fn dos(name: impl AsRef<[u8]>, data: impl AsRef<[u8]>) -> Entry {
    let encoder = flate2::write::DeflateEncoder::new(Vec::new(), flate2::Compression::fast());
    let mut summed = flate2::CrcWriter::new(encoder);
    summed.write_all(data.as_ref()).unwrap();
    let crc = summed.crc().sum();
    let size = summed.crc().amount();
    let stored = summed.into_inner().finish().unwrap();
    Entry { name: name.as_ref().into(), system: 0, attributes: 0, flags: 0, method: 8, crc, size, stored }
}

/// `mode` includes the type of file.
pub fn unix(name: impl AsRef<[u8]>, data: impl AsRef<[u8]>, mode: u32) -> Entry {
    Entry { system: 3, attributes: mode << 16, ..dos(name, data) }
}

pub fn zip(entries: &[Entry]) -> Vec<u8> {
    let le16 = |count: usize| u16::try_from(count).unwrap().to_le_bytes();
    let le32 = |count: usize| u32::try_from(count).unwrap().to_le_bytes();
    let mut bodies = Vec::new();
    let mut directory = Vec::new();
    for entry in entries {
        let start = [20, entry.flags, entry.method, 0, DOS_DATE].map(u16::to_le_bytes).concat();
        let sizes = [entry.crc.to_le_bytes(), le32(entry.stored.len()), entry.size.to_le_bytes()].concat();
        let shared = [&start[..], &sizes, &le16(entry.name.len()), &[0; 2]].concat();
        let attributes_and_offset = [entry.attributes.to_le_bytes(), le32(bodies.len())].concat();
        directory.extend(
            [&b"PK\x01\x02"[..], &[20, entry.system], &shared, &[0; 6], &attributes_and_offset, &entry.name].concat(),
        );
        bodies.extend([&b"PK\x03\x04"[..], &shared, &entry.name, &entry.stored].concat());
    }
    let count = le16(entries.len());
    let directory_range = [le32(directory.len()), le32(bodies.len())].concat();
    [&bodies[..], &directory, b"PK\x05\x06\0\0\0\0", &count, &count, &directory_range, &[0; 2]].concat()
}
