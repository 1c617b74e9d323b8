//! An instance's scratch disk: an empty file system for the writable half of its overlay.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::Path;

use davit_base::{Error, IoContext, Result, fault, units::Size};
use davit_ext4::{Attributes, Device, Image, Node, Options, Sizing, Time, Tree};

use crate::device::ext4_error;

/// Formats an empty file, sparsely, with the folders `upper` and `work`. `name` decides its UUID.
pub fn format_scratch(file: &File, path: &Path, size: Size, name: &str) -> Result<()> {
    let mut tree = Tree::default();
    for name in ["upper", "work"] {
        let folder = tree.add(Node::directory(Attributes::plain(0o755, Time::default())));
        tree.link(Tree::ROOT, name.as_bytes(), folder).map_err(ext4_error)?;
    }
    let sizing = Sizing::Exactly(crate::request::whole_blocks(size)?);
    let options = Options { sizing, identity: crate::key::identity(&format!("scratch {name}")), label: "scratch" };
    fault::step("write", path).at("write", path)?;
    Image::without_data(&ScratchDevice(file)).finish(tree, &[], &options).map(drop).map_err(|error| match error {
        davit_ext4::Error::Io(cause) => Error::io("write", path, cause),
        other => ext4_error(other),
    })
}

/// Unlike a root disk, a scratch disk has no checksum, and too little in it for early write-back.
struct ScratchDevice<'a>(&'a File);

impl Device for ScratchDevice<'_> {
    fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.0.write_all_at(bytes, offset)
    }

    fn read(&self, offset: u64, into: &mut [u8]) -> io::Result<()> {
        self.0.read_exact_at(into, offset)
    }

    fn erase(&self, offset: u64, length: u64) -> io::Result<()> {
        self.write(offset, &vec![0; length.try_into().map_err(io::Error::other)?])
    }

    fn set_len(&self, length: u64) -> io::Result<()> {
        self.0.set_len(length)
    }
}
