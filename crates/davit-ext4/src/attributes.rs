//! An inode's mode, owner, times and extended attributes.

use crate::Xattr;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Time {
    /// Since 1970. ext4 holds the years 1901 to 2446; a time beyond them becomes the nearest one.
    pub seconds: i64,
    pub nanos: u32,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Attributes {
    /// The permission, setuid, setgid and sticky bits.
    pub mode: u16,
    pub uid: u32,
    pub gid: u32,
    pub atime: Time,
    pub mtime: Time,
    pub ctime: Time,
    /// If a name appears twice, the later value wins.
    pub xattrs: Vec<Xattr>,
}

impl Attributes {
    /// Owned by root, with every time at `time`.
    pub fn plain(mode: u16, time: Time) -> Self {
        Self { mode, atime: time, mtime: time, ctime: time, ..Self::default() }
    }
}
