//! The list of what a folder holds, with a hash of each file: taken at the install, and compared later.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, ErrorKind, Read};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::{Mutex, PoisonError};

use davit_base::{IoContext, Result, task::Cancel};
use davit_store::durable;
use serde::{Deserialize, Serialize};

/// Files that are hashed and synced at once. A sync mostly waits, and the file system serves many with one flush.
const WORKERS: usize = 16;
const PIECE: usize = 128 << 10;

/// By path, with any byte beyond printable ASCII escaped.
pub type Inventory = BTreeMap<String, Item>;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Item {
    /// BLAKE3, because it hashes a package in a small part of the time that inflating it takes, on any CPU.
    File {
        mode: u32,
        size: u64,
        blake3: String,
    },
    Folder {
        mode: u32,
    },
    Link {
        target: String,
    },
    /// A device, a socket, or something that cannot be read.
    Other,
}

#[derive(Debug, Default)]
pub struct Differences {
    /// Such as `bin/agent is missing`.
    pub altered: Vec<String>,
    pub added: Vec<String>,
}

fn escaped(path: &Path) -> String {
    path.as_os_str().as_encoded_bytes().escape_ascii().to_string()
}

/// Turns "gone" and "not for you" into `None`: a running agent may change its folder during a scan.
fn reachable<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    use ErrorKind::{NotADirectory, NotFound, PermissionDenied};
    match result {
        Err(cause) if matches!(cause.kind(), NotFound | PermissionDenied | NotADirectory) => Ok(None),
        other => other.map(Some),
    }
}

/// Lists a folder, and makes everything in it durable.
pub fn seal(dir: &Path, cancel: &Cancel) -> Result<Inventory> {
    let inventory = scan(dir, None, cancel)?;
    durable::sync_dir(dir).map(|()| inventory)
}

pub fn compare(dir: &Path, recorded: &Inventory, cancel: &Cancel) -> Result<Differences> {
    if !fs::symlink_metadata(dir).is_ok_and(|found| found.is_dir()) {
        return Ok(Differences { altered: vec!["the folder is missing".into()], added: Vec::new() });
    }
    let found = scan(dir, Some(recorded), cancel)?;
    let altered = recorded.iter().filter_map(|(path, item)| match found.get(path) {
        None => Some(format!("{path} is missing")),
        Some(now) => (now != item).then(|| format!("{path} was changed")),
    });
    let added = found.keys().filter(|path| !recorded.contains_key(*path)).map(|path| format!("{path} was added"));
    Ok(Differences { altered: altered.collect(), added: added.collect() })
}

pub fn bytes(inventory: &Inventory) -> u64 {
    inventory.values().map(|item| if let Item::File { size, .. } = item { *size } else { 0 }).sum()
}

/// With `recorded`, it opens only what that lists. Without, it opens everything, and syncs it.
fn scan(dir: &Path, recorded: Option<&Inventory>, cancel: &Cancel) -> Result<Inventory> {
    let (mut items, mut folders) = (Vec::new(), vec![PathBuf::new()]);
    let wanted = |path: &Path| recorded.is_none_or(|recorded| recorded.contains_key(&escaped(path)));
    while let Some(folder) = folders.pop() {
        cancel.check()?;
        let full = dir.join(&folder);
        for entry in reachable(fs::read_dir(&full)).at("list", &full)?.into_iter().flatten() {
            let entry = entry.at("list", &full)?;
            let Some(found) = reachable(entry.metadata()).at("inspect", &entry.path())? else { continue };
            let (path, mode) = (folder.join(entry.file_name()), found.mode() & 0o7777);
            let item = match found.file_type() {
                _ if !wanted(&path) => Item::Other,
                kind if kind.is_file() => Item::File { mode, size: found.len(), blake3: String::new() },
                kind if kind.is_dir() => {
                    folders.push(path.clone());
                    Item::Folder { mode }
                }
                _ => fs::read_link(entry.path()).map_or(Item::Other, |target| Item::Link { target: escaped(&target) }),
            };
            items.push((path, item));
        }
    }
    let (workers, queue) = (WORKERS.min(items.len()), Mutex::new(items.iter_mut()));
    let work = || {
        let mut buffer = vec![0; PIECE];
        let next = || queue.lock().unwrap_or_else(PoisonError::into_inner).next();
        std::iter::from_fn(next)
            .try_for_each(|(path, item)| complete(&dir.join(path), item, recorded.is_none(), &mut buffer, cancel))
    };
    std::thread::scope(|scope| {
        // If the system refuses more threads, this one does the work.
        let start = |_| std::thread::Builder::new().spawn_scoped(scope, work).ok();
        let others: Vec<_> = (1..workers).map_while(start).collect();
        let own = work();
        let joined =
            others.into_iter().map(|other| other.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)));
        joined.fold(own, Result::and)
    })?;
    Ok(items.into_iter().map(|(path, item)| (escaped(&path), item)).collect())
}

fn complete(path: &Path, item: &mut Item, sync: bool, buffer: &mut [u8], cancel: &Cancel) -> Result<()> {
    cancel.check()?;
    if matches!(item, Item::Link { .. } | Item::Other) {
        return Ok(());
    }
    let Some(mut file) = reachable(File::open(path)).at("open", path)? else {
        *item = Item::Other;
        return Ok(());
    };
    if let Item::File { blake3, .. } = item {
        let mut hasher = blake3::Hasher::new();
        while let count @ 1.. = file.read(buffer).at("read", path)? {
            cancel.check()?;
            hasher.update(&buffer[..count]);
        }
        *blake3 = hasher.finalize().to_string();
    }
    if sync { durable::sync_file(&file, path) } else { Ok(()) }
}
