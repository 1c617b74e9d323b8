//! Turns the user's files and folders into blobs. Every method blocks.

use std::fs::File;
use std::io::{self, BufReader, BufWriter, Write};
use std::path::{Path, PathBuf};

use davit_archive::pack::{Fidelity, Format, Tree, write_tar, write_zip};
use davit_archive::{Compression, Encoder, decode, encode};
use davit_base::{IoContext, Result, fault, task::Cancel};
use davit_oci::{Descriptor, Digest, Hasher};
use davit_store::durable::{self, Staged};
use jiff::Timestamp;

use super::blobs::LocalBlobs;

const BUFFER_SIZE: usize = 256 << 10;

pub struct Packer {
    pub blobs: LocalBlobs,
    pub created: Option<Timestamp>,
    cancel: Cancel,
    tmp: PathBuf,
}

/// A compressed tar archive.
pub struct TarLayer {
    pub blob: Descriptor,
    /// The digest of the uncompressed tar.
    pub diff_id: Digest,
}

/// An archive that the user made.
#[derive(Clone, Copy)]
pub struct ExistingArchive<'a> {
    pub path: &'a Path,
    pub format: Format,
}

/// Hashes the bytes that it passes on, and fails once cancelled.
struct HashingWriter<W> {
    output: W,
    hasher: Hasher,
    cancel: Cancel,
}

impl<W: Write> Write for HashingWriter<W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.cancel.check()?;
        let count = self.output.write(bytes)?;
        self.hasher.update(&bytes[..count]);
        Ok(count)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.output.flush()
    }
}

impl Packer {
    pub fn new(tmp: PathBuf, created: Option<Timestamp>, cancel: Cancel) -> Self {
        Self { blobs: LocalBlobs::default(), created, cancel, tmp }
    }

    pub fn empty_tree(&self, fidelity: Fidelity) -> Tree {
        Tree::new(fidelity, self.created.map_or(0, Timestamp::as_second))
    }

    /// A tree with the content of each folder in `paths`, and each file in `paths` under its own name.
    pub fn tree_of(&self, paths: &[PathBuf], fidelity: Fidelity) -> Result<Tree> {
        let mut tree = self.empty_tree(fidelity);
        for path in paths {
            let name = if path.is_dir() { b"" } else { path.file_name().unwrap_or_default().as_encoded_bytes() };
            tree.add(path, name)?;
        }
        Ok(tree)
    }

    /// The archive, if `paths` is one file and that file is an archive.
    pub fn sole_archive<'a>(&self, paths: &'a [PathBuf]) -> Result<Option<ExistingArchive<'a>>> {
        match paths {
            [path] if path.is_file() => {
                Ok(Format::check(path, &self.cancel)?.map(|format| ExistingArchive { path, format }))
            }
            _ => Ok(None),
        }
    }

    /// Adds a file as it is.
    pub fn file(&mut self, media_type: &str, path: &Path) -> Result<Descriptor> {
        let mut file = BufReader::with_capacity(BUFFER_SIZE, File::open(path).at("open", path)?);
        let mut writer = self.hashing(io::sink());
        let size = io::copy(&mut file, &mut writer).at("read", path)?;
        let blob = Descriptor::new(media_type, writer.hasher.finish(), size);
        self.blobs.add_file(&blob, path);
        Ok(blob)
    }

    /// Adds a tree as tar.gz.
    pub fn tar_gzip(&mut self, media_type: &str, tree: &Tree) -> Result<TarLayer> {
        let cancel = self.cancel.clone();
        self.gzip(media_type, |output| write_tar(tree, output, &cancel).map(drop))
    }

    /// Adds, as tar.gz, a tar file that is uncompressed or compressed in another way.
    pub fn recompress(&mut self, media_type: &str, path: &Path) -> Result<TarLayer> {
        let mut tar = decode(File::open(path).at("open", path)?)?;
        self.gzip(media_type, |output| io::copy(&mut tar, output).map(drop))
    }

    /// The digest of the tar inside a compressed file.
    pub fn diff_id(&self, path: &Path) -> Result<Digest> {
        let mut tar = decode(File::open(path).at("open", path)?)?;
        let mut writer = self.hashing(io::sink());
        io::copy(&mut tar, &mut writer).at("read", path)?;
        Ok(writer.hasher.finish())
    }

    /// Adds a tree as a zip file.
    pub fn zip(&mut self, media_type: &str, tree: &Tree) -> Result<Descriptor> {
        let staged = self.temporary_file()?;
        let zip = write_zip(tree, BufWriter::with_capacity(BUFFER_SIZE, staged.file()), &self.cancel);
        zip.and_then(|mut output| output.flush()).at("write", staged.path())?;
        self.add_temporary(media_type, staged)
    }

    fn hashing<W>(&self, output: W) -> HashingWriter<W> {
        HashingWriter { output, hasher: Hasher::default(), cancel: self.cancel.clone() }
    }

    fn gzip(
        &mut self,
        media_type: &str,
        write_tar: impl FnOnce(&mut BufWriter<HashingWriter<Encoder<&File>>>) -> io::Result<()>,
    ) -> Result<TarLayer> {
        let staged = self.temporary_file()?;
        let compress = || -> io::Result<Digest> {
            let encoder = encode(Compression::Gzip, staged.file())?;
            let mut output = BufWriter::with_capacity(BUFFER_SIZE, self.hashing(encoder));
            write_tar(&mut output)?;
            let writer = output.into_inner().map_err(io::IntoInnerError::into_error)?;
            writer.output.finish()?;
            Ok(writer.hasher.finish())
        };
        let diff_id = compress().at("write", staged.path())?;
        Ok(TarLayer { blob: self.add_temporary(media_type, staged)?, diff_id })
    }

    fn temporary_file(&self) -> Result<Staged> {
        durable::create_dir_all(&self.tmp)?;
        durable::sweep(&self.tmp)?;
        let staged = Staged::private_file_in(&self.tmp)?;
        fault::step("write", staged.path()).at("write", staged.path())?;
        Ok(staged)
    }

    fn add_temporary(&mut self, media_type: &str, staged: Staged) -> Result<Descriptor> {
        let blob = self.file(media_type, staged.path())?;
        self.blobs.keep(staged);
        Ok(blob)
    }
}
