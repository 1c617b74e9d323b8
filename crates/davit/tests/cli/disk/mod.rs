//! `davit disk`. The disks are read back with ext4-view, which shares no code with davit.

mod cache;
mod config_keys;
mod format;
mod layers;
mod model;
mod network;
mod random;
mod replay;
mod stacked;
mod verity;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use davit_oci::{Digest, Hasher};
use davit_testkit::image::Layout;
use davit_testkit::tar::Entry;
use davit_testkit::{Run, Sandbox};
use ext4_view::Ext4;

use crate::sandbox;

/// Runs `davit disk` on an image of these layers, tagged `oci:images:it`.
fn run(layers: &[Vec<Entry>], flags: &str) -> (Sandbox, Run) {
    let sandbox = sandbox();
    Layout::new(sandbox.path("images")).image("it", layers);
    let run = sandbox.davit(&format!("disk oci:images:it {flags}"));
    (sandbox, run)
}

fn open(run: Run) -> Ext4 {
    Ext4::load_from_path(run.ok().line()).unwrap()
}

/// Each path but `lost+found`, with `MODE/` for a directory, `->TARGET` for a link and the content for a file.
fn listing(disk: &Ext4) -> BTreeMap<String, String> {
    let mut all = BTreeMap::new();
    let mut pending = vec![String::new()];
    while let Some(directory) = pending.pop() {
        for entry in disk.read_dir(format!("/{directory}").as_str()).unwrap().map(Result::unwrap) {
            let name = entry.file_name().as_str().unwrap().to_owned();
            let path = format!("{directory}{name}");
            let metadata = entry.metadata().unwrap();
            let described = match &name[..] {
                "." | ".." | "lost+found" => continue,
                _ if metadata.is_dir() => format!("{:o}/", metadata.mode()),
                _ if metadata.file_type().is_char_dev() => "whiteout".to_owned(),
                _ if metadata.is_symlink() => format!("->{}", disk.read_link(&entry.path()).unwrap().display()),
                _ => String::from_utf8(disk.read(&entry.path()).unwrap()).unwrap(),
            };
            pending.extend(metadata.is_dir().then(|| format!("{path}/")));
            all.insert(path, described);
        }
    }
    all
}

fn digest_of(path: impl AsRef<Path>) -> Digest {
    let mut hasher = Hasher::default();
    std::io::copy(&mut std::io::BufReader::with_capacity(1 << 20, std::fs::File::open(path).unwrap()), &mut hasher)
        .unwrap();
    hasher.finish()
}

/// Every file below a folder, which may be missing.
fn files_in(folder: impl AsRef<Path>) -> Vec<PathBuf> {
    let entries = davit_store::files::list(folder.as_ref()).unwrap().into_iter();
    entries.flat_map(|path| if path.is_dir() { files_in(path) } else { vec![path] }).collect()
}
