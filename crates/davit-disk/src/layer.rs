//! Reads one layer: the data of its files goes to a lane of the disk, and the rest into a list of changes.

use std::io::BufRead;

use davit_archive::{Budget, Entry, Kind, shown, tar};
use davit_base::task::Cancel;
use davit_base::{Error, Result};
use davit_ext4::{Content, Lane, LaneBlocks, Node};

use crate::attributes::{self, DroppedXattrs, TextAcl};
use crate::aufs::AufsLinks;
use crate::device::ext4_error;
use crate::path::{ImagePath, normalize, split};

pub const WHITEOUT: &[u8] = b".wh.";
const OPAQUE: &[u8] = b".wh..wh..opq";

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
}

/// Reads a decompressed layer into `lane`.
pub fn read(input: impl BufRead, mut lane: Lane<'_>, budget: Budget, cancel: &Cancel) -> Result<(Changes, LaneBlocks)> {
    let mut archive = tar::Reader::new(input, budget);
    let mut changes = Changes::default();
    let mut aufs_links = AufsLinks::default();
    while let Some(mut entry) = archive.next_entry()? {
        cancel.check()?;
        let held = aufs_links.resolve(&mut entry, &mut archive)?;
        let added = changes.add(&mut entry, |size| {
            let mut file = lane.file(size).map_err(ext4_error)?;
            file.write(0, &held).map_err(ext4_error)?;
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
    fn add(&mut self, entry: &mut Entry, store: impl FnOnce(u64) -> Result<Content>) -> Result<()> {
        let path = normalize(&entry.path)?;
        let (directory, name) = split(&path);
        // AUFS kept its metadata in folders with such names. A whiteout never becomes a file, so their content is skipped.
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
                let kind = AdditionKind::HardLink { target: normalize(target)?, mtime: attributes.mtime };
                self.additions.push(Addition { path, kind });
                return Ok(());
            }
            Kind::File => store(entry.size)?,
            Kind::Directory => Content::Directory(Default::default()),
            Kind::Symlink(target) => Content::Symlink(target[..].into()),
            &Kind::CharDevice { major, minor } => Content::CharDevice { major, minor },
            &Kind::BlockDevice { major, minor } => Content::BlockDevice { major, minor },
            Kind::Fifo => Content::Fifo,
        };
        let node = Node { attributes, content };
        node.check().map_err(ext4_error)?;
        self.additions.push(Addition { path, kind: AdditionKind::Node { node, text_acls: acls.into() } });
        Ok(())
    }
}
