//! Reads one layer: the data of its files goes to a lane of the disk, and the rest into a list of changes.

use std::collections::HashMap;
use std::io::Read;

use davit_archive::{Budget, Entry, Kind, decode, shown, tar};
use davit_base::task::Cancel;
use davit_base::{Error, Result};
use davit_ext4::{Content, Lane, Node, WrittenBlocks};

use crate::attributes::{self, DroppedXattrs, TextAcl};
use crate::device::ext4_error;
use crate::path::{ImagePath, normalize, split};

pub const WHITEOUT: &[u8] = b".wh.";
const OPAQUE: &[u8] = b".wh..wh..opq";
/// AUFS kept the content of hard-linked files in this folder, and early Docker packed the links as links into it.
const AUFS_LINKS: &[u8] = b".wh..wh.plnk";

/// An entry of a layer that is not a whiteout.
pub struct Addition {
    pub path: ImagePath,
    pub kind: AdditionKind,
}

pub enum AdditionKind {
    Node {
        node: Node,
        text_acls: Box<[TextAcl]>,
    },
    /// `mtime` is for the parent directories that the link implies.
    HardLink {
        target: ImagePath,
        mtime: davit_ext4::Time,
    },
}

/// Hides what lower layers have under `name` in `directory`, or with no name all that they have there.
pub struct Whiteout {
    pub directory: ImagePath,
    pub name: Option<Box<[u8]>>,
}

#[derive(Default)]
pub struct Changes {
    pub additions: Vec<Addition>,
    pub whiteouts: Vec<Whiteout>,
    pub dropped: DroppedXattrs,
    /// What a hard link to each file in [`AUFS_LINKS`] becomes: first the file itself, then a link to that first name.
    aufs_files: HashMap<ImagePath, AdditionKind>,
}

/// Reads a layer into `lane`. `likely_deleted` guesses whether an upper layer deletes the file at a path.
pub fn read(
    blob: impl Read,
    mut lane: Lane<'_>,
    budget: Budget,
    likely_deleted: impl Fn(&[u8]) -> bool,
    cancel: &Cancel,
) -> Result<(Changes, WrittenBlocks)> {
    let mut archive = tar::Reader::new(decode(cancel.watch(blob))?, budget);
    let mut changes = Changes::default();
    while let Some(mut entry) = archive.next_entry()? {
        cancel.check()?;
        let added = changes.add(&mut entry, |path, size| {
            let mut file = lane.file(size, likely_deleted(path)).map_err(ext4_error)?;
            while let Some((offset, bytes)) = archive.chunk()? {
                cancel.check()?;
                file.write(offset, bytes).map_err(ext4_error)?;
            }
            file.finish().map(Content::File).map_err(ext4_error)
        });
        added.map_err(|error| error.context(format_args!("entry {}", shown(&entry.path))))?;
    }
    Ok((changes, lane.finish().map_err(ext4_error)?))
}

impl Changes {
    fn add(&mut self, entry: &mut Entry, store: impl FnOnce(&[u8], u64) -> Result<Content>) -> Result<()> {
        let path = normalize(&entry.path)?;
        let (directory, name) = split(&path);
        let is_aufs_file = directory == AUFS_LINKS && entry.kind == Kind::File;
        // AUFS kept its metadata in folders with such names. A whiteout never becomes a file, so their content is skipped.
        if !is_aufs_file && directory.split(|byte| *byte == b'/').any(|part| part.starts_with(WHITEOUT)) {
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
                let target = normalize(target)?;
                let kind = match self.aufs_files.get_mut(&target) {
                    Some(file) if matches!(file, AdditionKind::Node { .. }) => std::mem::replace(
                        file,
                        AdditionKind::HardLink { target: path.clone(), mtime: attributes.mtime },
                    ),
                    Some(AdditionKind::HardLink { target, mtime }) => {
                        AdditionKind::HardLink { target: target.clone(), mtime: *mtime }
                    }
                    _ => AdditionKind::HardLink { target, mtime: attributes.mtime },
                };
                self.additions.push(Addition { path, kind });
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
        node.check().map_err(ext4_error)?;
        let kind = AdditionKind::Node { node, text_acls: acls.into() };
        if is_aufs_file {
            self.aufs_files.insert(path, kind);
        } else {
            self.additions.push(Addition { path, kind });
        }
        Ok(())
    }
}
