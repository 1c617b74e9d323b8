//! The web pages in headless Chromium. With `DAVIT_SCREENSHOTS=FOLDER`, each page that is checked is also saved there.

use davit_oci::{Descriptor, Digest, Platform, media};
use davit_testkit::{Sandbox, Server, eventually, serve, sidecars};
use serde_json::json;

use super::browser::Browser;
use super::suite::client::{Client, image, index};
use super::suite::content;

const APP: &str = "acme/checkout";

const CONFIG: &str = r#"
[serve]
htpasswd = "users"
immutable_tags = ["v*"]
access = [
    { users = ["ann"], repositories = ["*"], rights = ["read"] },
    { anonymous = true, repositories = ["acme/*", "base/*"], rights = ["read"] },
]
"#;

/// Text that would run, or be drawn as markup, if a page did not escape it.
const MARKUP: &str = "<img src=x onerror=\"document.title='ran'\"><script>document.title='ran'</script>";

/// Pushes an image with three layers, the last of which differs by `version`.
fn push_platform(registry: &Client, version: u8, architecture: &str) -> Descriptor {
    let steps =
        ["ADD rootfs.tar.xz /", "RUN apt-get install --yes ca-certificates tzdata", "COPY /out/checkout /usr/bin/"];
    let config = json!({
        "os": "linux",
        "architecture": architecture,
        "history": steps.map(|step| json!({"created_by": step})),
        "config": {
            "Entrypoint": ["/usr/bin/checkout"], "Cmd": ["--listen", ":8080"], "User": "65532", "ExposedPorts": {"8080/tcp": {}},
            "Env": ["PATH=/usr/local/bin:/usr/bin", "TZ=UTC"], "Labels": {"org.opencontainers.image.licenses": "Apache-2.0"},
        },
    });
    let seed = architecture.as_bytes()[1];
    let layers = [
        content(seed, 900_000),
        content(seed, 150_000),
        content(seed ^ version, 400_000 + 30_000 * usize::from(version)),
    ];
    let layers = layers.map(|layer| registry.push_blob(APP, media::LAYER_GZIP, layer));
    let manifest = image(&registry.push_blob(APP, media::CONFIG, config.to_string()), &layers);
    Descriptor { platform: Some(Platform::new("linux", architecture, None)), ..registry.push(APP, "", &manifest) }
}

fn push_release(registry: &Client, tag: &str, version: u8) -> Descriptor {
    let mut release = index(&["amd64", "arm64"].map(|architecture| push_platform(registry, version, architecture)));
    release["annotations"] = json!({"org.opencontainers.image.description": "The shop's checkout service"});
    registry.push(APP, tag, &release)
}

/// A registry with a trust policy, whose images are signed by the trusted key, by another, and not at all.
fn showcase(sandbox: &Sandbox) -> Server {
    let open = serve(sandbox, "storage", "");
    let registry = Client::new(&open.address);
    let davit = |line: &str| sandbox.davit(&line.replace("APP", &format!("{}/{APP}", open.address))).ok();
    davit("keygen --output-key-prefix release");
    davit("keygen --output-key-prefix laptop");

    push_release(&registry, "pr-482", 1);
    push_release(&registry, "nightly", 2);
    davit("sign APP:nightly --key laptop.key");
    let release = push_release(&registry, "v2.4.1", 3);
    davit("sign APP:v2.4.1 --key release.key");
    davit("sign APP:v2.4.1 --key laptop.key --format simple");
    let mut provenance =
        registry.prepare_referrer(APP, &release, "application/vnd.dev.sigstore.bundle.v0.3+json", "statement");
    provenance["annotations"] = json!({"dev.sigstore.bundle.predicateType": "https://slsa.dev/provenance/v1"});
    registry.push(APP, "", &provenance);
    registry.attach(APP, &release, "application/spdx+json", "parts");
    sandbox.write("bundle.tar.gz", sidecars::bundle("1.2.3", "package main"));
    davit("oci attach-policy --bundle bundle.tar.gz --image APP:v2.4.1");

    for repository in ["acme/inventory", "base/debian", "internal/billing"] {
        registry.push_image(repository, "latest", repository);
    }
    let mut awkward = registry.prepare("acme/awkward", MARKUP);
    awkward["annotations"] = json!({MARKUP: MARKUP, "long": "x".repeat(600)});
    registry.push("acme/awkward", &"long-".repeat(25), &awkward);

    sandbox.write("davit.toml", CONFIG);
    sandbox.write("users", format!("ann:{}", bcrypt::hash("pw", 4).unwrap()));
    serve(sandbox, "storage", "--config davit.toml --key release.pub")
}

/// Checks the open page on a desktop and on a phone, in light and in dark.
#[track_caller]
fn check_page(browser: &Browser, name: &str, expected: &[&str]) {
    let text = browser.text();
    assert!(expected.iter().all(|words| text.contains(words)), "{name}: {text}");

    for (width, scheme, background) in [
        (375, "dark", "rgb(14, 19, 25)"),
        (375, "light", "rgb(246, 247, 249)"),
        (1200, "dark", "rgb(14, 19, 25)"),
        (1200, "light", "rgb(246, 247, 249)"),
    ] {
        browser.emulate(width, scheme);
        if let Some(folder) = std::env::var_os("DAVIT_SCREENSHOTS") {
            let path = std::path::Path::new(&folder).join(format!("{name}-{width}-{scheme}.png"));
            std::fs::write(path, browser.screenshot()).unwrap();
        }
        assert_eq!(browser.evaluate("getComputedStyle(document.body).backgroundColor"), background);
        let overflowing = format!(
            "[document.documentElement, ...document.querySelectorAll('.card')]
                .filter(box => box.scrollWidth > Math.min({width}, box.clientWidth)).map(box => box.innerText)"
        );
        assert_eq!(browser.evaluate(&overflowing), json!([]), "{name} at {width} pixels");
    }
    assert_eq!(browser.evaluate("document.scripts.length"), 0);
    assert_eq!(browser.console(), json!([]), "{name}");
}

#[test]
fn a_visitor_finds_an_image_and_sees_who_signed_it() {
    let sandbox = crate::sandbox();
    let server = showcase(&sandbox);
    let browser = Browser::start(&sandbox);
    browser.open(&format!("http://{}/", server.address));
    check_page(&browser, "repositories", &["4 repositories", "Sign in"]);
    browser.search("check");
    eventually("the search", || browser.text().contains("1 repository for").then_some(()));

    browser.click(APP);
    check_page(&browser, "tags", &["3 tags", "linux/arm64", "Verified", "Not trusted", "Unsigned", "Immutable"]);
    browser.click("v2.4.1");
    let tree = ["Signed by release.pub", "Does not count", "Attestation", "slsa.dev", "Policy bundle", "docker pull"];
    check_page(&browser, "index", &tree);
    browser.click("linux/arm64");
    check_page(&browser, "image", &["Signed by release.pub", "COPY /out/checkout", "--listen :8080", "8080/tcp"]);

    browser.open(&format!("http://{}/r/acme/awkward", server.address));
    check_page(&browser, "awkward-tags", &["1 tag"]);
    browser.click(&"long-".repeat(25));
    check_page(&browser, "awkward", &[MARKUP]);
    assert_ne!(browser.evaluate("document.title"), "ran");

    // Opening a blob saves a file, and leaves the page as it is.
    browser.open(&format!("http://{}/v2/acme/awkward/blobs/{}", server.address, Digest::of(MARKUP.as_bytes())));
    assert_ne!(browser.evaluate("document.title"), "ran");

    browser.open(&format!("http://ann:pw@{}/login", server.address));
    browser.open(&format!("http://{}/", server.address));
    check_page(&browser, "signed-in", &["5 repositories", "internal/billing", "ann"]);
}
