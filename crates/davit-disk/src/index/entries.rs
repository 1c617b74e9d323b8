//! A layer's changes as the index stores them. Each `write_` function is followed by the `read_` that undoes it.

use std::collections::BTreeMap;

use davit_ext4::{Attributes, Content, FileData, Node, Time, Xattr};

use super::wire::{Reader, Writer};
use crate::attributes::{DroppedXattrs, TextAcl};
use crate::layer::{Addition, AdditionKind, Changes, Whiteout};

const HARD_LINK: u8 = 0;
const FILE: u8 = 1;
const DIRECTORY: u8 = 2;
const SYMLINK: u8 = 3;
const CHAR_DEVICE: u8 = 4;
const BLOCK_DEVICE: u8 = 5;
const FIFO: u8 = 6;

pub fn write_changes(out: &mut Writer, changes: &Changes) {
    out.list(changes.dropped.0.iter(), |out, name| out.bytes(name.as_bytes()));
    out.list(changes.whiteouts.iter(), |out, whiteout| {
        out.bytes(&whiteout.directory);
        out.bytes(whiteout.name.as_deref().unwrap_or_default());
    });
    out.list(changes.additions.iter(), write_addition);
}

pub fn read_changes(input: &mut Reader<'_>) -> Option<Changes> {
    let dropped = input.list(|input| String::from_utf8(input.bytes()?.into()).ok())?;
    let whiteouts = input.list(|input| {
        let directory = input.bytes()?.into();
        let name = input.bytes()?;
        Some(Whiteout { directory, name: (!name.is_empty()).then(|| name.into()) })
    })?;
    // The files' blocks follow each other in the lane.
    let mut lane_blocks = 0;
    let additions = input.list(|input| read_addition(input, &mut lane_blocks))?;
    Some(Changes { additions, whiteouts, dropped: DroppedXattrs(dropped.into_iter().collect()) })
}

fn write_addition(out: &mut Writer, addition: &Addition) {
    out.bytes(&addition.path);
    match &addition.kind {
        AdditionKind::HardLink { target, mtime } => {
            out.number(HARD_LINK);
            out.bytes(target);
            write_time(out, *mtime);
        }
        AdditionKind::Node { node, text_acls } => {
            write_content(out, &node.content);
            write_attributes(out, &node.attributes);
            out.list(text_acls.iter(), |out, acl| {
                out.number(acl.name == Xattr::DEFAULT_ACL);
                out.bytes(&acl.text);
            });
        }
    }
}

fn read_addition(input: &mut Reader<'_>, lane_blocks: &mut u64) -> Option<Addition> {
    let path = input.bytes()?.into();
    let kind = match input.number()? {
        HARD_LINK => AdditionKind::HardLink { target: input.bytes()?.into(), mtime: read_time(input)? },
        tag => {
            let content = read_content(input, tag, lane_blocks)?;
            let attributes = read_attributes(input)?;
            let text_acls = input.list(|input| {
                let name = if input.number::<u8>()? == 0 { Xattr::ACCESS_ACL } else { Xattr::DEFAULT_ACL };
                Some(TextAcl { name, text: input.bytes()?.into() })
            })?;
            AdditionKind::Node { node: Node { attributes, content }, text_acls: text_acls.into() }
        }
    };
    Some(Addition { path, kind })
}

fn write_content(out: &mut Writer, content: &Content) {
    out.number(match content {
        Content::File(_) => FILE,
        Content::Directory(_) => DIRECTORY,
        Content::Symlink(_) => SYMLINK,
        Content::CharDevice { .. } => CHAR_DEVICE,
        Content::BlockDevice { .. } => BLOCK_DEVICE,
        Content::Fifo => FIFO,
    });
    match content {
        Content::File(data) => {
            out.number(data.size());
            out.list(data.in_lane().collect::<Vec<_>>().into_iter(), |out, run| {
                out.number(run.logical);
                out.number(run.count);
            });
        }
        Content::Symlink(target) => out.bytes(target),
        Content::CharDevice { major, minor } | Content::BlockDevice { major, minor } => {
            out.number(*major);
            out.number(*minor);
        }
        Content::Directory(_) | Content::Fifo => {}
    }
}

fn read_content(input: &mut Reader<'_>, tag: u8, lane_blocks: &mut u64) -> Option<Content> {
    Some(match tag {
        FILE => {
            let size = input.number()?;
            let lane_start = *lane_blocks;
            let runs = input.list(|input| {
                let start = u64::from(input.number::<u32>()?);
                let count = u64::from(input.number::<u32>()?);
                *lane_blocks += count;
                Some(start..start + count)
            })?;
            Content::File(FileData::unplaced(size, lane_start, &runs))
        }
        DIRECTORY => Content::Directory(BTreeMap::new()),
        SYMLINK => Content::Symlink(input.bytes()?.into()),
        CHAR_DEVICE => Content::CharDevice { major: input.number()?, minor: input.number()? },
        BLOCK_DEVICE => Content::BlockDevice { major: input.number()?, minor: input.number()? },
        FIFO => Content::Fifo,
        _ => return None,
    })
}

fn write_attributes(out: &mut Writer, attributes: &Attributes) {
    out.number(attributes.mode);
    out.number(attributes.uid);
    out.number(attributes.gid);
    write_time(out, attributes.atime);
    write_time(out, attributes.mtime);
    write_time(out, attributes.ctime);
    out.list(attributes.xattrs.iter(), |out, xattr| {
        out.number(xattr.prefix);
        out.bytes(&xattr.name);
        out.bytes(&xattr.value);
    });
}

fn read_attributes(input: &mut Reader<'_>) -> Option<Attributes> {
    Some(Attributes {
        mode: input.number()?,
        uid: input.number()?,
        gid: input.number()?,
        atime: read_time(input)?,
        mtime: read_time(input)?,
        ctime: read_time(input)?,
        xattrs: input.list(|input| {
            Some(Xattr { prefix: input.number()?, name: input.bytes()?.into(), value: input.bytes()?.into() })
        })?,
    })
}

fn write_time(out: &mut Writer, time: Time) {
    out.number(time.seconds.cast_unsigned());
    out.number(time.nanos);
}

fn read_time(input: &mut Reader<'_>) -> Option<Time> {
    Some(Time { seconds: input.number::<u64>()?.cast_signed(), nanos: input.number()? })
}
