//! What an archive says about one file. Names are bytes, exactly as stored: whoever uses one must confine it.

use davit_base::Result;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Kind {
    File,
    Directory,
    Symlink(Vec<u8>),
    /// Another name for the earlier entry at this path.
    HardLink(Vec<u8>),
    CharDevice {
        major: u32,
        minor: u32,
    },
    BlockDevice {
        major: u32,
        minor: u32,
    },
    Fifo,
}

/// Since 1970. `nanos` counts forwards, also when `seconds` is negative.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Time {
    pub seconds: i64,
    pub nanos: u32,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Entry {
    pub path: Vec<u8>,
    pub kind: Kind,
    /// The permission, setuid, setgid and sticky bits.
    pub mode: u16,
    pub uid: u32,
    pub gid: u32,
    pub mtime: Time,
    pub atime: Option<Time>,
    pub ctime: Option<Time>,
    /// A file's length, holes included.
    pub size: u64,
    pub xattrs: Vec<(Vec<u8>, Vec<u8>)>,
    /// POSIX ACLs in their text form, as GNU tar and bsdtar store them.
    pub access_acl: Option<Vec<u8>>,
    pub default_acl: Option<Vec<u8>>,
}

impl Entry {
    /// A regular file with mode 0644, owned by root and dated 1970.
    pub fn file(path: Vec<u8>, size: u64) -> Self {
        Self {
            path,
            kind: Kind::File,
            mode: 0o644,
            uid: 0,
            gid: 0,
            mtime: Time::default(),
            atime: None,
            ctime: None,
            size,
            xattrs: Vec::new(),
            access_acl: None,
            default_acl: None,
        }
    }
}

/// A file's bytes chunk by chunk, each with its offset. What the offsets leave out is a hole.
pub(crate) trait Chunks {
    fn chunk(&mut self) -> Result<Option<(u64, &[u8])>>;
}

/// Quotes a name from an archive for a message, and shortens a long one.
pub fn shown(name: &[u8]) -> String {
    const MAX_SHOWN: usize = 200;
    let cut = if name.len() > MAX_SHOWN { "…" } else { "" };
    format!("`{}{cut}`", String::from_utf8_lossy(&name[..name.len().min(MAX_SHOWN)]))
}
