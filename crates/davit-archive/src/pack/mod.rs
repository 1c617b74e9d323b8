//! Packs files from disk into a tar or a zip. The same files give the same bytes: names are sorted, root owns
//! everything, and every entry has one time.

mod detect;
mod walk;
mod zip;

use std::fs::File;
use std::io::{self, Read, Write};
use std::path::PathBuf;

use davit_base::{Error, IoContext, Result, task::Cancel};

pub use self::detect::Format;
pub use self::walk::{Fidelity, Tree};
pub use self::zip::write_zip;
use crate::{Entry, Kind, tar};

/// An entry, and where it is on disk.
struct Item {
    entry: Entry,
    source: PathBuf,
}

impl Item {
    fn content<'a>(&'a self, cancel: &'a Cancel) -> Result<Content<'a>> {
        let file = match self.entry.kind {
            Kind::File => Some(File::open(&self.source).at("open", &self.source)?),
            _ => None,
        };
        Ok(Content { file, left: self.entry.size, item: self, cancel })
    }
}

/// Reads exactly the bytes that an entry states. If the file's size has changed, it fails and names the file.
struct Content<'a> {
    file: Option<File>,
    left: u64,
    item: &'a Item,
    cancel: &'a Cancel,
}

impl Read for Content<'_> {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        self.cancel.check()?;
        let Some(file) = &mut self.file else { return Ok(0) };
        if into.is_empty() {
            return Ok(0);
        }

        let path = &self.item.source;
        let count = file.take(self.left).read(into).at("read", path)?;
        self.left -= count as u64;
        let shrank = count == 0 && self.left > 0;
        if shrank || (self.left == 0 && file.read(&mut [0]).at("read", path)? > 0) {
            return Err(Error::storage(format!("{} changed while it was being packed", path.display())).into());
        }
        Ok(count)
    }
}

/// Writes `tree` as plain tar. An error is `output`'s own, or carries a davit error that names an input.
pub fn write_tar<W: Write>(tree: &Tree, output: W, cancel: &Cancel) -> io::Result<W> {
    let mut writer = tar::Writer::new(output);
    for item in tree.items() {
        writer.add(&item.entry, item.content(cancel)?)?;
    }
    writer.finish()
}

#[cfg(test)]
mod tests;
