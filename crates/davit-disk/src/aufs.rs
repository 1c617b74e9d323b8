//! Hard links in layers that Docker made on AUFS, which stored a linked file in `.wh..wh.plnk/` and every real name of it
//! as a link to that.
//!
//! The folder is never in a disk. Its files are held in memory and written when their first link arrives, so a file
//! that nothing links to takes no blocks of the lane.

use std::collections::HashMap;
use std::io::{BufRead, Read};

use davit_archive::{Entry, Kind, tar};
use davit_base::{Error, Result};

use crate::path::{ImagePath, normalize};

const FOLDER: &[u8] = b".wh..wh.plnk";

/// The most that is held of one layer. A link to a file beyond that is refused as a link to a missing file.
const MAX_HELD_BYTES: u64 = 128 << 20;

#[derive(Default)]
pub struct AufsLinks {
    held: HashMap<ImagePath, (Entry, Vec<u8>)>,
    held_bytes: u64,
    /// The first real name of each file that has one.
    names: HashMap<ImagePath, Vec<u8>>,
}

fn in_folder(name: &[u8]) -> Option<ImagePath> {
    if !name.windows(FOLDER.len()).take(4).any(|window| window == FOLDER) {
        return None;
    }
    normalize(name).ok().filter(|path| path.starts_with(FOLDER))
}

impl AufsLinks {
    /// Takes the entry that `archive` has just read. The first link to a held file becomes that file, whose content is
    /// returned. A later link is pointed at the first.
    pub fn resolve(&mut self, entry: &mut Entry, archive: &mut tar::Reader<impl BufRead>) -> Result<Vec<u8>> {
        if let Some(path) = in_folder(&entry.path) {
            if entry.kind == Kind::File && entry.size <= MAX_HELD_BYTES - self.held_bytes {
                let mut content = Vec::new();
                archive.content().read_to_end(&mut content).map_err(|cause| Error::unwrap_io(cause, Error::invalid))?;
                self.held_bytes += entry.size;
                self.held.insert(path, (entry.clone(), content));
            }
        } else if let Kind::HardLink(target) = &mut entry.kind
            && let Some(path) = in_folder(target)
        {
            if let Some((file, content)) = self.held.remove(&path) {
                self.names.insert(path, entry.path.clone());
                *entry = Entry { path: std::mem::take(&mut entry.path), ..file };
                return Ok(content);
            }
            if let Some(name) = self.names.get(&path) {
                target.clone_from(name);
            }
        }
        Ok(Vec::new())
    }
}
