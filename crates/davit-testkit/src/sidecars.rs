//! Policy bundles, and an image with both sidecars.

use crate::Sandbox;
use crate::tar::{file, gzip, tar};

pub fn bundle(version: &str, policy: &str) -> Vec<u8> {
    let manifest = format!(r#"{{"policy_bundle_version": "{version}"}}"#);
    gzip(&tar(&[file("./manifest.json", manifest), file("./main.rego", policy)]))
}

/// Pushes `image`, and writes `bundle.tar.gz`, of version 1.2.3, and a `lock.json` for the two.
pub fn prepare(sandbox: &Sandbox, image: &str) {
    sandbox.write("bundle.tar.gz", bundle("1.2.3", "package main"));
    sandbox.davit(&format!("oci push-test-artifact --image {image}")).ok();
    sandbox.davit(&format!("lock create --image {image} --bundle bundle.tar.gz --out lock.json")).ok();
}

/// Attaches those two files, and returns the two lines printed.
pub fn attach(sandbox: &Sandbox, image: &str, strategy: &str) -> [String; 2] {
    ["attach-lock --lock lock.json", "attach-policy --bundle bundle.tar.gz"]
        .map(|what| sandbox.davit(&format!("oci {what} --image {image} --strategy {strategy}")).ok().line().to_owned())
}

/// Pulls both, and checks them against those two files.
#[track_caller]
pub fn pull_back(sandbox: &Sandbox, image: &str) {
    for (what, original) in [("lock", "lock.json"), ("policy", "bundle.tar.gz")] {
        sandbox.davit(&format!("oci pull-{what} --image {image} --out pulled")).ok();
        let [pulled, original] = ["pulled", original].map(|name| std::fs::read(sandbox.path(name)).unwrap());
        assert_eq!(pulled, original, "the {what} of {image}");
    }
}
