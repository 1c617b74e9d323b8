//! `davit instance`, `davit cache` and `davit daemon`.

mod check;
mod concurrent;
mod create;
mod daemon;
mod eviction;
mod faults;
mod options;
mod run;
mod signed;

use std::os::unix::fs::{FileExt, PermissionsExt};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use davit_oci::Descriptor;
use davit_testkit::mock::{Mock, ranged, reply};
use davit_testkit::node::Node;
use davit_testkit::{Run, eventually};
use serde_json::json;

fn node() -> Node {
    Node::new(crate::sandbox())
}

/// Serves a node's layout by digest, and holds every blob back until it is opened.
struct Registry {
    mock: Mock,
    is_open: Arc<AtomicBool>,
}

impl Registry {
    /// Also writes `remote.json`, the spec of `image` in it, and `patient.toml`, a config that waits for it.
    fn closed(node: &Node, image: &Descriptor) -> Self {
        let blobs = node.path("images/blobs/sha256");
        let is_open = Arc::<AtomicBool>::default();
        let gate = Arc::clone(&is_open);
        let mock = Mock::new(move |request| {
            let Some((route, hex)) = request.target.split_once("sha256:") else { return reply(404, "") };
            while route.ends_with("/blobs/") && !gate.load(Ordering::SeqCst) {
                std::thread::sleep(std::time::Duration::from_millis(5));
            }
            std::fs::read(blobs.join(hex)).map_or_else(|_| reply(404, ""), |bytes| ranged(request, &bytes))
        });
        node.spec("remote", json!({"ref": format!("{}/app:stale", mock.address), "resolved_digest": image.digest}));
        node.write("patient.toml", "[network]\nidle_timeout = '10m'");
        Self { mock, is_open }
    }

    fn open(&self) {
        self.is_open.store(true, Ordering::SeqCst);
    }

    fn blob_requests(&self) -> usize {
        self.mock.log().iter().filter(|line| line.contains("/blobs/")).count()
    }

    /// Until a build has asked for the config and the layer.
    fn await_pull(&self) {
        eventually("the pull", || (self.blob_requests() >= 2).then_some(()));
    }
}

impl Drop for Registry {
    fn drop(&mut self) {
        self.open();
    }
}

/// The names in a folder under the root; none if it is missing.
fn names(node: &Node, folder: &str) -> Vec<String> {
    let paths = davit_store::files::list(&node.path("root").join(folder)).unwrap();
    paths.iter().map(|path| path.file_name().unwrap().to_string_lossy().into_owned()).collect()
}

/// Changes a few bytes in place.
fn damage(path: impl AsRef<Path>) {
    std::fs::set_permissions(&path, PermissionsExt::from_mode(0o644)).unwrap();
    std::fs::File::options().write(true).open(path).unwrap().write_all_at(b"rot", 2).unwrap();
}

fn lose_database(node: &Node) {
    ["", "-wal"].iter().for_each(|end| drop(std::fs::remove_file(node.path(format!("root/davit.db{end}")))));
}

/// Runs it with `--json` and this `DAVIT_FAULT`.
fn with_fault(node: &Node, fault: &str, args: &str) -> Run {
    Run::of(node.command(&format!("{args} --json")).env("DAVIT_FAULT", fault))
}
