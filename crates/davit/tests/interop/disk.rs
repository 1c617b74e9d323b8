//! Root disks as e2fsck, the kernel, resize2fs and umoci see them, and from a real registry with cosign's signatures.

use std::path::PathBuf;

use davit_testkit::image::{Layout, awkward_image};
use davit_testkit::peers::{cosign_keygen, cosign_sign_bundle, cosign_sign_simple, in_repository, registry2};
use davit_testkit::tar::{file, folder};
use davit_testkit::{Run, Sandbox};

use crate::sandbox;

fn tool(name: &str) -> PathBuf {
    in_repository("tools").join(name)
}

/// The system's Python: a version manager's would look for itself under the sandbox's home.
pub fn python(sandbox: &Sandbox, script: &str, args: &[&str]) -> Run {
    Run::of(sandbox.program("/usr/bin/python3").arg(tool(script)).args(args)).ok()
}

fn same_tree(sandbox: &Sandbox, image: &str, disk: &str) {
    let report = python(sandbox, "same-tree", &[image, disk]);
    assert!(report.line().starts_with("0 differences"), "{image}: {}", report.stdout);
}

fn fsck(sandbox: &Sandbox, disk: &str) {
    let report = sandbox.run(&format!("e2fsck -fn {disk}")).ok();
    assert!(!report.stdout.contains("? no"), "{}", report.stdout);
}

/// Runs a shell script in the mounted disk, and gives its output.
fn mounted(sandbox: &Sandbox, disk: &str, mode: &str, script: &str) -> String {
    let line =
        format!("mkdir -p mnt; mount -t ext4 -o loop,{mode} {disk} mnt; trap 'umount mnt' EXIT; (cd mnt; {script})");
    Run::of(sandbox.program("bash").args(["-euc", &line])).ok().stdout
}

#[test]
fn every_layer_case_is_the_tree_that_umoci_unpacks() {
    let sandbox = sandbox();
    let cases = python(&sandbox, "layer-cases", &["cases"]).stdout;
    Layout::new(sandbox.path("cases")).image("awkward", &awkward_image());
    assert!(cases.lines().count() >= 18);
    for case in cases.lines().chain(["awkward"]) {
        same_tree(&sandbox, &format!("cases:{case}"), sandbox.davit(&format!("disk oci:cases:{case}")).ok().line());
    }
}

#[test]
fn real_images_that_cosign_signed_come_from_a_real_registry() {
    let sandbox = sandbox();
    let layout = Run::of(&mut std::process::Command::new(tool("bench-images"))).ok().line().to_owned();
    let registry = registry2(&sandbox, "registry");
    cosign_keygen(&sandbox, "cosign");
    for (name, sign) in [("slim", cosign_sign_simple as fn(&Sandbox, &str, &str) -> Run), ("build", cosign_sign_bundle)]
    {
        let image = format!("{}/{name}:1", registry.address);
        sandbox
            .run(&format!("skopeo --insecure-policy copy --dest-tls-verify=false oci:{layout}:{name} docker://{image}"))
            .ok();
        sandbox.davit(&format!("disk {image} --key cosign.pub")).exits(1);
        sign(&sandbox, "cosign.key", &image);
        let disk = sandbox.davit(&format!("disk {image} --key cosign.pub")).ok();
        same_tree(&sandbox, &format!("{layout}:{name}"), disk.line());
        let on_one_core = format!("taskset -c 0 {} disk oci:{layout}:{name} -o again", env!("CARGO_BIN_EXE_davit"));
        sandbox.run(&on_one_core).ok();
        sandbox.run(&format!("cmp again {}", disk.line())).ok();
    }
}

#[test]
fn a_disk_takes_writes_and_can_be_resized() {
    let sandbox = sandbox();
    Layout::new(sandbox.path("images")).image("it", &awkward_image());
    sandbox.davit("disk oci:images:it -o disk").ok();
    // A size that ends just behind a backup superblock, and one with more descriptors than the lanes leave room for.
    for size in ["129Mi", "131076Ki", "300Gi"] {
        fsck(&sandbox, sandbox.davit(&format!("disk oci:images:it --size {size}")).ok().line());
    }
    // Past 16 GiB the descriptors need a second block, where a file's data lies.
    for resize in ["300M -f", "40G"] {
        sandbox.run(&format!("resize2fs disk {resize}")).ok();
        fsck(&sandbox, "disk");
        same_tree(&sandbox, "images:it", "disk");
    }
    sandbox.davit("disk oci:images:it -o disk").ok();
    let script = "touch many/{1..500}; rm -r holey many/1*; head -c 400M /dev/zero >big; echo more >>noise; setfattr -n user.n -v 1 attrs";
    mounted(&sandbox, "disk", "rw", script);
    fsck(&sandbox, "disk");
    assert_eq!(mounted(&sandbox, "disk", "ro", "stat -c %s big link"), "419430400\n70005\n");
}

#[test]
fn a_directory_of_66_000_directories_takes_one_more() {
    let sandbox = sandbox();
    Layout::new(sandbox.path("images")).image("it", &[(0..66_000).map(|n| folder(format!("d/{n:_<40}"))).collect()]);
    sandbox.davit("disk oci:images:it -o disk").ok();
    assert_eq!(mounted(&sandbox, "disk", "rw", "mkdir d/new; ls -f d | wc -l; stat -c %h d"), "66003\n1\n");
    fsck(&sandbox, "disk");
}

#[test]
fn the_kernel_reads_text_acls_long_attributes_and_files_over_4_gib() {
    let sandbox = sandbox();
    let text = "user::rw-\nuser:app:rwx\t#effective:r--\ngroup::r--\ngroup:staff:r--\nmask::r--\nother::---\n";
    let huge = file("huge", "tail").pax("GNU.sparse.size", "5368709124").pax("GNU.sparse.map", "5368709120,4");
    let lower = vec![
        file("acl", "").pax("SCHILY.acl.access", text),
        file("long", "").pax("SCHILY.xattr.user.long", "v".repeat(60_000)),
        huge,
    ];
    let accounts = vec![file("etc/passwd", "root:x:0:0::/:\napp:x:1234:1::/:\n"), file("etc/group", "staff:x:50:\n")];
    Layout::new(sandbox.path("images")).image("it", &[lower, accounts]);
    sandbox.davit("disk oci:images:it -o disk").ok();
    fsck(&sandbox, "disk");
    let script = "getfacl -ncE acl | xargs; stat -c %a acl; getfattr --only-values -n user.long long | wc -c; tail -c 4 huge; rm long";
    let expected = "user::rw- user:1234:rwx group::r-- group:50:r-- mask::r-- other::---\n640\n60000\ntail";
    assert_eq!(mounted(&sandbox, "disk", "rw", script), expected);
    fsck(&sandbox, "disk");
}

#[test]
fn gnu_tar_s_and_bsdtar_s_sparse_files_arrive_whole() {
    let sandbox = sandbox();
    let make = "mkdir in; for n in $(seq 0 40); do echo $n | dd of=in/f bs=64K seek=$n conv=notrunc status=none; done; truncate -s 5M in/f";
    Run::of(sandbox.program("bash").args(["-ec", make])).ok();
    let layout = Layout::new(sandbox.path("images"));
    let pax = |version| format!("tar -S --format=pax --sparse-version={version}");
    for writer in ["tar -S --format=gnu".to_owned(), pax("0.0"), pax("0.1"), pax("1.0"), "bsdtar".to_owned()] {
        sandbox.run(&format!("{writer} -C in -cf layer.tar f")).ok();
        let layer = layout.blob(davit_oci::media::LAYER_TAR, std::fs::read(sandbox.path("layer.tar")).unwrap());
        assert!(layer.size < 1 << 20, "{writer} stored the holes");
        layout.tag("it", layout.image_of_blobs("linux/amd64", &[(layer.clone(), layer.digest)]));
        sandbox.davit("disk oci:images:it -o disk").ok();
        assert_eq!(mounted(&sandbox, "disk", "ro", "cmp f ../in/f; ls"), "f\nlost+found\n");
    }
}
