//! Moves what one folder holds into another, and never through a link.

use std::fs::{self, File, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use davit_base::{Error, IoContext, Result, fault, task::Cancel};
use davit_store::{durable, files};

/// Files that are synced at once, since the file system then serves many with one flush.
const SYNCS_AT_ONCE: usize = 16;

/// What to do about a file that is in both.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Existing {
    Refuse,
    Replace,
}

fn is_folder(path: &Path) -> Result<Option<bool>> {
    Ok(files::optional(fs::symlink_metadata(path)).at("inspect", path)?.map(|found| found.is_dir()))
}

/// Fails unless all that `top` holds lies at or beneath `title`.
pub fn require_beneath(top: &Path, title: &Path) -> Result<()> {
    let mut dir = top.to_owned();
    for part in title {
        let next = dir.join(part);
        if is_folder(&dir)? != Some(true) || files::list(&dir)?.iter().any(|held| *held != next) {
            return Err(Error::invalid("its archive holds files that are not beneath its title"));
        }
        dir = next;
    }
    Ok(())
}

/// The renames that it takes, once nothing stands in the way of any.
fn plan(from: &Path, to: &Path, existing: Existing) -> Result<Vec<(PathBuf, PathBuf)>> {
    let (mut moves, mut pending) = (Vec::new(), vec![PathBuf::new()]);
    while let Some(folder) = pending.pop() {
        for source in files::list(&from.join(&folder))? {
            let name = folder.join(source.file_name().unwrap_or_default());
            let target = to.join(&name);
            match (is_folder(&source)? == Some(true), is_folder(&target)?, existing) {
                (true, Some(true), _) => pending.push(name),
                (_, None, _) | (false, Some(false), Existing::Replace) => moves.push((source, target)),
                (.., Existing::Refuse) => {
                    return Err(Error::invalid(format!("another layer has `{}` already", name.display())));
                }
                (wants_folder, ..) => {
                    let found = if wants_folder { "a file or a link" } else { "a folder" };
                    return Err(Error::storage(format!("{} is {found}, and is in the way", target.display()))
                        .hint("remove it, or pull into another folder"));
                }
            }
        }
    }
    Ok(moves)
}

/// Lets the owner change a folder while `work` runs: a rename changes both folders, and a folder that it moves.
fn opened(before: &Path, after: &Path, work: impl FnOnce() -> Result<()>) -> Result<()> {
    let found = fs::symlink_metadata(before).at("inspect", before)?;
    let mode = found.permissions().mode();
    if !found.is_dir() || mode & 0o200 != 0 {
        return work();
    }
    fs::set_permissions(before, Permissions::from_mode(mode | 0o200)).at("set the mode of", before)?;
    work()?;
    fs::set_permissions(after, found.permissions()).at("set the mode of", after)
}

fn rename(from: &Path, to: &Path) -> Result<()> {
    let (old_parent, new_parent) = (durable::parent(from), durable::parent(to));
    let rename = || fault::step("rename to", to).and_then(|()| fs::rename(from, to)).at("rename to", to);
    opened(old_parent, old_parent, || opened(new_parent, new_parent, || opened(from, to, rename)))
}

/// Leaves `from` empty. Nothing is synced.
pub fn merge(from: &Path, to: &Path, existing: Existing) -> Result<()> {
    plan(from, to, existing)?.iter().try_for_each(|(source, target)| rename(source, target))?;
    files::list(from)?.iter().try_for_each(|emptied| durable::discard(emptied))
}

/// The same into the user's folder: each file is on the disk before it has its name there.
pub fn publish(from: &Path, to: &Path, cancel: &Cancel) -> Result<()> {
    let moves = plan(from, to, Existing::Replace)?;
    sync_all(moves.iter().map(|(source, _)| source.clone()).collect(), cancel)?;
    moves.iter().try_for_each(|(source, target)| rename(source, target))?;
    let changed: std::collections::BTreeSet<&Path> = moves.iter().map(|(_, target)| durable::parent(target)).collect();
    changed.into_iter().try_for_each(durable::sync_dir)
}

/// Syncs these, and all that is beneath them.
fn sync_all(mut pending: Vec<PathBuf>, cancel: &Cancel) -> Result<()> {
    let mut paths = Vec::new();
    while let Some(path) = pending.pop() {
        if !path.is_symlink() {
            pending.extend(if path.is_dir() { files::list(&path)? } else { Vec::new() });
            paths.push(path);
        }
    }
    let sync =
        |path: &PathBuf| cancel.check().and_then(|()| durable::sync_file(&File::open(path).at("open", path)?, path));
    std::thread::scope(|scope| {
        let shares = paths.chunks(paths.len().div_ceil(SYNCS_AT_ONCE).max(1));
        let workers: Vec<_> = shares.map(|share| scope.spawn(|| share.iter().try_for_each(sync))).collect();
        workers
            .into_iter()
            .try_for_each(|worker| worker.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
    })
}
