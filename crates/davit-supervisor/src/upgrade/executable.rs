//! Replaces the agent's executable, and puts the old one back. Both are renames within its folder, so the name always
//! leads to one whole file, and neither a running agent nor a download on another file system is in the way.
//!
//! Beside `NAME`, `.NAME.davit-new` is the verified executable before the swap, and `.NAME.davit-old` the saved one.
//! After the trial, that may be kept as `.NAME.davit-previous`.

use std::fs::{self, File};
use std::io::{BufReader, Read, Write};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use davit_base::{Error, ErrorKind, IoContext, Result, fault, task::Cancel, units::Size};
use davit_oci::{Algorithm, Digest, Hasher};
use davit_store::durable::{self, Staged};
use davit_store::files;

const CHUNK_SIZE: usize = 256 << 10;

#[derive(Clone)]
pub struct Executable(pub PathBuf);

/// The executable that an upgrade or a rollback is to try, on disk beside the old one.
pub struct Candidate {
    file: CandidateFile,
    pub digest: Digest,
}

enum CandidateFile {
    /// From a verified package. Dropping it removes it.
    Staged(Staged),
    /// The one that was kept. It is not copied, so that a rollback works on a full disk.
    Previous,
}

/// An executable's digest, and which file it was taken from.
pub struct Hashed {
    digest: Digest,
    stamp: Stamp,
}

/// Changes when a file is replaced or written.
#[derive(PartialEq, Eq)]
struct Stamp {
    inode: u64,
    size: u64,
    modified: Option<SystemTime>,
}

pub enum Restored {
    Yes,
    /// The new version stays, because the old one is gone or damaged.
    OldVersionLost,
}

/// `None` if there is no such file.
fn digest_of(path: &Path) -> Result<Option<Digest>> {
    let Some(file) = files::optional(File::open(path)).at("open", path)? else { return Ok(None) };
    let mut hasher = Hasher::new(Algorithm::Sha256);
    std::io::copy(&mut BufReader::with_capacity(CHUNK_SIZE, file), &mut hasher).at("read", path)?;
    Ok(Some(hasher.finish()))
}

pub fn require_free_space(folder: &Path, bytes: u64) -> Result<()> {
    let free = files::free_bytes(folder)?;
    if bytes > free {
        let message = format!("it needs {}, and {} has {}", Size(bytes), folder.display(), Size(free));
        return Err(Error::new(ErrorKind::DiskFull, message));
    }
    Ok(())
}

impl Executable {
    fn folder(&self) -> &Path {
        durable::parent(&self.0)
    }

    fn sibling(&self, role: &str) -> PathBuf {
        self.folder().join(format!(".{}.davit-{role}", self.0.file_name().unwrap_or_default().display()))
    }

    pub fn new_path(&self) -> PathBuf {
        self.sibling("new")
    }

    /// Refuses a path that cannot be the agent.
    pub fn check(&self) -> Result<()> {
        let wrong =
            |cause: &dyn std::fmt::Display| Error::usage(format!("agent.executable: {}: {cause}", self.0.display()));
        match fs::metadata(&self.0) {
            Err(cause) => Err(wrong(&cause).hint("a relative path starts at the config file's folder")),
            Ok(metadata) if !metadata.is_file() || metadata.mode() & 0o111 == 0 => {
                Err(wrong(&"it is not an executable file"))
            }
            Ok(_) => Ok(()),
        }
    }

    pub fn is_replaceable(&self) -> bool {
        rustix::fs::access(self.folder(), rustix::fs::Access::WRITE_OK).is_ok()
    }

    pub fn digest(&self) -> Result<Digest> {
        digest_of(&self.0)?.ok_or_else(|| Error::storage(format!("{} is gone", self.0.display())))
    }

    fn stamp(&self) -> Result<Stamp> {
        let file = fs::metadata(&self.0).at("inspect", &self.0)?;
        Ok(Stamp { inode: file.ino(), size: file.size(), modified: file.modified().ok() })
    }

    pub fn hash(&self) -> Result<Hashed> {
        Ok(Hashed { stamp: self.stamp()?, digest: self.digest()? })
    }

    /// The digest now. An upgrade can wait long, and the operator may have replaced the executable since `earlier`.
    pub fn digest_since(&self, earlier: Hashed) -> Result<Digest> {
        if self.stamp()? == earlier.stamp { Ok(earlier.digest) } else { self.digest() }
    }

    /// Whether `setcap` has given the executable capabilities, which a new file does not get.
    pub fn has_file_capabilities(&self) -> bool {
        rustix::fs::getxattr(&self.0, "security.capability", &mut [0; 64]).is_ok()
    }

    /// The previous executable, which must still have this digest.
    pub fn previous(&self, digest: &Digest) -> Result<Candidate> {
        let path = self.sibling("previous");
        match digest_of(&path)? {
            Some(found) if found == *digest => Ok(Candidate { file: CandidateFile::Previous, digest: found }),
            Some(_) => Err(Error::verification(format!("{} has changed since it was kept", path.display()))),
            None => Err(Error::storage(format!("{} is gone", path.display()))),
        }
    }

    pub fn stage(&self, content: impl Read, size: u64, cancel: &Cancel) -> Result<Candidate> {
        let (file, digest) = self.write_beside(content, size, cancel)?;
        Ok(Candidate { file: CandidateFile::Staged(file), digest })
    }

    /// Writes `content` beside the executable, with its owner and permissions, whatever mode the package gave it.
    fn write_beside(&self, mut content: impl Read, size: u64, cancel: &Cancel) -> Result<(Staged, Digest)> {
        let folder = self.folder();
        let old = fs::metadata(&self.0).at("inspect", &self.0)?;
        require_free_space(folder, size).map_err(|error| error.context("the executable"))?;

        let file = Staged::private_file_in(folder)?;
        let mut hasher = Hasher::new(Algorithm::Sha256);
        fault::step("write", file.path()).at("write", file.path())?;
        let mut chunk = vec![0; CHUNK_SIZE];
        while let count @ 1.. = content.read(&mut chunk).at("read the package for", &self.0)? {
            cancel.check()?;
            hasher.update(&chunk[..count]);
            file.file().write_all(&chunk[..count]).at("write", file.path())?;
        }

        // Only root may give a file away. For anyone else it stays their own, which they can run.
        let _ = std::os::unix::fs::fchown(file.file(), Some(old.uid()), Some(old.gid()));
        file.set_mode(old.mode() & 0o777 | 0o500)?;
        // Fsync now, while the old agent runs, so that the swap has nothing to wait for.
        durable::sync_file(file.file(), file.path())?;
        Ok((file, hasher.finish()))
    }

    /// Renames the candidate to [`Executable::new_path`]. That also closes it, and a file that is open for writing cannot run.
    pub fn commit_candidate(&self, candidate: Candidate) -> Result<()> {
        match candidate.file {
            CandidateFile::Staged(file) => file.commit(&self.new_path()),
            CandidateFile::Previous => self.link_or_copy(&self.sibling("previous"), &self.new_path()),
        }
    }

    pub fn save_old(&self) -> Result<()> {
        self.link_or_copy(&self.0, &self.sibling("old"))
    }

    /// Gives `from` a second name, or makes a copy where the file system allows none.
    fn link_or_copy(&self, from: &Path, to: &Path) -> Result<()> {
        durable::remove(to)?;
        fault::step("link", to).at("link", to)?;
        if fs::hard_link(from, to).is_ok() {
            return self.fsync_folder();
        }
        let file = File::open(from).at("open", from)?;
        let size = file.metadata().at("inspect", from)?.len();
        let (copy, _) = self.write_beside(file, size, &Cancel::default())?;
        copy.commit(to)
    }

    /// The swap is not durable before [`Executable::fsync_folder`]. No agent runs just now, and a sync can take long on a busy disk.
    pub fn swap(&self) -> Result<()> {
        fault::step("rename to", &self.0).and_then(|()| fs::rename(self.new_path(), &self.0)).at("rename to", &self.0)
    }

    pub fn fsync_folder(&self) -> Result<()> {
        durable::sync_dir(self.folder())
    }

    /// Undoes the swap from `old` to `new`, if it took place. It can be repeated after a fault at any point. It
    /// leaves alone a third file that the operator has put there since, and it puts back nothing but `old` itself.
    pub fn restore(&self, old: &Digest, new: &Digest) -> Result<Restored> {
        let saved = self.sibling("old");
        if digest_of(&self.0)?.is_some_and(|now| now == *old || now != *new) {
            return self.fsync_folder().map(|()| Restored::Yes);
        }
        if digest_of(&saved)?.as_ref() != Some(old) {
            return Ok(Restored::OldVersionLost);
        }
        durable::rename(&saved, &self.0).map(|()| Restored::Yes)
    }

    /// Removes what an upgrade leaves beside the executable, when none is under way. The saved executable is kept as
    /// the previous one if it has the digest `previous`.
    pub fn remove_leftovers(&self, previous: Option<&Digest>) -> Result<()> {
        let saved = self.sibling("old");
        match previous {
            Some(digest) if digest_of(&saved)?.as_ref() == Some(digest) => {
                durable::rename(&saved, &self.sibling("previous"))?
            }
            Some(_) => {}
            None => {
                durable::remove(&self.sibling("previous"))?;
            }
        }
        durable::remove(&self.new_path())?;
        durable::remove(&saved)?;
        durable::sweep(self.folder())
    }
}
