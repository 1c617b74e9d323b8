//! The web pages, as text. The interop suite opens them in a browser.

use davit_oci::{Digest, media};
use davit_testkit::{eventually, serve};
use rustix::process::Signal;
use serde_json::json;

use super::suite::access::{user, write_users};
use super::suite::client::{Client, image, index};
use super::suite::{Registry, Site, registry};

#[track_caller]
fn page(client: &Client, path: &str) -> String {
    let response = client.ask(&format!("GET {path}")).is(200);
    assert_eq!(response.header("content-type"), Some("text/html; charset=utf-8"));
    assert!(response.header("content-security-policy").unwrap().starts_with("default-src 'none';"));
    response.text()
}

/// The targets of the rows' links on each page from `path` on.
fn rows(client: &Client, path: &str) -> Vec<String> {
    let html = page(client, path);
    let after = |marker: &'static str| html.split(marker).skip(1).map(|rest| rest.split('"').next().unwrap());
    let mut found: Vec<String> = after("<a class=\"name\" href=\"/r/").map(str::to_owned).collect();
    if let Some(next) = after("rel=\"next\" href=\"").next() {
        found.extend(rows(client, &next.replace("&#38;", "&")));
    }
    found
}

#[test]
fn the_access_rules_decide_what_a_visitor_sees() {
    let site = Site::new(
        "[serve]\naccess = [{users = ['ci'], repositories = ['*'], rights = ['read', 'push']},
        {anonymous = true, repositories = ['public/*'], rights = ['read']}]",
    );
    write_users(&site, &["ci", "guest"]);
    let registry = site.start("--htpasswd users");
    let ci = user(&registry, "ci");
    ci.push_image("public/base", "v1", "open");
    let secret = ci.push_image("secret/app", "v1", "closed");

    assert_eq!(rows(&registry, "/"), ["public/base"]);
    assert_eq!(rows(&registry, "/?q=secret"), [""; 0]);
    assert_eq!(rows(&ci, "/"), ["public/base", "secret/app"]);
    assert_eq!(rows(&ci, "/?q=APP+sec"), ["secret/app"]);
    for path in ["/r/secret/app", "/r/secret/app:v1", "/r/secret/absent"] {
        assert_eq!(registry.ask(&format!("GET {path}")).is(401).challenges(), ["Basic realm=\"davit\""]);
        user(&registry, "guest").ask(&format!("GET {path}")).is(403);
    }
    registry.ask(&format!("GET /r/public/base@{}", secret.digest)).is(404);
    registry.ask("GET /login").is(401);
    assert_eq!(ci.ask("GET /login").is(303).location(), "/");
    ci.ask("DELETE /r/secret/app:v1").is(405);
}

#[test]
fn the_front_page_still_answers_health_checks() {
    let site = Site::new("");
    write_users(&site, &["ann"]);
    let registry = site.start("--htpasswd users");
    assert!(page(&registry, "/").contains("Nothing here is public"));
    assert_eq!(registry.with("User-Agent", "kube-probe/1.31").ask("GET /").is(200).text(), "ok\n");

    let plain = site.start("--no-web");
    assert_eq!(plain.ask("GET /").is(200).text(), "ok\n");
    plain.ask("GET /assets/style.css").is(404);
}

#[test]
fn stored_text_stays_text_and_a_blob_is_never_a_page() {
    let (_site, registry) = registry();
    let markup = "\"><b>bold</b>";
    let config = json!({
        "os": markup, "architecture": markup, "history": [{"created_by": markup}],
        "config": {"Env": [markup], "Cmd": [markup], "User": markup, "Labels": {markup: markup}},
    });
    let mut manifest = image(
        &registry.push_blob("app", media::CONFIG, config.to_string()),
        &[registry.push_blob("app", "text/html", markup)],
    );
    manifest["annotations"] = json!({markup: markup, "org.opencontainers.image.description": markup});
    let subject = registry.push("app", "v1", &manifest);
    let note = registry.attach("app", &subject, markup, markup);

    for path in ["/r/app", "/r/app:v1", &format!("/r/app@{}", note.digest), "/?q=%22%3E%3Cb%3Ebold"] {
        let html = page(&registry, path);
        assert!(html.contains("&#60;b&#62;bold") && !html.contains("<b>"), "{path}");
    }
    let blob = registry.with("Accept", "text/html").blob("app", &Digest::of(markup.as_bytes())).is(200);
    let headers =
        ["content-type", "x-content-type-options", "content-security-policy"].map(|name| blob.header(name).unwrap());
    assert_eq!(headers, ["application/octet-stream", "nosniff", "default-src 'none'; sandbox"]);
}

#[test]
fn tags_are_paged_searched_and_sorted() {
    let (site, registry) = registry();
    let digest = registry.push("app", "newest", &index(&[])).digest;
    let plant = |tag: &str| {
        let link = format!("storage/docker/registry/v2/repositories/app/_manifests/tags/{tag}/current/link");
        let link = std::fs::File::open(site.sandbox.write(link, digest.as_str())).unwrap();
        link.set_modified(std::time::SystemTime::UNIX_EPOCH).unwrap();
    };
    let mut expected = vec!["app:newest".to_owned()];
    for number in 10..50 {
        plant(&format!("build-{number}"));
        expected.push(format!("app:build-{number}"));
    }
    assert_eq!(rows(&registry, "/r/app"), expected);
    assert_eq!(rows(&registry, "/r/app?q=build&sort=name"), expected[1..]);

    // With this many, the page goes by name. Tags that hold signatures have no rows.
    for number in 0..1000_u32 {
        plant(&format!("{}.sig", Digest::of(&number.to_le_bytes()).fallback_tag()));
    }
    plant("v1");
    assert_eq!(rows(&registry, "/r/app?sort=newest")[0], "app:newest");
    expected.push("app:v1".to_owned());
    expected.sort();
    assert_eq!(rows(&registry, "/r/app"), expected);
}

#[test]
fn only_the_trust_policy_makes_a_signature_verified() {
    let (site, plain) = registry();
    let davit = |line: String| site.sandbox.davit(&line).ok();
    let child = plain.push_image("app", "", "platform");
    plain.push("app", "ours", &index(std::slice::from_ref(&child)));
    plain.push_image("app", "theirs", "theirs");
    plain.push_image("app", "unsigned", "unsigned");
    for signer in ["ours", "theirs"] {
        davit(format!("keygen --output-key-prefix {signer}"));
        davit(format!("sign {}/app:{signer} --key {signer}.key", plain.address));
    }
    let verdict = |registry: &Client, name: &str| {
        let html = page(registry, &format!("/r/app{name}"));
        html.split_once("<h2>").unwrap().1.split_once('<').unwrap().0.to_owned()
    };
    let names = [":ours", ":theirs", ":unsigned", &format!("@{}", child.digest)];

    let present = "Signature present, not verified";
    assert_eq!(names.map(|name| verdict(&plain, name)), [present, present, "No signature", present]);
    assert!(!page(&plain, "/r/app:ours").contains("Signed by"));

    site.sandbox.write("trusted.pub", site.sandbox.read("ours.pub"));
    let strict = site.start("--key trusted.pub");
    assert_eq!(names.map(|name| verdict(&strict, name)), ["Verified", "Not trusted", "Unsigned", "Verified"]);
    assert!(page(&strict, "/r/app:ours").contains("Signed by <strong>trusted.pub</strong>"));
    assert!(page(&strict, "/r/app:theirs").contains("Does not count"));
    assert_eq!(page(&strict, "/r/app").matches("</svg>Verified").count(), 1);

    site.sandbox.write("trusted.pub", site.sandbox.read("theirs.pub"));
    strict.server.signal(Signal::HUP);
    eventually("the new key", || (verdict(&strict, ":theirs") == "Verified").then_some(()));
    assert_eq!(verdict(&strict, ":ours"), "Not trusted");
}

#[test]
fn a_mirror_shows_no_manifest_that_it_would_refuse() {
    let site = Site::new("");
    let upstream: Registry = serve(&site.sandbox, "upstream", "").into();
    site.sandbox.davit("keygen --output-key-prefix ours").ok();
    upstream.push_image("app", "signed", "signed");
    upstream.push_image("app", "unsigned", "unsigned");
    site.sandbox.davit(&format!("sign {}/app:signed --key ours.key", upstream.address)).ok();
    let mirror = site.start(&format!("--mirror up={} --key ours.pub", upstream.address));
    mirror.manifest("up/app", "signed").is(200);
    mirror.manifest("up/app", "unsigned").is(403);

    let html = page(&mirror, "/r/up/app:signed");
    assert!(html.contains("<h2>Verified") && html.contains(&format!("{}/app<", upstream.address)));
    mirror.ask("GET /r/up/app:unsigned").is(403);
}
