//! The files inside a tar file, read in place. Only headers are read up front, and nothing is ever extracted.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::path::{Path, PathBuf};

use davit_archive::{Budget, Compression, Kind, Limits, decode, shown, tar};
use davit_base::{Error, IoContext, Result, task::Cancel, units::Size};

use super::shelf::Piece;
use crate::durable::{self, Staged};

/// Every image of a large mirror would fit, and the table of names stays within some 100 MiB.
const LIMITS: Limits = Limits { entries: 500_000, bytes: u64::MAX };

/// A compressed archive may unpack to this many times its size, or to [`ALWAYS_ALLOWED`]. Real ones reach about 4.
const MOST_GROWTH: u64 = 100;
const ALWAYS_ALLOWED: u64 = 4 << 30;

/// `docker save` links a repeated layer straight to its first copy.
const MOST_LINKS: usize = 8;

pub struct Packed {
    pub path: PathBuf,
    pub compression: Compression,
    pub members: BTreeMap<String, Piece>,
}

impl Packed {
    /// A compressed file, or a pipe, is first written out to a file with no name in `tmp`.
    pub fn open(path: &Path, tmp: &Path, cancel: &Cancel) -> Result<Self> {
        let file = match File::open(path) {
            Err(cause) if cause.kind() == io::ErrorKind::NotFound => {
                return Err(Error::not_found(format!("there is no file {}", path.display())));
            }
            other => other.at("open", path)?,
        };
        let metadata = file.metadata().at("inspect", path)?;
        if metadata.is_dir() {
            return Err(Error::usage(format!("{} is a folder", path.display())).hint("for a layout, write oci:DIR"));
        }
        let mut start = Vec::new();
        (&file).take(10).read_to_end(&mut start).at("read", path)?;
        let read = || {
            let compression = Compression::of(&start)?;
            let whole = match compression {
                Compression::None if metadata.is_file() => Piece::whole(file, metadata.len()),
                Compression::None => spool(start.chain(file), u64::MAX, tmp, cancel)?,
                _ => {
                    let limit = |read: u64| read.saturating_mul(MOST_GROWTH).max(ALWAYS_ALLOWED);
                    spool(start.chain(file), limit(metadata.len()), tmp, cancel)?
                }
            };
            Ok(Self { path: path.to_owned(), compression, members: members(&whole)? })
        };
        read().map_err(|error: Error| error.context(path.display()))
    }
}

fn spool(input: impl Read, limit: u64, tmp: &Path, cancel: &Cancel) -> Result<Piece> {
    durable::create_dir_all(tmp)?;
    // Only the open file outlives this line, so not even a kill leaves anything behind.
    let mut file = Staged::file_in(tmp)?.file().try_clone().at("create a file in", tmp)?;
    let (mut input, mut length) = (decode(input)?, 0);
    loop {
        cancel.check()?;
        let piece = input.fill_buf().map_err(|cause| Error::invalid(format!("the archive is damaged: {cause}")))?;
        let count = piece.len();
        length += count as u64;
        if count == 0 {
            return Ok(Piece::whole(file, length));
        } else if length > limit {
            return Err(Error::invalid(format!("it unpacks to more than the limit of {}", Size(limit)))
                .hint("if you trust it, decompress it first"));
        }
        file.write_all(piece).at("write to", tmp)?;
        input.consume(count);
    }
}

fn members(whole: &Piece) -> Result<BTreeMap<String, Piece>> {
    let (mut rest, budget) = (whole.clone(), Budget::new(LIMITS));
    let (mut files, mut links) = (BTreeMap::new(), BTreeMap::new());
    loop {
        // A reader for each header, so that the data between them is never read.
        let mut reader = tar::Reader::new(BufReader::with_capacity(2048, rest.clone()), budget.clone());
        let placed =
            |error: Error| if rest.offset == 0 { error } else { error.context(format!("byte {}", rest.offset)) };
        let Some(entry) = reader.next_entry().map_err(placed)? else { break };
        let sparse = || Error::invalid(format!("{} is sparse", shown(&entry.path))).hint("pack it without --sparse");
        rest.skip(reader.data_offset().ok_or_else(sparse)?);
        if entry.size > rest.length {
            return Err(Error::invalid(format!("the archive ends in the middle of {}", shown(&entry.path))));
        }
        let piece = Piece { length: entry.size, ..rest.clone() };
        rest.skip(entry.size.next_multiple_of(512));
        let Some(name) = normal(&String::from_utf8_lossy(&entry.path)) else { continue };
        // As when it is extracted, the last entry of a name counts.
        files.remove(&name);
        links.remove(&name);
        let link = |target: &[u8], base: &str| normal(&format!("{base}{}", String::from_utf8_lossy(target)));
        match &entry.kind {
            Kind::File => files.extend([(name, piece)]),
            Kind::HardLink(target) => links.extend(link(target, "").map(|target| (name, target))),
            Kind::Symlink(target) if !target.starts_with(b"/") => {
                links.extend(link(target, &format!("{name}/../")).map(|target| (name, target)));
            }
            _ => {}
        }
    }
    let follow = |name| std::iter::successors(Some(name), |name| links.get(*name)).take(MOST_LINKS);
    let linked =
        links.keys().filter_map(|name| Some((name.clone(), follow(name).find_map(|to| files.get(to))?.clone())));
    let linked: Vec<_> = linked.collect();
    files.extend(linked);
    Ok(files)
}

/// A name without `.` and `..`, unless it leaves the archive.
pub fn normal(name: &str) -> Option<String> {
    let mut parts = Vec::new();
    for part in name.split('/').filter(|part| !matches!(*part, "" | ".")) {
        if part == ".." {
            parts.pop()?;
        } else {
            parts.push(part);
        }
    }
    Some(parts.join("/"))
}
