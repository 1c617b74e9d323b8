//! Detects whether a file is already an archive, and checks that the archive is complete.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use davit_base::{IoContext, Result, task::Cancel};

use crate::{Budget, Compression, Limits, decode, is_zip, tar, zip};

/// The user's own file is read once and nothing of it is kept, so no limit is called for.
const NO_LIMITS: Limits = Limits { entries: u64::MAX, bytes: u64::MAX };

/// Where ustar, PAX and GNU headers say `ustar`.
const TAR_MAGIC: usize = 257;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    Tar(Compression),
    Zip,
}

impl Format {
    /// What the file at `path` is, or `None` if it is no archive. A damaged archive is an error, and so is a
    /// compressed file that holds no tar.
    pub fn check(path: &Path, cancel: &Cancel) -> Result<Option<Self>> {
        let budget = Budget::new(NO_LIMITS);
        let mut start = Vec::new();
        let mut file = File::open(path).at("open", path)?;
        (&mut file).take(512).read_to_end(&mut start).at("read", path)?;

        let check = || {
            if is_zip(&start) {
                zip::Reader::open(path, &budget)?.for_each(|_, content| {
                    while content.chunk()?.is_some() {
                        cancel.check()?;
                    }
                    Ok(())
                })?;
                return Ok(Some(Self::Zip));
            }
            let compression = Compression::of(&start);
            if compression == Compression::None && !start.get(TAR_MAGIC..).is_some_and(|at| at.starts_with(b"ustar")) {
                return Ok(None);
            }
            let mut reader = tar::Reader::new(decode(start.chain(file))?, budget);
            while reader.next_entry()?.is_some() {
                while reader.chunk()?.is_some() {
                    cancel.check()?;
                }
            }
            Ok(Some(Self::Tar(compression)))
        };
        check().map_err(|error: davit_base::Error| error.context(path.display()))
    }
}
