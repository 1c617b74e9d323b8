//! Whether a running program uses a version's folder, as far as `/proc` shows it to this user.

use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

/// Whether a process runs from, works in, or has on its command line something under one of `folders`.
pub fn any_uses(folders: &[PathBuf]) -> bool {
    let Ok(entries) = fs::read_dir("/proc") else { return false };
    // The kernel reports paths with no links in them.
    let resolved = folders.iter().filter_map(|folder| folder.canonicalize().ok());
    let folders: Vec<PathBuf> = folders.iter().cloned().chain(resolved).collect();

    let is_process = |entry: &fs::DirEntry| entry.file_name().as_bytes().iter().all(u8::is_ascii_digit);
    entries.flatten().filter(is_process).any(|process| {
        paths_of(&process.path()).iter().any(|path| folders.iter().any(|folder| path.starts_with(folder)))
    })
}

/// An interpreter shows its script only among its arguments.
fn paths_of(process: &Path) -> Vec<PathBuf> {
    let mut paths: Vec<PathBuf> =
        ["exe", "cwd"].iter().filter_map(|link| process.join(link).read_link().ok()).collect();
    let command_line = fs::read(process.join("cmdline")).unwrap_or_default();
    paths.extend(command_line.split(|byte| *byte == 0).map(|argument| std::ffi::OsStr::from_bytes(argument).into()));
    paths
}
