//! The everyday commands against `davit serve` and registry:2, with crane reading the result.

use davit_testkit::peers::{registry2, registry2_with};
use davit_testkit::serve;
use davit_testkit::{Sandbox, image::Layout, tar::file};

use crate::sandbox;

/// A sandbox with `oci:src:v1`, and `oci:src:all`, an index that lists it.
fn with_images() -> Sandbox {
    let sandbox = sandbox();
    let layout = Layout::new(sandbox.path("src"));
    let image = layout.image("v1", &[vec![file("a", "1")]]);
    layout.tag("all", layout.index(&[image]));
    sandbox
}

fn crane_tags(sandbox: &Sandbox, repository: &str) -> String {
    let listed = sandbox.run(&format!("crane ls {repository}")).ok().stdout;
    let mut tags: Vec<&str> = listed.lines().collect();
    tags.sort_unstable();
    tags.join(" ")
}

#[test]
fn crane_sees_the_same_repositories_tags_and_deletes() {
    let sandbox = with_images();
    for registry in [serve(&sandbox, "ours", ""), registry2(&sandbox, "theirs")] {
        let host = &registry.address;
        let app = format!("{host}/team/app");
        sandbox.davit(&format!("copy oci:src:v1 {app}")).ok();
        sandbox.davit(&format!("copy oci:src:all {host}/base")).ok();
        let catalog = sandbox.run(&format!("crane catalog {host}")).ok().stdout;
        assert_eq!(sandbox.davit(&format!("repos {host}")).ok().stdout, catalog);

        let digest = sandbox.davit(&format!("tag {app}:v1 b a --json")).ok().json()["digest"].clone();
        assert_eq!(sandbox.run(&format!("crane digest {app}:a")).ok().line(), digest);
        assert_eq!(crane_tags(&sandbox, &app), "a b v1");
        assert_eq!(sandbox.davit(&format!("tags {app}")).ok().stdout, "a\nb\nv1\n");

        sandbox.davit(&format!("delete {host}/base:all")).ok();
        sandbox.run(&format!("crane digest {host}/base:all")).exits(1);
        sandbox.davit(&format!("delete {app}@{}", digest.as_str().unwrap())).ok();
        sandbox.run(&format!("crane digest {app}:a")).exits(1);
    }
}

#[test]
fn where_a_tag_cannot_go_alone_nothing_else_goes_unasked() {
    let sandbox = with_images();
    let registry = registry2(&sandbox, "store");
    let app = format!("{}/app", registry.address);
    for tag in ["v1", "all"] {
        sandbox.davit(&format!("copy oci:src:{tag} {app}")).ok();
    }
    sandbox.davit(&format!("tag {app}:v1 stable")).ok();

    sandbox.davit(&format!("delete {app}:v1")).exits(2).says("is also tagged stable, and is part of all").says("--yes");
    assert_eq!(crane_tags(&sandbox, &app), "all stable v1");
    let deleted = sandbox.davit(&format!("delete {app}:v1 --yes --json")).ok().json();
    assert_eq!(deleted["tags"], serde_json::json!(["v1", "stable"]));
    assert_eq!(crane_tags(&sandbox, &app), "all");
}

#[test]
fn crane_and_skopeo_share_a_login() {
    let sandbox = with_images();
    sandbox.write("htpasswd", format!("ann:{}\n", bcrypt::hash("s3:cret", 4).unwrap()));
    let theirs = registry2_with(&sandbox, "theirs", "", "auth: {htpasswd: {realm: r, path: htpasswd}}");
    for registry in [serve(&sandbox, "ours", "--htpasswd htpasswd"), theirs] {
        let host = &registry.address;
        sandbox.davit(&format!("login {host} -u ann -p wrong")).exits(3);
        sandbox.davit(&format!("login {host} -u ann -p s3:cret")).ok();
        sandbox.davit(&format!("copy oci:src:v1 {host}/app")).ok();
        assert_eq!(crane_tags(&sandbox, &format!("{host}/app")), "v1");
        sandbox.run(&format!("skopeo inspect --raw --tls-verify=false docker://{host}/app:v1")).ok();

        sandbox.davit(&format!("logout {host}")).ok();
        sandbox.run(&format!("crane ls {host}/app")).exits(1);
    }
}
