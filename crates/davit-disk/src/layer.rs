//! Reads one layer: the data of its files goes to a lane of the disk, and the rest into a list of changes.

use std::io::Read;

use davit_archive::{Budget, Entry, Kind, decode, shown, tar};
use davit_base::task::Cancel;
use davit_base::{Error, Result};
use davit_ext4::{Content, Lane, Node, Written};

use super::attributes::{self, Dropped, TextAcl};
use super::device::explain;

/// Linux's `PATH_MAX`.
const MAX_PATH: usize = 4096;

pub const WHITEOUT: &[u8] = b".wh.";
const OPAQUE: &[u8] = b".wh..wh..opq";

/// A path from the root with single slashes and no `.` or `..`. The root's is empty.
pub type Path = Box<[u8]>;

pub enum Addition {
    Node(Node, Box<[TextAcl]>),
    HardLink(Path, davit_ext4::Time),
}

/// Hides what lower layers have under `name` in `directory`, or with no name all that they have there.
pub struct Whiteout {
    pub directory: Path,
    pub name: Option<Box<[u8]>>,
}

#[derive(Default)]
pub struct Changes {
    pub additions: Vec<(Path, Addition)>,
    pub whiteouts: Vec<Whiteout>,
    pub dropped: Dropped,
}

/// `..` stops at the root, as it does in a chroot, so no name leads outside the image.
fn clean(name: &[u8]) -> Result<Path> {
    let mut parts: Vec<&[u8]> = Vec::new();
    for part in name.split(|byte| *byte == b'/') {
        match part {
            b"" | b"." => {}
            b".." => drop(parts.pop()),
            _ => parts.push(part),
        }
    }
    let path = parts.join(&b'/');
    if path.len() > MAX_PATH {
        return Err(Error::invalid(format!("its path is longer than the limit of {MAX_PATH} bytes")));
    }
    Ok(path.into())
}

/// The directory and the last name.
pub fn split(path: &[u8]) -> (&[u8], &[u8]) {
    path.iter().rposition(|byte| *byte == b'/').map_or((&[], path), |slash| (&path[..slash], &path[slash + 1..]))
}

/// The path itself, then each directory above it but the root.
pub fn ancestors(path: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::successors(Some(path), |path| Some(split(path).0).filter(|above| !above.is_empty()))
}

/// `doomed` guesses whether a file will be deleted.
pub fn read(
    blob: impl Read,
    mut lane: Lane<'_>,
    budget: Budget,
    doomed: impl Fn(&[u8]) -> bool,
    cancel: &Cancel,
) -> Result<(Changes, Written)> {
    let mut archive = tar::Reader::new(decode(cancel.watch(blob))?, budget);
    let mut changes = Changes::default();
    while let Some(mut entry) = archive.next_entry()? {
        cancel.check()?;
        let added = changes.add(&mut entry, |path, size| {
            let mut file = lane.file(size, doomed(path)).map_err(explain)?;
            while let Some((offset, bytes)) = archive.chunk()? {
                cancel.check()?;
                file.write(offset, bytes).map_err(explain)?;
            }
            file.finish().map(Content::File).map_err(explain)
        });
        added.map_err(|error| error.context(format_args!("entry {}", shown(&entry.path))))?;
    }
    Ok((changes, lane.finish().map_err(explain)?))
}

impl Changes {
    fn add(&mut self, entry: &mut Entry, store: impl FnOnce(&[u8], u64) -> Result<Content>) -> Result<()> {
        let path = clean(&entry.path)?;
        let (directory, name) = split(&path);
        // AUFS kept its own books in folders with such names. A marker never becomes a file.
        if directory.split(|byte| *byte == b'/').any(|part| part.starts_with(WHITEOUT)) {
            return Ok(());
        }
        if let Some(hidden) = name.strip_prefix(WHITEOUT) {
            if matches!(hidden, b"" | b"." | b"..") {
                return Err(Error::invalid("it is a whiteout that names nothing"));
            }
            self.whiteouts
                .push(Whiteout { directory: directory.into(), name: (name != OPAQUE).then(|| hidden.into()) });
            return Ok(());
        }
        if path.is_empty() && entry.kind != Kind::Directory {
            return Err(Error::invalid("the root must be a directory"));
        }
        let (attributes, acls) = attributes::convert(entry, &mut self.dropped)?;
        let content = match &entry.kind {
            Kind::HardLink(target) => {
                self.additions.push((path, Addition::HardLink(clean(target)?, attributes.mtime)));
                return Ok(());
            }
            Kind::File => store(&path, entry.size)?,
            Kind::Directory => Content::Directory(Default::default()),
            Kind::Symlink(target) => Content::Symlink(target[..].into()),
            &Kind::CharDevice { major, minor } => Content::CharDevice { major, minor },
            &Kind::BlockDevice { major, minor } => Content::BlockDevice { major, minor },
            Kind::Fifo => Content::Fifo,
        };
        let node = Node { attributes, content };
        node.check().map_err(explain)?;
        self.additions.push((path, Addition::Node(node, acls.into())));
        Ok(())
    }
}
