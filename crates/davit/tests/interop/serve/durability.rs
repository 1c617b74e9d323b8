//! The order of system calls in a push, which is what decides after a power cut.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use davit_oci::Digest;
use davit_testkit::{Server, eventually, serve};
use rustix::process::Signal;

use super::suite::client::Client;

#[test]
fn all_that_a_push_wrote_is_synced_before_its_201() {
    let sandbox = crate::sandbox();
    let server = serve(&sandbox, &sandbox.path("storage").display().to_string(), "");
    let mut strace = sandbox.program("strace");
    strace.args(["-f", "-y", "-o", "trace", "-e", "trace=fsync,/^rename,/^mkdir,writev", "-e", "status=successful"]);
    let mut strace = Server::spawn(strace.args(["-p", &server.pid().to_string()]));
    eventually("strace", || strace.log().contains("attached").then_some(()));

    let client = Client::new(&server.address);
    let upload = client.start_upload("team/app");
    client.send(&format!("PATCH {upload}"), "chunk").is(202);
    client.ask(&format!("PUT {upload}?digest={}", Digest::of(b"chunk"))).is(201);
    let image = client.push_image("team/app", "v1", "layer");
    client.push("team/app", "", &client.prepare_nv2("team/app", &image, "jwt"));
    client.ask("GET /v2/");
    strace.signal(Signal::INT);
    strace.wait();

    let (mut synced, mut dirty_folders, mut acknowledged) = (BTreeSet::new(), BTreeSet::new(), 0);
    for line in sandbox.read("trace").lines() {
        let paths: Vec<&Path> = line.split('"').skip(1).step_by(2).map(Path::new).collect();
        if line.contains("HTTP/1.1 201") {
            assert_eq!(dirty_folders, BTreeSet::new());
            acknowledged += 1;
        } else if line.contains("fsync(") {
            let path = PathBuf::from(line.split(['<', '>']).nth(1).unwrap());
            dirty_folders.remove(&path);
            synced.insert(path);
        } else if let Some(to) = paths.last().filter(|_| !line.contains("writev(")) {
            let is_content = !to.to_str().unwrap().contains("/_davit/");
            if let [from, _] = paths[..] {
                let was_synced = synced.remove(from);
                assert!(was_synced || !is_content, "{line}");
                synced.extend(was_synced.then(|| to.to_path_buf()));
            }
            dirty_folders.extend(is_content.then(|| to.parent().unwrap().to_owned()));
        }
    }
    assert_eq!(acknowledged, 6);
}
