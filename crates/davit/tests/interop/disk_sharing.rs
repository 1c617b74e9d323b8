//! Stacked disks under the kernel's overlayfs, hash trees under veritysetup, and reflinks on XFS and btrfs.

#[path = "../cli/disk/model.rs"]
#[allow(dead_code, reason = "the flat disk stands in for the model's listing")]
mod model;

use davit_testkit::image::{Layout, awkward_image, noise};
use davit_testkit::tar::{Entry, file, folder, hardlink, symlink};
use davit_testkit::{Run, Sandbox};
use proptest::prelude::*;

use crate::disk::python;
use crate::sandbox;

fn assert_stack_equals_flat_disk(sandbox: &Sandbox, image: &str) {
    let stack = sandbox.davit(&format!("disk oci:{image} --stacked")).ok();
    let flat = sandbox.davit(&format!("disk oci:{image} -o flat --root flat-root")).ok();
    let arguments: Vec<&str> = ["--stack", flat.line()].into_iter().chain(stack.stdout.lines()).collect();
    let report = python(sandbox, "same-tree", &arguments);
    assert!(report.line().starts_with("0 differences"), "{image}: {}", report.stdout);
}

/// Images in which something that overlayfs cares about crosses a cut.
fn cases_across_cuts() -> Vec<Vec<Vec<Entry>>> {
    let linked = || vec![file("d/a", noise(9000)), hardlink("e/b", "d/a")];
    let overlay = |entry: Entry, name: &str| entry.pax(format!("SCHILY.xattr.trusted.overlay.{name}"), "y");
    let acl = file("acl", "x").pax("SCHILY.acl.access", "u::rw,u:app:r,g::r,o::r");
    let passwd = |id: u32| vec![file("etc/passwd", format!("app:x:{id}:1::/:\n"))];
    let own_lost_and_found = || vec![folder("lost+found").mode(0o711), file("lost+found/f", "x")];
    vec![
        awkward_image(),
        vec![linked(), vec![hardlink("f/c", "d/a")], vec![file("e/.wh.b", "")]],
        vec![linked(), vec![hardlink("moved", "d/a"), file(".wh.d", "")]],
        vec![linked(), vec![file(".wh..wh..opq", ""), file("d/new", "")]],
        vec![linked(), vec![symlink("d", "e")], vec![folder("d")], vec![file("e", "")], vec![file("e/again", "")]],
        vec![linked(), vec![file(".wh.d", "")], vec![], vec![folder("d")]],
        vec![linked(), vec![overlay(folder("d"), "opaque"), overlay(file("e/b", ""), "metacopy")]],
        vec![vec![acl], passwd(5), passwd(6), vec![folder("./").mode(0o700)]],
        vec![own_lost_and_found(), linked()],
        vec![own_lost_and_found(), vec![file(".wh.lost+found", "")], linked()],
    ]
}

#[test]
fn on_every_layer_case_the_mounted_stack_is_the_flat_disk() {
    let sandbox = sandbox();
    for case in python(&sandbox, "layer-cases", &["cases"]).stdout.lines() {
        assert_stack_equals_flat_disk(&sandbox, &format!("cases:{case}"));
    }
    for (number, layers) in cases_across_cuts().iter().enumerate() {
        Layout::new(sandbox.path("cases")).image(&format!("cut{number}"), layers);
        assert_stack_equals_flat_disk(&sandbox, &format!("cases:cut{number}"));
    }
}

proptest! {
    #![proptest_config(model::seeded(30))]

    #[test]
    fn on_random_images_the_mounted_stack_is_the_flat_disk(image in model::images(10)) {
        let sandbox = sandbox();
        Layout::new(sandbox.path("images")).image("it", &image.layers);
        assert_stack_equals_flat_disk(&sandbox, "images:it");
    }
}

#[test]
fn veritysetup_accepts_every_tree_until_a_byte_changes() {
    let sandbox = sandbox();
    Layout::new(sandbox.path("images")).image("it", &awkward_image());
    let mut verify = String::new();
    for flags in ["--stacked", "--size 67112960", "--size 16Mi -o disk"] {
        let built = sandbox.davit(&format!("disk oci:images:it --verity --json {flags}")).ok().json();
        for drive in built["drives"].as_array().unwrap() {
            let words = [&drive["path"], &drive["verity"]["path"], &drive["verity"]["root_hash"]];
            verify = format!("veritysetup verify {}", words.map(|word| word.as_str().unwrap()).join(" "));
            sandbox.run(&verify).ok();
        }
    }
    sandbox.write("byte", "x");
    sandbox.run("dd if=byte of=disk bs=1 seek=12000000 conv=notrunc").ok();
    assert_ne!(sandbox.run(&verify).status, Some(0));
}

struct Mounted<'a>(&'a Sandbox);

impl Drop for Mounted<'_> {
    fn drop(&mut self) {
        self.0.run("umount root");
    }
}

#[test]
fn on_xfs_a_release_shares_its_blocks_and_they_count_once() {
    a_release_shares_its_blocks("xfs");
}

#[test]
fn on_btrfs_a_release_shares_its_blocks_and_they_count_once() {
    a_release_shares_its_blocks("btrfs");
}

fn a_release_shares_its_blocks(file_system: &str) {
    const MIB: u64 = 1 << 20;
    let sandbox = sandbox();
    let mount = format!("truncate -s 2G image; mkfs.{file_system} -q image; mkdir root; mount -o loop image root");
    Run::of(sandbox.program("bash").args(["-ec", &mount])).ok();
    let _mounted = Mounted(&sandbox);
    sandbox.write("davit.toml", "[disk]\nkeep_layers = false");
    let disk = |tag: &str, flags: &str| sandbox.davit(&format!("disk oci:images:{tag} --config davit.toml {flags}"));
    let cache_bytes = || sandbox.davit("cache list --json").ok().json()["bytes"].as_u64().unwrap();
    for tag in ["v1", "v2", "v3"] {
        Layout::new(sandbox.path("images")).image(tag, &[vec![file("base", noise(8 << 20))], vec![file("v", tag)]]);
    }

    let first = disk("v1", "").ok();
    let second = disk("v2", "").ok();
    sandbox.run(&format!("cmp {} {}", second.line(), disk("v2", "--root cold").ok().line())).ok();
    assert!((8 * MIB..10 * MIB).contains(&cache_bytes()), "{}", cache_bytes());
    let evicted = sandbox.davit(&format!("cache gc --json --max-bytes {}", cache_bytes() - 50_000)).ok().json();
    assert!(evicted["freed_bytes"].as_u64().unwrap() < MIB && !std::path::Path::new(first.line()).exists());
    assert!(cache_bytes() > 8 * MIB);

    // Damage in the donor reaches neither a copy nor the next release.
    sandbox.write("byte", "x");
    sandbox.run(&format!("dd if=byte of={} bs=1 seek=1000000 conv=notrunc", second.line())).ok();
    disk("v2", "-o root/copy").exits(6).says("is damaged");
    sandbox.run(&format!("cmp {} {}", disk("v3", "").ok().line(), disk("v3", "--root cold").ok().line())).ok();
    sandbox.davit("cache check").exits(6);
}
