//! A layer that a cached disk holds is neither fetched nor inflated again, and the result is the same.

use std::os::unix::fs::{FileExt, PermissionsExt};
use std::path::Path;

use davit_oci::Digest;
use davit_testkit::image::{Layout, awkward_image, noise};
use davit_testkit::tar::{Entry, file, gzip, hardlink, tar};
use davit_testkit::{Run, Sandbox};

use super::{files_in, listing, open};
use crate::sandbox;

/// Changes one stored byte of a cached file.
pub fn damage(path: impl AsRef<Path>, offset: u64) {
    std::fs::set_permissions(&path, PermissionsExt::from_mode(0o644)).unwrap();
    let file = std::fs::File::options().read(true).write(true).open(path).unwrap();
    let mut byte = [0];
    file.read_exact_at(&mut byte, offset).unwrap();
    file.write_all_at(&[!byte[0]], offset).unwrap();
}

/// Removes these layers from the layout `images`, and every blob from the cache.
pub fn lose_layers(sandbox: &Sandbox, layers: &[Vec<Entry>]) {
    for layer in layers {
        std::fs::remove_file(Layout::new(sandbox.path("images")).blob_path(&Digest::of(&gzip(&tar(layer))))).unwrap();
    }
    std::fs::remove_dir_all(sandbox.path("root/oci/blobs")).unwrap();
}

/// The checksum of the file that a run with `--json` made, which must be the one that the run states.
pub fn checksum(run: Run) -> String {
    let disk = run.ok().json();
    let checksum = davit_disk::checksum::of_file(Path::new(disk["path"].as_str().unwrap())).unwrap();
    assert_eq!(disk["checksum"], checksum);
    checksum
}

/// Tags `base` with each of the top layers as `v1` and `v2`, builds `v1`, and returns the checksum of a cold `v2`.
fn releases(sandbox: &Sandbox, base: &[Vec<Entry>], tops: [Vec<Entry>; 2], flags: &str) -> String {
    let layout = Layout::new(sandbox.path("images"));
    for (tag, top) in ["v1", "v2"].into_iter().zip(tops) {
        layout.image(tag, &[base, &[top]].concat());
    }
    sandbox.davit(&format!("disk oci:images:v1 {flags}")).ok();
    checksum(sandbox.davit(&format!("disk oci:images:v2 --json --root cold {flags}")))
}

#[test]
fn a_release_needs_no_blob_of_the_layers_that_it_shares() {
    let sandbox = sandbox();
    let mut base = awkward_image();
    // This layer overflows its stripes into the spool, so its blocks are relocated in both disks.
    base.push(vec![file("repetitive", "ab".repeat(3 << 20)), file("noisy", noise(100_000))]);
    base.push(vec![file("etc/passwd", "app:x:7:7::/:\n"), file("large", noise(4 << 20))]);
    let acl = file("acl2", "").pax("SCHILY.acl.access", "u::rw,u:app:r,g::r,o::-");
    let cold = releases(&sandbox, &base, [vec![file("v", "1")], vec![acl, hardlink("again", "noisy")]], "--size 24Mi");

    lose_layers(&sandbox, &base);
    assert_eq!(checksum(sandbox.davit("disk oci:images:v2 --json --size 24Mi -o copy")), cold);
    assert_eq!(checksum(sandbox.davit("disk oci:images:v2 --json --size 24Mi")), cold);
    sandbox.davit("cache check").ok();
}

#[test]
fn a_file_that_the_donor_deleted_is_inflated_again() {
    let sandbox = sandbox();
    let base = [vec![file("a", "one"), file("b", "two")]];
    let cold = releases(&sandbox, &base, [vec![file(".wh.a", "")], vec![file(".wh.b", "")]], "");
    assert_eq!(checksum(sandbox.davit("disk oci:images:v2 --json")), cold);

    // Between them, the two disks have all of it.
    Layout::new(sandbox.path("images")).image("base", &base);
    lose_layers(&sandbox, &base);
    assert_eq!(listing(&open(sandbox.davit("disk oci:images:base"))).into_values().collect::<Vec<_>>(), ["one", "two"]);
}

#[test]
fn a_damaged_donor_or_index_is_passed_over() {
    for (folder, extension, offset) in [("root/rootdisks", Some("ext4"), 16 * 4096), ("root/layers", None, 120)] {
        let sandbox = sandbox();
        let cold = releases(&sandbox, &[vec![file("a", noise(9000))]], [vec![], vec![file("v", "2")]], "");
        for path in files_in(sandbox.path(folder)) {
            if path.extension().and_then(|end| end.to_str()) == extension {
                damage(&path, offset.min(path.metadata().unwrap().len() - 1));
            }
        }
        sandbox.davit("cache check").exits(6);
        assert_eq!(checksum(sandbox.davit("disk oci:images:v2 --json")), cold);
        sandbox.davit("cache check --repair").ok();
    }
}

#[test]
fn a_known_layer_still_counts_against_the_limits() {
    let sandbox = sandbox();
    let base = [(0..20).map(|n| file(n.to_string(), "")).collect()];
    releases(&sandbox, &base, [vec![], vec![file("v", "2")]], "");
    lose_layers(&sandbox, &base);
    sandbox.write("davit.toml", "[disk]\nmax_entries = 20");
    sandbox.davit("disk oci:images:v2 --config davit.toml").exits(5).says("more entries than the limit of 20");
}

#[test]
fn an_intact_index_with_a_wrong_sum_is_replaced() {
    let sandbox = sandbox();
    let base = [vec![file("a", noise(90_000))]];
    let cold = releases(&sandbox, &base, [vec![], vec![file("v", "2")]], "");
    let path = sandbox.path("root/layers/sha256").join(Digest::of(&gzip(&tar(&base[0]))).hex());
    let mut index = std::fs::read(&path).unwrap();
    index.truncate(index.len() - 8);
    // The sums of the 22 blocks start at about byte 100.
    index[150] ^= 1;
    index.extend(twox_hash::XxHash3_64::oneshot(&index).to_le_bytes());
    std::fs::write(path, index).unwrap();
    assert_eq!(checksum(sandbox.davit("disk oci:images:v2 --json").says("does not describe it")), cold);
}
