//! Signatures that the public Sigstore made. Every run is `--offline`, or names a log on loopback.

use std::path::{Path, PathBuf};

use davit_testkit::peers::public_data;
use davit_testkit::pki::{base64, pem, unbase64};
use davit_testkit::sigstore::Rekor;
use davit_testkit::{Run, Sandbox};
use serde_json::Value;

use crate::sandbox;

const GITHUB: &str = "https://token.actions.githubusercontent.com";
const BEACON: &str = "https://github.com/sigstore-conformance/extremely-dangerous-public-oidc-beacon/.github/workflows/\
                      extremely-dangerous-oidc-beacon.yml@refs/heads/main";

/// A sandbox with the data at `data`.
fn with_data() -> Sandbox {
    let sandbox = sandbox();
    std::os::unix::fs::symlink(public_data(), sandbox.path("data")).unwrap();
    sandbox
}

fn conformance_case(sandbox: &Sandbox, case: &Path) -> Run {
    let own = |name: &str| Some(case.join(name)).filter(|path| path.exists());
    let text =
        |name: &str, default: &str| own(name).map_or(default.to_owned(), |path| sandbox.read(path).trim().into());
    let mut command = sandbox.command("verify-blob --offline");
    command.arg(own("artifact").unwrap_or("data/sigstore-conformance/a.txt".into()));
    command.arg("--bundle").arg(case.join("bundle.sigstore.json"));
    command.arg("--trusted-root").arg(own("trusted_root.json").unwrap_or("data/public-good-trusted-root.json".into()));
    match own("key.pub") {
        Some(key) => command.arg("--key").arg(key),
        None => command
            .args(["--certificate-identity", &text("identity", BEACON)])
            .args(["--certificate-oidc-issuer", &text("issuer", GITHUB)]),
    };
    Run::of(&mut command)
}

#[test]
fn every_conformance_case_gets_its_verdict() {
    let sandbox = with_data();
    let entries = sandbox.path("data/sigstore-conformance").read_dir().unwrap();
    let cases: Vec<PathBuf> = entries.map(|entry| entry.unwrap().path()).filter(|path| path.is_dir()).collect();
    assert_eq!(cases.len(), 53);
    for case in cases {
        conformance_case(&sandbox, &case).exits(case.to_str().unwrap().ends_with("_fail").into());
    }
}

/// That case also has another identity than the default, which would hide the fault that it is about.
#[test]
fn a_bundle_that_brings_its_own_root_is_refused_for_that() {
    let sandbox = with_data();
    let case = "data/sigstore-conformance/bundle-with-root-cert_fail";
    let anyone = "--certificate-identity-regexp . --certificate-oidc-issuer-regexp .";
    let root = "--offline --trusted-root data/public-good-trusted-root.json";
    let verify = format!("verify-blob {case}/artifact --bundle {case}/bundle.sigstore.json {anyone} {root}");
    sandbox.davit(&verify).exits(1).says("brings a root certificate");
}

#[test]
fn the_collector_release_verifies_as_a_bundle_and_as_a_pair() {
    let sandbox = with_data();
    let file = "data/collector-release/otelcol-contrib_0.162.0_linux_amd64.tar.gz.sha256";
    let repository = "open-telemetry/opentelemetry-collector-releases";
    let workflow = format!("^https://github.com/{repository}/.github/workflows/base-release.yaml@refs/tags/[^/]*$");
    let verify = |args: &str, repository: &str| {
        sandbox.davit(&format!(
            "verify-blob {args} --trusted-root data/public-good-trusted-root.json --certificate-oidc-issuer {GITHUB} \
             --certificate-identity-regexp {workflow} --certificate-github-workflow-repository {repository}"
        ))
    };
    let bundle: Value = serde_json::from_str(&sandbox.read(format!("{file}.sigstore.json"))).unwrap();
    let material = &bundle["verificationMaterial"];
    let certificate = pem("CERTIFICATE", &unbase64(material["certificate"]["rawBytes"].as_str().unwrap()));
    sandbox.write("cert", base64(certificate));
    sandbox.write("sig", bundle["messageSignature"]["signature"].as_str().unwrap());
    sandbox.write("altered", sandbox.read(file) + " ");
    let rekor = Rekor::start();
    let pair = format!("--signature sig --certificate cert --rekor-url {}", rekor.url());
    verify(&format!("{file} {pair}"), repository).exits(1).says("the log has no entry for it");
    rekor.add(&material["tlogEntries"][0]);
    for form in [format!("--bundle {file}.sigstore.json --offline"), pair] {
        verify(&format!("{file} {form}"), repository).ok();
        verify(&format!("{file} {form}"), "open-telemetry/other").exits(1);
        verify(&format!("altered {form}"), repository).exits(1);
    }
}
