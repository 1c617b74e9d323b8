//! Makes this version's fixture. Before a release, and with GNU tar on an amd64 host:
//!
//! ```sh
//! cargo test --workspace --test cli -- --ignored formats::make
//! ```

use davit_supervisor::opamp::messages::ConfigStage;
use davit_testkit::{Run, Sandbox, serve, sidecars};
use serde_json::{Value, json};

use super::HOST;
use crate::supervise::mock::{Peer, Transport};
use crate::supervise::rig::{CRASHES, Rig};
use crate::supervise::scenarios::READS_CONFIG;

/// Fills `registry/`, and from it `root/`.
fn registry_and_root(here: &Sandbox) -> Value {
    let mut registry = serve(here, "registry", "--immutable-tags v*");
    let address = registry.address.clone();
    here.write("davit.toml", format!("[registries.'{HOST}']\nmirrors = ['{address}']\nmirrors_only = true"));
    let davit = |args: &str| here.davit(&format!("{args} --config davit.toml --json")).ok().json();
    let key = davit("keygen")["fingerprint"].clone();

    let image = format!("{address}/app:1");
    let push = |content: &str| {
        here.write("image/hello", content);
        davit(&format!("push {image} image --kind image --platform linux/amd64 --entrypoint /hello"))["digest"].clone()
    };
    let untagged = push("replaced");
    let digest = push("from the image");
    here.write("bundle.tar.gz", sidecars::bundle("1.2.3", "package main"));
    davit(&format!("lock create --image {image} --bundle bundle.tar.gz --out lock.json"));
    sidecars::attach(here, &image, "auto");
    davit(&format!("sign {image} --key cosign.key --lock --policy"));
    davit(&format!("sign {image} --key cosign.key --format simple"));

    let spec =
        json!({"image": {"ref": format!("{HOST}/app"), "resolved_digest": digest}, "ephemeral_disk_bytes": "16Mi"});
    here.write("spec.json", spec.to_string());
    let instance = davit("instance create vm --spec spec.json --key cosign.pub");

    // A second state folder, so that the first holds what every version has.
    let spec = json!({
        "image": {"ref": format!("{HOST}/app"), "resolved_digest": digest},
        "ephemeral_disk_bytes": "16Mi",
        "davit": {"stacked": true, "verity": true, "process": {"env": {"GREETING": "hello"}}},
    });
    here.write("stacked.json", spec.to_string());
    let stacked = davit("instance create stacked --spec stacked.json --key cosign.pub --root stacked-root");
    davit(&format!("tag {image} v1"));

    for version in 1..=2 {
        here.write("package/agent", format!("version {version}"));
        davit(&format!("push {address}/agent:{version} package"));
        davit(&format!("sign {address}/agent:{version} --key cosign.key"));
        davit(&format!("install {HOST}/agent:{version} --agent plain --package main --key cosign.pub"));
        here.write(
            "type.yaml",
            format!(
                "name: typed\npackages:\n  main: {{reference: '{HOST}/agent:{version}'}}\n\
                 commands:\n  run: {{path: '${{nr-sub:packages.main.dir}}/agent', args: [--version={version}]}}\n"
            ),
        );
        davit("install --file type.yaml --key cosign.pub");
    }
    assert!(registry.stop().success());
    json!({"key": key, "untagged": untagged, "instance": instance, "stacked": stacked})
}

/// Fills `storage/` and `bin/` with an upgrade and a config that held, and one of each that failed. Gives the uid.
fn supervisor(rig: &Rig) -> String {
    let mut run = rig.start_healthy(Transport::Http.line());
    run.installs(rig.release("v2.0.0", READS_CONFIG));
    assert_eq!(run.configure("good", &[("", "fine")]).0, ConfigStage::Applied);
    assert_eq!(run.configure("bad", &[("", "broken")]).0, ConfigStage::Failed);
    run.refuses(rig.release("v3.0.0", CRASHES), "no such receiver", "v2.0.0");
    run.until_healthy();
    hex::encode(run.stop().first_message().instance_uid)
}

#[test]
#[ignore = "it writes a fixture into the repository"]
fn this_versions_fixture() {
    let fixture = super::folder().join(concat!(env!("CARGO_PKG_VERSION"), ".tar.gz"));
    assert!(!fixture.exists(), "{} exists: remove it only if that version is not released", fixture.display());

    let rig = Rig::new();
    let here = &rig.sandbox;
    let mut facts = registry_and_root(here);
    facts["instance_uid"] = supervisor(&rig).into();
    here.write("facts.json", format!("{facts:#}\n"));

    let kept = "root stacked-root stacked.json registry storage bin cosign.key cosign.pub lock.json bundle.tar.gz spec.json facts.json";
    std::fs::create_dir_all(super::folder()).unwrap();
    let mut tar = here.program("tar");
    tar.args(["--sparse", "--sort=name", "--owner=0", "--group=0", "--numeric-owner", "--exclude=.reserve", "-czf"])
        .arg(fixture);
    Run::of(tar.args(kept.split(' '))).ok();
}
