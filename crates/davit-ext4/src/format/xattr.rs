//! Extended attributes: in the inode while they fit, then in one block. A value that is too long for that block gets
//! an inode of its own (`ea_inode`, which Linux mounts since 4.13).

use super::{Checksum, Fields, XATTRS_AT};
use crate::error::{Error, Result};
use crate::{BLOCK, INODE_SIZE};

const MAGIC: u32 = 0xea02_0000;
const BLOCK_HEADER: usize = 32;

/// Four zero bytes end a list of entries, and in the inode the magic number comes before it.
const INLINE_CAPACITY: usize = INODE_SIZE - XATTRS_AT - 8;
const BLOCK_CAPACITY: usize = BLOCK - BLOCK_HEADER - 4;

/// Linux's own limit.
const MAX_VALUE: usize = 64 << 10;

/// The prefixes that Linux can read back, with the number that stands for each.
const PREFIXES: [(&[u8], u8); 3] = [(b"user.", 1), (b"trusted.", 4), (b"security.", 6)];
const ACLS: [(&[u8], u8); 2] = [(Xattr::ACCESS_ACL, 2), (Xattr::DEFAULT_ACL, 3)];

/// An extended attribute in the form that ext4 stores. [`Xattr::new`] converts and checks a name and a value.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Xattr {
    /// The number that stands for the start of the name.
    pub prefix: u8,
    /// The rest of the name.
    pub name: Box<[u8]>,
    pub value: Box<[u8]>,
}

impl Xattr {
    pub const ACCESS_ACL: &[u8] = b"system.posix_acl_access";
    pub const DEFAULT_ACL: &[u8] = b"system.posix_acl_default";

    /// From a name and a value as `setxattr` takes them. `None` if Linux has no such namespace.
    pub fn new(name: &[u8], value: &[u8]) -> Result<Option<Self>> {
        if let Some((_, prefix)) = ACLS.iter().find(|(known, _)| *known == name) {
            return Ok(Some(Self { prefix: *prefix, name: Box::default(), value: compact_acl(value)?.into() }));
        }
        let split = PREFIXES.iter().find_map(|(known, prefix)| Some((*prefix, name.strip_prefix(*known)?)));
        let Some((prefix, rest)) = split else { return Ok(None) };
        if rest.is_empty() || name.len() > 255 || name.contains(&0) || value.len() > MAX_VALUE {
            return Err(Error::Unrepresentable(
                "an attribute with no name, a name over 255 bytes or a value over 64 KiB",
            ));
        }
        Ok(Some(Self { prefix, name: rest.into(), value: value.into() }))
    }

    fn key(&self) -> (u8, usize, &[u8]) {
        (self.prefix, self.name.len(), &self.name)
    }

    fn entry_size(&self) -> usize {
        16 + self.name.len().next_multiple_of(4)
    }

    fn value_size(&self) -> usize {
        self.value.len().next_multiple_of(4)
    }
}

/// ext4 stores an ACL as version 1, in which only a named user or group has an id.
fn compact_acl(value: &[u8]) -> Result<Vec<u8>> {
    let entries = value.strip_prefix(&[2, 0, 0, 0]).filter(|_| value.len() <= MAX_VALUE).map(<[u8]>::as_chunks::<8>);
    let Some((entries, [])) = entries else { return Err(Error::Unrepresentable("a malformed or overlong ACL")) };
    let compact = entries.iter().flat_map(|entry| if matches!(entry[0], 2 | 8) { &entry[..] } else { &entry[..4] });
    Ok([1, 0, 0, 0].iter().chain(compact).copied().collect())
}

struct Slot<'a> {
    xattr: &'a Xattr,
    /// Whether the value is in an inode of its own.
    is_external: bool,
}

/// Where each attribute of one inode goes.
#[derive(Default)]
pub struct Layout<'a> {
    inline: Vec<Slot<'a>>,
    /// In the order in which the kernel searches.
    block: Vec<Slot<'a>>,
}

impl<'a> Layout<'a> {
    pub fn of(xattrs: &'a [Xattr]) -> Result<Self> {
        let mut sorted: Vec<&Xattr> = xattrs.iter().rev().collect();
        sorted.sort_by_key(|xattr| xattr.key());
        sorted.dedup_by_key(|xattr| xattr.key());

        let mut layout = Self::default();
        let mut inline_free = INLINE_CAPACITY;
        let mut used = 0;
        for xattr in sorted {
            let size = xattr.entry_size() + xattr.value_size();
            if size <= inline_free {
                inline_free -= size;
                layout.inline.push(Slot { xattr, is_external: false });
            } else {
                used += size;
                layout.block.push(Slot { xattr, is_external: false });
            }
        }

        let too_many = || Error::Unrepresentable("so many extended attributes on one file");
        if layout.block.iter().map(|slot| slot.xattr.entry_size()).sum::<usize>() > BLOCK_CAPACITY {
            return Err(too_many());
        }
        while used > BLOCK_CAPACITY {
            let stored = layout.block.iter_mut().filter(|slot| !slot.is_external);
            let longest = stored.max_by_key(|slot| slot.xattr.value.len()).ok_or_else(too_many)?;
            longest.is_external = true;
            used -= longest.xattr.value_size();
        }
        Ok(layout)
    }

    pub fn needs_block(&self) -> bool {
        !self.block.is_empty()
    }

    /// The values that need an inode each.
    pub fn external_values(&self) -> impl Iterator<Item = &'a [u8]> + '_ {
        self.block.iter().filter(|slot| slot.is_external).map(|slot| &*slot.xattr.value)
    }

    /// Returns the end of the inode, which is empty if no attribute is inline.
    pub fn encode_inline(&self) -> Vec<u8> {
        if self.inline.is_empty() {
            return Vec::new();
        }
        let mut bytes = vec![0; INODE_SIZE - XATTRS_AT];
        bytes.put32(0, MAGIC);
        encode_list(&mut bytes[4..], 0, &self.inline, 0, Checksum::START);
        bytes
    }

    /// The block at `place`. The inodes of [`Layout::external_values`] are numbered from `first_value_inode` on.
    pub fn encode_block(&self, place: u64, first_value_inode: u32, seed: Checksum) -> Vec<u8> {
        let mut block = vec![0; BLOCK];
        let hashes = encode_list(&mut block, BLOCK_HEADER, &self.block, first_value_inode, seed);
        block.put32(0, MAGIC);
        // One user, and one block.
        block.put32(4, 1_u32);
        block.put32(8, 1_u32);
        block.put32(12, if hashes.contains(&0) { 0 } else { hashes.into_iter().fold(0, fold_word) });
        let checksum = seed.over(&place.to_le_bytes()).over(&block);
        block.put32(16, checksum.0);
        block
    }
}

fn fold_word(hash: u32, word: u32) -> u32 {
    hash.rotate_left(16) ^ word
}

/// Entries go upwards from `at`, and values downwards from the end. Returns each entry's hash.
fn encode_list(into: &mut [u8], mut at: usize, list: &[Slot<'_>], mut value_inode: u32, seed: Checksum) -> Vec<u32> {
    let mut values = into.len();
    let mut hashes = Vec::with_capacity(list.len());
    for Slot { xattr, is_external } in list {
        let mut hash = xattr.name.iter().fold(0_u32, |hash, byte| hash.rotate_left(5) ^ u32::from(*byte));
        if *is_external {
            into.put32(at + 4, value_inode);
            value_inode += 1;
            hash = fold_word(hash, seed.over(&xattr.value).0);
        } else if !xattr.value.is_empty() {
            values -= xattr.value_size();
            into.put(values, &xattr.value);
            into.put16(at + 2, values as u64);
            let (words, _) = into[values..][..xattr.value_size()].as_chunks();
            hash = words.iter().copied().map(u32::from_le_bytes).fold(hash, fold_word);
        }
        into.put8(at, xattr.name.len() as u64);
        into.put8(at + 1, xattr.prefix);
        into.put32(at + 8, xattr.value.len() as u64);
        into.put32(at + 12, hash);
        into.put(at + 16, &xattr.name);
        at += xattr.entry_size();
        hashes.push(hash);
    }
    hashes
}
