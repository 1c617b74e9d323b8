//! Any stack of layers to an ext4 image in memory, which ext4-view then reads back.
//!
//! With `DAVIT_FUZZ_FSCK` naming `e2fsck`, that checks each image too. It is slow, and meant for a finished corpus.

use std::collections::BTreeMap;
use std::io::{self, Read};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::process::Command;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};

use davit_archive::Kind;
use davit_base::ErrorKind;
use davit_ext4::{BLOCK, Content, Device, Node, NodeId, Sizing, Tree};
use davit_testkit::tar::{gzip, tar};
use ext4_view::{Ext4, Ext4Read};

use crate::script::{self, LIMITS, Listing, MAX_COMPARED_BYTES, SCRIPTS};
use crate::{Target, accepted, tagged};

/// A flag in the input's first byte. That byte's other bits are the disk's size in MiB, or zero for the size that davit chooses.
const RAW: u8 = 1;
const NEXT_LAYER: u8 = b'|';

pub struct Layers;

impl Target for Layers {
    fn open(_: &Path) -> Self {
        Self
    }

    fn seeds(&self) -> Vec<Vec<u8>> {
        let whiteouts = "0d/s/f\tgone\t3000\n0a\tx\n2bin\tusr/bin|0d/.wh..wh..opq\n1b\ta\n0.wh.a\n0bin/x|5bin\n0d/g\ty";
        let acls = "0etc/passwd\tapp:x:1000:\n5d\t\t1\t755\tSCHILY.acl.default=user::rwx,user:app:r-x,group::r--,mask::rwx,other::---\n\
            0f\t\t1\t644\tSCHILY.xattr.system.posix_acl_access=\x02\0\0\0\x01\0\x06\0\0\0\0\0\x04\0\x04\0\0\0\0\0\x20\0\0\0\0\0\0\0";
        let large = format!("0f\t\t1\t644\tSCHILY.xattr.trusted.a={:x<200}\tSCHILY.xattr.user.b={:x<4100}", "", "");
        let scripts = SCRIPTS.into_iter().chain([whiteouts, acls, &large]);
        let scripts = scripts.flat_map(|script| [tagged(0, script), tagged(16, script)]);
        let mut raw = script::raw_seeds();
        raw.push(gzip(&raw[0]));
        scripts.chain(raw.iter().map(|layer| tagged(RAW, layer))).collect()
    }

    fn check(&self, input: &[u8]) -> bool {
        let Some((form, rest)) = input.split_first() else { return false };
        let layers: Vec<Vec<u8>> = match form & RAW {
            RAW => vec![script::with_fixed_checksums(rest)],
            _ => rest.split(|byte| *byte == NEXT_LAYER).take(5).map(|layer| tar(&script::entries(layer))).collect(),
        };
        let sizing = match u64::from(form >> 1) {
            0 => Sizing::Fit { percent: 120, min: 512 << 20, max: 128 << 30 },
            size => Sizing::Exactly(size << 20),
        };
        let disk = MemoryDisk::default();
        let spool = MemoryDisk::default();
        let built = davit_disk::fuzzing::build(&layers, LIMITS, sizing, &disk, &spool);
        let Some(nodes) = accepted(built, ErrorKind::InvalidContent) else { return false };

        if let Some(fsck) = std::env::var_os("DAVIT_FUZZ_FSCK") {
            let file = disk.to_file();
            let checked = Command::new(fsck).arg("-fn").arg(file.path()).output().unwrap();
            assert!(checked.status.success(), "{}", String::from_utf8_lossy(&checked.stdout));
        }
        if !is_readable(&disk, &nodes) {
            return true;
        }
        let listing: Listing = layers.iter().flat_map(|layer| script::list(layer, 64 << 10).0).collect();
        let image = Ext4::load(Box::new(disk.clone())).unwrap();
        Comparison { image: &image, nodes: &nodes, listing: &listing }.node(Tree::ROOT, b"/");
        if let Some((path, content)) = script::last_file(&listing) {
            assert!(start_of(&image, format!("/{path}").as_bytes()) == content, "{path} has other content");
        }
        true
    }
}

/// ext4-view refuses the feature `ea_inode`, and a time whose low 32 bits are negative, as before 1970 or after 2038.
fn is_readable(disk: &MemoryDisk, nodes: &BTreeMap<NodeId, Node>) -> bool {
    // `INCOMPAT_EA_INODE` (0x400) in the superblock's `s_feature_incompat`.
    let has_value_inodes = disk.blocks()[&0][1024 + 0x61] & 4 != 0;
    let mut times = nodes.values().flat_map(|Node { attributes: all, .. }| [all.atime, all.mtime, all.ctime]);
    !has_value_inodes && times.all(|time| time.seconds >= 0 && time.seconds & 1 << 31 == 0)
}

fn start_of(image: &Ext4, path: &[u8]) -> Vec<u8> {
    let mut content = Vec::new();
    image.open(path).unwrap().take(MAX_COMPARED_BYTES).read_to_end(&mut content).unwrap();
    content
}

/// The image holds the flattened tree, and each file in it is one that a layer has.
struct Comparison<'a> {
    image: &'a Ext4,
    nodes: &'a BTreeMap<NodeId, Node>,
    listing: &'a Listing,
}

impl Comparison<'_> {
    fn node(&self, id: NodeId, path: &[u8]) {
        let Node { attributes, content } = &self.nodes[&id];
        let shown = path.escape_ascii();
        let found = self.image.symlink_metadata(path).unwrap_or_else(|cause| panic!("{shown}: {cause}"));
        let kind = found.file_type();
        assert_eq!((found.mode(), found.uid(), found.gid()), (attributes.mode, attributes.uid, attributes.gid));
        match content {
            Content::Directory(children) => self.directory(children, path),
            Content::File(_) => {
                let content = start_of(self.image, path);
                let mut files = self.listing.iter().filter(|(entry, _)| entry.kind == Kind::File);
                let is_source = |(entry, start): &(davit_archive::Entry, Vec<u8>)| {
                    (entry.size, entry.uid, entry.mtime.seconds) == (found.len(), found.uid(), attributes.mtime.seconds)
                        && *start == content
                };
                assert!(files.any(is_source), "no layer has the content of {shown}");
            }
            // Linux takes a target with a part that is too long for a name. The reader does not.
            Content::Symlink(target) if target.split(|byte| *byte == b'/').any(|part| part.len() > 255) => {
                assert!(kind.is_symlink() && found.len() == target.len() as u64);
            }
            Content::Symlink(target) => assert_eq!(self.image.read_link(path).unwrap().as_ref(), &target[..]),
            Content::CharDevice { .. } => assert!(kind.is_char_dev()),
            Content::BlockDevice { .. } => assert!(kind.is_block_dev()),
            Content::Fifo => assert!(kind.is_fifo()),
        }
    }

    fn directory(&self, children: &BTreeMap<Box<[u8]>, NodeId>, path: &[u8]) {
        let is_added = |name: &[u8]| path == b"/" && name == b"lost+found" && !children.contains_key(name);
        let names = self.image.read_dir(path).unwrap().map(|entry| entry.unwrap().file_name().as_ref().into());
        let mut names: Vec<Box<[u8]>> = names.collect();
        names.retain(|name| !matches!(&name[..], b"." | b"..") && !is_added(name));
        names.sort();
        assert!(names.iter().eq(children.keys()), "{} lists other names", path.escape_ascii());
        // The reader takes a time that grows with the square of the depth, and has a limit on paths.
        for (name, child) in children.iter().filter(|_| path.len() < 300) {
            assert!(!name.starts_with(b".wh."), "a whiteout has become a file");
            self.node(*child, &[path.strip_suffix(b"/").unwrap_or(path), name].join(&b'/'));
        }
    }
}

/// A sparse disk in memory. Clones share the content.
#[derive(Clone, Default)]
struct MemoryDisk {
    /// The blocks that were written, by offset.
    blocks: Arc<Mutex<BTreeMap<u64, Vec<u8>>>>,
    length: Arc<AtomicU64>,
}

impl MemoryDisk {
    fn blocks(&self) -> std::sync::MutexGuard<'_, BTreeMap<u64, Vec<u8>>> {
        self.blocks.lock().unwrap()
    }

    fn length(&self) -> u64 {
        self.length.load(Ordering::Relaxed)
    }

    fn to_file(&self) -> tempfile::NamedTempFile {
        let file = tempfile::NamedTempFile::new().unwrap();
        file.as_file().set_len(self.length()).unwrap();
        for (offset, block) in self.blocks().iter() {
            file.as_file().write_all_at(block, *offset).unwrap();
        }
        file
    }
}

impl Device for MemoryDisk {
    fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        assert!(offset.is_multiple_of(BLOCK as u64) && bytes.len().is_multiple_of(BLOCK));
        self.blocks().extend((offset..).step_by(BLOCK).zip(bytes.chunks(BLOCK).map(Vec::from)));
        self.length.fetch_max(offset + bytes.len() as u64, Ordering::Relaxed);
        Ok(())
    }

    fn read(&self, mut offset: u64, mut into: &mut [u8]) -> io::Result<()> {
        assert!(offset + into.len() as u64 <= self.length(), "a read beyond the end");
        while !into.is_empty() {
            let within = offset % BLOCK as u64;
            let start = usize::try_from(within).unwrap();
            let chunk = into.split_off_mut(..into.len().min(BLOCK - start)).unwrap();
            match self.blocks().get(&(offset - within)) {
                Some(block) => chunk.copy_from_slice(&block[start..][..chunk.len()]),
                None => chunk.fill(0),
            }
            offset += chunk.len() as u64;
        }
        Ok(())
    }

    fn erase(&self, offset: u64, length: u64) -> io::Result<()> {
        self.blocks().retain(|start, _| !(offset..offset + length).contains(start));
        Ok(())
    }

    fn set_len(&self, length: u64) -> io::Result<()> {
        self.blocks().split_off(&length);
        self.length.store(length, Ordering::Relaxed);
        Ok(())
    }
}

impl Ext4Read for MemoryDisk {
    fn read(&mut self, offset: u64, into: &mut [u8]) -> Result<(), Box<dyn std::error::Error + Send + Sync>> {
        Ok(Device::read(self, offset, into)?)
    }
}
