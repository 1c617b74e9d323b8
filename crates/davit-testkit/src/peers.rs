//! The real peers, for the interop suite. `tools/interop` puts them on `PATH`. Every call stays on loopback.

use std::path::{Path, PathBuf};

use crate::{Run, Sandbox, Server, free_address};

/// A file of this repository.
pub fn in_repository(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../..").join(path)
}

/// Public signature test data, which lies beside the checkout. A test that needs it fails without it.
pub fn public_data() -> PathBuf {
    let data = in_repository("../shared/data");
    assert!(data.is_dir(), "this test needs the public signature data in {}", data.display());
    data
}

/// registry:2, with its storage in `storage` under the sandbox.
pub fn registry2(sandbox: &Sandbox, storage: &str) -> Server {
    registry2_with(sandbox, storage, "", "")
}

/// registry:2 with more YAML inside `http:` (indented by two spaces) and at the top level.
pub fn registry2_with(sandbox: &Sandbox, storage: &str, http: &str, top: &str) -> Server {
    let address = free_address();
    let config = format!(
        "version: 0.1\nlog: {{level: warn}}\nstorage:\n  filesystem: {{rootdirectory: {}}}\n  delete: {{enabled: true}}\n\
         http:\n  addr: {address}\n{http}\n{top}\n",
        sandbox.path(storage).display()
    );
    let config = sandbox.write(format!("{storage}.yml"), config);
    let mut command = sandbox.program("docker-registry");
    Server::listening(command.arg("serve").arg(config).env("OTEL_TRACES_EXPORTER", "none"), &address)
}

/// Writes `NAME.key` and `NAME.pub`, and the empty service lists that keep cosign offline.
pub fn cosign_keygen(sandbox: &Sandbox, name: &str) {
    sandbox.run(&format!("cosign generate-key-pair --output-key-prefix {name}")).ok();
    cosign_offline(sandbox);
}

/// Writes `sc.json` and `tr.json`: a signing config and a trusted root with no services in them.
pub fn cosign_offline(sandbox: &Sandbox) {
    let none = "--no-default-fulcio --no-default-rekor --no-default-oidc --no-default-tsa";
    sandbox.run(&format!("cosign signing-config create {none} --out sc.json")).ok();
    sandbox.run("cosign trusted-root create --out tr.json").ok();
}

pub fn cosign_sign_bundle(sandbox: &Sandbox, key: &str, reference: &str) -> Run {
    sandbox.run(&format!("cosign sign -y --key {key} --signing-config sc.json --trusted-root tr.json {reference}")).ok()
}

pub fn cosign_sign_simple(sandbox: &Sandbox, key: &str, reference: &str) -> Run {
    let simple = "--use-signing-config=false --new-bundle-format=false --tlog-upload=false";
    sandbox.run(&format!("cosign sign -y --key {key} {simple} {reference}")).ok()
}
