//! The list of what a folder holds, with a hash of each file: taken at the install, and compared later.

use std::collections::BTreeMap;
use std::fs::{self, File, Metadata};
use std::io::{self, ErrorKind, Read};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::{Mutex, PoisonError};
use std::thread;

use davit_base::{IoContext, Result, task::Cancel};
use davit_store::{durable, files};
use serde::{Deserialize, Serialize};

/// Files that are hashed and synced at once. A sync mostly waits, and the file system serves many with one flush.
const MAX_WORKERS: usize = 16;
const READ_BUFFER_BYTES: usize = 128 << 10;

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

impl Item {
    fn mode(&self) -> Option<u32> {
        match self {
            Self::File { mode, .. } | Self::Folder { mode } => Some(*mode),
            Self::Link { .. } | Self::Other => None,
        }
    }
}

#[derive(Debug, Default)]
pub struct Differences {
    /// Such as `bin/agent is missing`.
    pub altered: Vec<String>,
    /// Such as `cache was added`.
    pub added: Vec<String>,
    /// The paths of what was added, relative to the folder.
    pub added_paths: Vec<PathBuf>,
}

/// Lists a folder, and makes everything in it durable.
pub fn sync_and_list(dir: &Path, cancel: &Cancel) -> Result<Inventory> {
    let entries = Scan { dir, purpose: Purpose::Record, cancel }.run()?;
    durable::sync_dir(dir)?;
    Ok(entries.into_iter().map(|(name, entry)| (name, entry.item)).collect())
}

/// Fails if this user may not read the folder, since that says nothing about its content.
pub fn compare(dir: &Path, recorded: &Inventory, cancel: &Cancel) -> Result<Differences> {
    let metadata = files::optional(fs::symlink_metadata(dir)).at("inspect", dir)?;
    if !metadata.is_some_and(|metadata| metadata.is_dir()) {
        return Ok(Differences { altered: vec!["the folder is missing".into()], ..Differences::default() });
    }
    files::optional(File::open(dir.join("."))).at("open", dir)?;

    let found = Scan { dir, purpose: Purpose::CompareWith(recorded), cancel }.run()?;
    let mut differences = Differences::default();
    for (name, item) in recorded {
        match found.get(name) {
            None => differences.altered.push(format!("{name} is missing")),
            Some(now) if now.item != *item => differences.altered.push(format!("{name} was changed")),
            Some(_) => {}
        }
    }
    for (name, entry) in found {
        if !recorded.contains_key(&name) {
            differences.added.push(format!("{name} was added"));
            differences.added_paths.push(entry.path);
        }
    }
    Ok(differences)
}

/// The sum of the files' sizes.
pub fn bytes(inventory: &Inventory) -> u64 {
    inventory.values().map(|item| if let Item::File { size, .. } = item { *size } else { 0 }).sum()
}

fn escaped(path: &Path) -> String {
    path.as_os_str().as_encoded_bytes().escape_ascii().to_string()
}

/// Turns "gone" and "permission denied" into `None`: a running agent may change its folder during a scan.
fn reachable<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    use ErrorKind::{NotADirectory, NotFound, PermissionDenied};
    match result {
        Err(cause) if matches!(cause.kind(), NotFound | PermissionDenied | NotADirectory) => Ok(None),
        other => other.map(Some),
    }
}

enum Purpose<'a> {
    /// Opens everything, and syncs it.
    Record,
    /// Opens only what this inventory lists.
    CompareWith(&'a Inventory),
}

struct Entry {
    /// Relative to the scanned folder.
    path: PathBuf,
    item: Item,
}

struct Scan<'a> {
    dir: &'a Path,
    purpose: Purpose<'a>,
    cancel: &'a Cancel,
}

impl Scan<'_> {
    /// Returns the entries by their escaped paths.
    fn run(&self) -> Result<BTreeMap<String, Entry>> {
        let mut entries = self.walk()?;
        self.read_all(&mut entries)?;
        Ok(entries.into_iter().map(|entry| (escaped(&entry.path), entry)).collect())
    }

    /// Lists the entries, with no hashes yet.
    fn walk(&self) -> Result<Vec<Entry>> {
        let mut entries = Vec::new();
        let mut pending = vec![PathBuf::new()];
        while let Some(folder) = pending.pop() {
            self.cancel.check()?;
            let full_path = self.dir.join(&folder);
            let Some(children) = reachable(fs::read_dir(&full_path)).at("list", &full_path)? else { continue };
            for child in children {
                let child = child.at("list", &full_path)?;
                let Some(metadata) = reachable(child.metadata()).at("inspect", &child.path())? else { continue };
                let path = folder.join(child.file_name());
                let item = self.classify(&path, &metadata);
                if matches!(item, Item::Folder { .. }) {
                    pending.push(path.clone());
                }
                entries.push(Entry { path, item });
            }
        }
        Ok(entries)
    }

    fn classify(&self, path: &Path, metadata: &Metadata) -> Item {
        if let Purpose::CompareWith(recorded) = self.purpose
            && !recorded.contains_key(&escaped(path))
        {
            return Item::Other;
        }
        let mode = metadata.mode() & 0o7777;
        if metadata.is_file() {
            Item::File { mode, size: metadata.len(), blake3: String::new() }
        } else if metadata.is_dir() {
            Item::Folder { mode }
        } else {
            fs::read_link(self.dir.join(path)).map_or(Item::Other, |target| Item::Link { target: escaped(&target) })
        }
    }

    fn has_recorded_mode(&self, entry: &Entry) -> bool {
        let Purpose::CompareWith(recorded) = self.purpose else { return false };
        recorded.get(&escaped(&entry.path)).is_some_and(|item| item.mode() == entry.item.mode())
    }

    /// Calls [`Scan::read`] for each entry, on several threads.
    fn read_all(&self, entries: &mut [Entry]) -> Result<()> {
        let workers = MAX_WORKERS.min(entries.len());
        let queue = Mutex::new(entries.iter_mut());
        let take_next = || queue.lock().unwrap_or_else(PoisonError::into_inner).next();
        let work = || {
            let mut buffer = vec![0; READ_BUFFER_BYTES];
            while let Some(entry) = take_next() {
                self.read(entry, &mut buffer)?;
            }
            Ok(())
        };

        thread::scope(|scope| {
            // If the system refuses more threads, this one does the work.
            let spawn = |_| thread::Builder::new().spawn_scoped(scope, work).ok();
            let helpers: Vec<_> = (1..workers).map_while(spawn).collect();
            let mut result = work();
            for helper in helpers {
                result = result.and(helper.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)));
            }
            result
        })
    }

    /// Fills in a file's hash, and syncs a file or a folder that is being recorded.
    fn read(&self, entry: &mut Entry, buffer: &mut [u8]) -> Result<()> {
        self.cancel.check()?;
        if matches!(entry.item, Item::Link { .. } | Item::Other) {
            return Ok(());
        }
        let path = self.dir.join(&entry.path);
        let opened = match File::open(&path) {
            // The entry has its recorded mode, so the fault lies with this user and not with the package.
            Err(cause) if cause.kind() == ErrorKind::PermissionDenied && self.has_recorded_mode(entry) => Err(cause),
            opened => reachable(opened),
        };
        let Some(mut file) = opened.at("open", &path)? else {
            entry.item = Item::Other;
            return Ok(());
        };

        if let Item::File { blake3, .. } = &mut entry.item {
            let mut hasher = blake3::Hasher::new();
            while let count @ 1.. = file.read(buffer).at("read", &path)? {
                self.cancel.check()?;
                hasher.update(&buffer[..count]);
            }
            *blake3 = hasher.finalize().to_string();
        }
        match self.purpose {
            Purpose::Record => durable::sync_file(&file, &path),
            Purpose::CompareWith(_) => Ok(()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn changed_missing_and_added_files_are_told_apart() {
        let dir = tempfile::tempdir().unwrap();
        for name in ["bin/changed", "bin/same", "missing"] {
            durable::write(&dir.path().join(name), b"one").unwrap();
        }
        let recorded = sync_and_list(dir.path(), &Cancel::default()).unwrap();
        assert_eq!(bytes(&recorded), 9);

        fs::write(dir.path().join("bin/changed"), b"two").unwrap();
        fs::remove_file(dir.path().join("missing")).unwrap();
        durable::write(&dir.path().join("cache/deep/file"), b"").unwrap();

        let differences = compare(dir.path(), &recorded, &Cancel::default()).unwrap();
        assert_eq!(differences.altered, ["bin/changed was changed", "missing is missing"]);
        assert_eq!(differences.added, ["cache was added"]);
    }
}
