//! Reads each cached file that has a digest or a checksum, and says what is wrong with it.

use std::path::PathBuf;

use davit_base::task::Cancel;
use davit_base::{Error, ErrorKind, Result};
use davit_disk::{Meta, checksum};
use davit_oci::Location;
use davit_store::{StateDir, download, files};
use rustix::io::Errno;

use crate::cache::{self, Item, Kind};
use crate::signatures;

pub struct DamagedItem {
    pub item: Item,
    pub problem: String,
}

pub fn find(state_dir: &StateDir, cancel: &Cancel) -> Result<Vec<DamagedItem>> {
    let mut damaged = Vec::new();
    for item in cache::scan(state_dir)? {
        cancel.check()?;
        if let Some(problem) = problem(&item)? {
            damaged.push(DamagedItem { item, problem });
        }
    }
    Ok(damaged)
}

/// Whether the storage could not give the file's bytes. A denied read or a limit on open files says nothing of its
/// content, and stays an error.
fn is_unreadable(error: &Error) -> bool {
    matches!(error.errno(), Some(Errno::IO | Errno::UCLEAN | Errno::BADMSG | Errno::ISDIR))
}

fn problem(item: &Item) -> Result<Option<String>> {
    let found = content_problem(item);
    if !item.path.exists() {
        // The file was evicted meanwhile.
        return Ok(None);
    }
    match found {
        Ok(problem) => Ok(problem.map(str::to_owned)),
        Err(error) if is_unreadable(&error) => Ok(Some(error.to_string())),
        Err(error) => Err(error),
    }
}

fn content_problem(item: &Item) -> Result<Option<&'static str>> {
    let Some(digest) = &item.digest else { return Ok(None) };
    match item.kind {
        Kind::Temporary | Kind::Download => Ok(None),
        Kind::Blob | Kind::Manifest => match download::check_file(&item.path, digest) {
            Ok(()) => Ok(None),
            Err(error) if error.kind() == ErrorKind::Verification => Ok(Some("its content does not match its digest")),
            Err(error) => Err(error),
        },
        Kind::Signatures => {
            let Some(bytes) = files::read_optional(&item.path)? else { return Ok(None) };
            let parsed = signatures::parse(&bytes, Location::Layout(PathBuf::new()));
            Ok(parsed.is_none().then_some("it cannot be parsed"))
        }
        Kind::Disk => disk_problem(item),
    }
}

fn disk_problem(disk: &Item) -> Result<Option<&'static str>> {
    let bytes = files::read_optional(&cache::meta_path(&disk.path))?;
    let meta = bytes.and_then(|bytes| serde_json::from_slice::<Meta>(&bytes).ok());
    let Some(meta) = meta.filter(|meta| Some(&meta.resolved_digest) == disk.digest.as_ref()) else {
        return Ok(Some("its metadata is missing or damaged"));
    };
    let differs = checksum::of_file(&disk.path)? != meta.checksum;
    Ok(differs.then_some("its content does not match its checksum"))
}
