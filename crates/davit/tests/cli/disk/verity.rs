//! `davit disk --verity`. The interop suite has veritysetup check these trees.

use davit_testkit::image::noise;
use davit_testkit::tar::file;
use serde_json::Value;

use super::replay::damage;
use super::{digest_of, run};

fn tree(disk: &Value) -> (&Value, davit_oci::Digest) {
    let verity = &disk["drives"][0]["verity"];
    (&verity["root_hash"], digest_of(verity["path"].as_str().unwrap()))
}

#[test]
fn every_way_to_a_tree_gives_the_same_one() {
    let layers = [vec![file("a", noise(70_000)), file("gone", "x")], vec![file(".wh.gone", "")]];
    let (sandbox, built) = run(&layers, "--size 8Mi --verity --json");
    let built = built.ok().json();
    let disk = |flags: &str| sandbox.davit(&format!("disk oci:images:it --size 8Mi --json {flags}")).ok().json();

    assert_eq!(disk("--root later")["drives"][0]["verity"], Value::Null);
    sandbox.davit("disk oci:images:it --root replayed").ok();
    for flags in ["--root later", "--root replayed", "-o copied", "--root fresh -o built"] {
        assert_eq!(tree(&disk(&format!("--verity {flags}"))), tree(&built), "{flags}");
    }
    assert!(sandbox.path("copied.verity").exists());
}

#[test]
fn a_damaged_disk_gets_no_tree_and_a_damaged_tree_is_found() {
    let (sandbox, built) = run(&[vec![file("a", "x")]], "--size 8Mi");
    let path = std::path::PathBuf::from(built.ok().line());
    damage(&path, 1024);
    sandbox.davit("disk oci:images:it --size 8Mi --verity").exits(6).says("is damaged");

    damage(&path, 1024);
    sandbox.davit("disk oci:images:it --size 8Mi --verity").ok();
    sandbox.davit("cache check").ok();
    damage(path.with_extension("verity"), 9000);
    assert!(sandbox.davit("cache check").exits(6).stdout.contains("hash tree"));
    sandbox.davit("cache check --repair").ok();
    assert!(!path.with_extension("verity").exists());
}
