//! Moves the content of one folder into another, never through a link.

use std::collections::BTreeSet;
use std::fs::{self, File, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use davit_base::{Error, IoContext, Result, fault, task::Cancel};
use davit_store::{durable, files};

/// Files are synced concurrently, because the file system then serves many of them with one flush.
const MAX_CONCURRENT_SYNCS: usize = 16;

/// What to do about a file that both folders have.
#[derive(Clone, Copy, PartialEq, Eq)]
enum OnConflict {
    Refuse,
    Replace,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum PathKind {
    Absent,
    Folder,
    FileOrLink,
}

fn kind_of(path: &Path) -> Result<PathKind> {
    Ok(match files::optional(fs::symlink_metadata(path)).at("inspect", path)? {
        None => PathKind::Absent,
        Some(metadata) if metadata.is_dir() => PathKind::Folder,
        Some(_) => PathKind::FileOrLink,
    })
}

struct Rename {
    from: PathBuf,
    to: PathBuf,
}

impl Rename {
    /// A rename writes to both parent folders, and to the moved entry if that is a folder. Any may be read-only.
    fn apply(&self) -> Result<()> {
        let Self { from, to } = self;
        let old_parent = durable::parent(from);
        let new_parent = durable::parent(to);
        let rename = || fault::step("rename to", to).and_then(|()| fs::rename(from, to)).at("rename to", to);
        while_writable(old_parent, old_parent, || {
            while_writable(new_parent, new_parent, || while_writable(from, to, rename))
        })
    }
}

/// Makes the folder at `before` writable while `work` runs, and then restores its mode at `after`.
fn while_writable(before: &Path, after: &Path, work: impl FnOnce() -> Result<()>) -> Result<()> {
    let metadata = fs::symlink_metadata(before).at("inspect", before)?;
    let mode = metadata.permissions().mode();
    if !metadata.is_dir() || mode & 0o200 != 0 {
        return work();
    }
    fs::set_permissions(before, Permissions::from_mode(mode | 0o200)).at("set the mode of", before)?;
    work()?;
    fs::set_permissions(after, metadata.permissions()).at("set the mode of", after)
}

/// Fails unless everything in `top` lies at or beneath `title`.
pub fn require_beneath(top: &Path, title: &Path) -> Result<()> {
    let mut dir = top.to_owned();
    for part in title {
        let next = dir.join(part);
        if kind_of(&dir)? != PathKind::Folder || files::list(&dir)?.iter().any(|path| *path != next) {
            return Err(Error::invalid("its archive holds files that are not beneath its title"));
        }
        dir = next;
    }
    Ok(())
}

/// Lists the renames of a merge. It fails on any conflict, so that a refused merge moves nothing.
fn plan(from: &Path, to: &Path, on_conflict: OnConflict) -> Result<Vec<Rename>> {
    let mut renames = Vec::new();
    let mut pending = vec![PathBuf::new()];
    while let Some(folder) = pending.pop() {
        for source in files::list(&from.join(&folder))? {
            let name = folder.join(source.file_name().unwrap_or_default());
            let target = to.join(&name);
            match (kind_of(&source)?, kind_of(&target)?, on_conflict) {
                (PathKind::Folder, PathKind::Folder, _) => pending.push(name),
                (_, PathKind::Absent, _) | (PathKind::FileOrLink, PathKind::FileOrLink, OnConflict::Replace) => {
                    renames.push(Rename { from: source, to: target });
                }
                (_, _, OnConflict::Refuse) => {
                    return Err(Error::invalid(format!("another layer has `{}` already", name.display())));
                }
                (_, existing, OnConflict::Replace) => {
                    let existing = if existing == PathKind::Folder { "a folder" } else { "a file or a link" };
                    return Err(Error::storage(format!("{} is {existing}, and is in the way", target.display()))
                        .hint("remove it, or pull into another folder"));
                }
            }
        }
    }
    Ok(renames)
}

/// Moves one layer's files in with those of the earlier layers, and leaves `from` empty. Nothing is synced.
pub fn merge_layer(from: &Path, to: &Path) -> Result<()> {
    for rename in plan(from, to, OnConflict::Refuse)? {
        rename.apply()?;
    }
    files::list(from)?.iter().try_for_each(|emptied| durable::discard(emptied))
}

/// Moves the result into the user's folder, replacing files. Each file is synced before it gets its name there.
pub fn publish(from: &Path, to: &Path, cancel: &Cancel) -> Result<()> {
    let renames = plan(from, to, OnConflict::Replace)?;
    sync_recursively(renames.iter().map(|rename| rename.from.clone()).collect(), cancel)?;
    for rename in &renames {
        rename.apply()?;
    }
    let changed: BTreeSet<&Path> = renames.iter().map(|rename| durable::parent(&rename.to)).collect();
    changed.into_iter().try_for_each(durable::sync_dir)
}

fn sync_recursively(mut pending: Vec<PathBuf>, cancel: &Cancel) -> Result<()> {
    let mut paths = Vec::new();
    while let Some(path) = pending.pop() {
        if path.is_symlink() {
            continue;
        }
        if path.is_dir() {
            pending.extend(files::list(&path)?);
        }
        paths.push(path);
    }

    let sync = |path: &PathBuf| {
        cancel.check()?;
        durable::sync_file(&File::open(path).at("open", path)?, path)
    };
    std::thread::scope(|scope| {
        let mut workers = Vec::new();
        for share in paths.chunks(paths.len().div_ceil(MAX_CONCURRENT_SYNCS).max(1)) {
            match std::thread::Builder::new().spawn_scoped(scope, || share.iter().try_for_each(sync)) {
                Ok(worker) => workers.push(worker),
                // The process is at its limit of threads, so this thread does the work.
                Err(_) => share.iter().try_for_each(sync)?,
            }
        }
        for worker in workers {
            worker.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))?;
        }
        Ok(())
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn folder_with(names: &[&str], content: &str) -> tempfile::TempDir {
        let dir = tempfile::tempdir().unwrap();
        for name in names {
            durable::write(&dir.path().join(name), content.as_bytes()).unwrap();
        }
        dir
    }

    #[test]
    fn publishing_replaces_files_and_keeps_the_others() {
        let new = folder_with(&["d/a", "e/b"], "new");
        let old = folder_with(&["d/a", "d/kept"], "old");
        publish(new.path(), old.path(), &Cancel::default()).unwrap();
        let content = ["d/a", "d/kept", "e/b"].map(|name| fs::read_to_string(old.path().join(name)).unwrap());
        assert_eq!(content, ["new", "old", "new"]);
    }

    #[test]
    fn a_conflict_moves_nothing() {
        let layer = folder_with(&["a", "z"], "second");
        let earlier = folder_with(&["z"], "first");
        assert!(merge_layer(layer.path(), earlier.path()).is_err());
        assert_eq!(files::list(earlier.path()).unwrap(), [earlier.path().join("z")]);
    }
}
