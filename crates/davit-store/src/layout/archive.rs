//! Writes an archive that is both an OCI layout and a file for `docker load`.
//!
//! New content is staged in a folder beside the file. At the end, the old and the new content go into a new file that
//! replaces the old one. The writer holds a lock throughout, so no writer loses another's content.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io::{self, BufWriter, IsTerminal};
use std::os::fd::AsFd;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use davit_archive::{Compression, Entry, Kind, encode, tar};
use davit_base::task::{self, Cancel};
use davit_base::{Error, IoContext, Result, fault};

use super::catalog::{Catalog, MAX_INDEX};
use super::docker_manifest;
use super::files::LayoutFiles;
use super::index::Index;
use super::names::{DOCKER_MANIFEST_FILE, INDEX_FILE, MARKER_FILE};
use super::tar_file::TarFile;
use crate::Lock;
use crate::durable::{self, Staged};

const BLOB_FOLDERS: [&str; 2] = ["blobs/sha256", "blobs/sha512"];

pub struct ArchiveWriter {
    path: PathBuf,
    compression: Compression,
    destination: Destination,
    staging: Staged,
}

enum Destination {
    File {
        /// The permissions of the file that is being replaced, if there is one.
        mode: Option<u32>,
        _lock: Lock,
    },
    Stdout,
}

impl ArchiveWriter {
    /// Returns the writer, and a view of the archive's old content together with whatever is staged later.
    pub async fn open(file: &Path, tmp: &Path) -> Result<(Self, LayoutFiles)> {
        let path = crate::files::follow_links(file)?;
        let Some(name) = path.file_name().filter(|_| path.is_file() || !path.exists()) else {
            return Err(
                Error::usage(format!("{} is not a regular file", file.display())).hint("for a folder, write oci:DIR")
            );
        };
        durable::create_dir_all(durable::parent(&path))?;
        let lock = Lock::exclusive(&durable::parent(&path).join(format!(".{}.davit-lock", name.display()))).await?;

        let tmp = tmp.to_owned();
        task::cancellable(move |cancel| Self::open_locked(path, lock, &tmp, &cancel)).await
    }

    /// A writer of a new, uncompressed archive to stdout. Its content is staged in `tmp`.
    pub fn to_stdout(tmp: &Path) -> Result<(Self, LayoutFiles)> {
        if io::stdout().is_terminal() {
            return Err(Error::usage("`-` writes an archive to stdout, which is a terminal")
                .hint("redirect stdout, or name a file"));
        }
        durable::create_dir_all(tmp)?;
        durable::sweep(tmp)?;
        let staging = Staged::dir_in(tmp)?;
        let files = LayoutFiles::in_folder(staging.path());
        Ok((
            Self { path: "stdout".into(), compression: Compression::None, destination: Destination::Stdout, staging },
            files,
        ))
    }

    fn open_locked(path: PathBuf, lock: Lock, tmp: &Path, cancel: &Cancel) -> Result<(Self, LayoutFiles)> {
        let metadata = crate::files::optional(fs::metadata(&path)).at("inspect", &path)?;
        let existing = match &metadata {
            Some(metadata) if metadata.len() > 0 => Some(TarFile::open(&path, tmp, cancel)?),
            _ => None,
        };
        if existing.as_ref().is_some_and(|tar| !tar.members.contains_key(INDEX_FILE)) {
            return Err(Error::invalid(format!("{} is a tar file, but no OCI archive", path.display()))
                .hint("name a new file; davit cannot add to a file from `docker save` before Docker 25"));
        }
        let compression = existing.as_ref().map_or_else(|| compression_by_extension(&path), |tar| tar.compression);

        durable::sweep(durable::parent(&path))?;
        let staging = Staged::dir_in(durable::parent(&path))?;
        let files = match existing {
            Some(tar) => LayoutFiles::in_tar(tar).with_overlay(staging.path()),
            None => LayoutFiles::in_folder(staging.path()),
        };
        if has_unindexed_images(&files)? {
            return Err(Error::invalid(format!("only {DOCKER_MANIFEST_FILE} lists the images of {}", path.display()))
                .hint("name a new file, since adding to this one would drop them"));
        }
        let mode = metadata.map(|metadata| metadata.mode() & 0o777);
        Ok((Self { path, compression, destination: Destination::File { mode, _lock: lock }, staging }, files))
    }

    /// The folder for new content.
    pub fn staging_dir(&self) -> &Path {
        self.staging.path()
    }

    /// Replaces the archive with one that holds the files of `catalog`.
    pub fn commit(&self, catalog: &Catalog, cancel: &Cancel) -> Result<()> {
        let files = &catalog.files;
        files.hide_member(DOCKER_MANIFEST_FILE);
        let mut first = vec![MARKER_FILE, INDEX_FILE];
        if let Some(images) = docker_manifest::generate(catalog)? {
            let path = self.staging.path().join(DOCKER_MANIFEST_FILE);
            fs::write(&path, images).at("write", &path)?;
            first.push(DOCKER_MANIFEST_FILE);
        }
        let names = member_names(files, &first)?;

        let Destination::File { mode, .. } = self.destination else {
            let stdout = File::from(io::stdout().as_fd().try_clone_to_owned().at("open", &self.path)?);
            return self.write_tar(&stdout, files, &names, cancel).at("write to", &self.path);
        };
        let staged = Staged::file_in(durable::parent(&self.path))?;
        self.write_tar(staged.file(), files, &names, cancel).at("write", &self.path)?;
        if let Some(mode) = mode {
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

/// Whether this is a file of `docker save` with an empty index, as some releases of Docker write it.
fn has_unindexed_images(files: &LayoutFiles) -> Result<bool> {
    let Some(index) = files.read(INDEX_FILE, MAX_INDEX)? else { return Ok(false) };
    if !Index::parse(&index).is_ok_and(|index| index.entries().is_empty()) {
        return Ok(false);
    }
    let saved = files.read(DOCKER_MANIFEST_FILE, MAX_INDEX)?.unwrap_or_default();
    Ok(serde_json::from_slice::<Vec<serde_json::Value>>(&saved).is_ok_and(|images| !images.is_empty()))
}

/// The names to write, in order. `first` are the small files that a streaming reader needs before the blobs.
fn member_names(files: &LayoutFiles, first: &[&str]) -> Result<Vec<String>> {
    let mut rest: BTreeSet<String> = files.member_names().into_iter().collect();
    for folder in BLOB_FOLDERS {
        rest.extend(files.list(folder)?.iter().map(|name| format!("{folder}/{name}")));
    }
    rest.retain(|name| !first.contains(&name.as_str()));
    Ok(first.iter().map(|name| (*name).to_owned()).chain(rest).collect())
}

fn compression_by_extension(path: &Path) -> Compression {
    match path.extension().and_then(|extension| extension.to_str()) {
        Some("gz" | "tgz") => Compression::Gzip,
        Some("zst") => Compression::Zstd,
        Some("xz" | "txz") => Compression::Xz,
        Some("bz2" | "tbz2") => Compression::Bzip2,
        _ => Compression::None,
    }
}
