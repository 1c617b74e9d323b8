//! Two forms of tar that a fuzzer can change without breaking them at once.
//!
//! A *script* has a line for each entry: the type flag and the name, then after tabs the data or the link's target,
//! how often that is repeated, the mode in octal, and any PAX records as `KEY=VALUE`. The flag `*` stands for that many
//! files in one folder. *Raw* tar is the bytes themselves, with the checksum of each header corrected.

use std::io::{BufRead, BufReader, Read};

use davit_archive::{Budget, Kind, Limits, decode, tar::Reader};
use davit_base::{Error, Result};
use davit_testkit::tar::{Entry, entry, file, tar};

pub const LIMITS: Limits = Limits { entries: 700, bytes: 2 << 20 };

/// How much of a file is compared. A sparse one may have terabytes.
pub const MAX_COMPARED_BYTES: u64 = 128 << 10;

/// Each one is an archive that can be extracted, and a layer too.
pub const SCRIPTS: [&str; 5] = [
    "5./\n5d\t\t\t750\n0d/f\tdata\t2000\t4755\n1h\td/f\n2l\td\n0l/g\tx\n2up\t../out\n0d/f\tnew\n0._f\t\0\x05\x16\x07",
    "3dev/null\t\t1\t3\n4dev/disk\t\t259\t7000\n6fifo\n0a\tx\t1\t0\tuid=3000000\tgid=70000\tatime=9000000000.5",
    "0old\t\t1\t644\tmtime=-1.25",
    "0s\tabc\t1\t644\tGNU.sparse.size=70000\tGNU.sparse.map=1,2,65536,1\n0z\t\0\t9000\n2long\tt/\t40\n0p/q/r\tlast",
    "*many/a-name-that-soon-fills-a-block-\t\t120\n0x\t\t1\t644\tSCHILY.xattr.user.a=b\tLIBARCHIVE.xattr.user.%3D=aGk",
];

fn number(field: Option<&[u8]>, radix: u32) -> Option<u16> {
    u16::from_str_radix(std::str::from_utf8(field?).ok()?, radix).ok()
}

fn parse_line(line: &[u8]) -> Vec<Entry> {
    let Some((&flag, line)) = line.split_first() else { return Vec::new() };
    let mut fields = line.split(|byte| *byte == b'\t');
    let name = fields.next().unwrap_or_default();
    let data = fields.next().unwrap_or_default();
    let count = number(fields.next(), 10).unwrap_or(1);
    let mut made = entry(flag, name, number(fields.next(), 8).unwrap_or(0o755).into());
    let repeated = data.repeat(usize::from(count).min((256 << 10) / data.len().max(1)));
    match flag {
        b'*' => return (0..count.min(300)).map(|n| file([name, n.to_string().as_bytes()].concat(), data)).collect(),
        b'1' | b'2' => made.link = repeated,
        b'3' | b'4' => made.device = (count.into(), made.mode),
        _ => made.data = repeated,
    }
    for record in fields {
        let mut halves = record.splitn(2, |byte| *byte == b'=');
        made = made.pax(halves.next().unwrap_or_default(), halves.next().unwrap_or_default());
    }
    vec![made]
}

pub fn entries(script: &[u8]) -> Vec<Entry> {
    script.split(|byte| *byte == b'\n').flat_map(parse_line).take(400).collect()
}

pub fn with_fixed_checksums(raw: &[u8]) -> Vec<u8> {
    let mut raw = raw.to_vec();
    for header in raw.as_chunks_mut::<512>().0.iter_mut().filter(|block| block[257..].starts_with(b"ustar")) {
        header[148..156].fill(b' ');
        let sum: u32 = header.iter().copied().map(u32::from).sum();
        header[148..155].copy_from_slice(format!("{sum:06o}\0").as_bytes());
    }
    raw
}

/// Raw archives in the forms that a script does not give: GNU's long names and its two other kinds of sparse file.
pub fn raw_seeds() -> Vec<Vec<u8>> {
    let long = |flag, text: &str| Entry { kind: flag, ..file("././@LongLink", text) };
    let mut old_sparse = tar(&[Entry { kind: b'S', ..file("old", "ab") }]);
    old_sparse[386..410].copy_from_slice(b"00000010000\x0000000000002\0");
    old_sparse[483..495].copy_from_slice(b"00000020000\0");
    let map_in_data = file("GNUSparseFile.0/new", format!("{:\0<512}ab", "1\n5000\n2\n"));
    let map_in_data = map_in_data.pax("GNU.sparse.major", "1").pax("GNU.sparse.realsize", "9000");
    vec![
        tar(&[long(b'L', "long/name"), long(b'K', "target"), entry(b'2', "short", 0o777), file("f", "data")]),
        old_sparse,
        tar(&[map_in_data.pax("GNU.sparse.name", "new")]),
    ]
}

/// Each entry with the start of its content.
pub type Listing = Vec<(davit_archive::Entry, Vec<u8>)>;

/// The entries up to the end or the first fault, through a buffer of this size.
pub fn list(archive: &[u8], buffer: usize) -> (Listing, Result<()>) {
    fn read(input: impl BufRead, listing: &mut Listing) -> Result<()> {
        let mut reader = Reader::new(input, Budget::new(LIMITS));
        while let Some(entry) = reader.next_entry()? {
            let size = entry.size;
            let (_, content) = listing.push_mut((entry, Vec::new()));
            reader.content().take(MAX_COMPARED_BYTES).read_to_end(content).map_err(Error::invalid)?;
            assert_eq!(content.len() as u64, size.min(MAX_COMPARED_BYTES));
        }
        Ok(())
    }
    let mut listing = Vec::new();
    let end = decode(archive).and_then(|plain| read(BufReader::with_capacity(buffer, plain), &mut listing));
    (listing, end)
}

/// The last entry, if it is a file whose name has no special meaning and no link can have sent it elsewhere.
pub fn last_file(listing: &Listing) -> Option<(&str, &[u8])> {
    let (entry, content) = listing.last().filter(|(entry, _)| entry.kind == Kind::File)?;
    let path = std::str::from_utf8(&entry.path).ok()?;
    let is_plain =
        path.split('/').all(|name| !name.is_empty() && name.bytes().all(|byte| byte.is_ascii_alphanumeric()));
    let has_links = listing.iter().any(|(entry, _)| matches!(entry.kind, Kind::Symlink(_)));
    (is_plain && !has_links).then_some((path, content))
}
