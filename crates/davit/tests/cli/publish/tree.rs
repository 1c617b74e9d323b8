use davit_oci::{Descriptor, media};
use davit_testkit::{image::Layout, serve, sidecars};
use serde_json::json;

use super::push;
use crate::sandbox;

/// The text with each digest's hex left out.
fn without_digests(text: &str) -> String {
    let word = |word: &str| match word.get(..64) {
        Some(hex) if hex.bytes().all(|byte| byte.is_ascii_hexdigit()) => format!("…{}", &word[64..]),
        _ => word.to_owned(),
    };
    text.split_inclusive([':', '-']).map(word).collect()
}

#[test]
fn resolve_prints_the_index_and_its_platforms() {
    let sandbox = sandbox();
    let registry = serve(&sandbox, "storage", "");
    let reference = format!("{}/app:1", registry.address);
    sandbox.write("f", "x");
    let pushed =
        sandbox.davit(&format!("push --json {reference} f --kind image --platform linux/amd64,linux/arm/v6")).ok();
    assert_eq!(sandbox.davit(&format!("resolve --json {reference}")).ok().json(), pushed.json());
    let [index, amd64, arm] = ["/digest", "/manifests/0/digest", "/manifests/1/digest"]
        .map(|at| pushed.json().pointer(at).unwrap().as_str().unwrap().to_owned());
    let resolve = |args: &str| sandbox.davit(&format!("resolve {reference}{args}"));
    assert_eq!(resolve("").ok().stdout, format!("index         {index}\nlinux/amd64   {amd64}\nlinux/arm/v6  {arm}\n"));
    assert_eq!(
        resolve(" --platform linux/arm/v7").ok().stdout,
        format!("index         {index}\nlinux/arm/v6  {arm}\n")
    );
    assert_eq!(resolve(&format!("@{amd64}")).ok().line(), format!("linux/amd64  {amd64}"));
    resolve(&format!("@{amd64} --platform linux/arm64")).exits(3);
    resolve("-missing").exits(3);
}

#[test]
fn tree_draws_platforms_signatures_and_sidecars() {
    let sandbox = sandbox();
    let registry = serve(&sandbox, "storage", "");
    let image = format!("{}/app:1", registry.address);
    sandbox.write("bundle.tar.gz", sidecars::bundle("1.0.0", ""));
    push(&sandbox, &format!("{image} bundle.tar.gz --platform linux/amd64,linux/arm64"));
    sandbox.write("lock.json", "{}");
    sidecars::attach(&sandbox, &image, "referrers");
    sandbox.davit(&format!("lock create --image {image} --bundle bundle.tar.gz --out lock.json")).ok();
    sandbox.davit(&format!("oci attach-lock --image {image} --lock lock.json --strategy sidecar")).ok();
    sandbox.davit("keygen --output-key-prefix k").ok();
    sandbox.davit(&format!("sign {image} --key k.key --lock")).ok();
    sandbox.davit(&format!("sign {image} --key k.key --format simple --recursive")).ok();
    let expected = "\
index  sha256:…
├── signature bundle  sha256:…
├── signature simple  sha256:…  tag=sha256-….sig
├── lock  sha256:…  tag=1-lock
│   └── signature bundle  sha256:…
├── lock  sha256:…  (superseded)
├── policy  sha256:…
├── linux/amd64 package  sha256:…
│   └── signature simple  sha256:…  tag=sha256-….sig
└── linux/arm64 package  sha256:…
    └── signature simple  sha256:…  tag=sha256-….sig
";
    let drawn = sandbox.davit(&format!("tree {image}")).ok().stdout;
    assert_eq!(without_digests(&drawn), expected);
    sandbox.davit(&format!("copy {image} oci-archive:a.tar")).ok();
    assert_eq!(sandbox.davit("tree oci-archive:a.tar:1").ok().stdout, drawn);
}

#[test]
fn tree_names_notary_signatures_and_survives_what_is_broken() {
    let sandbox = sandbox();
    let layout = Layout::new(sandbox.path("l"));
    let image = layout.image_for("linux/amd64", &[]);
    let absent = Descriptor { platform: Some("linux/arm64".parse().unwrap()), ..Descriptor::of(media::MANIFEST, b"") };
    let index = layout.tag("v1", layout.index(&[image.clone(), absent]));
    let referrer =
        |kind: &str| json!({"schemaVersion": 2, "config": layout.blob(kind, "{}"), "layers": [], "subject": index});
    layout.tag("a", layout.blob(media::MANIFEST, referrer(media::NOTATION_SIGNATURE).to_string()));
    layout.tag("b", layout.blob(media::MANIFEST, referrer("text/\x1b[2J").to_string()));
    let nv2 = json!({"schemaVersion": 2, "config": layout.blob(media::NV2_SIGNATURE, "{}"), "manifests": [image]});
    layout.tag("c", layout.blob(media::INDEX, nv2.to_string()));
    let expected = "\
index  sha256:…
├── signature notation  sha256:…
├── artifact text/\\u{1b}[2J  sha256:…
├── linux/amd64 image  sha256:…
│   └── signature nv2  sha256:…
└── linux/arm64 unreadable  sha256:…  (oci:l has no manifest sha256:…)
";
    assert_eq!(without_digests(&sandbox.davit("tree oci:l").ok().stdout), expected);
    assert_eq!(sandbox.davit("tree oci:l --json").ok().json()["children"][2]["children"][0]["format"], "nv2");
}
