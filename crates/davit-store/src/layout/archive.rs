//! Writes an OCI archive. New content is staged in a folder beside the file. At the end, the old and the new content go
//! into a new file that replaces the old one. The writer holds a lock throughout, so no writer loses another's content.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io::{self, BufWriter};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use davit_archive::{Compression, Entry, Kind, encode, tar};
use davit_base::task::{self, Cancel};
use davit_base::{Error, IoContext, Result, fault};

use super::files::LayoutFiles;
use super::names::{INDEX_FILE, MARKER_FILE};
use super::tar_file::TarFile;
use crate::Lock;
use crate::durable::{self, Staged};

const BLOB_FOLDERS: [&str; 2] = ["blobs/sha256", "blobs/sha512"];

pub struct ArchiveWriter {
    path: PathBuf,
    compression: Compression,
    /// The permissions of the file that is being replaced, if there is one.
    mode: Option<u32>,
    staging: Staged,
    _lock: Lock,
}

impl ArchiveWriter {
    /// Returns the writer, and a view of the archive's old content together with whatever is staged later.
    pub async fn open(file: &Path, tmp: &Path) -> Result<(Self, LayoutFiles)> {
        let path = follow_links(file)?;
        let Some(name) = path.file_name().filter(|_| path.is_file() || !path.exists()) else {
            return Err(
                Error::usage(format!("{} is not a regular file", file.display())).hint("for a folder, write oci:DIR")
            );
        };
        let lock = Lock::exclusive(&durable::parent(&path).join(format!(".{}.davit-lock", name.display()))).await?;

        let tmp = tmp.to_owned();
        task::cancellable(move |cancel| Self::open_locked(path, lock, &tmp, &cancel)).await
    }

    fn open_locked(path: PathBuf, lock: Lock, tmp: &Path, cancel: &Cancel) -> Result<(Self, LayoutFiles)> {
        let metadata = crate::files::optional(fs::metadata(&path)).at("inspect", &path)?;
        let existing = match &metadata {
            Some(metadata) if metadata.len() > 0 => Some(TarFile::open(&path, tmp, cancel)?),
            _ => None,
        };
        if existing.as_ref().is_some_and(|tar| !tar.members.contains_key(INDEX_FILE)) {
            return Err(
                Error::invalid(format!("{} is a tar file, but no OCI archive", path.display())).hint("name a new file")
            );
        }
        let compression = existing.as_ref().map_or_else(|| compression_by_extension(&path), |tar| tar.compression);

        durable::sweep(durable::parent(&path))?;
        let staging = Staged::dir_in(durable::parent(&path))?;
        let files = match existing {
            Some(tar) => LayoutFiles::in_tar(tar).with_overlay(staging.path()),
            None => LayoutFiles::in_folder(staging.path()),
        };
        let mode = metadata.map(|metadata| metadata.mode() & 0o777);
        Ok((Self { path, compression, mode, staging, _lock: lock }, files))
    }

    /// The folder for new content.
    pub fn staging_dir(&self) -> &Path {
        self.staging.path()
    }

    /// Replaces the archive with one that holds `files`.
    pub fn commit(&self, files: &LayoutFiles, cancel: &Cancel) -> Result<()> {
        let names = member_names(files)?;
        let staged = Staged::file_in(durable::parent(&self.path))?;
        self.write_tar(staged.file(), files, &names, cancel).at("write", &self.path)?;
        if let Some(mode) = self.mode {
            staged.set_mode(mode)?;
        }
        staged.commit(&self.path)
    }

    fn write_tar(&self, output: &File, files: &LayoutFiles, names: &[String], cancel: &Cancel) -> io::Result<()> {
        fault::step("write", &self.path)?;
        let mut writer = tar::Writer::new(encode(self.compression, BufWriter::with_capacity(1 << 20, output))?);
        let mut written_folders = BTreeSet::new();
        for name in names {
            cancel.check()?;
            for (end, _) in name.match_indices('/') {
                let folder = &name[..end];
                if written_folders.insert(folder) {
                    let entry = Entry { kind: Kind::Directory, mode: 0o755, ..Entry::file(folder.into(), 0) };
                    writer.add(&entry, io::empty())?;
                }
            }
            let content = files.open(name)?.ok_or_else(|| Error::storage(format!("{name} has vanished")))?;
            writer.add(&Entry::file(name.as_str().into(), content.length), content)?;
        }
        writer.finish()?.finish()?;
        Ok(())
    }
}

/// The names to write, in order. The marker and the index come first, for a reader that streams.
fn member_names(files: &LayoutFiles) -> Result<Vec<String>> {
    let mut rest: BTreeSet<String> = files.member_names().collect();
    for folder in BLOB_FOLDERS {
        rest.extend(files.list(folder)?.iter().map(|name| format!("{folder}/{name}")));
    }
    let first = [MARKER_FILE, INDEX_FILE].map(str::to_owned);
    rest.retain(|name| !first.contains(name));
    Ok(first.into_iter().chain(rest).collect())
}

fn compression_by_extension(path: &Path) -> Compression {
    match path.extension().and_then(|extension| extension.to_str()) {
        Some("gz" | "tgz") => Compression::Gzip,
        Some("zst") => Compression::Zstd,
        _ => Compression::None,
    }
}

/// The file that a write to `file` would reach, even if it does not exist yet. Renaming onto it keeps the links.
fn follow_links(file: &Path) -> Result<PathBuf> {
    let mut path = file.to_owned();
    // `try_exists` fails on a circle of links, which ends the loop.
    while !path.try_exists().at("open", file)? && path.is_symlink() {
        path = durable::parent(&path).join(fs::read_link(&path).at("read the link", &path)?);
    }
    Ok(fs::canonicalize(&path).unwrap_or(path))
}
