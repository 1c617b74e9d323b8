use std::fs::{self, File, Permissions};
use std::os::unix::fs::{PermissionsExt, symlink};
use std::time::{Duration, SystemTime};

use davit_archive::{Budget, Entry, Limits, decode, tar::Reader};
use davit_oci::{Digest, media};
use davit_testkit::tar::{file, gzip, tar};
use davit_testkit::{Run, Sandbox, serve, zip};
use serde_json::json;

use super::{blob, document, push};
use crate::sandbox;

fn folder(sandbox: &Sandbox, name: &str, files: [(&str, u32); 2], age: u64) {
    for (path, mode) in files {
        let file = File::open(sandbox.write(format!("{name}/{path}"), path)).unwrap();
        file.set_modified(SystemTime::UNIX_EPOCH + Duration::from_secs(age)).unwrap();
        file.set_permissions(Permissions::from_mode(mode)).unwrap();
    }
    for folder in [".", "bin"] {
        fs::set_permissions(sandbox.path(name).join(folder), Permissions::from_mode(0o755)).unwrap();
    }
    symlink("bin/agent", sandbox.path(name).join("run")).unwrap();
}

const FILES: [(&str, u32); 2] = [("bin/agent", 0o755), ("notes", 0o644)];

fn entries(archive: &[u8]) -> Vec<Entry> {
    let mut reader = Reader::new(decode(archive).unwrap(), Budget::new(Limits { entries: 9, bytes: 1 << 20 }));
    std::iter::from_fn(|| reader.next_entry().unwrap()).collect()
}

#[test]
fn the_same_input_gives_the_same_digest_anywhere_and_in_every_release() {
    let sandbox = sandbox();
    let registry = serve(&sandbox, "storage", "");
    folder(&sandbox, "one/app", FILES, 1_000);
    folder(&sandbox, "two/app", [FILES[1], FILES[0]], 2_000_000_000);
    let kinds = ["", "--format zip", "--kind image --platform linux/amd64", "--kind artifact"];
    let digests = kinds.map(|kind| {
        let first = push(&sandbox, &format!("oci:l:a {} {kind}", sandbox.path("one/app").display()));
        let second =
            push(&sandbox, &format!("{}/other:b {} {kind}", registry.address, sandbox.path("two/app").display()));
        assert_eq!(first, second, "{kind}");
        first.as_str().unwrap()[..19].to_owned()
    });
    assert_eq!(digests, ["sha256:38a6044b2476", "sha256:595d1301076f", "sha256:30ad5428646c", "sha256:e6009584bf1f"]);

    folder(&sandbox, "group-writable", [("bin/agent", 0o775), ("notes", 0o664)], 0);
    assert_eq!(push(&sandbox, "oci:l group-writable"), push(&sandbox, "oci:l one/app"));
    sandbox.write("two/app/notes", "other");
    assert_ne!(push(&sandbox, "oci:l two/app"), push(&sandbox, "oci:l one/app"));
}

#[test]
fn a_package_has_the_types_and_annotations_that_agents_expect() {
    let sandbox = sandbox();
    let tarball = gzip(&tar(&[file("agent", "x")]));
    let zipped = zip::zip(&[zip::dos("agent.exe", "x")]);
    sandbox.write("linux.tgz", &tarball);
    sandbox.write("windows.zip", &zipped);
    let args = "oci:l:1.7 linux.tgz windows.zip --platform linux/arm/v7 --platform windows/amd64 --version 1.7";
    let index = document(&sandbox, &push(&sandbox, &format!("{args} --created 2026-01-23T08:07:06Z")));
    let expected = [
        (json!({"os": "linux", "architecture": "arm", "variant": "v7"}), media::PACKAGE_TAR_GZIP, "linux.tgz", tarball),
        (json!({"os": "windows", "architecture": "amd64"}), media::PACKAGE_ZIP, "windows.zip", zipped),
    ];
    for (number, (platform, media_type, title, bytes)) in expected.into_iter().enumerate() {
        let entry = &index["manifests"][number];
        let agent = json!(media::AGENT_ARTIFACT);
        let manifest = document(&sandbox, &entry["digest"]);
        assert_eq!(
            [&entry["platform"], &entry["artifactType"], &manifest["artifactType"]],
            [&platform, &agent, &agent]
        );
        assert_eq!(manifest["annotations"]["org.opencontainers.image.created"], "2026-01-23T08:07:06Z");
        assert_eq!(manifest["config"]["mediaType"], media::CONFIG);
        let annotations = json!({
            "com.newrelic.artifact.type": "package",
            "org.opencontainers.image.title": title,
            "org.opencontainers.image.version": "1.7",
        });
        let layer = json!({"mediaType": media_type, "digest": Digest::of(&bytes), "size": bytes.len(), "annotations": annotations});
        assert_eq!(manifest["layers"], json!([layer]));
    }
}

#[test]
fn a_plain_tar_is_compressed_and_a_lone_file_is_packed() {
    let sandbox = sandbox();
    sandbox.write("plain.tar", tar(&[file("agent", "x")]));
    sandbox.write("type.tgz", gzip(&tar(&[file("a.yml", "name: agent")])));
    sandbox.write("dist/agent", "a program");
    sandbox.write("type/agent.yaml", "name: agent\n");
    for (args, media_type, kind, name) in [
        ("plain.tar", media::PACKAGE_TAR_GZIP, "package", "agent"),
        ("dist/agent", media::PACKAGE_TAR_GZIP, "package", "agent"),
        ("type/agent.yaml --kind agent-type", media::AGENT_TYPE_TAR_GZIP, "agent-type", "agent.yaml"),
        ("type.tgz --kind agent-type", media::AGENT_TYPE_TAR_GZIP, "agent-type", "a.yml"),
        ("type --kind agent-type", media::AGENT_TYPE_TAR_GZIP, "agent-type", "agent.yaml"),
    ] {
        let layer = &document(&sandbox, &push(&sandbox, &format!("oci:l {args}")))["layers"][0];
        assert_eq!([&layer["mediaType"], &layer["annotations"]["com.newrelic.artifact.type"]], [media_type, kind]);
        let archive = blob(&sandbox, &layer["digest"]);
        assert_eq!((archive[0], entries(&archive).len(), &entries(&archive)[0].path[..]), (0x1f, 1, name.as_bytes()));
    }
}

#[test]
fn an_image_has_its_run_config_and_belongs_to_root() {
    let sandbox = sandbox();
    folder(&sandbox, "rootfs", [("bin/agent", 0o4755), ("notes", 0o600)], 5);
    let run = r#"--entrypoint ["/bin/agent","serve"] --cmd --port --cmd 80 --env A=1=2 --user 7:7 --workdir /srv --label k=v"#;
    let mut command =
        sandbox.command(&format!("push --json oci:l rootfs --kind image --platform linux/amd64,linux/arm64 {run}"));
    let pushed = Run::of(command.env("SOURCE_DATE_EPOCH", "86400")).ok().json();
    let manifest = document(&sandbox, &pushed["manifests"][1]["digest"]);
    let config = document(&sandbox, &manifest["config"]["digest"]);
    let expected = json!({
        "Entrypoint": ["/bin/agent", "serve"], "Cmd": ["--port", "80"], "Env": ["A=1=2"],
        "User": "7:7", "WorkingDir": "/srv", "Labels": {"k": "v"},
    });
    assert_eq!(config["config"], expected);
    assert_eq!([&config["architecture"], &config["created"]], ["arm64", "1970-01-02T00:00:00Z"]);
    let entries = entries(&blob(&sandbox, &manifest["layers"][0]["digest"]));
    assert_eq!(entries.iter().map(|entry| entry.mode).collect::<Vec<_>>(), [0o755, 0o4755, 0o600, 0o777]);
    assert!(entries.iter().all(|entry| (entry.uid, entry.gid, entry.mtime.seconds) == (0, 0, 86400)));
    sandbox.davit("disk oci:l --platform linux/arm64").ok();
}

#[test]
fn a_mistake_is_named_and_nothing_is_pushed() {
    let sandbox = sandbox();
    let whole = gzip(&tar(&[file("agent", "x")]));
    sandbox.write("cut.tar.gz", &whole[..whole.len() - 4]);
    sandbox.write("whole.tar.gz", whole);
    sandbox.write("a/f", "x");
    sandbox.write("b/f", "x");
    sandbox.write("hides/.wh.f", "");
    sandbox.write("bad.yaml", "name: x\n  - y: [\n");
    fs::create_dir(sandbox.path("empty")).unwrap();
    for (args, status, text) in [
        ("missing", 2, "cannot read missing"),
        ("empty", 2, "nothing to pack"),
        ("/dev/null", 2, "neither a file nor a folder"),
        ("cut.tar.gz", 5, "cut.tar.gz: the archive is damaged"),
        ("whole.tar.gz --format zip", 2, "another format"),
        ("a b", 2, "would both be packed as `f`"),
        ("a a/f --kind artifact", 2, "would be pulled to where a is"),
        ("a b hides --platform linux/amd64,linux/arm64", 2, "2 platforms, but 3 paths"),
        ("a --platform linux/amd64,linux/x86_64", 2, "given twice"),
        ("a --entrypoint x", 2, "are for --kind image"),
        ("hides --kind image", 5, "deletes a file"),
        ("whole.tar.gz --kind agent-type", 5, "holds 0 YAML files"),
        ("bad.yaml --kind agent-type", 2, "bad.yaml:2"),
    ] {
        sandbox.davit(&format!("push oci:l {args}")).exits(status).says(text);
    }
    sandbox.davit(&format!("push oci:l@{} a", Digest::of(b""))).exits(1);
    sandbox.davit("push oci:l:1 -").exits(2).says("cannot pack stdin");
    assert!(!sandbox.path("l").exists());
    assert_eq!(fs::read_dir(sandbox.path("root/tmp")).unwrap().count(), 0);
}
