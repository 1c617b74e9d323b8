//! Writes a tree as a zip file, with Unix modes.

use std::io::{self, Seek, Write};

use davit_base::{Error, task::Cancel};
use zip::write::SimpleFileOptions;
use zip::{CompressionMethod, DateTime, ZipWriter};

use super::Tree;
use crate::{Kind, shown};

/// A file of this size could pass 4 GiB when deflate makes it grow, and so needs ZIP64.
const LARGE: u64 = 3 << 30;

/// Every entry is dated 1980, the start of zip's calendar. Errors are as for [`super::write_tar`].
pub fn write_zip<W: Write + Seek>(tree: &Tree, output: W, cancel: &Cancel) -> io::Result<W> {
    let mut writer = ZipWriter::new(output);
    for item in tree.items() {
        let unfit = |why| {
            Error::invalid(format!("{} cannot go into a zip file: {why}", shown(&item.entry.path)))
                .hint("use --format tar.gz")
        };
        // Readers turn backslashes into separators.
        let text = |bytes| match str::from_utf8(bytes) {
            Ok(text) if !text.contains('\\') => Ok(text),
            _ => Err(unfit("names there are UTF-8, with no backslash")),
        };
        let name = text(&item.entry.path)?;
        let options = SimpleFileOptions::default()
            .compression_method(CompressionMethod::Deflated)
            .last_modified_time(DateTime::default())
            .unix_permissions(item.entry.mode.into())
            .large_file(item.entry.size >= LARGE);
        match &item.entry.kind {
            Kind::Directory => writer.add_directory(name, options)?,
            Kind::Symlink(target) => writer.add_symlink(name, text(target)?, options)?,
            Kind::File => {
                writer.start_file(name, options)?;
                io::copy(&mut item.content(cancel)?, &mut writer)?;
            }
            _ => return Err(unfit("it is no file, folder or symbolic link").into()),
        }
    }
    Ok(writer.finish()?)
}
