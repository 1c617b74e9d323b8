//! The bytes of a disk: metadata, size, holes, and the same result every time.

use std::os::unix::fs::MetadataExt;

use davit_oci::{Digest, media};
use davit_testkit::image::{Layout, awkward_image, noise};
use davit_testkit::tar::{MTIME, file, folder, tar, zstd};
use davit_testkit::{Run, Sandbox};
use ext4_view::Ext4;

use super::{digest_of, listing, open, run};
use crate::sandbox;

fn contains(disk: &[u8], text: &[u8]) -> bool {
    disk.chunks(4096).any(|block| block.starts_with(text))
}

/// If this fails, the format has changed: raise `FORMAT_VERSION`, and give its disks file names of their own.
#[test]
fn the_bytes_of_format_1_are_pinned() {
    let sandbox = sandbox();
    let layout = Layout::new(sandbox.path("images"));
    // Plain tar, since a compressor's bytes change with its version.
    let layers = awkward_image()
        .into_iter()
        .map(|entries| tar(&entries))
        .map(|raw| (layout.blob(media::LAYER_TAR, &raw), Digest::of(&raw)));
    let image = layout.tag("it", layout.image_of_blobs("linux/amd64", &layers.collect::<Vec<_>>()));
    assert_eq!(image.digest.as_str(), "sha256:c1055ca19578bb40b94fabc88d41cac2aff4843b51f574c1bdce85025efd6814");
    let disk = sandbox.davit("disk oci:images:it --json").ok().json();
    assert_eq!(
        digest_of(disk["path"].as_str().unwrap()).as_str(),
        "sha256:b08d9ad340e100df724e37d8c0cb6258ceb4a8f4a60d6cb3e8be442595d0e22c"
    );
    assert_eq!(disk["checksum"], "xxh3-blocks:81b3a828f3686f7b6091b0d8df4461f73dfbeac722372cbc1e6499f883c84494");
}

#[test]
fn owners_modes_times_and_odd_names_arrive() {
    let name = b"\xff\n\x01 caf\xe9";
    let odd =
        file(name, "x").mode(0o6711).pax("uid", "3000000").pax("gid", "70000").pax("mtime", "9000000000.123456789");
    let (_sandbox, run) = run(&[vec![odd.pax("atime", "1.5"), file("etc/f", "")]], "");
    let disk = open(run);
    let found = disk.metadata(&[b"/", &name[..]].concat()[..]).unwrap();
    assert_eq!((found.mode(), found.uid(), found.gid()), (0o6711, 3_000_000, 70_000));
    let times = [found.modified(), found.accessed(), disk.metadata("/etc").unwrap().modified()];
    let expected = [(9_000_000_000, 123_456_789), (1, 500_000_000), (MTIME.cast_signed(), 0)];
    assert_eq!(times.map(|time| (time.seconds(), time.nanoseconds())), expected);
}

#[test]
fn leaked_attributes_are_reported_and_capabilities_are_not() {
    let names = ["user.overlay.origin", "com.apple.provenance", "security.capability", "user.kept"];
    let entry = names.iter().fold(folder("d"), |entry, name| entry.pax(format!("SCHILY.xattr.{name}"), "value"));
    let (_sandbox, run) = run(&[vec![entry]], "--json");
    let run = run.ok().says("built the image: com.apple.provenance, user.overlay.origin");
    assert_eq!(run.json()["dropped_xattrs"], serde_json::json!(["com.apple.provenance", "user.overlay.origin"]));
}

#[test]
fn zeros_become_holes_and_a_file_may_pass_4_gib() {
    let far: u64 = 5 << 30;
    let huge = file("huge", "headtail")
        .pax("GNU.sparse.size", (far + 9).to_string())
        .pax("GNU.sparse.map", format!("0,4,{far},4"));
    let (_sandbox, run) = run(&[vec![file("lastlog", vec![0; 16 << 20]), huge]], "");
    let on_host = std::fs::metadata(run.line()).unwrap();
    assert_eq!(on_host.len(), 512 << 20);
    assert!(on_host.blocks() * 512 < 1 << 20, "{} blocks", on_host.blocks());
    let disk = open(run);
    assert_eq!(disk.read("/lastlog").unwrap(), vec![0; 16 << 20]);
    let mut huge = disk.open("/huge").unwrap();
    let mut end = Vec::new();
    huge.seek_to(far - 1).unwrap();
    std::io::Read::read_to_end(&mut huge, &mut end).unwrap();
    assert_eq!(end, b"\0tail\0\0\0\0\0");
}

#[test]
fn a_large_directory_is_found_through_its_index() {
    let name = |n: u32| format!("d/{n:é<100}");
    let (_sandbox, run) = run(&[(0..11_000).map(|n| file(name(n), "")).collect()], "");
    let disk = open(run);
    assert_eq!(disk.read_dir("/d").unwrap().count(), 11_002);
    assert!((0..11_000).step_by(97).all(|n| disk.exists(format!("/{}", name(n)).as_str()).unwrap()));
    assert!(!disk.exists(format!("/{}", name(11_000)).as_str()).unwrap());
}

#[test]
fn the_size_follows_the_blocks_and_inodes_in_use() {
    let (sandbox, run) = run(&[(0..140_000).map(|n| file(n.to_string(), "")).collect()], "--json");
    let disk = run.ok().json();
    // Six groups, for a fifth more inodes than the 140,011 in use.
    assert_eq!((disk["inodes"].as_u64(), disk["size_bytes"].as_u64()), (Some(140_011), Some(641 << 20)));

    Layout::new(sandbox.path("images")).image("small", &[(0..1000).map(|n| file(n.to_string(), "x")).collect()]);
    let refusal = sandbox.davit("disk oci:images:small --size 1Mi").exits(5).says("too small");
    let enough = refusal.stderr.split("give it ").nth(1).unwrap().split(' ').next().unwrap();
    assert_eq!(listing(&open(sandbox.davit(&format!("disk oci:images:small --size {enough}")))).len(), 1000);
}

#[test]
fn large_layers_take_turns_and_no_more_room_than_their_content() {
    let sandbox = sandbox();
    let layout = Layout::new(sandbox.path("images"));
    let sizes = [13 << 20, 9 << 20, 17 << 20, 5 << 20];
    let layers = sizes.map(|size| tar(&[file(size.to_string(), noise(size))]));
    let layers = layers.map(|raw| (layout.blob(media::LAYER_TAR, &raw), Digest::of(&raw)));
    layout.tag("it", layout.image_of_blobs(&davit_testkit::image::host_platform(), &layers));
    let run = sandbox.davit("disk oci:images:it").ok();
    let allocated = std::fs::metadata(run.line()).unwrap().blocks() * 512;
    assert!(allocated < 45 << 20, "{allocated} bytes for 44 MiB");
    let disk = open(run);
    assert!(sizes.iter().all(|size| disk.read(&format!("/{size}")).unwrap() == noise(*size)));
}

/// One layer that hardly compresses and two that do so enormously: their blocks pass their stripes and the disk's
/// end, go through the spool, and must be moved. The last layer deletes some of each.
fn lopsided(sandbox: &Sandbox) {
    let layout = Layout::new(sandbox.path("images"));
    let repetitive = |name: &str| {
        vec![file(name, format!("{name:.<4096}").repeat(2500)), file(format!("secret-{name}"), "secret".repeat(9999))]
    };
    let layers = [
        vec![file("secret", "secret"), file("noise", noise(3 << 20)), file("replaced", "secret")],
        repetitive("one"),
        repetitive("two"),
        vec![
            file(".wh.secret", ""),
            file(".wh.secret-one", ""),
            file(".wh.secret-two", ""),
            file("replaced", "public"),
        ],
    ];
    let layers =
        layers.map(|entries| tar(&entries)).map(|raw| (layout.blob(media::LAYER_ZSTD, zstd(&raw)), Digest::of(&raw)));
    layout.tag("it", layout.image_of_blobs(&davit_testkit::image::host_platform(), &layers));
}

#[test]
fn moved_data_is_whole_and_deleted_data_is_gone() {
    let sandbox = sandbox();
    lopsided(&sandbox);
    let run = sandbox.davit("disk oci:images:it --size 29Mi --verbose").ok();
    assert!(run.stderr.contains("moved_bytes=") && !run.stderr.contains("moved_bytes=0"), "{}", run.stderr);
    let bytes = std::fs::read(run.line()).unwrap();
    assert!(
        contains(&bytes, b"public")
            && ![&b"secret"[..], b"etsecr", b"cretse"].iter().any(|text| contains(&bytes, text))
    );
    let disk = Ext4::load(Box::new(bytes)).unwrap();
    assert!(disk.read("/noise").unwrap() == noise(3 << 20));
    assert!(disk.read("/two").unwrap() == format!("{:.<4096}", "two").repeat(2500).as_bytes());
}

#[test]
fn one_core_or_many_and_any_umask_or_zone_give_the_same_bytes() {
    let sandbox = sandbox();
    lopsided(&sandbox);
    let build = |name: &str, before: &str| {
        let line = format!("{before} \"$0\" disk oci:images:it --size 40Mi --root {name} -o {name}.ext4");
        digest_of(Run::of(sandbox.program("sh").args(["-c", &line, env!("CARGO_BIN_EXE_davit")])).ok().line())
    };
    let cpu = (0..).find(|cpu| rustix::thread::sched_getaffinity(None).unwrap().is_set(*cpu)).unwrap();
    let first = build("first", "");
    assert_eq!(build("again", ""), first);
    assert_eq!(build("alone", &format!("umask 077; TZ=Asia/Tokyo taskset -c {cpu}")), first);
}
