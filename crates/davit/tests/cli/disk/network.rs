//! `davit disk` from a registry that misbehaves.

use std::process::Stdio;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use davit_oci::{Descriptor, Digest, Manifest};
use davit_testkit::image::{Layout, host_platform, noise};
use davit_testkit::mock::{Fault, Mock, Reply, Request, ranged, reply};
use davit_testkit::tar::file;
use davit_testkit::{Sandbox, Server, eventually};
use rustix::process::Signal;

use super::{files_in, open};
use crate::sandbox;

const CONTENT: usize = 600_000;

struct Remote {
    sandbox: Sandbox,
    mock: Mock,
    /// An index, behind another, which has the tag.
    top: Digest,
    image: Digest,
    layer: Descriptor,
}

/// A registry with one image of one layer. `send_layer` answers for that layer.
fn remote(send_layer: impl Fn(&Request, Vec<u8>) -> Reply + Send + Sync + 'static) -> Remote {
    let sandbox = sandbox();
    sandbox.write("davit.toml", "[network]\nretries = 2\nretry_delay = '1ms'");
    let layout = Layout::new(sandbox.path("images"));
    let image = layout.image_for(&host_platform(), &[vec![file("f", noise(CONTENT))]]);
    let layer = Manifest::parse(std::fs::read(layout.blob_path(&image.digest)).unwrap()).unwrap().layers()[0].clone();
    let top = layout.index(&[layout.index(std::slice::from_ref(&image))]).digest;
    let tagged = top.clone();
    let special = layer.digest.clone();
    let mock = Mock::new(move |request| {
        let name = request.target.rsplit('/').next().unwrap();
        let digest = if name == "1" {
            Some(tagged.clone())
        } else {
            name.parse().ok().filter(|_| !request.target.contains("/referrers/"))
        };
        match digest.and_then(|digest| Some((std::fs::read(layout.blob_path(&digest)).ok()?, digest))) {
            Some((bytes, digest)) if digest == special => send_layer(request, bytes),
            Some((bytes, _)) => reply(200, bytes),
            None => reply(404, ""),
        }
    });
    Remote { sandbox, mock, top, image: image.digest, layer }
}

impl Remote {
    fn line(&self, selector: &str) -> String {
        format!("disk {}/app{selector} --config davit.toml", self.mock.address)
    }

    /// The offset of each request for the layer.
    fn layer_requests(&self) -> Vec<usize> {
        self.mock
            .requests()
            .iter()
            .filter(|request| request.target.ends_with(self.layer.digest.as_str()))
            .map(Request::offset)
            .collect()
    }

    fn partial(&self) -> std::path::PathBuf {
        self.sandbox.path("root/tmp/downloads/sha256").join(self.layer.digest.hex())
    }
}

#[test]
fn a_cached_disk_by_digest_needs_no_network() {
    let remote = remote(|request, bytes| ranged(request, &bytes));
    let first = remote.sandbox.davit(&remote.line(":1")).ok();
    let requests = remote.mock.log().len();
    for digest in [&remote.image, &remote.top] {
        assert_eq!(remote.sandbox.davit(&remote.line(&format!(":ignored@{digest}"))).ok().line(), first.line());
    }
    remote.sandbox.davit(&remote.line(&format!("@{} --size 9Mi --offline", remote.image))).ok();
    remote.sandbox.davit(&remote.line(":1 --offline")).exits(4);
    assert_eq!(remote.mock.log().len(), requests);
}

#[test]
fn concurrent_requests_build_once() {
    let remote = remote(|request, bytes| ranged(request, &bytes));
    let start = |_| {
        remote.sandbox.command(&remote.line(":1 --json")).stdout(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap()
    };
    let children: Vec<_> = (0..8).map(start).collect();
    let results = children
        .into_iter()
        .map(|child| serde_json::from_slice::<serde_json::Value>(&child.wait_with_output().unwrap().stdout).unwrap());
    assert_eq!(results.filter(|result| result["cached"] == false).count(), 1);
    assert_eq!(remote.layer_requests(), [0]);
}

#[test]
fn an_altered_layer_is_not_retried_and_leaves_nothing() {
    let changes: [fn(&mut Vec<u8>); 4] =
        [|bytes| bytes[0] ^= 1, |bytes| bytes[CONTENT / 2] ^= 1, |bytes| bytes[4] ^= 1, |bytes| bytes.push(0)];
    for change in changes {
        let remote = remote(move |_, mut bytes| {
            change(&mut bytes);
            reply(200, bytes)
        });
        let error = remote.sandbox.davit(&remote.line(":1 --json")).exits(1).says(remote.layer.digest.as_str()).error();
        assert_eq!((error["reason"].as_str(), remote.layer_requests()), (Some("image_pull_failed"), vec![0]));
        let left = ["tmp", "rootdisks"].map(|folder| files_in(remote.sandbox.path("root").join(folder)).len());
        assert_eq!(left, [0, 0]);
        assert!(!remote.sandbox.path("root/oci/blobs/sha256").join(remote.layer.digest.hex()).exists());
    }
}

#[test]
fn a_cut_download_goes_on_in_this_process_and_in_the_next() {
    let mended = Arc::new(AtomicBool::new(false));
    let working = Arc::clone(&mended);
    let remote = remote(move |request, bytes| match request.offset() {
        0 | 100_000 => ranged(request, &bytes).fault(Fault::Cut(100_000)),
        _ if working.load(SeqCst) => ranged(request, &bytes),
        _ => reply(503, ""),
    });
    assert_eq!(remote.sandbox.davit(&remote.line(":1 --json")).exits(4).error()["reason"], "image_pull_failed");
    let before = remote.layer_requests();
    assert_eq!(before[..3], [0, 100_000, 200_000]);
    mended.store(true, SeqCst);
    assert!(open(remote.sandbox.davit(&remote.line(":1"))).read("/f").unwrap() == noise(CONTENT));
    assert_eq!(remote.layer_requests()[before.len()..], [200_000]);
}

#[test]
fn ctrl_c_leaves_only_what_can_be_resumed() {
    let remote = remote(|request, bytes| match request.offset() {
        0 => ranged(request, &bytes).fault(Fault::Stall(300_000)),
        _ => ranged(request, &bytes),
    });
    let mut davit = Server::spawn(&mut remote.sandbox.command(&remote.line(":1")));
    eventually("half of the layer", || remote.partial().metadata().ok().filter(|partial| partial.len() == 300_000));
    davit.signal(Signal::INT);
    assert_eq!(davit.wait().code(), Some(130));
    assert_eq!(files_in(remote.sandbox.path("root/tmp")), [remote.partial()]);
    assert_eq!(files_in(remote.sandbox.path("root/locks")).len(), 0);
    remote.sandbox.davit(&remote.line(":1")).ok();
    assert_eq!(remote.layer_requests(), [0, 300_000]);
}

#[test]
fn an_image_without_the_wanted_signature_costs_no_layer() {
    let remote = remote(|request, bytes| ranged(request, &bytes));
    remote
        .sandbox
        .write("k.pub", davit_trust::PrivateKey::generate(davit_trust::KeyType::P256).unwrap().public().to_pem());
    remote.sandbox.davit(&remote.line(":1")).ok();
    remote.sandbox.davit(&remote.line(&format!("@{} --key k.pub", remote.image))).exits(1);
    remote.sandbox.davit(&remote.line(":1 --key k.pub --root other")).exits(1);
    assert_eq!(remote.layer_requests(), [0]);
}
