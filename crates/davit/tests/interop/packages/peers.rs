//! oras, cosign and registry:2; GNU tar, bsdtar, zip and 7-Zip; a real full disk; and the order of system calls.

use davit_testkit::Run;
use davit_testkit::peers::{cosign_keygen, cosign_sign_bundle, cosign_sign_simple, registry2};
use davit_testkit::tar::file;

use super::rig::{MARK, Rig, TAR_GZIP, files};
use super::signed::Vendor;

fn sh(rig: &Rig, script: &str) -> Run {
    Run::of(rig.sandbox.program("bash").args(["-euo", "pipefail", "-c", script]).env("LC_ALL", "C.UTF-8")).ok()
}

#[test]
fn oras_pushes_cosign_signs_and_keys_rotate() {
    let rig = Rig::with(&[]);
    let sandbox = &rig.sandbox;
    let vendor = Vendor::of(&rig, registry2(&rig.sandbox, "storage"));
    ["old", "new"].iter().for_each(|key| cosign_keygen(sandbox, key));
    let repository = format!("{}/pkg", vendor.registry.address);
    let push = |tag: &str, pack: &str, args: &str| {
        sandbox.write("version", tag);
        sh(&rig, &format!("{pack} version; oras push --plain-http {repository}:{tag} {args}"));
    };
    push("1", "tar czf a.tgz", &format!("--annotation {MARK}=package a.tgz:{TAR_GZIP}"));
    cosign_sign_simple(sandbox, "old.key", &format!("{repository}:1"));

    // The document's shape: an index of zips with the annotation on the layer, and only the index signed.
    sandbox.write("marks.json", format!(r#"{{"a.zip": {{"{MARK}": "package"}}}}"#));
    let zip = "--annotation-file marks.json a.zip:application/vnd.newrelic.agent.content.v1.zip";
    push("windows", "zip -q a.zip", &format!("--artifact-platform windows/amd64 {zip}"));
    push("linux", "zip -q a.zip", &format!("--artifact-platform {} {zip}", davit_testkit::image::host_platform()));
    sandbox.run(&format!("oras manifest index create --plain-http {repository}:2 windows linux")).ok();
    cosign_sign_bundle(sandbox, "new.key", &format!("{repository}:2"));

    let flag = format!("--key {}", vendor.key_url());
    for (published, statuses, active) in [
        (&["old"][..], [0, 1], "1"),
        (&["old", "new"], [0, 0], "linux"),
        (&["new"], [1, 0], "linux"),
        (&[], [1, 1], "linux"),
    ] {
        vendor.publish_keys(published);
        assert_eq!(["1", "2"].map(|tag| vendor.install(tag, &flag).status.unwrap()), statuses, "{published:?}");
        assert_eq!(rig.active("p"), active);
    }

    for (tag, pack, args) in
        [("tar", "tar cf a.tar", "a.tar"), ("tgz", "tar czf a.tgz", "a.tgz"), ("zip", "zip -q a.zip", "a.zip")]
    {
        push(tag, pack, args);
        vendor.install(tag, "--key old.pub").exits(1);
        vendor.install(tag, "--allow-unsigned").ok();
        assert_eq!(rig.active("p"), tag);
    }
    push("folder", "mkdir d; cp -t d", "d");
    assert_eq!(
        sandbox.read(format!("{}/d/version", vendor.install("folder", "--allow-unsigned").ok().line())),
        "folder"
    );
    push("two", "ls", "a.tar a.zip");
    vendor.install("two", "--allow-unsigned").exits(5).says("2 layers");
}

#[test]
fn each_tools_archive_gives_the_tree_that_went_in() {
    let rig = Rig::with(&[]);
    let deep = "long-name-".repeat(12);
    sh(&rig, &format!(
        "mkdir -p tree/{{empty,'ré pertoire',{deep}/{deep}}}; cd tree; cp /bin/sh 'ré pertoire/sh'; echo x >{deep}/{deep}/f
         echo secret >private; chmod 600 private; ln private linked; ln -s {deep}/{deep}/f link; : >void
         truncate -s 3M holes; echo middle >>holes; truncate -s 6M holes; chmod 555 'ré pertoire'"
    ));
    let describe = |dir: &str| {
        let list = "find . -mindepth 1 -printf '%p %y %m %l\\n' | sort; find . -type f -exec sha256sum {} + | sort";
        sh(&rig, &format!("cd {dir}; {list}")).stdout
    };
    let expected = describe("tree");
    for pack in [
        "tar -czSf ../archive --format=gnu .",
        "tar -czSf ../archive --format=posix *",
        "tar -cSf ../archive --format=posix --sparse-version=0.1 .",
        "bsdtar -czf - . >../archive",
        "bsdtar -cf ../archive --format=zip *",
        "zip -qry - . >../archive",
        "zip -qryD0 -fz ../a.zip . && zip -qr ../a.zip . -i '*/' && mv ../a.zip ../archive",
        "7zz a -bso0 -snl -tzip ../a.zip . && mv ../a.zip ../archive",
    ] {
        sh(&rig, &format!("rm -f archive; cd tree; {pack}"));
        rig.artifact(
            "t",
            rig.repo.blob("application/octet-stream", std::fs::read(rig.sandbox.path("archive")).unwrap()),
        );
        assert_eq!(describe(rig.install("t").ok().line()), expected, "{pack}");
    }
}

/// Unmounts the sandbox's `root`.
struct Mounted<'a>(&'a Rig);

impl Drop for Mounted<'_> {
    fn drop(&mut self) {
        self.0.sandbox.run("umount root");
    }
}

#[test]
fn a_real_full_disk_leaves_the_old_version_and_gives_the_space_back() {
    let rig = Rig::with(&["1", "2"]);
    sh(&rig, "mkdir root; mount -t tmpfs -o size=4m,mode=777 tmpfs root; head -c 3M /dev/urandom >noise");
    let _mounted = Mounted(&rig);
    rig.install("1").ok();
    let used = || sh(&rig, "df --output=used root").stdout;
    let before = used();
    let many = (0..12).map(|number| file(format!("f{number}"), vec![1; 512 << 10])).collect();
    let noise = file("noise", std::fs::read(rig.sandbox.path("noise")).unwrap());
    for (entries, text) in
        [(vec![noise], "is free"), (vec![file("large", vec![1; 5 << 20])], "is free"), (many, "No space")]
    {
        rig.package("large", &[files("large"), entries].concat());
        assert_eq!(rig.install("large --json").exits(6).says(text).error()["reason"], "disk_full");
        assert_eq!((rig.active("p").as_str(), used()), ("1", before.clone()));
        rig.assert_clean();
    }
    rig.install("2").ok();
    sh(&rig, "cat /dev/zero >root/filler || true");
    rig.davit("uninstall --agent a").ok();
}

#[test]
fn files_are_synced_before_their_folder_is_named_and_the_record_before_the_switch() {
    let rig = Rig::with(&["1"]);
    let install = "install oci:repo:1 --agent a --package p --allow-unsigned";
    let calls = "fsync,rename,renameat,renameat2";
    rig.sandbox.run(&format!("strace -fy -o trace -e trace={calls} {} {install}", env!("CARGO_BIN_EXE_davit"))).ok();
    let trace = rig.sandbox.read("trace");
    let after = |start: usize, call: &str, path: &str| {
        let found = trace.lines().skip(start).position(|line| line.contains(call) && line.contains(path));
        start + found.unwrap_or_else(|| panic!("no {call} of {path} after line {start}:\n{trace}"))
    };
    let synced = ["/bin/run>", "/version>", "/bin>"].map(|path| after(0, "fsync(", path));
    let order = [
        ("rename", "/__temp_packages/"),
        ("fsync(", "/stored_packages/p>"),
        ("fsync(", "/records/p/."),
        ("rename", "/records/p/"),
        ("fsync(", "/records/p>"),
        ("fsync(", "/.state.json>"),
        ("fsync(", "/states>"),
        ("rename", "/a/active\""),
        ("fsync(", "/packages/a>"),
    ];
    order.iter().fold(synced.into_iter().max().unwrap(), |start, (call, path)| after(start, call, path));
}
