//! The same requirements on every command that consumes content, and on the mirror.

use davit_testkit::image::host_platform;
use davit_testkit::{Run, Sandbox, Server, serve, sidecars};
use serde_json::json;

use super::rig::Rig;

const REQUIREMENTS: [&str; 4] = ["--max-age 1d", "-a stage=prod", "--require-lock", "--require-attestation vuln"];

/// Gives `image` all that [`REQUIREMENTS`] ask for.
fn complete(rig: &Rig, image: &str) {
    rig.write("bundle.tar.gz", sidecars::bundle("1.0.0", "package a"));
    rig.davit(&format!("lock create --image {image} --bundle bundle.tar.gz --out autonomy.lock.json")).ok();
    rig.davit(&format!("oci attach-lock --image {image} --lock autonomy.lock.json")).ok();
    rig.davit(&format!("sign {image} --key k.key --lock -a stage=prod")).ok();
    rig.write("scan.json", "{}");
    rig.davit(&format!("attest {image} --key k.key --type vuln --predicate scan.json --format dsse")).ok();
}

fn sign_undated(rig: &Rig, image: &str) {
    Run::of(rig.command(&format!("sign {image} --key k.key")).env("AUTONOMY_TRUST_TIME", "false")).ok();
}

#[test]
fn each_requirement_alone_stops_each_command() {
    let rig = Rig::new();
    rig.key("k");
    rig.write("tree/file", "content");
    rig.davit("push oci:package:v1 tree").ok();
    rig.davit("push oci:files:v1 tree/file --kind artifact").ok();
    rig.davit("push oci:image:v1 tree --kind image").ok();

    for (image, commands) in [
        ("oci:package:v1", &["install oci:package:v1 --agent a --package p"][..]),
        ("oci:files:v1", &["pull oci:files:v1 -o pulled"]),
        ("oci:image:v1", &["disk oci:image:v1", "copy oci:image:v1 oci:copy"]),
    ] {
        sign_undated(&rig, image);
        for command in commands {
            for requirement in REQUIREMENTS {
                rig.davit(&format!("{command} --key k.pub {requirement}")).exits(1);
            }
        }
        complete(&rig, image);
        for command in commands {
            rig.davit(&format!("{command} --key k.pub {}", REQUIREMENTS.join(" "))).ok();
        }
    }
    rig.davit(&format!("verify oci:copy:v1 --key k.pub {}", REQUIREMENTS.join(" "))).ok();
}

#[test]
fn kept_attestations_and_sidecars_start_an_instance_with_the_source_gone() {
    let rig = Rig::new();
    rig.key("k");
    let image = rig.layout.image_for(&host_platform(), &[vec![]]);
    rig.layout.tag("release", rig.layout.index(std::slice::from_ref(&image)));
    complete(&rig, "oci:img:release");
    rig.write("spec.json", json!({"image": {"ref": "oci:img:release", "resolved_digest": image.digest}}).to_string());
    let create = |id: &str, more: &str| {
        rig.davit(&format!("instance create {id} --spec spec.json --key k.pub {} {more}", REQUIREMENTS.join(" ")))
    };

    create("first", "").ok();
    std::fs::remove_dir_all(rig.path("img")).unwrap();
    create("second", "").ok();
    assert_ne!(create("third", "--require-attestation openvex").status, Some(0));
}

#[test]
fn a_specs_tag_leads_to_its_signed_index_among_many_tags() {
    let rig = Rig::new();
    rig.key("k");
    let image = rig.layout.image_for(&host_platform(), &[vec![], vec![]]);
    rig.layout.tag("m", rig.layout.index(std::slice::from_ref(&image)));
    for number in 0..70 {
        rig.layout.tag(&format!("z{number}"), rig.index.clone());
    }
    rig.davit("sign oci:img:m --key k.key").ok();
    for (reference, status) in [("oci:img", 1), ("oci:img:m", 0)] {
        rig.write("spec.json", json!({"image": {"ref": reference, "resolved_digest": image.digest}}).to_string());
        rig.davit("instance create vm --spec spec.json --key k.pub").exits(status);
    }
}

fn mirror(sandbox: &Sandbox, upstream: &Server, name: &str, rule: &str) -> Server {
    sandbox.write("policy.toml", format!("[[rule]]\nrepositories = ['*']\nsigners = [{{ key = 'k.pub' }}]\n{rule}"));
    serve(sandbox, name, &format!("--mirror up={} --trust-policy policy.toml", upstream.address))
}

#[test]
fn a_mirror_enforces_the_chain_attestations_and_the_signed_tag() {
    let rig = Rig::new();
    rig.key("k");
    let upstream = serve(&rig, "upstream", "");
    let app = format!("{}/app", upstream.address);
    for (from, to) in [("v1", "v1"), ("v1", "moved"), ("other", "bare")] {
        rig.davit(&format!("copy oci:img:{from} {app}:{to}")).ok();
    }
    complete(&rig, &format!("{app}:v1"));
    rig.davit(&format!("sign {app}:bare --key k.key")).ok();

    let strict = mirror(&rig, &upstream, "strict", "require_lock = true\nattestations = [{ type = 'vuln' }]");
    rig.davit(&format!("verify {}/up/app:v1 --key k.pub {}", strict.address, REQUIREMENTS.join(" "))).ok();
    rig.davit(&format!("resolve {}/up/app:bare", strict.address)).exits(3);

    rig.key("k");
    rig.davit(&format!("sign {app}:v1 --key k.key --signed-name {app}:v1")).ok();
    let named = mirror(&rig, &upstream, "named", "signed_name = true");
    rig.davit(&format!("resolve {}/up/app:v1", named.address)).ok();
    rig.davit(&format!("resolve {}/up/app:moved", named.address)).exits(3);
}

#[test]
fn a_signed_package_for_another_platform_is_not_installed() {
    let rig = Rig::new();
    rig.key("k");
    rig.write("tree/file", "content");
    rig.davit("push oci:package:v1 tree --platform linux/s390x").ok();
    rig.davit("sign oci:package:v1 --key k.key").ok();
    let install = |platform: &str| {
        rig.davit(&format!("install oci:package:v1 --agent a --package p --key k.pub --platform {platform}"))
    };
    install("linux/amd64").exits(1).says("is for linux/s390x");
    install("linux/s390x").ok();

    for command in ["verify oci:package:v1", "copy oci:package:v1 oci:copy", "pull oci:package:v1 -o pulled"] {
        rig.davit(&format!("{command} --key k.pub --platform linux/amd64")).exits(1).says("is for linux/s390x");
        rig.davit(&format!("{command} --key k.pub")).ok();
    }
}

#[test]
fn the_daemon_enforces_an_attestation_and_the_chain() {
    let node = davit_testkit::node::Node::new(crate::sandbox());
    node.image("a", 8);
    let key = davit_testkit::pki::Key::generate();
    node.write("k.key", key.private_pem());
    node.write("k.pub", key.public_pem());
    node.write("scan.json", "{}");
    node.write("bundle.tar.gz", sidecars::bundle("1.0.0", "package a"));
    let _daemon = node.daemon("--key k.pub --require-attestation vuln --require-lock");
    let create = || node.api("PUT /v1/instances/vm", &node.read("a.json"));

    node.call("sign oci:images:a --key k.key").ok();
    assert!(create().1.to_string().contains("no valid attestation of the type"));
    node.call("attest oci:images:a --key k.key --type vuln --predicate scan.json").ok();
    assert!(create().1.to_string().contains("has no lock sidecar"));
    node.call("lock create --image oci:images:a --bundle bundle.tar.gz --out lock.json").ok();
    node.call("oci attach-lock --image oci:images:a --lock lock.json").ok();
    node.call("sign oci:images:a --key k.key --lock").ok();
    assert_eq!(create().0, 201);
}
