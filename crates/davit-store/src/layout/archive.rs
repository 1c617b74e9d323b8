//! Writes an OCI archive. New content gathers in a folder beside the file, and then both go into a new file that takes
//! the old one's name. The writer holds a lock all the while, so writers take turns and none loses another's content.

use std::collections::BTreeSet;
use std::fs;
use std::io::BufWriter;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use davit_archive::{Compression, Entry, Kind, encode, tar};
use davit_base::{Error, IoContext, Result, fault, task};
use davit_oci::Location;

use super::{INDEX_FILE, Layout, MARKER_FILE, packed::Packed, shelf::Shelf};
use crate::durable::{self, Staged};
use crate::{Lock, files};

const BLOB_FOLDERS: [&str; 2] = ["blobs/sha256", "blobs/sha512"];

pub struct Archive {
    path: PathBuf,
    compression: Compression,
    /// That of the file that it replaces.
    mode: Option<u32>,
    pub gathered: Staged,
    _lock: Lock,
}

/// The file that opening `named` to write would reach. A link stays, also one to a file that does not exist yet.
fn behind_links(named: &Path) -> Result<PathBuf> {
    let mut path = named.to_owned();
    // Links that form a circle are an error of `try_exists`.
    while !path.try_exists().at("open", named)? && path.is_symlink() {
        path = durable::parent(&path).join(fs::read_link(&path).at("read the link", &path)?);
    }
    Ok(fs::canonicalize(&path).unwrap_or(path))
}

impl Archive {
    /// Also gives the layout of old and new content together.
    pub async fn open(named: &Path, tmp: &Path) -> Result<(Self, Layout)> {
        let path = behind_links(named)?;
        let name = path.file_name().filter(|_| path.is_file() || !path.exists());
        let unfit =
            || Error::usage(format!("{} is not a regular file", named.display())).hint("for a folder, write oci:DIR");
        let lock = durable::parent(&path).join(format!(".{}.davit-lock", name.ok_or_else(unfit)?.display()));
        let lock = Lock::exclusive(&lock).await?;
        let (location, tmp) = (Location::OciArchive(named.to_owned()), tmp.to_owned());
        task::cancellable(move |cancel| {
            let metadata = files::optional(fs::metadata(&path)).at("inspect", &path)?;
            let filled = metadata.as_ref().filter(|metadata| metadata.len() > 0);
            let packed = filled.map(|_| Packed::open(&path, &tmp, &cancel)).transpose()?;
            if packed.as_ref().is_some_and(|packed| !packed.members.contains_key(INDEX_FILE)) {
                return Err(Error::invalid(format!("{} is a tar file, but no OCI archive", path.display()))
                    .hint("name a new file"));
            }
            let by_name = match path.extension().and_then(|extension| extension.to_str()) {
                Some("gz" | "tgz") => Compression::Gzip,
                Some("zst") => Compression::Zstd,
                _ => Compression::None,
            };
            let compression = packed.as_ref().map_or(by_name, |packed| packed.compression);
            durable::sweep(durable::parent(&path))?;
            let gathered = Staged::dir_in(durable::parent(&path))?;
            let layout = Layout::new(location, Shelf::new(Some(gathered.path()), packed));
            let mode = metadata.map(|metadata| metadata.mode() & 0o777);
            Ok((Self { path, compression, mode, gathered, _lock: lock }, layout))
        })
        .await
    }

    pub fn pack(&self, shelf: &Shelf, cancel: &task::Cancel) -> Result<()> {
        let mut names: BTreeSet<String> = shelf.packed_names().collect();
        for folder in BLOB_FOLDERS {
            names.extend(shelf.list(folder)?.iter().map(|name| format!("{folder}/{name}")));
        }
        // These two come first, for a reader that streams.
        let first = [MARKER_FILE, INDEX_FILE];
        let names = first.into_iter().chain(names.iter().map(String::as_str).filter(|name| !first.contains(name)));

        let staged = Staged::file_in(durable::parent(&self.path))?;
        let write = || {
            fault::step("write", &self.path)?;
            let mut writer =
                tar::Writer::new(encode(self.compression, BufWriter::with_capacity(1 << 20, staged.file()))?);
            let mut folders = BTreeSet::new();
            for name in names {
                cancel.check()?;
                for folder in name.match_indices('/').map(|(end, _)| &name[..end]).filter(|new| folders.insert(*new)) {
                    let entry = Entry { kind: Kind::Directory, mode: 0o755, ..Entry::file(folder.into(), 0) };
                    writer.add(&entry, std::io::empty())?;
                }
                let piece = shelf.open(name)?.ok_or_else(|| Error::storage(format!("{name} has vanished")))?;
                writer.add(&Entry::file(name.into(), piece.length), piece)?;
            }
            writer.finish()?.finish().map(drop)
        };
        write().at("write", &self.path)?;
        self.mode.map_or(Ok(()), |mode| staged.set_mode(mode))?;
        staged.commit(&self.path)
    }
}
