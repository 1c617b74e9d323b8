//! `oci`, `lock`, and the chain that `sign` and `verify` make of them.

mod attach;
mod chain;
mod lock;
mod probe;

use davit_testkit::{Sandbox, Server, serve, sidecars};

/// A registry with a test image, and `lock.json` and `bundle.tar.gz` ready to attach to it.
fn prepared() -> (Sandbox, Server, String) {
    let sandbox = crate::sandbox();
    let registry = serve(&sandbox, "storage", "");
    let image = format!("{}/agent:v1", registry.address);
    sidecars::prepare(&sandbox, &image);
    (sandbox, registry, image)
}

/// Puts a sidecar at its tag as another tool would, with nothing that names the image.
fn attach_untied(sandbox: &Sandbox, image: &str, kind: &str) {
    let (file, media_type) = match kind {
        "lock" => ("lock.json", davit_oci::media::LOCK),
        _ => ("bundle.tar.gz", davit_oci::media::POLICY_BUNDLE),
    };
    sandbox.davit(&format!("push {image}-{kind} {file} --kind artifact --media-type {media_type}")).ok();
}
