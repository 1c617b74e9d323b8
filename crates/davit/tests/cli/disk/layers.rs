//! The layer rules, and layers that must be refused.

use davit_oci::{Digest, media};
use davit_testkit::image::{Layout, host_platform};
use davit_testkit::tar::{Entry, entry, file, folder, gzip, hardlink, symlink, tar, zstd};

use super::{files_in, listing, open, run};
use crate::sandbox;

fn wh(name: &str) -> Entry {
    file(name, "")
}

#[track_caller]
fn flattens(layers: &[&[Entry]], expected: &str) {
    let (_sandbox, run) = run(&layers.iter().map(|layer| layer.to_vec()).collect::<Vec<_>>(), "");
    let found: Vec<String> = listing(&open(run)).iter().map(|(path, what)| format!("{path}={what}")).collect();
    assert_eq!(found.join(" "), expected);
}

#[test]
fn whiteouts_hide_lower_layers_only_wherever_they_stand() {
    flattens(&[&[file("d/s/f", "x")], &[wh("d/.wh..wh..opq")]], "d=755/");
    flattens(&[&[file("f", "old")], &[file("f", "new"), wh(".wh.f")]], "f=new");
    flattens(&[&[file("d/s/old", "x")], &[file("d/s/new", "y"), wh("d/.wh..wh..opq")]], "d=755/ d/s=755/ d/s/new=y");
    flattens(&[&[folder("d").mode(0o700), file("d/old", "x")], &[file("d/new", "y"), wh(".wh.d")]], "d=755/ d/new=y");
    flattens(&[&[file("a", "x")], &[wh(".wh..wh..opq"), file("b", "y")]], "b=y");
    flattens(&[&[file("d/f", "x")], &[wh(".wh.d")], &[folder("d")]], "d=755/");
}

#[test]
fn no_marker_reaches_the_disk() {
    flattens(
        &[&[folder("d"), wh("d/.wh..wh..opq"), wh("d/.wh.none"), wh("gone/.wh.f"), file(".wh..wh.plnk/1.2", "x")]],
        "d=755/",
    );
}

#[test]
fn hard_links_keep_their_bytes() {
    let lower = [file("a", "old"), hardlink("b", "a")];
    flattens(&[&lower, &[wh(".wh.a")]], "b=old");
    flattens(&[&lower, &[file("a", "new")]], "a=new b=old");
    flattens(&[&lower, &[hardlink("c", "/./a"), hardlink("a", "a")]], "a=old b=old c=old");
    flattens(&[&[file("a", "old")], &[hardlink("renamed", "a"), wh(".wh.a")]], "renamed=old");
}

#[test]
fn a_listed_directory_replaces_a_link_and_an_implied_one_follows_it() {
    let lower = [file("usr/bin/old", "o"), symlink("bin", "usr/bin")];
    flattens(&[&lower, &[file("bin/x", "x"), wh("bin/.wh.old")]], "bin=->usr/bin usr=755/ usr/bin=755/ usr/bin/x=x");
    let replaced = "bin=755/ bin/x=x usr=755/ usr/bin=755/ usr/bin/old=o";
    flattens(&[&lower, &[folder("bin"), file("bin/x", "x")]], replaced);
    flattens(&[&lower, &[wh("bin/.wh..wh..opq"), folder("bin"), file("bin/x", "x")]], replaced);
    flattens(&[&lower, &[wh("bin/.wh.old"), wh(".wh.bin"), file("bin/x", "x")]], replaced);
}

#[test]
fn implied_parents_are_plain_and_existing_ones_stay() {
    flattens(
        &[&[folder("tmp").mode(0o1777)], &[file("tmp/f", "x"), folder("etc/dnf/").mode(0o700)]],
        "etc=755/ etc/dnf=700/ tmp=1777/ tmp/f=x",
    );
    flattens(&[&[file("a", "x")], &[file("a/b", "y")]], "a=755/ a/b=y");
}

#[test]
fn no_entry_reaches_outside_the_root() {
    let links = [symlink("abs", "/etc"), symlink("up", "../../..")];
    let escapes =
        [file("../../a", "1"), file("/b", "2"), file("abs/c", "3"), file("up/d", "4"), hardlink("e", "../../up/b")];
    flattens(&[&links, &escapes], "a=1 abs=->/etc b=2 d=4 e=2 etc=755/ etc/c=3 up=->../../..");
}

#[test]
fn the_compression_is_told_by_content_and_read_to_its_end() {
    let sandbox = sandbox();
    let raw = tar(&[file("a", "first".repeat(900)), file("b", "second")]);
    let layout = Layout::new(sandbox.path("images"));
    let skippable = [0x50, 0x2a, 0x4d, 0x18, 1, 0, 0, 0, 9].to_vec();
    for (media_type, blob) in [
        (media::LAYER_TAR, gzip(&raw)),
        (media::LAYER_GZIP, raw.clone()),
        (media::LAYER_GZIP, gzip(&[&raw[..], &[0; 30_000]].concat())),
        (media::LAYER_GZIP, [gzip(&raw[..2000]), gzip(&raw[2000..])].concat()),
        (media::LAYER_ZSTD, [zstd(&raw[..2000]), zstd(&raw[2000..]), skippable].concat()),
    ] {
        let layer = (layout.blob(media_type, blob), Digest::of(&raw));
        // The same layer twice, as real images have their empty one.
        layout.tag("it", layout.image_of_blobs(&host_platform(), &[layer.clone(), layer]));
        assert_eq!(listing(&open(sandbox.davit("disk oci:images:it")))["b"], "second");
    }
}

#[test]
fn what_cannot_be_a_file_system_is_refused_by_name() {
    for (layer, message) in [
        (vec![hardlink("b", "../../etc/passwd")], "entry `b`: it is a hard link to `etc/passwd`, which is missing"),
        (vec![folder("d"), hardlink("b", "d")], "or is a directory"),
        (vec![symlink("l", "l"), file("l/f", "")], "too many symbolic links"),
        (vec![symlink("l", ".wh.d"), file("l/f", "")], "leads to the name of a whiteout"),
        (vec![file(".", "x")], "the root must be a directory"),
        (vec![wh("d/.wh...")], "a whiteout that names nothing"),
        (vec![file("n".repeat(256), "")], "longer than 255 bytes"),
        (vec![file("d/".repeat(2100), "")], "longer than the limit of 4096 bytes"),
        (vec![symlink("l", "")], "a link target that is empty"),
        (vec![Entry { device: (4096, 0), ..entry(b'3', "c", 0) }], "device number"),
        (vec![file("f", "").pax("uid", "4294967296")], "the PAX record `uid`"),
        (vec![file("f", "").pax("comment", "x".repeat(1 << 20))], "larger than the limit of 1 MiB"),
        (vec![file("f", "").pax("SCHILY.acl.access", "u::r,u:nobody:r,g::r,o::r")], "names `nobody`"),
        (
            vec![file("f\x1b[2J\n", "").pax("SCHILY.xattr.system.posix_acl_access", "?")],
            "`f\\u{1b}[2J\\n`: its ACL attribute",
        ),
    ] {
        let (sandbox, run) = run(&[layer], "--json");
        let error = run.exits(5).error();
        assert!(error["error"].as_str().unwrap().contains(message), "{error}");
        assert_eq!(error["reason"], "rootfs_build_failed");
        assert_eq!(files_in(sandbox.path("root/rootdisks")).len(), 0);
    }
}

#[test]
fn limits_refuse_with_the_way_to_raise_them() {
    let (sandbox, _) = run(&[vec![file("a/b/c/d", vec![0; 2 << 20])]], "-o first");
    for (setting, message) in [
        ("max_entries = 3", "more entries than the limit of 3"),
        ("max_unpacked_bytes = '1Mi'", "unpacks to more than the limit of 1 MiB"),
    ] {
        sandbox.write("davit.toml", format!("[disk]\n{setting}"));
        sandbox
            .davit("disk oci:images:it --config davit.toml")
            .exits(5)
            .says(message)
            .says("hint: if the image is really");
    }
    sandbox.write("davit.toml", "[disk]\nmax_size = '256Mi'");
    sandbox.davit("disk oci:images:it --config davit.toml").exits(5).says("more than the limit of 256 MiB");
}

#[test]
fn the_acl_of_a_deleted_file_does_not_matter() {
    flattens(
        &[&[file("f", "").pax("SCHILY.acl.access", "u::r,u:gone:r,g::r,o::r")], &[wh(".wh.f"), file("g", "x")]],
        "g=x",
    );
}

#[test]
fn an_artifact_is_not_an_image() {
    let sandbox = sandbox();
    let layout = Layout::new(sandbox.path("images"));
    layout.tag(
        "it",
        layout.image_of_blobs(&host_platform(), &[(layout.blob(media::PACKAGE_ZIP, "PK"), Digest::of(b""))]),
    );
    sandbox.davit("disk oci:images:it").exits(5).says("is not a container image").says("davit install");
}

#[test]
fn a_link_into_the_folder_of_aufs_keeps_the_bytes() {
    let held = [file(".wh..wh.plnk/1.2", "perl"), file(".wh..wh.plnk/3.4", "unused")];
    let links = ["perl", "perl5"].map(|name| hardlink(name, "./.wh..wh.plnk/1.2"));
    let (_sandbox, run) = run(&[[held, links].concat()], "");
    assert_eq!(listing(&open(run)), ["perl", "perl5"].map(|name| (name.to_owned(), "perl".to_owned())).into());
}
