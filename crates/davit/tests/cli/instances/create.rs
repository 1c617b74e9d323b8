use std::os::unix::fs::{FileExt, MetadataExt};

use davit_testkit::image::host_platform;
use davit_testkit::mock::{Mock, reply};
use davit_testkit::tar::file;
use serde_json::{Value, json};

use super::{Registry, names, node};

fn foreign_platform() -> &'static str {
    if host_platform() == "linux/arm64" { "linux/amd64" } else { "linux/arm64" }
}

#[test]
fn an_instance_is_a_pinned_disk_and_a_sparse_formatted_scratch_disk() {
    let node = node();
    let image = node.image("a", 8);
    let arch = host_platform().replace("linux/", "");
    node.write(
        "a.yaml",
        format!("image:\n  ref: oci:images\n  resolved_digest: {}\n  os: linux\n  arch: {arch}\n", image.digest),
    );
    let printed = node.davit("instance create vm-1 --spec a.yaml").ok().says("no signature was checked");
    let scratch = node.path("root/instances/vm-1/scratch.ext4");
    assert_eq!(printed.stdout, format!("{}\n{}\n", node.disk(&image).display(), scratch.display()));
    let facts = scratch.metadata().unwrap();
    assert_eq!((facts.len(), facts.mode() & 0o707), (4 << 30, 0o600));
    assert!(facts.blocks() * 512 < 1 << 20);
    let inside = ext4_view::Ext4::load_from_path(&scratch).unwrap();
    assert!(inside.metadata("/upper").unwrap().is_dir() && inside.metadata("/work").unwrap().is_dir());

    assert_eq!(node.cached("disk")[0]["pinned_by"], json!(["vm-1"]));
    let shown = node.call("instance show vm-1").ok().json();
    assert_eq!((&shown["image"]["resolved_digest"], &shown["process"]["user"]), (&json!(image.digest), &json!("app")));
    assert_eq!(node.call("instance list").ok().json(), json!({"instances": [shown]}));

    assert_eq!(node.call("instance delete vm-1").ok().json()["deleted"], true);
    assert_eq!((names(&node, "instances").len(), &node.cached("disk")[0]["pinned_by"]), (0, &json!([])));
    node.davit("instance delete vm-1").ok().says("there is no instance vm-1");
    node.davit("instance show vm-1").exits(3);
}

#[test]
fn creating_twice_keeps_what_the_guest_wrote_and_another_spec_is_refused() {
    let node = node();
    node.image("a", 8);
    node.image("b", 8);
    let first = node.create("vm", "a").ok().json();
    let scratch =
        std::fs::File::options().read(true).write(true).open(first["scratch_path"].as_str().unwrap()).unwrap();
    scratch.write_all_at(b"guest", 0).unwrap();
    let second = node.create("vm", "a").ok().json();
    assert_eq!([&first["created"], &second["created"], &second["cached"]], [true, false, true]);
    assert_eq!(node.create("vm", "b").exits(2).error()["reason"], "instance_exists");
    assert_eq!(node.call("instance show vm").ok().json()["created_at"], first["created_at"]);
    assert_eq!(scratch.metadata().unwrap().nlink(), 1);
}

#[test]
fn a_bad_spec_or_id_is_explained_and_leaves_nothing() {
    let node = node();
    let digest = node.image("a", 8).digest;
    let image = format!("image:\n  ref: oci:images:a\n  resolved_digest: {digest}\n");
    let foreign = foreign_platform().replace("linux/", "");
    for (spec, complaint) in [
        ("image: {ref: 'oci:images:a'}".to_owned(), "spec:1: image.resolved_digest: it is missing"),
        (
            "image: {ref: 'oci:images:a', resolved_digest: ''}".to_owned(),
            "spec:1: image.resolved_digest: it is missing",
        ),
        ("image:\n  ref: oci:images\n  resolved_digest: latest".to_owned(), "image.resolved_digest: "),
        (format!("image: {{resolved_digest: '{digest}'}}"), "spec:1: image.ref: it is missing"),
        (format!("{image}  os: windows"), "spec:4: image.os: the spec is for windows/"),
        (format!("{image}  arch: {foreign}"), "spec:4: image.arch: "),
        (format!("{image}ephemeral_disk_bytes: lots"), "spec:4: ephemeral_disk_bytes: "),
        (format!("{image}ephemeral_disk_bytes: 4"), "at least 1 MiB"),
        ("{\"image\": {\n\"os\": [}".to_owned(), "spec:2: image.os"),
        (String::new(), "spec"),
    ] {
        node.write("spec", spec);
        node.davit("instance create vm --spec spec").exits(2).says(complaint);
    }
    node.davit("instance create ../vm --spec a.json").exits(2).says("not a plain name");
    node.davit("instance delete ..").exits(2);
    assert!(!node.path("root").exists());
    node.write("spec", format!("{image}ephemeral_disk_bytes: 1Mi\nreplicas: 3"));
    node.davit("instance create vm --spec spec").ok().says("ignoring replicas");
}

#[test]
fn the_index_must_list_the_image_and_the_image_must_suit_the_host() {
    let node = node();
    let own = node.image("a", 8);
    let stranger = node.image("b", 8);
    let foreign = node.layout.image_for(foreign_platform(), &[vec![file("f", "")]]);
    let index = node.layout.tag("all", node.layout.index(&[foreign.clone(), own.clone()])).digest;
    let start = |resolved, index: Value| {
        node.spec("s", json!({"ref": "oci:images", "resolved_digest": resolved, "index_digest": index}));
        node.create("vm", "s")
    };
    let unlisted = start(&stranger.digest, json!(index)).exits(1).says("does not list");
    assert_eq!(unlisted.error()["reason"], "image_pull_failed");
    start(&index, Value::Null).exits(2).says("names an index");
    start(&foreign.digest, json!(index)).exits(3).says("the image is for");
    // Also once its disk is cached.
    node.call(&format!("disk oci:images@{}", foreign.digest)).ok();
    start(&foreign.digest, Value::Null).exits(3).says("the image is for");
    assert!(names(&node, "instances").is_empty());
    assert_eq!(start(&own.digest, json!(index)).ok().json()["image"]["index_digest"], json!(index));

    node.call("cache gc --max-bytes 0").ok();
    std::fs::remove_dir_all(node.path("images")).unwrap();
    node.create("second", "s").ok();
}

#[test]
fn it_pulls_by_digest_alone_and_starts_a_cached_image_with_the_registry_down() {
    let node = node();
    let image = node.image("a", 8);
    let registry = Registry::closed(&node, &image);
    registry.open();
    node.create("one", "remote").ok();
    let asked = registry.mock.log();
    assert!(asked.iter().all(|line| !line.contains("stale")), "{asked:?}");
    node.create("two", "remote").ok();
    assert_eq!(registry.mock.log(), asked);

    let down = Mock::new(|_| reply(503, ""));
    node.write("davit.toml", "[network]\nretries = 0");
    for (name, digest) in [("cached", image.digest), ("other", node.image("b", 8).digest)] {
        node.spec(name, json!({"ref": format!("{}/app", down.address), "resolved_digest": digest}));
    }
    node.create("three", "cached").ok();
    assert_eq!(node.create("four", "other").exits(4).error()["reason"], "image_pull_failed");
    assert_eq!(node.metric(r#"davit_image_pull_errors_total{cause="network_error"}"#), 1.0);
}

#[test]
fn a_pull_has_a_time_limit() {
    let node = node();
    let _registry = Registry::closed(&node, &node.image("a", 8));
    node.write("davit.toml", "[cache]\npull_timeout = '50ms'");
    assert_eq!(node.create("vm", "remote").exits(4).says("within 50ms").error()["reason"], "image_pull_failed");
}

#[test]
fn the_firecracker_config_has_a_read_only_root_and_tells_the_guest_what_to_start() {
    let node = node();
    let image = node.image("a", 8);
    node.call("instance create vm --spec a.json --firecracker-config vm.json").exits(2).says("needs a kernel");
    node.write("davit.toml", "[firecracker]\nkernel = 'vmlinux'\ninitrd = 'initrd'\nvcpus = 4");
    node.call("instance create vm --spec a.json --firecracker-config vm.json --vcpus 33").exits(2);
    node.call("instance create vm --spec a.json --firecracker-config vm.json --memory 1Gi").ok();
    let config = || serde_json::from_str::<Value>(&node.read("vm.json")).unwrap();
    // user='app' workdir='/srv' variables=1 set -- 'A=1' '/bin/app' '--serve'
    let process = "dXNlcj0nYXBwJwp3b3JrZGlyPScvc3J2Jwp2YXJpYWJsZXM9MQpzZXQgLS0gJ0E9MScgJy9iaW4vYXBwJyAnLS1zZXJ2ZScK";
    let scratch = node.path("root/instances/vm/scratch.ext4");
    let expected = json!({
        "boot-source": {
            "kernel_image_path": node.path("vmlinux"),
            "initrd_path": node.path("initrd"),
            "boot_args": format!("davit.process={process} console=ttyS0 reboot=k panic=1"),
        },
        "drives": [
            {"drive_id": "rootfs", "path_on_host": node.disk(&image), "is_root_device": false, "is_read_only": true},
            {"drive_id": "scratch", "path_on_host": scratch, "is_root_device": false, "is_read_only": false},
        ],
        "machine-config": {"vcpu_count": 4, "mem_size_mib": 1024},
    });
    assert_eq!(config(), expected);

    node.call(&format!("instance show vm --firecracker-config vm.json --boot-args {}", "x".repeat(1500))).ok();
    assert!(config()["boot-source"]["boot_args"].as_str().unwrap().starts_with("davit.process=/dev/vdc x"));
    assert_eq!(node.read(config()["drives"][2]["path_on_host"].as_str().unwrap()).len(), 512);
}

#[test]
fn the_firecracker_config_goes_through_a_link_or_to_stdout() {
    let node = node();
    node.image("a", 8);
    let create =
        |file: &str| node.davit(&format!("instance create vm --spec a.json --kernel /k --firecracker-config {file}"));
    create("images").exits(2).says("is a folder");
    assert!(names(&node, "instances").is_empty());
    std::os::unix::fs::symlink(node.write("elsewhere/vm.json", "old"), node.path("link")).unwrap();
    create("link").ok().says("/k does not exist");
    assert!(node.path("link").is_symlink());
    let printed = create("-").ok();
    assert_eq!(printed.stdout, node.read("elsewhere/vm.json"));
    assert_eq!(printed.json()["boot-source"].get("initrd_path"), None);
}

#[test]
fn the_umask_can_open_a_scratch_disk_to_the_group_and_to_nobody_else() {
    let node = node();
    node.image("a", 8);
    for (umask, mode) in [("000", 0o660), ("077", 0o600)] {
        let script = format!("umask {umask}; exec \"$0\" instance create {umask} --spec a.json");
        davit_testkit::Run::of(node.program("sh").args(["-c", &script, env!("CARGO_BIN_EXE_davit")])).ok();
        let scratch = node.path(format!("root/instances/{umask}/scratch.ext4"));
        assert_eq!(scratch.metadata().unwrap().mode() & 0o777, mode);
    }
}
