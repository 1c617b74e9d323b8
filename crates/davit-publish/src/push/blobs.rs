//! The blobs of one push: the user's files where they lie, archives in temporary files, and configs in memory.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, BufReader, BufWriter, Write};
use std::path::{Path, PathBuf};

use async_trait::async_trait;
use davit_archive::pack::{Fidelity, Tree, write_tar, write_zip};
use davit_archive::{Compression, Encoder, decode, encode};
use davit_base::progress::{Event, Progress};
use davit_base::{IoContext, Result, fault, task::Cancel};
use davit_oci::{ByteStream, Descriptor, Digest, Hasher, Location, Manifest, Memory, Selector, Source};
use davit_store::durable::{self, Staged};
use davit_store::files;
use futures_util::TryStreamExt;
use jiff::Timestamp;

const BUFFER: usize = 256 << 10;

pub struct Blobs {
    pub progress: Progress,
    small: Memory,
    /// Each with its file, unless it is among the small ones.
    all: BTreeMap<Digest, (Descriptor, Option<PathBuf>)>,
    staged: Vec<Staged>,
}

impl Blobs {
    pub fn new(progress: Progress) -> Self {
        Self { progress, small: Memory::new(), all: BTreeMap::new(), staged: Vec::new() }
    }

    pub fn add_bytes(&mut self, media_type: &str, bytes: impl Into<bytes::Bytes>) -> Descriptor {
        let blob = self.small.add_blob(media_type, bytes);
        self.all.insert(blob.digest.clone(), (blob.clone(), None));
        blob
    }

    pub fn descriptors(&self) -> impl Iterator<Item = &Descriptor> {
        self.all.values().map(|(blob, _)| blob)
    }
}

/// Makes blobs. All of it blocks.
pub struct Packer {
    pub blobs: Blobs,
    pub created: Option<Timestamp>,
    pub cancel: Cancel,
    tmp: PathBuf,
}

/// Passes bytes on and hashes them, until it is cancelled.
struct Hashing<W> {
    output: W,
    hasher: Hasher,
    cancel: Cancel,
}

impl<W: Write> Write for Hashing<W> {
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
    pub fn new(tmp: PathBuf, created: Option<Timestamp>, progress: Progress, cancel: Cancel) -> Self {
        Self { blobs: Blobs::new(progress), created, cancel, tmp }
    }

    pub fn tree(&self, fidelity: Fidelity) -> Tree {
        Tree::new(fidelity, self.created.map_or(0, Timestamp::as_second))
    }

    fn hashing<W>(&self, output: W) -> Hashing<W> {
        Hashing { output, hasher: Hasher::default(), cancel: self.cancel.clone() }
    }

    /// A file as it is.
    pub fn file(&mut self, media_type: &str, path: &Path) -> Result<Descriptor> {
        let mut file = BufReader::with_capacity(BUFFER, File::open(path).at("open", path)?);
        let mut hashing = self.hashing(io::sink());
        let size = io::copy(&mut file, &mut hashing).at("read", path)?;
        let blob = Descriptor::new(media_type, hashing.hasher.finish(), size);
        self.blobs.all.insert(blob.digest.clone(), (blob.clone(), Some(path.to_owned())));
        Ok(blob)
    }

    /// A tree as tar.gz, and the digest of the tar.
    pub fn tar_gzip(&mut self, media_type: &str, tree: &Tree) -> Result<(Descriptor, Digest)> {
        let cancel = self.cancel.clone();
        self.gzip(media_type, |output| write_tar(tree, output, &cancel).map(drop))
    }

    /// The same, of a tar file that is plain or compressed in another way.
    pub fn recompress(&mut self, media_type: &str, path: &Path) -> Result<(Descriptor, Digest)> {
        let mut tar = decode(File::open(path).at("open", path)?)?;
        self.gzip(media_type, |output| io::copy(&mut tar, output).map(drop))
    }

    /// The digest of the tar in a compressed file.
    pub fn tar_digest(&self, path: &Path) -> Result<Digest> {
        let mut hashing = self.hashing(io::sink());
        io::copy(&mut decode(File::open(path).at("open", path)?)?, &mut hashing).at("read", path)?;
        Ok(hashing.hasher.finish())
    }

    pub fn zip(&mut self, media_type: &str, tree: &Tree) -> Result<Descriptor> {
        let staged = self.stage()?;
        let zip = write_zip(tree, BufWriter::with_capacity(BUFFER, staged.file()), &self.cancel);
        zip.and_then(|mut output| output.flush()).at("write", staged.path())?;
        self.keep(media_type, staged)
    }

    fn gzip(
        &mut self,
        media_type: &str,
        write: impl FnOnce(&mut BufWriter<Hashing<Encoder<&File>>>) -> io::Result<()>,
    ) -> Result<(Descriptor, Digest)> {
        let staged = self.stage()?;
        let pack = || {
            let mut output = BufWriter::with_capacity(BUFFER, self.hashing(encode(Compression::Gzip, staged.file())?));
            write(&mut output)?;
            let Hashing { output, hasher, .. } = output.into_inner().map_err(io::IntoInnerError::into_error)?;
            output.finish().map(|_| hasher.finish())
        };
        let tar_digest = pack().at("write", staged.path())?;
        Ok((self.keep(media_type, staged)?, tar_digest))
    }

    fn stage(&self) -> Result<Staged> {
        durable::create_dir_all(&self.tmp)?;
        durable::sweep(&self.tmp)?;
        let staged = Staged::private_file_in(&self.tmp)?;
        fault::step("write", staged.path()).at("write", staged.path())?;
        Ok(staged)
    }

    fn keep(&mut self, media_type: &str, staged: Staged) -> Result<Descriptor> {
        let blob = self.file(media_type, staged.path());
        self.blobs.staged.push(staged);
        blob
    }
}

#[async_trait]
impl Source for Blobs {
    fn location(&self) -> &Location {
        self.small.location()
    }

    async fn blob(&self, blob: &Descriptor, offset: u64) -> Result<ByteStream> {
        let Some((_, Some(path))) = self.all.get(&blob.digest) else { return self.small.blob(blob, offset).await };
        let pieces = files::stream(File::open(path).at("open", path)?, path, offset, blob.size.saturating_sub(offset))?;
        let (progress, id, total, mut done) = (self.progress.clone(), blob.digest.clone(), Some(blob.size), offset);
        Ok(Box::pin(pieces.inspect_ok(move |piece| {
            done += piece.len() as u64;
            progress.send(Event::Transfer { id: id.as_str(), done, total, fresh: piece.len() as u64 });
        })))
    }

    async fn manifest(&self, selector: &Selector) -> Result<Manifest> {
        self.small.manifest(selector).await
    }

    async fn referrers(&self, _subject: &Digest) -> Result<Vec<Descriptor>> {
        Ok(Vec::new())
    }

    async fn config_referrers(&self, _subject: &Digest) -> Result<Vec<Descriptor>> {
        Ok(Vec::new())
    }

    async fn tags(&self) -> Result<Vec<String>> {
        Ok(Vec::new())
    }
}
