//! `inspect`, `blob` and `attach`, and `pull` of layers with no title.

use davit_oci::{Digest, media};
use davit_testkit::image::{Layout, host_platform};
use davit_testkit::mock::{Mock, reply};
use davit_testkit::serve;
use davit_testkit::tar::file;
use serde_json::{Value, json};

use crate::sandbox;

#[test]
fn describes_an_index_and_prints_its_documents_exactly() {
    let sandbox = sandbox();
    let layout = Layout::new(sandbox.path("l"));
    let [other, own] =
        ["linux/s390x", &host_platform()].map(|platform| layout.image_for(platform, &[vec![file("f", "x")]]));
    let index = layout.tag("v1", layout.index(&[other.clone(), own.clone()]));
    layout.tag("foreign", layout.index(std::slice::from_ref(&other)));

    let described = sandbox.davit("inspect oci:l:v1 --json").ok().json();
    assert_eq!([&described["digest"], &described["manifest"]["digest"]], [&json!(index.digest), &json!(own.digest)]);
    assert_eq!(described["manifests"][0]["platform"], "linux/s390x");
    assert_eq!(
        (&described["manifest"]["entrypoint"], &described["manifest"]["user"]),
        (&json!(["/bin/app"]), &json!("app"))
    );
    assert!(sandbox.davit("inspect oci:l:v1").ok().stdout.contains("\nenvironment  A=1\n"));
    assert_eq!(sandbox.davit("inspect oci:l:foreign --json").ok().json()["manifest"], Value::Null);
    sandbox.davit("inspect oci:l:v1 --platform linux/riscv64").exits(3);

    let digest_of = |args: &str| Digest::of(sandbox.davit(args).ok().stdout.as_bytes());
    assert_eq!(digest_of("inspect --raw oci:l:v1"), index.digest);
    assert_eq!(digest_of("inspect oci:l:v1 --raw --platform linux/s390x"), other.digest);
    assert_eq!(json!(digest_of("inspect --config oci:l:v1")), described["manifest"]["config"]["digest"]);
}

#[test]
fn davits_own_config_still_applies() {
    let sandbox = sandbox();
    sandbox.write("davit.toml", "mistake = 1");
    for args in ["--config davit.toml inspect oci:l --config", "inspect oci:l --config-file davit.toml"] {
        sandbox.davit(args).exits(2).says("davit.toml:1");
    }
}

#[test]
fn a_chart_with_no_title_can_be_pulled_or_fetched_by_digest() {
    let sandbox = sandbox();
    let layout = Layout::new(sandbox.path("l"));
    let chart = layout.blob("application/vnd.cncf.helm.chart.content.v1.tar+gzip", "chart");
    let config = layout.blob("application/vnd.cncf.helm.config.v1+json", "{}");
    let manifest = json!({"schemaVersion": 2, "mediaType": media::MANIFEST, "config": config, "layers": [chart]});
    layout.tag("chart", layout.blob(media::MANIFEST, manifest.to_string()));
    layout.image("image", &[vec![file("f", "x")]]);
    let registry = serve(&sandbox, "store", "");
    let repository = format!("{}/charts/app", registry.address);
    sandbox.davit(&format!("copy oci:l:chart {repository}")).ok();

    let pulled = sandbox.davit(&format!("pull {repository}:chart -o out")).ok();
    assert_eq!(pulled.line(), format!("out/{}.tar.gz", chart.digest.hex()));
    assert_eq!(sandbox.read(pulled.line()), "chart");
    assert_eq!(sandbox.davit(&format!("blob {repository}@{}", chart.digest)).ok().stdout, "chart");
    sandbox.davit(&format!("blob {repository}@{}", Digest::of(b"absent"))).exits(3);
    sandbox.davit(&format!("blob {repository}:chart")).exits(2).says("has no digest");

    sandbox.davit("pull oci:l:image -o layers").exits(5).says("--all-layers");
    assert!(sandbox.davit("pull oci:l:image -o layers --all-layers").ok().line().ends_with(".tar.gz"));
}

#[test]
fn a_wrong_blob_reaches_neither_stdout_nor_the_file() {
    let sandbox = sandbox();
    let registry = Mock::new(|_| reply(200, "wrong"));
    let blob = format!("blob {}/a@{}", registry.address, Digest::of(b"right"));
    assert_eq!(sandbox.davit(&blob).exits(1).stdout, "");
    sandbox.write("out/kept", "before");
    sandbox.davit(&format!("{blob} -o out/kept")).exits(1);
    assert_eq!(sandbox.read("out/kept"), "before");
    assert_eq!(std::fs::read_dir(sandbox.path("out")).unwrap().count(), 1);
}

#[test]
fn an_attachment_is_listed_pulled_and_copied_with_its_image() {
    let sandbox = sandbox();
    let image = Layout::new(sandbox.path("l")).image("v1", &[vec![file("f", "x")]]);
    let registry = serve(&sandbox, "store", "");
    let app = format!("{}/app:v1", registry.address);
    sandbox.davit(&format!("copy oci:l:v1 {app}")).ok();
    sandbox.write("sbom.json", "{}");
    let attach = format!("attach {app} sbom.json:application/spdx+json --artifact-type example/sbom -a by=ci");
    let attached = sandbox.davit(&attach).ok();
    assert_eq!(sandbox.davit(&attach).ok().stdout, attached.stdout, "the same input attaches nothing new");

    let described = sandbox.davit(&format!("inspect {} --json", attached.line())).ok().json();
    assert_eq!(described["manifest"]["subject"], json!(image.digest));
    assert_eq!(
        [&described["manifest"]["layers"][0]["media_type"], &described["annotations"]["by"]],
        ["application/spdx+json", "ci"]
    );
    assert_eq!(sandbox.davit(&format!("pull {} -o out", attached.line())).ok().line(), "out/sbom.json");

    sandbox.davit(&format!("copy {app} oci-archive:app.tar")).ok();
    let tree = sandbox.davit("tree oci-archive:app.tar --json").ok().json();
    assert_eq!(
        (&tree["digest"], &tree["children"][0]["artifact_type"]),
        (&json!(image.digest), &json!("example/sbom"))
    );
    sandbox.davit(&format!("attach {app}-absent sbom.json --artifact-type example/sbom")).exits(3);
}
