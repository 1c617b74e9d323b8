use std::fs;
use std::os::unix::fs::{PermissionsExt, symlink as link};

use davit_oci::{Descriptor, media};
use davit_testkit::tar::{Entry, file, folder, gzip, symlink, tar};
use davit_testkit::{Sandbox, image::Layout, serve};
use serde_json::json;

use super::push;
use crate::sandbox;

/// A layer: its title, and the entries if it is marked for unpacking.
type Layer<'a> = (&'a str, Option<Vec<Entry>>);

/// Writes `oci:l:a`, whose first layer is the harmless file `first`.
fn artifact(sandbox: &Sandbox, layers: &[Layer]) -> Vec<Descriptor> {
    let layout = Layout::new(sandbox.path("l"));
    let layer = |(title, entries): &Layer| {
        let mut blob =
            layout.blob(media::LAYER_TAR, entries.as_ref().map_or(title.as_bytes().into(), |all| gzip(&tar(all))));
        blob.annotations.insert(media::annotation::TITLE.into(), (*title).into());
        blob.annotations.extend(entries.as_ref().map(|_| ("io.deis.oras.content.unpack".into(), "true".into())));
        blob
    };
    let layers: Vec<_> = [("first", None)].iter().chain(layers).map(layer).collect();
    let manifest = json!({"schemaVersion": 2, "config": layout.blob(media::EMPTY, "{}"), "layers": layers});
    layout.tag("a", layout.blob(media::MANIFEST, manifest.to_string()));
    layers
}

#[test]
fn files_and_folders_come_back_and_join_what_is_there() {
    let sandbox = sandbox();
    let registry = serve(&sandbox, "storage", "");
    let reference = format!("{}/files:1", registry.address);
    fs::set_permissions(sandbox.write("site/bin/run", "#!/bin/sh"), fs::Permissions::from_mode(0o755)).unwrap();
    sandbox.write("docs/a.txt", "new");
    sandbox.write("empty", "");
    push(&sandbox, &format!("{reference} ./site docs/a.txt empty --kind artifact"));
    sandbox.write("out/site/mine", "kept");
    sandbox.write("out/docs/a.txt", "old");
    for _ in 0..2 {
        let run = sandbox.davit(&format!("pull {reference} -o out")).ok().says("no signature was checked");
        assert_eq!(run.stdout, "out/site\nout/docs/a.txt\nout/empty\n");
    }
    let read = ["site/bin/run", "site/mine", "docs/a.txt", "empty"].map(|name| sandbox.read(format!("out/{name}")));
    assert_eq!(read, ["#!/bin/sh", "kept", "new", ""]);
    assert_eq!(sandbox.path("out/site/bin/run").metadata().unwrap().permissions().mode() & 0o777, 0o755);
    assert_eq!(fs::read_dir(sandbox.path("out")).unwrap().count(), 3);
}

#[test]
fn a_read_only_folder_and_an_archive_of_the_top_are_unpacked() {
    let sandbox = sandbox();
    let locked = vec![folder("d/locked").mode(0o555), file("d/locked/f", "x")];
    artifact(&sandbox, &[("d/locked", Some(locked)), (".", Some(vec![folder("./"), file("./d/g", "y")]))]);
    for _ in 0..2 {
        sandbox.davit("pull oci:l -o out").ok();
    }
    assert_eq!([sandbox.read("out/d/locked/f"), sandbox.read("out/d/g")], ["x", "y"]);
    assert_eq!(sandbox.path("out/d/locked").metadata().unwrap().permissions().mode() & 0o777, 0o555);
    davit_store::durable::discard(&sandbox.path("out")).unwrap();
}

#[test]
fn a_hostile_artifact_changes_nothing() {
    let sandbox = sandbox();
    let outside = sandbox.path("outside");
    fs::create_dir(&outside).unwrap();
    let absolute = format!("{}/x", outside.display());
    let door = || symlink("d", outside.to_str().unwrap());
    let cases: Vec<Vec<Layer>> = vec![
        vec![("../outside/x", None)],
        vec![("a/../../outside/x", None)],
        vec![(&absolute, None)],
        vec![("..\\x", None)],
        vec![("a\x1b[2J", None)],
        vec![("", None)],
        vec![("./first", None)],
        vec![("first/x", None)],
        vec![("d", Some(vec![file("../outside/x", "")]))],
        vec![("d", Some(vec![file("d/f", ""), file(".profile", "")]))],
        vec![("d", Some(vec![door(), file("d/x", "")]))],
        vec![("d", Some(vec![door()])), ("d/x", None)],
        vec![("d/x", Some(vec![door()]))],
        vec![("d", Some(vec![file("d/f", [0; 3000])])), ("e", Some(vec![file("e/f", [0; 3000])]))],
    ];
    for layers in cases {
        artifact(&sandbox, &layers);
        sandbox.davit("pull oci:l -o out --max-unpacked-bytes 6KiB").exits(5);
        assert_eq!(sandbox.run("find . -path ./out*/*").ok().stdout, "", "{layers:?}");
    }
}

#[test]
fn a_link_in_the_output_folder_is_never_written_through() {
    let sandbox = sandbox();
    sandbox.write("outside/kept", "kept");
    fs::create_dir(sandbox.path("out")).unwrap();
    link("../outside/kept", sandbox.path("out/first")).unwrap();
    link("../outside", sandbox.path("out/d")).unwrap();
    artifact(&sandbox, &[("d/kept", None)]);
    sandbox.davit("pull oci:l -o out").exits(6).says("out/d is a file or a link, and is in the way");
    artifact(&sandbox, &[]);
    sandbox.davit("pull oci:l -o out").ok();
    assert_eq!([sandbox.read("outside/kept"), sandbox.read("out/first")], ["kept", "first"]);
}

#[test]
fn only_what_verifies_is_written() {
    let sandbox = sandbox();
    let layers = artifact(&sandbox, &[("second", None)]);
    sandbox.davit("keygen --output-key-prefix k").ok();
    sandbox.davit("pull oci:l -o out --key k.pub").exits(1);
    assert!(!sandbox.path("out").exists());
    sandbox.davit("sign oci:l:a --key k.key").ok();
    assert_eq!(sandbox.davit("pull oci:l -o good --key k.pub").ok().stderr, "");
    fs::write(Layout::new(sandbox.path("l")).blob_path(&layers[1].digest), "SECOND").unwrap();
    sandbox.davit("pull oci:l -o out --key k.pub").exits(1).says("does not match");
    assert_eq!(fs::read_dir(sandbox.path("out")).unwrap().count(), 0);
}

#[test]
fn an_index_gives_the_platform_asked_for_and_an_image_gives_a_hint() {
    let sandbox = sandbox();
    sandbox.write("a", "for arm");
    sandbox.write("b", "for s390x");
    push(&sandbox, "oci:l:files a b --kind artifact --platform linux/arm/v6,linux/s390x");
    assert_eq!(sandbox.davit("pull oci:l:files -o out --platform linux/arm/v7").ok().line(), "out/a");
    sandbox.davit("pull oci:l:files --platform plan9/386").exits(3).says("linux/arm/v6, linux/s390x");
    push(&sandbox, "oci:l:image a --kind image");
    sandbox.davit("pull oci:l:image").exits(5).says("davit disk");
}
