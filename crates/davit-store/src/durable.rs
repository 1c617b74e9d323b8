//! The one way that anything appears on disk: write, fsync, rename, fsync of the folder.
//!
//! Work in progress has a name that starts with [`STAGED_PREFIX`], and its owner holds a `flock` on it. So whatever
//! has that name and no lock belongs to a dead process, and [`sweep`] may remove it. Each step here is a point for
//! `davit_base::fault`.

use std::fs::{self, File};
use std::io::{ErrorKind, Write};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use davit_base::{IoContext, Result, fault};
use rustix::fs::{Mode, OFlags};

pub const STAGED_PREFIX: &str = ".davit-staged-";

/// The folder that holds `path`.
pub fn parent(path: &Path) -> &Path {
    path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

fn step(action: &str, path: &Path, run: impl FnOnce() -> std::io::Result<()>) -> Result<()> {
    fault::step(action, path).and_then(|()| run()).at(action, path)
}

pub fn sync_file(file: &File, path: &Path) -> Result<()> {
    step("sync", path, || file.sync_all())
}

pub fn sync_dir(dir: &Path) -> Result<()> {
    step("sync the folder", dir, || File::open(dir)?.sync_all())
}

/// Creates a folder and its missing parents, each one durably.
pub fn create_dir_all(dir: &Path) -> Result<()> {
    if dir.is_dir() {
        return Ok(());
    }
    create_dir_all(parent(dir))?;
    step("create the folder", dir, || {
        fs::create_dir(dir).or_else(|cause| if dir.is_dir() { Ok(()) } else { Err(cause) })
    })?;
    sync_dir(parent(dir))
}

/// Renames something that is already synced, and makes the new name durable.
pub fn rename(from: &Path, to: &Path) -> Result<()> {
    step("rename to", to, || fs::rename(from, to))?;
    sync_dir(parent(to))
}

/// Replaces or creates a small file, and its folder.
pub fn write(path: &Path, bytes: &[u8]) -> Result<()> {
    create_dir_all(parent(path))?;
    let staged = Staged::file_in(parent(path))?;
    staged.write_all(bytes)?;
    staged.commit(path)
}

/// Creates a symbolic link, or points it elsewhere, in one step.
pub fn symlink(target: &Path, link: &Path) -> Result<()> {
    let staged = Staged::dir_in(parent(link))?;
    let fresh = staged.path().join("link");
    step("create the link", link, || std::os::unix::fs::symlink(target, &fresh))?;
    sync_dir(staged.path())?;
    rename(&fresh, link)
}

/// Removes a file, a link or a whole folder, and says whether it was there. A folder loses its name first, so no
/// half-removed one is ever seen under it.
pub fn remove(path: &Path) -> Result<bool> {
    let metadata = match fs::symlink_metadata(path) {
        Err(cause) if cause.kind() == ErrorKind::NotFound => return Ok(false),
        other => other.at("inspect", path)?,
    };
    let doomed = metadata.is_dir().then(|| staged_name(parent(path)));
    let removed = fault::step("remove", path).and_then(|()| match &doomed {
        Some(doomed) => fs::rename(path, doomed),
        None => fs::remove_file(path),
    });
    if removed.as_ref().is_err_and(|cause| cause.kind() == ErrorKind::NotFound) {
        return Ok(false);
    }
    removed.at("remove", path)?;
    sync_dir(parent(path))?;
    doomed.map_or(Ok(()), |doomed| discard(&doomed))?;
    Ok(true)
}

/// Removes a file or a tree that nothing refers to, read-only folders included. Not durable, and not atomic.
pub fn discard(path: &Path) -> Result<()> {
    fn open_up(dir: &Path) -> std::io::Result<()> {
        fs::set_permissions(dir, std::os::unix::fs::PermissionsExt::from_mode(0o700))?;
        let folders = fs::read_dir(dir)?.flatten().filter(|entry| entry.file_type().is_ok_and(|kind| kind.is_dir()));
        folders.map(|entry| entry.path()).collect::<Vec<_>>().iter().try_for_each(|folder| open_up(folder))
    }
    let removed = fs::symlink_metadata(path).and_then(|metadata| match metadata.is_dir() {
        true => fs::remove_dir_all(path).or_else(|_| open_up(path).and_then(|()| fs::remove_dir_all(path))),
        false => fs::remove_file(path),
    });
    removed.or_else(|cause| if cause.kind() == ErrorKind::NotFound { Ok(()) } else { Err(cause) }).at("remove", path)
}

fn staged_name(dir: &Path) -> PathBuf {
    dir.join(format!("{STAGED_PREFIX}{}-{:016x}", std::process::id(), fastrand::u64(..)))
}

/// A file or a folder on its way to its name. Dropped without [`Staged::commit`], it is removed.
#[derive(Debug)]
pub struct Staged {
    file: File,
    path: PathBuf,
    committed: bool,
}

impl Staged {
    /// An empty file, open for reading and writing. `dir` exists, on the file system of the final name.
    pub fn file_in(dir: &Path) -> Result<Self> {
        Self::create(dir, |path| File::options().read(true).write(true).create_new(true).open(path).map(Some))
    }

    /// The same, for a secret: only its owner can ever open it.
    pub fn private_file_in(dir: &Path) -> Result<Self> {
        use std::os::unix::fs::OpenOptionsExt;
        Self::create(dir, |path| {
            File::options().read(true).write(true).create_new(true).mode(0o600).open(path).map(Some)
        })
    }

    /// An empty folder. Whoever fills it syncs what is in it before the commit.
    pub fn dir_in(dir: &Path) -> Result<Self> {
        Self::create(dir, |path| {
            fs::create_dir(path)?;
            File::open(path)
                .map(Some)
                .or_else(|cause| if cause.kind() == ErrorKind::NotFound { Ok(None) } else { Err(cause) })
        })
    }

    fn create(dir: &Path, make: impl Fn(&Path) -> std::io::Result<Option<File>>) -> Result<Self> {
        // A sweep can take it between its creation and its lock. Then try again.
        loop {
            let path = staged_name(dir);
            let made = fault::step("create a file in", dir).and_then(|()| make(&path));
            let Some(file) = made.at("create a file in", dir)? else { continue };
            let staged = Self { file, path, committed: false };
            staged.file.lock().at("lock", &staged.path)?;
            if staged.file.metadata().at("inspect", &staged.path)?.nlink() > 0 {
                return Ok(staged);
            }
        }
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn file(&self) -> &File {
        &self.file
    }

    pub fn write_all(&self, bytes: &[u8]) -> Result<()> {
        step("write", &self.path, || (&self.file).write_all(bytes))
    }

    pub fn set_mode(&self, mode: u32) -> Result<()> {
        self.file.set_permissions(std::os::unix::fs::PermissionsExt::from_mode(mode)).at("set the mode of", &self.path)
    }

    /// Syncs it and gives it its name, in place of any file that has it.
    pub fn commit(mut self, to: &Path) -> Result<()> {
        sync_file(&self.file, to)?;
        rename(&self.path, to)?;
        self.committed = true;
        Ok(())
    }
}

impl Drop for Staged {
    fn drop(&mut self) {
        if !self.committed
            && let Err(error) = discard(&self.path)
        {
            tracing::warn!("{error}");
        }
    }
}

/// Whether this is work in progress, of a live process or a dead one.
pub fn is_staged(path: &Path) -> bool {
    path.file_name().is_some_and(|name| name.as_encoded_bytes().starts_with(STAGED_PREFIX.as_bytes()))
}

/// What this user's dead processes left staged in `dir`, each with the lock that now keeps it. A missing folder has none.
pub fn leftovers(dir: &Path) -> Result<impl Iterator<Item = (PathBuf, File)> + use<>> {
    let mut paths = crate::files::list(dir)?;
    paths.retain(|path| is_staged(path));
    Ok(paths.into_iter().filter_map(|path| abandoned(&path).map(|lock| (path, lock))))
}

/// The lock on something staged, if its owner is dead.
pub fn abandoned(path: &Path) -> Option<File> {
    // In a folder that others write to, the name alone proves nothing.
    let flags = OFlags::RDONLY | OFlags::NONBLOCK | OFlags::NOFOLLOW | OFlags::CLOEXEC;
    let file = File::from(rustix::fs::open(path, flags, Mode::empty()).ok()?);
    let found = file.metadata().ok()?;
    let ours = found.uid() == rustix::process::geteuid().as_raw() && (found.is_file() || found.is_dir());
    (ours && file.try_lock().is_ok()).then_some(file)
}

/// Removes the [`leftovers`] of `dir`.
pub fn sweep(dir: &Path) -> Result<()> {
    leftovers(dir)?.try_for_each(|(path, _lock)| discard(&path))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::files::list;

    #[test]
    fn a_sweep_takes_only_what_no_process_holds() {
        let dir = tempfile::tempdir().unwrap();
        let live = Staged::dir_in(dir.path()).unwrap();
        fs::create_dir_all(staged_name(dir.path()).join("deep")).unwrap();
        write(&dir.path().join("kept"), b"x").unwrap();
        let fifo = staged_name(dir.path());
        rustix::fs::mkfifoat(rustix::fs::CWD, &fifo, Mode::RUSR).unwrap();
        sweep(dir.path()).unwrap();
        fs::remove_file(fifo).unwrap();
        assert_eq!(list(dir.path()).unwrap(), [live.path().to_owned(), dir.path().join("kept")]);
        drop(live);
        assert_eq!(list(dir.path()).unwrap(), [dir.path().join("kept")]);
    }

    #[test]
    fn a_link_is_switched_and_a_folder_removed() {
        let dir = tempfile::tempdir().unwrap();
        let link = dir.path().join("current");
        write(&dir.path().join("a/b/file"), b"x").unwrap();
        symlink(Path::new("old"), &link).unwrap();
        symlink(Path::new("a"), &link).unwrap();
        assert_eq!(fs::read(link.join("b/file")).unwrap(), b"x");
        assert_eq!([remove(&dir.path().join("a")).unwrap(), remove(&dir.path().join("a")).unwrap()], [true, false]);
        assert_eq!(list(dir.path()).unwrap(), [link]);
    }
}
