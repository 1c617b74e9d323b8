//! Whole images in memory, read back by an independent ext4 reader.

use std::collections::BTreeMap;
use std::io;
use std::sync::Mutex;

use ext4_view::Ext4;

use crate::*;

#[derive(Default)]
struct MemoryDevice {
    blocks: Mutex<BTreeMap<u64, Vec<u8>>>,
}

impl MemoryDevice {
    fn bytes(&self, size: u64) -> Vec<u8> {
        let mut bytes = vec![0; index(size)];
        self.read(0, &mut bytes).unwrap();
        bytes
    }
}

impl Device for MemoryDevice {
    fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.blocks.lock().unwrap().extend((offset / BLOCK_BYTES..).zip(bytes.chunks(BLOCK).map(Vec::from)));
        Ok(())
    }

    fn read(&self, offset: u64, into: &mut [u8]) -> io::Result<()> {
        let blocks = self.blocks.lock().unwrap();
        for (number, into) in (offset / BLOCK_BYTES..).zip(into.chunks_mut(BLOCK)) {
            into.copy_from_slice(blocks.get(&number).map_or(&[0; BLOCK], Vec::as_slice));
        }
        Ok(())
    }

    fn erase(&self, offset: u64, length: u64) -> io::Result<()> {
        self.blocks.lock().unwrap().retain(|number, _| !(offset..offset + length).contains(&(number * BLOCK_BYTES)));
        Ok(())
    }

    fn set_len(&self, length: u64) -> io::Result<()> {
        self.blocks.lock().unwrap().retain(|number, _| number * BLOCK_BYTES < length);
        Ok(())
    }
}

/// Builds an image with one lane for each file. A file named "deleted" is written but left out of the tree.
fn build(files: &[(&str, &[u8])], weights: &[u64], size: u64) -> Result<(Vec<u8>, Summary), Error> {
    let disk = MemoryDevice::default();
    let spool = MemoryDevice::default();
    let image = Image::new(&disk, &spool, Stripes::new(weights));
    let mut tree = Tree::default();
    let mut written = Vec::new();
    for (number, (name, bytes)) in files.iter().enumerate() {
        let mut lane = image.lane(number);
        let mut file = lane.file(bytes.len() as u64)?;
        file.write(0, bytes)?;
        let content = Content::File(file.finish()?);
        written.push(lane.finish()?);
        let node = tree.add(Node { attributes: Attributes::plain(0o644, Time::default()), content });
        if *name != "deleted" {
            tree.link(Tree::ROOT, name.as_bytes(), node)?;
        }
    }
    let options = Options { sizing: Sizing::Exactly(size), identity: [1; 32], label: "test" };
    let summary = image.finish(tree, &written.iter().collect::<Vec<_>>(), &options)?;
    Ok((disk.bytes(summary.size), summary))
}

#[test]
fn data_beyond_the_end_of_the_disk_is_relocated() {
    // With a weight of 0, the second lane overflows its stripes into the spool.
    let long: Vec<u8> = (1..=200).flat_map(|byte| [byte; BLOCK]).collect();
    let (bytes, summary) = build(&[("short", b"hello"), ("long", &long)], &[1000, 0], 4 << 20).unwrap();
    assert_eq!(summary.moved_bytes, long.len() as u64);

    let Extent { start, count: 200, .. } = summary.lanes[1].extents()[0] else { panic!("{summary:?}") };
    assert!(bytes[index(start) * BLOCK..].starts_with(&long));

    let file_system = Ext4::load(Box::new(bytes)).unwrap();
    assert_eq!(file_system.read("/short").unwrap(), b"hello");
    assert!(file_system.read("/long").unwrap() == long);
}

#[test]
fn a_file_outside_the_tree_leaves_no_bytes() {
    let (bytes, _) = build(&[("deleted", &[0xa5; 3 * BLOCK])], &[1], 1 << 20).unwrap();
    assert!(!bytes.chunks(BLOCK).any(|block| block.ends_with(&[0xa5; 16])));
}

#[test]
fn the_size_that_a_refusal_suggests_is_enough() {
    let files = [("file", &vec![1; 2 << 20][..])];
    let Err(Error::TooSmall { needed }) = build(&files, &[1], 1 << 20) else { panic!("1 MiB was enough") };
    build(&files, &[1], needed).unwrap();
}
