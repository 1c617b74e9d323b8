//! Signatures both ways with cosign and notation, and Sigstore's public test data.

mod cosign;
mod host_config;
mod key_services;
mod keyless;
mod notation;
mod public_data;

use davit_testkit::image::Layout;
use davit_testkit::{Sandbox, Server};

/// Copies an index of two platforms to `repository`, and gives its reference.
fn push(sandbox: &Sandbox, registry: &Server, repository: &str) -> String {
    let layout = Layout::new(sandbox.path("img"));
    let images = ["linux/amd64", "linux/arm64"].map(|platform| layout.image_for(platform, &[vec![]]));
    layout.tag("v1", layout.index(&images));
    let reference = format!("{}/{repository}:v1", registry.address);
    sandbox.davit(&format!("copy oci:img:v1 {reference}")).ok();
    reference
}
