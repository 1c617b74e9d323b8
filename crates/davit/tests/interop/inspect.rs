//! `inspect`, `blob`, `attach` and `copy --all-tags` against registry:2 and `davit serve`, with crane and oras reading.

use davit_testkit::peers::registry2;
use davit_testkit::serve;

use crate::sandbox;

#[test]
fn crane_and_oras_agree_with_the_everyday_commands() {
    let sandbox = sandbox();
    sandbox.write("rootfs/app", "content");
    sandbox.write("sbom.json", "{}");
    for registry in [registry2(&sandbox, "theirs"), serve(&sandbox, "ours", "")] {
        let app = format!("{}/app", registry.address);
        let mirror = format!("{}/mirror", registry.address);
        for tag in ["v1", "v2", "nightly"] {
            sandbox.davit(&format!("push {app}:{tag} rootfs --kind image --label tag={tag}")).ok();
        }
        for (ours, theirs) in [("--raw", "manifest"), ("--config", "config")] {
            let printed = sandbox.davit(&format!("inspect {ours} {app}:v1")).ok();
            assert_eq!(printed.line(), sandbox.run(&format!("crane {theirs} {app}:v1")).ok().line());
        }
        let described = sandbox.davit(&format!("inspect {app}:v1 --json")).ok().json();
        let layer = format!("{app}@{}", described["manifest"]["layers"][0]["digest"].as_str().unwrap());
        assert_eq!(
            sandbox.davit(&format!("blob {layer}")).ok().stdout,
            sandbox.run(&format!("crane blob {layer}")).ok().stdout
        );

        let attached =
            sandbox.davit(&format!("attach {app}:v1 sbom.json --artifact-type example/sbom --json")).ok().json();
        sandbox.davit(&format!("copy --all-tags {app} {mirror} --exclude nightly")).ok();
        let tags = sandbox.run(&format!("crane ls --omit-digest-tags {mirror}")).ok();
        let mut tags: Vec<&str> = tags.stdout.lines().collect();
        tags.sort_unstable();
        assert_eq!(tags, ["v1", "v2"]);
        assert_eq!(sandbox.run(&format!("crane digest {mirror}:v1")).ok().line(), described["digest"]);
        let discovered = sandbox.run(&format!("oras discover --plain-http {mirror}:v1")).ok().stdout;
        assert!(discovered.contains(attached["digest"].as_str().unwrap()), "{discovered}");
    }
}

#[test]
fn skopeo_and_davit_read_each_others_names() {
    let sandbox = sandbox();
    sandbox.write("rootfs/app", "content");
    sandbox.davit("push oci:src:1 rootfs --kind image").ok();
    for form in ["oci", "oci-archive", "docker-archive"] {
        let [ours, theirs] = ["ours", "theirs"].map(|author| format!("{form}:{author}-{form}:localhost/team/app:1"));
        sandbox.davit(&format!("copy oci:src:1 {ours}")).ok();
        sandbox.run(&format!("skopeo --insecure-policy copy {ours} {theirs}")).ok();
        let config =
            |reference: &str| sandbox.davit(&format!("inspect --config {reference}")).ok().json()["rootfs"].clone();
        assert_eq!(config(&theirs), config("oci:src:1"));
    }
}
