//! Replays a system-call trace against what a power cut would keep: only what was synced.
//!
//! A file is *dirty* from a write until its fsync, and a folder from a change of its entries until its own. The rules:
//! nothing dirty gets a final name, a file with a final name is never written, and nothing that has a final name is
//! dirty when the program acknowledges its work.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use rustix::process::Signal;

use crate::{Run, Sandbox, Server, eventually};

const STRACE: &str = "-f -y -s 64 -o trace -e status=successful -e signal=none -e \
    trace=fsync,fdatasync,syncfs,/^rename,/^mkdir,/^symlink,/^link,/^open,/write,ftruncate,fallocate,copy_file_range";

/// Parts of paths that need not survive: work in progress and locks. SQLite answers for the database's own files.
const SCRATCH: [&str; 10] = [
    ".davit-staged-",
    "/__temp_packages/",
    ".partial/",
    "/tmp/",
    "/locks/",
    "/.reserve/",
    ".lock/",
    ".davit-lock/",
    "/_davit/",
    "/davit.db",
];

/// The broken rules of a trace, and enough of the rest for a test to tell that the trace was not empty.
#[derive(Debug, Default)]
pub struct TraceReport {
    pub named: Vec<PathBuf>,
    pub acknowledged: usize,
    pub faults: Vec<String>,
}

impl TraceReport {
    /// Checks that no rule was broken, and that something whose path ends in `name` got its name.
    #[track_caller]
    pub fn safely_named(self, name: &str) -> Self {
        assert!(self.faults.is_empty(), "{:#?}", self.faults);
        assert!(self.named.iter().any(|path| path.to_str().unwrap().ends_with(name)), "no {name} in {:#?}", self.named);
        self
    }
}

/// Runs a program to its end. What it prints on stdout acknowledges its work, and so does its end.
pub fn of_run(sandbox: &Sandbox, line: &str, watched: &[&str]) -> TraceReport {
    Run::of(sandbox.program("strace").args(STRACE.split_whitespace()).args(line.split_whitespace())).ok();
    replay(sandbox, watched, "write(1<pipe:")
}

/// Traces a server during `work`. A system call that contains `acknowledgement` acknowledges, and so does the end.
pub fn of_server(
    sandbox: &Sandbox,
    pid: u32,
    watched: &[&str],
    acknowledgement: &str,
    work: impl FnOnce(),
) -> TraceReport {
    let mut strace = sandbox.program("strace");
    let mut strace = Server::spawn(strace.args(STRACE.split_whitespace()).args(["-p", &pid.to_string()]));
    eventually("strace", || strace.log().contains("attached").then_some(()));
    work();
    strace.signal(Signal::INT);
    strace.wait();
    replay(sandbox, watched, acknowledgement)
}

fn replay(sandbox: &Sandbox, watched: &[&str], acknowledgement: &str) -> TraceReport {
    let mut storage =
        Storage { watched: watched.iter().map(|name| sandbox.path(name)).collect(), ..Storage::default() };
    for line in sandbox.read("trace").lines() {
        if line.contains(acknowledgement) {
            storage.report.acknowledged += 1;
            storage.acknowledge(line);
        } else if let Some((call, arguments)) = line.split_once(' ').and_then(|(_, rest)| rest.trim().split_once('(')) {
            storage.call(call, arguments, sandbox.dir());
        }
    }
    storage.acknowledge("the end");
    storage.report
}

/// The paths that strace gives for descriptors, as in `3</a/file>`.
fn descriptors(arguments: &str) -> impl Iterator<Item = PathBuf> {
    arguments.split('<').skip(1).filter_map(|rest| Some(rest.split_once('>')?.0.into()))
}

/// The quoted names, each within the descriptor before it, if there is one.
fn names(arguments: &str, cwd: &Path) -> Vec<PathBuf> {
    let parts: Vec<&str> = arguments.split('"').collect();
    let name = |[before, name]: &[&str; 2]| descriptors(before).last().unwrap_or(cwd.into()).join(name);
    parts.as_chunks().0.iter().map(|pair| name(pair).components().collect()).collect()
}

#[derive(Default)]
struct Storage {
    watched: Vec<PathBuf>,
    /// Files whose content is not synced.
    dirty_files: BTreeSet<PathBuf>,
    /// Names whose folder is not synced.
    dirty_names: BTreeSet<PathBuf>,
    report: TraceReport,
}

impl Storage {
    fn is_final(&self, path: &Path) -> bool {
        let within = self.watched.iter().find_map(|folder| path.strip_prefix(folder).ok());
        within.is_some_and(|within| !is_scratch(within))
    }

    fn call(&mut self, call: &str, arguments: &str, cwd: &Path) {
        let descriptor = |nth| descriptors(arguments).nth(nth).unwrap_or_default();
        match call {
            "syncfs" => {
                self.dirty_files.clear();
                self.dirty_names.clear();
            }
            "fsync" | "fdatasync" => {
                let synced = descriptor(0);
                self.dirty_files.remove(&synced);
                self.dirty_names.retain(|entry| entry.parent() != Some(&synced));
            }
            _ if call.starts_with("rename") => {
                let [from, to] = &names(arguments, cwd)[..] else { panic!("{call}({arguments}") };
                self.rename(from, to);
            }
            _ if call.starts_with("open") && !arguments.contains("O_CREAT") => {}
            _ if ["open", "mkdir", "link", "symlink"].iter().any(|kind| call.starts_with(kind)) => {
                self.dirty_names.extend(names(arguments, cwd).pop());
            }
            _ => {
                let file = descriptor(usize::from(call == "copy_file_range"));
                if self.is_final(&file) {
                    self.report.faults.push(format!("{} was written under its final name", file.display()));
                }
                self.dirty_files.insert(file);
            }
        }
    }

    fn rename(&mut self, from: &Path, to: &Path) {
        self.dirty_names.remove(from);
        if self.is_final(to) {
            let inside =
                self.dirty_files.iter().chain(&self.dirty_names).filter_map(|path| path.strip_prefix(from).ok());
            let dirty = inside.filter(|within| !is_scratch(within)).map(|within| to.join(within));
            self.report.faults.extend(dirty.map(|path| format!("{} got its name unsynced", path.display())));
            self.report.named.push(to.into());
        }
        let moved = |path: &PathBuf| path.strip_prefix(from).map_or(path.clone(), |within| to.join(within));
        self.dirty_files = self.dirty_files.iter().map(moved).collect();
        self.dirty_names = self.dirty_names.iter().map(moved).chain([to.into()]).collect();
    }

    fn acknowledge(&mut self, by: &str) {
        let dirty: Vec<_> = self.dirty_names.iter().filter(|path| self.is_final(path)).collect();
        self.report.faults.extend(dirty.iter().map(|path| format!("the name {} is unsynced at {by}", path.display())));
    }
}

fn is_scratch(relative: &Path) -> bool {
    SCRATCH.iter().any(|part| format!("/{}/", relative.display()).contains(part))
}
