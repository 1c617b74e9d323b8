//! `repos`, `tags`, `tag` and `delete`, against `davit serve` and on layouts.

use davit_testkit::serve;
use davit_testkit::{Sandbox, Server, image::Layout, tar::file};
use serde_json::json;

use crate::sandbox;

/// A registry that has `team/app:v1` and `base:v1`.
fn filled() -> (Sandbox, Server) {
    let sandbox = sandbox();
    Layout::new(sandbox.path("src")).image("v1", &[vec![file("a", "1")]]);
    let registry = serve(&sandbox, "storage", "");
    for name in ["team/app", "base"] {
        sandbox.davit(&format!("copy oci:src:v1 {}/{name}", registry.address)).ok();
    }
    (sandbox, registry)
}

#[test]
fn lists_are_sorted_and_paged_and_leave_out_signatures() {
    let (sandbox, registry) = filled();
    let host = &registry.address;
    assert_eq!(sandbox.davit(&format!("repos {host}")).ok().stdout, "base\nteam/app\n");
    assert_eq!(
        sandbox.davit(&format!("repos http://{host}/ --json --last base")).ok().json()["repositories"],
        json!(["team/app"])
    );

    let signature = format!("sha256-{}.sig", "0".repeat(64));
    sandbox.davit(&format!("tag {host}/base:v1 v2 {host}/base:V3 {signature}")).ok();
    assert_eq!(sandbox.davit(&format!("tags {host}/base")).ok().stdout, "V3\nv1\nv2\n");
    assert_eq!(sandbox.davit(&format!("tags {host}/base --all --last V3 -n 1")).ok().line(), signature);
    assert_eq!(sandbox.davit("tags oci:src").ok().line(), "v1");

    sandbox.davit(&format!("tags {host}/base:v1")).exits(2);
    sandbox.davit(&format!("tags {host}/absent")).exits(3);
}

#[test]
fn a_bad_tag_stops_all_of_them() {
    let (sandbox, registry) = filled();
    let host = &registry.address;
    sandbox.davit(&format!("tag {host}/base:v1 good {host}/other:v1")).exits(2).says("davit copy");
    sandbox.davit(&format!("tag {host}/base:absent good")).exits(3);
    assert_eq!(sandbox.davit(&format!("tags {host}/base")).ok().line(), "v1");
}

#[test]
fn a_new_tag_brings_the_sidecars_that_are_named_after_the_old_one() {
    let (sandbox, registry) = filled();
    let repository = format!("{}/base", registry.address);
    sandbox.write("lock.json", "{}");
    sandbox.davit(&format!("oci attach-lock --image {repository}:v1 --lock lock.json --strategy sidecar")).ok();
    sandbox.davit(&format!("tag {repository}:v1 stable")).ok();
    assert_eq!(sandbox.davit(&format!("oci pull-lock --image {repository}:stable --out -")).ok().stdout, "{}");
}

#[test]
fn a_tag_goes_alone_and_a_digest_takes_its_tags() {
    let (sandbox, registry) = filled();
    let repository = format!("{}/base", registry.address);
    let tagged = sandbox.davit(&format!("tag {repository}:v1 v2 --json")).ok().json();
    let digest = tagged["digest"].as_str().unwrap();

    sandbox.davit(&format!("delete {repository}")).exits(2);
    sandbox.davit(&format!("delete {repository}:v1@sha256:{}", "0".repeat(64))).exits(1);
    assert_eq!(
        sandbox.davit(&format!("delete {repository}:v1@{digest}")).ok().line(),
        format!("deleted {repository}:v1")
    );
    sandbox.davit(&format!("delete {repository}:v1")).exits(3);
    sandbox.davit(&format!("resolve {repository}:v2")).ok();

    sandbox.davit(&format!("delete {repository}@{digest}")).ok();
    sandbox.davit(&format!("resolve {repository}:v2")).exits(3);
    sandbox.davit(&format!("resolve {}/team/app:v1", registry.address)).ok();
}

#[test]
fn layouts_and_their_archives_are_tagged_and_untagged_in_place() {
    let sandbox = sandbox();
    Layout::new(sandbox.path("src")).image("v1", &[vec![file("a", "1")]]);
    for location in ["oci:copy", "oci-archive:copy.tar"] {
        sandbox.davit(&format!("copy oci:src:v1 {location}")).ok();
        sandbox.davit(&format!("tag {location} v2 v3")).ok();
        sandbox.davit(&format!("delete {location}:v2")).ok();
        assert_eq!(sandbox.davit(&format!("tags {location}")).ok().stdout, "v1\nv3\n");
    }
    sandbox.davit("delete oci:absent:v1").exits(3);
    assert!(!sandbox.path("absent").exists());
    sandbox.davit("delete docker-archive:copy.tar:app:v1").exits(2);
}
