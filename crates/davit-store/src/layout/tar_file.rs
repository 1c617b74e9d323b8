//! The members of a tar file, read in place. Opening reads only the headers, and nothing is ever extracted.

use std::collections::BTreeMap;
use std::io::{self, BufRead, BufReader, IsTerminal, Read, Seek, Write};
use std::path::{Path, PathBuf};

use davit_archive::{Budget, Compression, Entry, Kind, Limits, decode, shown, tar};
use davit_base::pipe::Input;
use davit_base::{Error, IoContext, Result, task::Cancel, units::Size};

use super::slice::FileSlice;
use crate::durable::{self, Staged};

/// Every image of a large mirror would fit, and the table of names stays within some 100 MiB.
const LIMITS: Limits = Limits { entries: 500_000, bytes: u64::MAX };

/// A compressed archive may unpack to this many times its size, or to [`ALWAYS_ALLOWED_BYTES`]. Real ones reach about 4.
const MAX_COMPRESSION_RATIO: u64 = 100;
const ALWAYS_ALLOWED_BYTES: u64 = 4 << 30;

/// `docker save` links a repeated layer straight to its first copy, so real chains have one link.
const MAX_LINK_DEPTH: usize = 8;

pub struct TarFile {
    pub path: PathBuf,
    pub compression: Compression,
    pub members: BTreeMap<String, FileSlice>,
}

impl TarFile {
    /// Opens `path`, or stdin for `-`. A compressed file or a pipe cannot be read in place, so it is first spooled to an
    /// unnamed file in `tmp`.
    pub fn open(path: &Path, tmp: &Path, cancel: &Cancel) -> Result<Self> {
        let mut input = open_input(path)?;
        let metadata = input.0.metadata().at("inspect", path)?;
        if metadata.is_dir() {
            return Err(Error::usage(format!("{} is a folder", path.display())).hint("for a layout, write oci:DIR"));
        }

        // Stdin may be a file of which a part has been read already.
        let is_seekable = metadata.is_file() && input.0.stream_position().is_ok_and(|position| position == 0);
        let mut magic = Vec::new();
        (&mut input).take(10).read_to_end(&mut magic).at("read", path)?;
        let read = || {
            let compression = Compression::of(&magic);
            let archive = match compression {
                Compression::None if is_seekable => FileSlice::whole(input.0, metadata.len()),
                Compression::None => spool(magic.chain(input), u64::MAX, tmp, cancel)?,
                _ => decompress(magic.chain(input), metadata.len(), tmp, cancel)?,
            };
            Ok(Self { path: path.to_owned(), compression, members: read_members(archive)? })
        };
        read().map_err(|error: Error| error.context(path.display()))
    }
}

fn open_input(path: &Path) -> Result<Input> {
    if path == "-" {
        if io::stdin().is_terminal() {
            return Err(Error::usage("`-` reads an archive from stdin, which is a terminal")
                .hint("pipe the archive in, or name its file"));
        }
        return Input::stdin().at("open", path);
    }
    match Input::open(path) {
        Err(cause) if cause.kind() == io::ErrorKind::NotFound => {
            Err(Error::not_found(format!("there is no file {}", path.display())))
        }
        other => other.at("open", path),
    }
}

/// Decompresses `input`, which has `size` bytes or 0 if that is unknown, into an unnamed file in `tmp`.
pub fn decompress(input: impl Read, size: u64, tmp: &Path, cancel: &Cancel) -> Result<FileSlice> {
    spool(input, max_unpacked_bytes(size), tmp, cancel)
}

pub fn max_unpacked_bytes(packed_bytes: u64) -> u64 {
    packed_bytes.saturating_mul(MAX_COMPRESSION_RATIO).max(ALWAYS_ALLOWED_BYTES)
}

pub fn check_unpacked_size(bytes: u64, limit: u64) -> Result<()> {
    if bytes > limit {
        return Err(Error::invalid(format!("it unpacks to more than the limit of {}", Size(limit)))
            .hint("if you trust it, decompress it first"));
    }
    Ok(())
}

fn spool(input: impl Read, limit: u64, tmp: &Path, cancel: &Cancel) -> Result<FileSlice> {
    durable::create_dir_all(tmp)?;
    // The staged name is removed at the end of this statement, so not even a kill leaves the spool behind.
    let mut file = Staged::file_in(tmp)?.file().try_clone().at("create a file in", tmp)?;

    let mut input = decode(input)?;
    let mut length = 0;
    loop {
        cancel.check()?;
        let chunk = input.fill_buf().map_err(|cause| {
            Error::unwrap_io(cause, |cause| Error::invalid(format!("the archive is damaged: {cause}")))
        })?;
        if chunk.is_empty() {
            return Ok(FileSlice::whole(file, length));
        }
        let count = chunk.len();
        length += count as u64;
        check_unpacked_size(length, limit)?;
        file.write_all(chunk).at("write to", tmp)?;
        input.consume(count);
    }
}

/// The regular files of the archive, and the links that lead to one, by their normalized names.
fn read_members(mut archive: FileSlice) -> Result<BTreeMap<String, FileSlice>> {
    let budget = Budget::new(LIMITS);
    let mut files = BTreeMap::new();
    let mut links = BTreeMap::new();
    while let Some((entry, content)) = next_member(&mut archive, &budget)? {
        let Some(name) = normalize(&String::from_utf8_lossy(&entry.path)) else { continue };
        // The last entry of a name wins, as it does when an archive is extracted.
        files.remove(&name);
        links.remove(&name);
        if entry.kind == Kind::File {
            files.insert(name, content);
        } else if let Some(target) = link_target(&name, &entry.kind) {
            links.insert(name, target);
        }
    }

    let mut linked = Vec::new();
    for name in links.keys() {
        let mut chain = std::iter::successors(Some(name), |name| links.get(*name)).take(MAX_LINK_DEPTH);
        if let Some(content) = chain.find_map(|target| files.get(target)) {
            linked.push((name.clone(), content.clone()));
        }
    }
    files.extend(linked);
    Ok(files)
}

/// Reads the header at the start of `rest`, and advances past the entry's content without reading it.
fn next_member(rest: &mut FileSlice, budget: &Budget) -> Result<Option<(Entry, FileSlice)>> {
    let mut reader = tar::Reader::new(BufReader::with_capacity(2048, rest.clone()), budget.clone());
    let entry = match reader.next_entry() {
        Ok(Some(entry)) => entry,
        Ok(None) => return Ok(None),
        Err(error) if rest.offset == 0 => return Err(error),
        Err(error) => return Err(error.context(format!("byte {}", rest.offset))),
    };
    let Some(data_offset) = reader.data_offset() else {
        return Err(Error::invalid(format!("{} is sparse", shown(&entry.path))).hint("pack it without --sparse"));
    };

    rest.skip(data_offset);
    if entry.size > rest.length {
        return Err(Error::invalid(format!("the archive ends in the middle of {}", shown(&entry.path))));
    }
    let content = rest.prefix(entry.size);
    rest.skip(entry.size.next_multiple_of(512));
    Ok(Some((entry, content)))
}

/// The member that the link `name` points to. `None` if it is no link, or points out of the archive.
fn link_target(name: &str, kind: &Kind) -> Option<String> {
    match kind {
        Kind::HardLink(target) => normalize(&String::from_utf8_lossy(target)),
        Kind::Symlink(target) if !target.starts_with(b"/") => {
            normalize(&format!("{name}/../{}", String::from_utf8_lossy(target)))
        }
        _ => None,
    }
}

/// Resolves `.` and `..` in a member's name. `None` if the name leaves the archive.
pub fn normalize(name: &str) -> Option<String> {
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
