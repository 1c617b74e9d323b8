use davit_oci::{Algorithm, Descriptor, Digest, media};
use serde_json::{Value, json};

use super::client::{describe, image, index};
use super::{Site, registry};

#[test]
fn a_manifest_comes_back_byte_for_byte_from_registry2s_layout() {
    let (site, registry) = registry();
    let manifest = registry.prepare("team/app", "layer");
    let bytes = format!("{manifest:#}\r\n");
    let digest = Digest::of(bytes.as_bytes());
    let long = Algorithm::Sha512.digest(bytes.as_bytes());
    let created = registry.send("PUT /v2/team/app/manifests/v1", &bytes).is(201);
    assert_eq!(created.location(), format!("/v2/team/app/manifests/{digest}"));
    let hex = digest.hex();
    assert_eq!(
        site.keys("repositories/team/app/_manifests"),
        [format!("revisions/sha256/{hex}"), "tags/v1/current".into(), format!("tags/v1/index/sha256/{hex}")]
            .map(|folder| format!("repositories/team/app/_manifests/{folder}/link"))
    );
    assert!(site.keys("blobs/").contains(&format!("blobs/sha256/{}/{hex}/data", &hex[..2])));
    registry.send(&format!("PUT /v2/team/app/manifests/{long}"), &bytes).is(201);
    for (name, digest) in [("v1", &digest), (digest.as_str(), &digest), (long.as_str(), &long)] {
        let got = registry.manifest("team/app", name).is(200);
        assert_eq!(got.text(), bytes);
        assert_eq!(got.header("content-type"), Some(media::MANIFEST));
        assert_eq!(got.header("docker-content-digest"), Some(digest.as_str()));
    }
    let head = registry.ask("HEAD /v2/team/app/manifests/v1").is(200);
    assert_eq!((head.header("content-length"), head.body.len()), (Some(bytes.len().to_string().as_str()), 0));
    registry.with("If-None-Match", head.header("etag").unwrap()).manifest("team/app", "v1").is(304);
    registry.manifest("team/other", &digest).fails(404, "MANIFEST_UNKNOWN");
}

#[test]
fn each_mistake_has_the_standards_code() {
    let site = Site::new("[serve]\nmax_manifest_bytes = '2KiB'");
    let registry = site.start("");
    let good = registry.prepare("app", "layer");
    let config = Descriptor::of(media::CONFIG, b"{}");
    let absent = Descriptor::of(media::MANIFEST, b"absent");
    let put = |name: &str, body: String| registry.send(&format!("PUT /v2/app/manifests/{name}"), body);
    put("v1", "not json".into()).fails(400, "MANIFEST_INVALID");
    put("v1", String::new()).fails(400, "MANIFEST_INVALID");
    put("-bad", good.to_string()).fails(400, "MANIFEST_INVALID");
    put("v1", format!("{good}{}", " ".repeat(2048))).fails(413, "MANIFEST_INVALID");
    put(absent.digest.as_str(), good.to_string()).fails(400, "DIGEST_INVALID");
    put("v1", image(&config, std::slice::from_ref(&absent)).to_string()).fails(400, "MANIFEST_BLOB_UNKNOWN");
    put("v1", index(std::slice::from_ref(&absent)).to_string()).fails(400, "MANIFEST_BLOB_UNKNOWN");
    registry.put("other", "v1", &good).fails(400, "MANIFEST_BLOB_UNKNOWN");
    let mistyped = registry.with("Content-Type", media::INDEX);
    mistyped.send("PUT /v2/app/manifests/v1", good.to_string()).fails(400, "MANIFEST_INVALID");
    for (request, status, code) in [
        ("GET /v2/app/manifests/v1", 404, "MANIFEST_UNKNOWN"),
        ("GET /v2/app/manifests/.INVALID", 404, "MANIFEST_UNKNOWN"),
        ("GET /v2/app/manifests/sha256:short", 400, "DIGEST_INVALID"),
        ("GET /v2/app/referrers/latest", 400, "DIGEST_INVALID"),
        ("GET /v2/App/tags/list", 400, "NAME_INVALID"),
        ("GET /v2/absent/tags/list", 404, "NAME_UNKNOWN"),
        ("GET /v2/_catalog?n=-1", 400, "PAGINATION_NUMBER_INVALID"),
        ("POST /v2/app/manifests/v1", 405, "UNSUPPORTED"),
        ("DELETE /v2/app/manifests/v1", 404, "MANIFEST_UNKNOWN"),
    ] {
        registry.ask(request).fails(status, code);
    }
    assert!(site.keys("repositories/app/_manifests").is_empty());
    registry.push(
        "app",
        "foreign",
        &image(&config, &[Descriptor { urls: vec!["https://a.example/".into()], ..absent }]),
    );
}

#[test]
fn a_tag_moves_only_if_its_condition_holds() {
    let (_site, registry) = registry();
    let first = registry.prepare("app", "1");
    let second = registry.prepare("app", "2");
    let etag = |manifest: &Value| format!("\"{}\"", describe(manifest).digest);
    registry.with("If-Match", "*").put("app", "v1", &first).is(412);
    registry.with("If-None-Match", "*").put("app", "v1", &first).is(201);
    registry.with("If-None-Match", "*").put("app", "v1", &second).is(412);
    registry.with("If-Match", etag(&second)).put("app", "v1", &second).is(412);
    assert_eq!(registry.pull("app", "v1"), describe(&first).digest);
    registry.with("If-Match", etag(&first)).put("app", "v1", &second).is(201);
    assert_eq!(registry.pull("app", "v1"), describe(&second).digest);
}

#[test]
fn tags_and_the_catalog_come_in_pages() {
    let (_site, registry) = registry();
    let manifest = registry.prepare("a", "layer");
    for tag in ["b", "10", "a", "c", "9"] {
        registry.push("a", tag, &manifest);
    }
    for repository in ["a/b", "b/c/d", "a-b"] {
        registry.push(repository, "", &index(&[]));
    }
    let pages = |first: &str, field: &str| {
        let next = |page: &super::client::Response| Some(registry.ask(&format!("GET {}", page.next_page()?)));
        let pages = std::iter::successors(Some(registry.ask(&format!("GET {first}"))), next);
        pages.map(|page| page.is(200).json()[field].clone()).collect::<Value>()
    };
    assert_eq!(pages("/v2/a/tags/list", "tags"), json!([["10", "9", "a", "b", "c"]]));
    assert_eq!(pages("/v2/a/tags/list?n=2", "tags"), json!([["10", "9"], ["a", "b"], ["c"]]));
    assert_eq!(pages("/v2/a/tags/list?n=2&last=a", "tags"), json!([["b", "c"]]));
    assert_eq!(pages("/v2/a/tags/list?n=0", "tags"), json!([[]]));
    assert_eq!(pages("/v2/a/b/tags/list", "tags"), json!([[]]));
    assert_eq!(pages("/v2/_catalog?n=3", "repositories"), json!([["a", "a-b", "a/b"], ["b/c/d"]]));
}

#[test]
fn deleting_a_tag_keeps_the_manifest_and_deleting_that_takes_its_tags() {
    let (_site, registry) = registry();
    let manifest = registry.prepare("app", "layer");
    let digest = ["a", "b", "c"].map(|tag| registry.push("app", tag, &manifest).digest)[0].clone();
    let other = registry.push_image("app", "c", "newer");
    registry.delete("app", "a").is(202);
    assert_eq!((registry.manifest("app", "a").status, registry.pull("app", "b")), (404, digest.clone()));
    registry.delete("app", &digest).is(202);
    registry.manifest("app", &digest).is(404);
    assert_eq!(registry.ask("GET /v2/app/tags/list").json(), json!({"name": "app", "tags": ["c"]}));
    assert_eq!(registry.pull("app", "c"), other.digest);
}

#[test]
fn health_and_metrics_tell_how_it_goes() {
    let (_site, registry) = registry();
    assert_eq!(registry.ask("GET /v2/").is(200).header("docker-distribution-api-version"), Some("registry/2.0"));
    for route in ["/healthz", "/readyz"] {
        assert_eq!(registry.ask(&format!("GET {route}")).is(200).text(), "ok\n");
    }
    registry.push_image("app", "v1", "12345");
    registry.pull("app", "v1");
    registry.ask("BREW /v2/app/manifests/v1").is(405);
    let requests = |method: &str, status: u16| {
        registry.metric(&format!("requests_total{{route=\"manifest\",method=\"{method}\",status=\"{status}\"}}"))
    };
    assert_eq!([requests("PUT", 201), requests("GET", 200), requests("other", 405)], [1, 1, 1]);
    assert_eq!([registry.metric("blob_sent_bytes_total"), registry.metric("blob_received_bytes_total")], [7, 7]);
}

/// A bucket sorts the key `v1/…` after `v1-a/…` and `v1.0/…`, and a page of tags must not.
#[test]
fn pages_of_tags_are_in_the_order_of_their_names() {
    let (_site, registry) = registry();
    let mut tags = ["V2", "v1", "v1-a", "v1-a.1", "v1.0", "v1.1", "v1.1-rc", "v1.2", "v1.3", "v10", "v1_"];
    let empty = super::client::index(&[]);
    for tag in tags {
        registry.push("app", tag, &empty);
    }
    tags.sort_unstable();

    for size in [1, 2, 4] {
        let mut listed = Vec::new();
        let mut next = Some(format!("/v2/app/tags/list?n={size}"));
        while let Some(path) = next {
            let page = registry.ask(&format!("GET {path}")).is(200);
            listed.extend(page.json()["tags"].as_array().unwrap().clone());
            next = page.next_page().map(str::to_owned);
        }
        assert_eq!(listed, tags, "n={size}");
    }
    assert_eq!(registry.ask("GET /v2/app/tags/list?last=w").is(200).json()["tags"], json!([]));
}
