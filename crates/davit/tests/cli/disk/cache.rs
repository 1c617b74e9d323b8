//! The cache's paths and metadata, `-o`, platforms, and faults at every durable step.

use std::os::unix::fs::MetadataExt;

use davit_base::fault::FIRED;
use davit_oci::{Digest, Platform};
use davit_testkit::Run;
use davit_testkit::faults::sweep;
use davit_testkit::image::{Layout, host_platform};
use davit_testkit::tar::file;
use serde_json::json;

use super::{digest_of, files_in, listing, open, run};
use crate::sandbox;

#[test]
fn a_disk_and_its_metadata_lie_under_the_image_s_digest() {
    let sandbox = sandbox();
    let digest = Layout::new(sandbox.path("images")).image("it", &[vec![file("f", "x")]]).digest;
    let path = sandbox.path(format!("root/rootdisks/sha256/{}.ext4", digest.hex()));
    assert_eq!(sandbox.davit("disk oci:images").ok().says("no signature was checked").line(), path.to_str().unwrap());
    assert_eq!(path.metadata().unwrap().mode() & 0o777, 0o444);
    let meta: serde_json::Value = serde_json::from_str(&sandbox.read(path.with_extension("meta.json"))).unwrap();
    let expected = json!({
        "resolved_digest": digest, "rootdisk_key": Digest::of(format!("{digest}1").as_bytes()).hex(),
        "rootdisk_format_version": "1", "filesystem_type": "ext4", "size_bytes": 512 << 20,
        "entrypoint": ["/bin/app"], "cmd": ["--serve"], "env": ["A=1"], "user": "app", "working_dir": "/srv",
    });
    expected.as_object().unwrap().iter().for_each(|(key, value)| assert_eq!(&meta[key], value, "{key}"));
    assert_eq!(meta["checksum"], davit_disk::checksum::of_file(&path).unwrap());
    assert!(sandbox.path("root/oci/manifests/sha256").join(digest.hex()).exists());

    let mut unset = sandbox.command("disk oci:images --root root");
    assert_eq!(Run::of(unset.env("DAVIT_ROOT", "")).ok().line(), path.to_str().unwrap());

    let sized = sandbox.davit("disk oci:images --size 1GiB").ok();
    assert!(sized.line().ends_with(&format!("{}-1073741824.ext4", digest.hex())));
    assert_eq!(sandbox.davit("disk oci:images --json").ok().json()["cached"], true);
}

#[test]
fn an_output_file_is_the_user_s_own() {
    let (sandbox, built) = run(&[vec![file("f", "x")]], "--size 8Mi -o out/built.ext4");
    assert_eq!(built.ok().line(), sandbox.path("out/built.ext4").to_str().unwrap());
    assert_eq!(files_in(sandbox.path("root/rootdisks")).len(), 0, "it was written a second time");
    let cached = sandbox.davit("disk oci:images:it --size 8Mi").ok();
    sandbox.write("out/copied.ext4", "in the way");
    assert_eq!(sandbox.davit("disk oci:images:it --size 8Mi -o out/copied.ext4 --json").ok().json()["cached"], true);
    for path in files_in(sandbox.path("out")) {
        let found = path.metadata().unwrap();
        assert_eq!((digest_of(&path), found.nlink(), found.mode() & 0o200), (digest_of(cached.line()), 1, 0o200));
        assert!(found.blocks() * 512 < 1 << 20);
    }
    let target = sandbox.write("target", "in the way");
    std::os::unix::fs::symlink("target", sandbox.path("link")).unwrap();
    sandbox.davit("disk oci:images:it --size 8Mi -o link").ok();
    assert!(sandbox.path("link").is_symlink() && digest_of(target) == digest_of(cached.line()));
    sandbox.davit("disk oci:images:it -o out").exits(2).says("not a regular file");
    sandbox.davit("disk oci:images:it -o /dev/null").exits(2).says("not a regular file");
}

#[test]
fn the_platform_is_picked_or_checked() {
    let sandbox = sandbox();
    let layout = Layout::new(sandbox.path("images"));
    let images = ["unknown/unknown", "linux/arm/v7", "linux/arm/v5", &host_platform()]
        .map(|name| layout.image_for(name, &[vec![file("p", name)]]));
    layout.tag("all", layout.index(&images));
    layout.tag("arm", images[1].clone());
    assert_eq!(
        listing(&open(sandbox.davit("disk oci:images:all")))["p"],
        format!("linux/{}", Platform::host().architecture)
    );
    assert_eq!(listing(&open(sandbox.davit("disk oci:images:all --platform linux/arm/v6")))["p"], "linux/arm/v5");
    sandbox
        .davit("disk oci:images:all --platform linux/s390x")
        .exits(3)
        .says("hint: choose with --platform among linux/arm/v7");
    sandbox
        .davit("disk oci:images:arm --platform linux/s390x")
        .exits(3)
        .says("the image is for linux/arm, not linux/s390x");
    sandbox.davit("disk oci:images:arm").ok().says("warning: the image is for linux/arm");
    sandbox.davit("disk oci:images:arm --platform linux/s390x").exits(3);
}

#[test]
fn damaged_layers_in_the_cache_are_fetched_again() {
    let (sandbox, first) = run(&[vec![file("a", "x")], vec![file("b", "y")]], "-o first");
    first.ok();
    for flags in ["-o second", ""] {
        for blob in files_in(sandbox.path("root/oci/blobs")) {
            let length = std::fs::read(&blob).unwrap().len();
            std::fs::write(blob, vec![0x55; length]).unwrap();
        }
        let again = sandbox.davit(&format!("disk oci:images:it {flags}")).ok().says("was damaged");
        assert_eq!(digest_of(sandbox.path(again.line())), digest_of(sandbox.path("first")));
    }
    sandbox.davit("cache check").ok();
}

#[test]
fn layers_can_stay_out_of_the_cache() {
    let (sandbox, kept) = run(&[vec![file("f", "x")]], "--size 8Mi");
    sandbox.write("davit.toml", "[disk]\nkeep_layers = false");
    let lean = sandbox.davit("disk oci:images:it --size 8Mi --root lean --config davit.toml").ok();
    assert_eq!(digest_of(lean.line()), digest_of(kept.ok().line()));
    let counts = ["root/oci/blobs", "lean/oci/blobs", "lean/tmp"].map(|folder| files_in(sandbox.path(folder)).len());
    assert_eq!(counts, [2, 1, 0]);
}

#[test]
fn after_a_fault_at_any_step_nothing_partial_counts_and_the_next_run_succeeds() {
    let (sandbox, clean) = run(&[vec![file("a", "x")], vec![file("b", "y".repeat(9000))]], "--size 8Mi --root clean");
    let expected = digest_of(clean.ok().line());
    for fault in ["kill", "enospc", "eio"] {
        let steps = sweep(|step| {
            let root = sandbox.path(format!("{fault}{step}"));
            let line = format!("disk oci:images:it --size 8Mi --json --root {fault}{step}");
            let run = Run::of(sandbox.command(&line).env("DAVIT_FAULT", format!("{fault}@{step}")));
            match (fault, run.status) {
                ("kill", None) | (_, Some(0)) => {}
                ("enospc", Some(6)) => assert_eq!(run.error()["reason"], "disk_full"),
                ("eio", Some(6)) => assert!(run.error()["error"].as_str().unwrap().contains("Input/output error")),
                _ => panic!("{run:?}"),
            }
            for path in
                files_in(root.join("rootdisks")).iter().filter(|path| path.extension().is_some_and(|end| end == "ext4"))
            {
                assert!(digest_of(path) == expected && path.with_extension("meta.json").exists(), "{run:?}");
            }
            for path in
                files_in(root.join("oci")).iter().filter(|path| !path.to_str().unwrap().contains(".davit-staged-"))
            {
                assert!(path.ends_with(digest_of(path).hex()), "{run:?}");
            }
            assert_eq!(digest_of(sandbox.davit(&line).ok().json()["path"].as_str().unwrap()), expected, "{run:?}");
            assert_eq!(files_in(root.join("tmp")), [""; 0].map(std::path::PathBuf::from), "{run:?}");
            run.stderr.contains(FIRED)
        });
        println!("faults: disk {fault} {steps}");
        assert!(steps > 20);
    }
}

#[tokio::test]
async fn the_library_shares_the_command_s_cache() {
    let (sandbox, built) = run(&[vec![file("f", "x")]], "--size 8Mi");
    let client = davit::Client::builder().root(sandbox.path("root")).build().await.unwrap();
    let request = davit::DiskRequest::new(format!("oci:{}:it", sandbox.path("images").display())).size(8 << 20);
    let disk = client.disk(request.clone()).await.unwrap();
    assert_eq!(
        (disk.path.to_str().unwrap(), disk.signed, &disk.entrypoint[0][..]),
        (built.ok().line(), false, "/bin/app")
    );
    assert_eq!(client.disk(request.platform("linux")).await.unwrap_err().kind(), davit::ErrorKind::Usage);
}
