//! The spec's `davit` table, and `instance create ID REF`.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use base64::prelude::{BASE64_STANDARD, Engine};
use davit_oci::Descriptor;
use davit_testkit::mock::{Mock, ranged, reply};
use davit_testkit::node::Node;
use davit_testkit::tar::file;
use serde_json::{Value, json};

use super::{damage, names, node};

fn write_spec(node: &Node, image: &Descriptor, table: Value) {
    let image = json!({"ref": "oci:images", "resolved_digest": image.digest});
    node.write("a.json", json!({"image": image, "ephemeral_disk_bytes": "16Mi", "davit": table}).to_string());
}

/// The small files under `folder` that hold `text`.
fn files_with(folder: &Path, text: &str) -> Vec<PathBuf> {
    let mut found = Vec::new();
    for path in davit_store::files::list(folder).unwrap() {
        let metadata = path.symlink_metadata().unwrap();
        if metadata.is_dir() {
            found.extend(files_with(&path, text));
        } else if metadata.is_file()
            && metadata.len() < 8 << 20
            && String::from_utf8_lossy(&std::fs::read(&path).unwrap()).contains(text)
        {
            found.push(path);
        }
    }
    found.sort();
    found
}

#[test]
fn a_reference_is_verified_resolved_and_then_the_same_as_its_spec() {
    let node = node();
    let image = node.image("a", 8);
    node.davit("keygen").ok();
    assert_eq!(
        node.call("instance create vm oci:images:a --key cosign.pub").exits(1).error()["reason"],
        "verification_failed"
    );
    assert!(names(&node, "instances").is_empty());

    node.davit("sign oci:images:a --key cosign.key").ok();
    let created = node.call("instance create vm oci:images:a --key cosign.pub --scratch-size 16Mi").ok().json();
    assert_eq!(created["image"]["resolved_digest"], image.digest.as_str());
    assert_eq!(created["signers"].as_array().unwrap().len(), 1);
    assert_eq!(created["version"], 1);
    assert_eq!(node.create("vm", "a").ok().json()["created"], false);

    node.call("instance create vm").exits(2);
    node.call("instance create vm oci:images:a --spec a.json").exits(2);
    node.call("instance create small oci:images:a --scratch-size 1").exits(2).says("at least");
}

#[test]
fn keys_that_were_ignored_outside_the_table_still_are() {
    let node = node();
    let image = json!({"ref": "oci:images", "resolved_digest": node.image("a", 8).digest});
    let spec = json!({"image": image, "hostname": 5, "network": "overlay", "process": {"cmd": "x"}, "stacked": true});
    node.write("a.json", spec.to_string());
    let created = node.create("vm", "a").ok().says("ignoring hostname, network, process, stacked").json();
    assert_eq!(created["version"], 1);
    assert_eq!(created.get("davit"), None);
}

#[test]
fn variables_are_only_in_files_that_their_owner_alone_can_read() {
    let node = node();
    let image = node.image("a", 8);
    write_spec(&node, &image, json!({"process": {"env": {"PASSWORD": "hunter2"}}}));
    for command in [
        "instance create vm --spec a.json -vv --firecracker-config own.json --kernel k --initrd i",
        "instance show vm -vv --firecracker-config builtin.json --kernel k --builtin-init",
        "instance list",
    ] {
        let run = node.call(command).ok();
        assert!(run.stdout.contains("PASSWORD") && !(run.stdout + &run.stderr).contains("hunter2"), "{command}");
    }
    assert!(
        node.read("own.json").contains("davit.process=/dev/vdc ") && !node.read("builtin.json").contains("hunter2")
    );

    let holders = files_with(&node.path("root"), "hunter2");
    assert_eq!(holders, ["env", "process", "workload"].map(|name| node.path("root/instances/vm").join(name)));
    for (scratch_mode, drive_mode) in [(0o660, 0o640), (0o640, 0o600)] {
        let mode = std::os::unix::fs::PermissionsExt::from_mode(scratch_mode);
        std::fs::set_permissions(node.path("root/instances/vm/scratch.ext4"), mode).unwrap();
        node.call("instance show vm --firecracker-config - --kernel k --builtin-init").ok();
        node.call("instance show vm --firecracker-config - --kernel k --initrd i").ok();
        let modes: Vec<u32> = holders.iter().map(|path| path.metadata().unwrap().mode() & 0o777).collect();
        assert_eq!(modes, [0o600, drive_mode, drive_mode]);
    }

    std::fs::remove_file(&holders[0]).unwrap();
    node.call("instance show vm --firecracker-config - --kernel k --builtin-init").exits(6).says("env is missing");
}

#[test]
fn a_new_process_replaces_the_old_and_another_kind_of_disk_is_refused() {
    let node = node();
    let image = node.image("a", 8);
    write_spec(&node, &image, json!({"process": {"env": {"PASSWORD": "hunter2"}}}));
    let first = node.create("vm", "a").ok().json();
    let scratch_inode = || node.path("root/instances/vm/scratch.ext4").metadata().unwrap().ino();
    let inode = scratch_inode();
    node.call("instance show vm --firecracker-config - --kernel k --builtin-init").ok();

    write_spec(&node, &image, json!({"process": {"cmd": ["--other"]}}));
    node.create("vm", "a").ok();
    let shown = node.call("instance show vm").ok().json();
    assert_eq!(shown["davit"]["process"]["cmd"], json!(["--other"]));
    assert_eq!(shown["created_at"], first["created_at"]);
    assert_eq!(scratch_inode(), inode);
    assert_eq!(files_with(&node.path("root"), "hunter2"), Vec::<PathBuf>::new());

    write_spec(&node, &image, json!({"stacked": true}));
    assert_eq!(node.create("vm", "a").exits(2).error()["reason"], "instance_exists");
}

#[test]
fn a_mistake_names_its_key_and_never_a_secret() {
    let node = node();
    let image = node.image("a", 8);
    for (table, key) in [
        (json!({"stack": true}), "davit"),
        (json!({"hostname": "a b"}), "davit.hostname"),
        (json!({"process": {"env": "PASSWORD=hunter2"}}), "davit.process.env"),
        (json!({"process": {"env": {"PASSWORD": ["hunter2"]}}}), "davit.process.env"),
        (json!({"process": {"stop_signal": "SIGFOO"}}), "davit.process.stop_signal"),
        (json!({"network": {"tap": "tap0", "gateway": "10.0.0.1"}}), "davit.network"),
        (json!({"credentials": "me:hunter2"}), "davit.credentials"),
    ] {
        write_spec(&node, &image, table);
        let refused = node.create("vm", "a").exits(2).says(&format!("a.json:1: {key}"));
        assert!(!refused.stderr.contains("hunter2"), "{}", refused.stderr);
    }
}

#[test]
fn a_stack_with_verity_is_pinned_whole_and_needs_the_builtin_init() {
    let node = node();
    let image = node.layout.image("a", &[vec![file("base", "1")], vec![file("top", "2")]]);
    let network = json!({"tap": "tap0", "ip": "172.16.0.2/24"});
    write_spec(&node, &image, json!({"stacked": true, "verity": true, "network": network}));
    let drives = node.create("vm", "a").ok().json()["drives"].clone();
    node.call("cache gc --max-bytes 0").ok();
    node.call("cache check").ok();

    node.call("instance show vm --firecracker-config - --kernel k --initrd i").exits(2).says("--builtin-init");
    let config = node.call("instance show vm --firecracker-config - --kernel k --builtin-init").ok().json();
    let ids: Vec<&str> =
        config["drives"].as_array().unwrap().iter().map(|drive| drive["drive_id"].as_str().unwrap()).collect();
    assert_eq!(ids, ["rootfs", "scratch", "verity_0", "rootfs_1", "verity_1", "status", "workload"]);
    assert!(config["boot-source"]["boot_args"].as_str().unwrap().starts_with("davit.workload=/dev/vdg "));
    assert_eq!(config["network-interfaces"][0]["host_dev_name"], "tap0");

    // A lost hash tree must not turn the check off.
    std::fs::remove_file(drives[1]["verity"]["path"].as_str().unwrap()).unwrap();
    node.call("instance show vm --firecracker-config - --kernel k --builtin-init").exits(6).says("hash tree");
    node.call("cache check").exits(6);
    node.call("cache check --repair").ok();
    assert_eq!(node.call("instance show vm").ok().json()["drives"], drives);

    damage(drives[0]["path"].as_str().unwrap());
    node.call("cache check").exits(6);
    node.call("cache check --repair").ok();
    node.call("cache check").ok();
    assert_eq!(node.call("instance show vm").ok().json()["drives"], drives);
}

#[test]
fn credentials_serve_one_pull_and_are_neither_kept_nor_logged() {
    let node = node();
    let images = [node.image("a", 8), node.image("b", 8)];
    let blobs = node.path("images/blobs/sha256");
    let login = BASE64_STANDARD.encode("me:hunter2");
    let expected = format!("Basic {login}");
    let registry = Mock::new(move |request| {
        if request.header("authorization") != Some(&expected) {
            return reply(401, "").header("WWW-Authenticate", "Basic realm=\"test\"");
        }
        let content = request.target.split_once("sha256:").and_then(|(_, hex)| std::fs::read(blobs.join(hex)).ok());
        content.map_or_else(|| reply(404, ""), |bytes| ranged(request, &bytes))
    });
    let spec = |image: &Descriptor, table: Value| {
        let image = json!({"ref": format!("{}/app", registry.address), "resolved_digest": image.digest});
        json!({"image": image, "ephemeral_disk_bytes": "16Mi", "davit": table}).to_string()
    };
    let credentials = json!({"credentials": {"username": "me", "password": "hunter2"}});

    let daemon = node.daemon("-vv");
    let (status, created) = node.api("PUT /v1/instances/a", &spec(&images[0], credentials.clone()));
    assert_eq!(status, 201, "{created}");
    assert_eq!(node.api("PUT /v1/instances/b", &spec(&images[1], json!({}))).0, 502);
    assert_eq!(node.api("POST /v1/prefetch", &spec(&images[1], credentials)).0, 200);

    for secret in ["hunter2", &login] {
        assert!(!daemon.log().contains(secret) && !created.to_string().contains(secret));
        assert_eq!(files_with(&node.path("root"), secret), Vec::<PathBuf>::new());
    }
}
