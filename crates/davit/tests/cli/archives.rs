//! Archives and layouts as other tools name, pipe and compress them.

use std::fs::File;
use std::io::{Read, Write};

use davit_archive::{Budget, Compression, Limits, encode};
use davit_oci::{Descriptor, Digest, media};
use davit_testkit::image::{Layout, host_platform};
use davit_testkit::tar::{file, gzip, hardlink, tar};
use davit_testkit::{Run, Sandbox, serve};
use serde_json::{Value, json};

use crate::sandbox;

/// A JSON file inside a tar file.
fn member(sandbox: &Sandbox, archive: &str, name: &str) -> Value {
    let bytes = std::fs::read(sandbox.path(archive)).unwrap();
    let mut reader = davit_archive::tar::Reader::new(&bytes[..], Budget::new(Limits { entries: 100, bytes: 1 << 20 }));
    while let Some(entry) = reader.next_entry().unwrap() {
        if entry.path == name.as_bytes() {
            return serde_json::from_reader(reader.content()).unwrap();
        }
    }
    panic!("{archive} has no {name}");
}

fn compress(compression: Compression, bytes: &[u8]) -> Vec<u8> {
    let mut encoder = encode(compression, Vec::new()).unwrap();
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

#[test]
fn an_archive_names_its_images_for_container_engines() {
    let sandbox = sandbox();
    let layout = Layout::new(sandbox.path("src"));
    let images =
        ["linux/s390x", &host_platform()].map(|platform| layout.image_for(platform, &[vec![file("f", platform)]]));
    layout.tag("v1", layout.index(&images));
    let registry = serve(&sandbox, "store", "");
    let app = format!("{}/team/app", registry.address);
    sandbox.davit(&format!("copy oci:src:v1 {app}")).ok();
    let host_config =
        sandbox.davit(&format!("inspect {app}:v1 --json")).ok().json()["manifest"]["config"]["digest"].clone();

    for (from, to, name) in [
        (&*format!("{app}:v1"), "oci-archive:a.tar", format!("{app}:v1")),
        (&format!("{app}:v1"), "docker-archive:b.tar", format!("{app}:v1")),
        ("docker-archive:b.tar", "oci-archive:c.tar:stable", format!("{app}:stable")),
        ("oci:src:v1", "oci-archive:d.tar:localhost/app:1", "localhost/app:1".to_owned()),
        ("oci:src:v1", "docker-archive:e.tar:app", "docker.io/library/app:latest".to_owned()),
    ] {
        sandbox.davit(&format!("copy {from} {to}")).ok();
        let archive = to.split(':').nth(1).unwrap();
        let listed = member(&sandbox, archive, "manifest.json");
        assert_eq!(listed[0]["RepoTags"], json!([name]), "{to}");
        assert_eq!(listed[0]["Config"], format!("blobs/{}", host_config.as_str().unwrap().replace(':', "/")));
        assert_eq!(
            member(&sandbox, archive, "index.json")["manifests"][0]["annotations"]["io.containerd.image.name"],
            name
        );
        sandbox.davit(&format!("resolve {to}")).ok();
        sandbox.davit(&format!("resolve oci-archive:{archive}:{name}")).ok();
    }
    sandbox.davit("copy oci:src:v1 docker-archive:unnamed.tar").ok().says("will load without a name");
}

#[test]
fn every_name_that_a_layout_has_can_be_used() {
    let sandbox = sandbox();
    let layout = Layout::new(sandbox.path("l"));
    for (position, name) in ["localhost/app:1", "localhost:5000/db:1", "1.0.0+build"].into_iter().enumerate() {
        let image = layout.image(name, &[vec![file("f", name)]]);
        for selector in [name.to_owned(), format!("@{position}")] {
            assert_eq!(
                sandbox.davit(&format!("resolve oci:l:{selector} --json")).ok().json()["digest"],
                json!(image.digest)
            );
        }
    }
}

#[test]
fn a_dash_is_stdin_or_stdout_or_is_refused() {
    let sandbox = sandbox();
    let image = Layout::new(sandbox.path("src")).image("v1", &[vec![file("f", "x")]]);
    for stdout in ["-", "/dev/stdout"] {
        let mut write = sandbox.command(&format!("copy oci:src:v1 docker-archive:{stdout}:app:1 --json"));
        Run::of(write.stdout(File::create(sandbox.path("piped")).unwrap())).ok();
        assert!(std::fs::read(sandbox.path("piped")).unwrap().ends_with(&[0; 1024]), "the result follows the archive");
        let mut read = sandbox.command("resolve docker-archive:-:app:1 --json");
        assert_eq!(
            Run::of(read.stdin(File::open(sandbox.path("piped")).unwrap())).ok().json()["digest"],
            json!(image.digest)
        );
    }
    for refused in ["disk oci:src -o -", "pull oci:src -o -", "copy oci:src oci:-", "man -", "list --root -"] {
        sandbox.davit(refused).exits(2).says("stdout");
    }
    assert!(!sandbox.path("-").exists());
}

#[test]
fn xz_and_bzip2_are_read_as_archives_layers_and_packages() {
    let layer = tar(&[file("app", "content")]);
    let config = json!({"os": "linux", "architecture": "amd64", "rootfs": {"diff_ids": [Digest::of(&layer)]}});
    for compression in [Compression::Xz, Compression::Bzip2] {
        let sandbox = sandbox();
        let saved = tar(&[
            file("layer", compress(compression, &layer)),
            file("config", config.to_string()),
            file("manifest.json", json!([{"Config": "config", "Layers": ["layer"]}]).to_string()),
        ]);
        sandbox.write("saved", compress(compression, &saved));
        sandbox.davit(&format!("blob docker-archive:saved@{} -o plain", Digest::of(&layer))).ok();
        assert_eq!(std::fs::read(sandbox.path("plain")).unwrap(), layer);

        sandbox.write("release", compress(compression, &layer));
        sandbox.davit("push oci:packages:1 release").ok();
        let installed = sandbox.davit("install oci:packages:1 --agent a --package p --allow-unsigned").ok();
        assert_eq!(sandbox.read(format!("{}/app", installed.line())), "content");
    }
}

#[test]
fn an_official_image_of_2016_becomes_a_disk() {
    let sandbox = sandbox();
    let layout = Layout::new(sandbox.path("l"));
    let entries = [
        file(".wh..wh.plnk/1.2", "perl").mode(0o755),
        file(".wh..wh.plnk/3.4", "unused"),
        hardlink("bin/perl", ".wh..wh.plnk/1.2"),
        hardlink("bin/perl5", "./.wh..wh.plnk/1.2"),
    ];
    let config = json!({"os": "linux", "architecture": davit_oci::Platform::host().architecture});
    let manifest = json!({
        "schemaVersion": 2,
        "mediaType": media::DOCKER_MANIFEST,
        "config": layout.blob("application/octet-stream", config.to_string()),
        "layers": [layout.blob("application/vnd.docker.image.rootfs.diff.tar.gzip", gzip(&tar(&entries)))],
    });
    layout.tag("old", layout.blob(media::DOCKER_MANIFEST, manifest.to_string()));

    let disk = ext4_view::Ext4::load_from_path(sandbox.davit("disk oci:l").ok().line()).unwrap();
    for path in ["/bin/perl", "/bin/perl5"] {
        let mut content = String::new();
        disk.open(path).unwrap().read_to_string(&mut content).unwrap();
        assert_eq!((content.as_str(), disk.metadata(path).unwrap().mode()), ("perl", 0o755));
    }
    assert!(!disk.exists("/.wh..wh.plnk").unwrap());
}

#[test]
fn a_linked_blob_is_read_only_if_it_matches() {
    let sandbox = sandbox();
    let layout = Layout::new(sandbox.path("l"));
    let layer: Descriptor = layout.blob(media::LAYER_TAR, tar(&[file("f", "x")]));
    layout.tag("v1", layout.image_of_blobs(&host_platform(), &[(layer.clone(), layer.digest.clone())]));
    std::fs::rename(layout.blob_path(&layer.digest), sandbox.path("layer.tar")).unwrap();
    std::os::unix::fs::symlink("../../../layer.tar", layout.blob_path(&layer.digest)).unwrap();
    sandbox.davit("copy oci:l oci:copied").ok();

    sandbox.write("layer.tar", "another file");
    let refused = sandbox.davit(&format!("blob oci:l@{}", layer.digest)).exits(1).says("links out of the layout");
    assert_eq!(refused.stdout, "");
}

/// A classic archive of two images that share a layer. The first has two names.
fn two_saved_images() -> Vec<davit_testkit::tar::Entry> {
    let layer = tar(&[file("a", "a")]);
    let config = |name: &str| json!({"author": name, "rootfs": {"diff_ids": [Digest::of(&layer)]}}).to_string();
    let images = json!([
        {"Config": "a.json", "RepoTags": ["a:1", "a:2"], "Layers": ["layer.tar"]},
        {"Config": "b.json", "RepoTags": ["b:1"], "Layers": ["layer.tar"]},
    ]);
    vec![
        file("a.json", config("a")),
        file("b.json", config("b")),
        file("layer.tar", layer),
        file("manifest.json", images.to_string()),
    ]
}

#[test]
fn a_position_counts_the_images_of_a_classic_archive_and_not_their_names() {
    let sandbox = sandbox();
    sandbox.write("saved", tar(&two_saved_images()));
    for (name, author) in [("@0", "a"), ("@1", "b"), ("a:2", "a")] {
        assert_eq!(
            sandbox.davit(&format!("inspect --config docker-archive:saved:{name}")).ok().json()["author"],
            author
        );
    }
}

#[test]
fn nothing_is_added_to_an_archive_whose_index_lacks_its_images() {
    let sandbox = sandbox();
    let mut members = two_saved_images();
    members.push(file("index.json", r#"{"schemaVersion": 2, "manifests": null}"#));
    members.push(file("oci-layout", r#"{"imageLayoutVersion": "1.0.0"}"#));
    sandbox.write("saved", tar(&members));
    sandbox.write("files/a", "a");
    sandbox.davit("push docker-archive:saved:c:1 files --kind image").exits(5).says("would drop them");
    sandbox.davit("inspect docker-archive:saved:b:1").ok();
}

#[test]
fn a_new_tag_in_an_archive_loads_under_the_images_repository() {
    let sandbox = sandbox();
    sandbox.write("files/a", "a");
    sandbox.davit("push oci-archive:a.tar:r.example/app:v1 files --kind image").ok();
    sandbox.davit("tag oci-archive:a.tar:v1 v2").ok();
    let saved = sandbox.run("tar -xOf a.tar manifest.json").ok().json();
    assert_eq!(saved[0]["RepoTags"], json!(["r.example/app:v1", "r.example/app:v2"]));
}
