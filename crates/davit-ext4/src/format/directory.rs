//! Directories: one plain block if the names fit, else a hash tree of one or two levels above its leaves.

use std::ops::Range;

use super::{Checksum, Fields, hash::name_hash};
use crate::BLOCK;
use crate::error::{Error, Result};

/// A block of entries ends in a 12-byte record that holds its checksum.
const LEAF_CAPACITY: usize = BLOCK - 12;

/// Where the index entries start: behind `.`, `..` and a header in the root, and behind one empty entry elsewhere.
const ROOT_START: usize = 0x20;
const NODE_START: usize = 8;

/// An index entry has 8 bytes, and so has the checksum behind the last.
const fn index_limit(start: usize) -> usize {
    (BLOCK - start - 8) / 8
}

#[derive(Clone, Copy)]
pub struct Entry<'a> {
    pub name: &'a [u8],
    pub inode: u32,
    pub file_type: u8,
}

impl Entry<'_> {
    fn size(&self) -> usize {
        8 + self.name.len().next_multiple_of(4)
    }

    fn put(&self, into: &mut [u8], span: usize) {
        into.put32(0, self.inode);
        into.put16(4, span as u64);
        into.put8(6, self.name.len() as u64);
        into.put8(7, self.file_type);
        into.put(8, self.name);
    }
}

struct HashedEntry<'a> {
    /// Zero in a directory with no index.
    hash: u32,
    entry: Entry<'a>,
}

struct IndexEntry {
    hash: u32,
    /// The block within the directory.
    block: u64,
}

pub struct Directory<'a> {
    dots: [Entry<'a>; 2],
    /// In hash order if there is an index.
    entries: Vec<HashedEntry<'a>>,
    /// The entries of each leaf. Empty if there is no index.
    leaves: Vec<Range<usize>>,
}

impl<'a> Directory<'a> {
    pub fn new(own: u32, parent: u32, entries: impl Iterator<Item = Entry<'a>>, seed: [u32; 4]) -> Result<Self> {
        let dots = [(&b"."[..], own), (b"..", parent)].map(|(name, inode)| Entry { name, inode, file_type: 2 });
        let mut entries: Vec<_> = entries.map(|entry| HashedEntry { hash: 0, entry }).collect();
        let mut leaves: Vec<Range<usize>> = Vec::new();
        if entries.iter().map(|hashed| &hashed.entry).chain(&dots).map(Entry::size).sum::<usize>() > LEAF_CAPACITY {
            for hashed in &mut entries {
                hashed.hash = name_hash(seed, hashed.entry.name);
            }
            entries.sort_by_key(|hashed| hashed.hash);

            let mut used = 0;
            for (i, HashedEntry { entry, .. }) in entries.iter().enumerate() {
                used += entry.size();
                match leaves.last_mut() {
                    Some(leaf) if used <= LEAF_CAPACITY => leaf.end = i + 1,
                    _ => {
                        leaves.push(i..i + 1);
                        used = entry.size();
                    }
                }
            }
        }
        let directory = Self { dots, entries, leaves };
        if directory.nodes() > index_limit(ROOT_START) {
            return Err(Error::Unrepresentable("a directory with more than 1 GB of names"));
        }
        Ok(directory)
    }

    pub fn is_indexed(&self) -> bool {
        !self.leaves.is_empty()
    }

    /// The index blocks between the root and the leaves.
    fn nodes(&self) -> usize {
        if self.leaves.len() <= index_limit(ROOT_START) {
            0
        } else {
            self.leaves.len().div_ceil(index_limit(NODE_START))
        }
    }

    pub fn blocks(&self) -> usize {
        1 + self.leaves.len() + self.nodes()
    }

    /// Returns the root, the leaves, then the nodes between them.
    pub fn encode(&self, seed: Checksum) -> Vec<u8> {
        let mut bytes = vec![0; self.blocks() * BLOCK];
        let (root, rest) = bytes.split_at_mut(BLOCK);
        let entries = |range: Range<usize>| self.entries[range].iter().map(|hashed| &hashed.entry);
        if !self.is_indexed() {
            encode_leaf(root, self.dots.iter().chain(entries(0..self.entries.len())), seed);
            return bytes;
        }

        let mut blocks = rest.chunks_exact_mut(BLOCK).zip(1u64..);
        let mut index = Vec::new();
        for (leaf, (block, number)) in self.leaves.iter().zip(&mut blocks) {
            encode_leaf(block, entries(leaf.clone()), seed);
            let hash = self.entries[leaf.start].hash;
            let continues = leaf.start > 0 && self.entries[leaf.start - 1].hash == hash;
            index.push(IndexEntry { hash: hash | u32::from(continues), block: number });
        }
        if self.nodes() > 0 {
            for (part, (block, number)) in std::mem::take(&mut index).chunks(index_limit(NODE_START)).zip(blocks) {
                block.put16(4, BLOCK as u64);
                encode_index(block, NODE_START, part, seed);
                index.push(IndexEntry { hash: part[0].hash, block: number });
            }
        }

        self.dots[0].put(root, 12);
        self.dots[1].put(&mut root[12..], BLOCK - 12);
        // The hash is half_md4, this header has 8 bytes, and so many levels of nodes follow.
        root.put(0x1c, &[1, 8, u8::from(self.nodes() > 0)]);
        encode_index(root, ROOT_START, &index, seed);
        bytes
    }
}

fn encode_leaf<'a>(block: &mut [u8], entries: impl Iterator<Item = &'a Entry<'a>>, seed: Checksum) {
    let mut entries = entries.peekable();
    let mut at = 0;
    while let Some(entry) = entries.next() {
        let span = if entries.peek().is_some() { entry.size() } else { LEAF_CAPACITY - at };
        entry.put(&mut block[at..], span);
        at += span;
    }
    Entry { name: b"", inode: 0, file_type: 0xde }.put(&mut block[LEAF_CAPACITY..], 12);
    block.put32(BLOCK - 4, seed.over(&block[..LEAF_CAPACITY]).0);
}

fn encode_index(block: &mut [u8], start: usize, index: &[IndexEntry], seed: Checksum) {
    for (i, entry) in index.iter().enumerate() {
        block.put32(start + 8 * i, entry.hash);
        block.put32(start + 8 * i + 4, entry.block);
    }
    // The first entry has the limit and the count in place of a hash.
    block.put16(start, index_limit(start) as u64);
    block.put16(start + 2, index.len() as u64);
    block.put32(BLOCK - 4, seed.over(&block[..start + 8 * index.len()]).over(&[0; 8]).0);
}
