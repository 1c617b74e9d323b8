use std::io::Write;

use davit_oci::{Algorithm, Digest, media};
use davit_testkit::eventually;

use super::{Site, client::Response, content, registry};

#[test]
fn every_way_to_upload_gives_the_same_blob_and_leaves_nothing_else() {
    let (site, registry) = registry();
    for (seed, algorithm, length) in
        [(1, Algorithm::Sha256, 70_000), (2, Algorithm::Sha512, 9), (3, Algorithm::Sha256, 0)]
    {
        let bytes = content(seed, length);
        let digest = algorithm.digest(&bytes);
        let (first, second) = bytes.split_at(length / 3);
        let finish = |upload: &str, last: &[u8]| registry.send(&format!("PUT {upload}?digest={digest}"), last).is(201);
        let patched = |repository: &str, chunks: &[&[u8]]| {
            let patch = |upload: String, chunk| registry.send(&format!("PATCH {upload}"), chunk).is(202).location();
            chunks.iter().fold(registry.start_upload(repository), patch)
        };
        registry.send(&format!("POST /v2/post/blobs/uploads/?digest={digest}"), &bytes).is(201);
        finish(&patched("put", &[]), &bytes);
        finish(&patched("one", &[&bytes]), &[]);
        finish(&patched("two", &[first, second]), &[]);
        let created = finish(&patched("last", &[first]), second);
        assert_eq!(created.location(), format!("/v2/last/blobs/{digest}"));
        assert_eq!(created.header("docker-content-digest"), Some(digest.as_str()));
        for repository in ["post", "put", "one", "two", "last"] {
            assert!(registry.blob(repository, &digest).is(200).body == bytes, "{repository}");
        }
    }
    assert_eq!((site.keys("blobs/").len(), site.keys("_davit/")), (3, vec![]));
}

#[test]
fn a_blob_of_several_parts_arrives_whole() {
    let (_site, registry) = registry();
    for length in [8 << 20, (17 << 20) + 1] {
        let bytes = content(1, length);
        let upload = registry.start_upload("app");
        registry.send(&format!("PATCH {upload}"), &bytes).is(202);
        registry.ask(&format!("PUT {upload}?digest={}", Digest::of(&bytes))).is(201);
        assert!(registry.blob("app", &Digest::of(&bytes)).is(200).body == bytes);
    }
}

#[test]
fn ranges_follow_the_http_standard() {
    let (_site, registry) = registry();
    let digest = registry.push_blob("app", media::LAYER_TAR, "0123456789").digest;
    let ranged = |range: &str| registry.with("Range", range).blob("app", &digest);
    for (range, text, stated) in [
        ("bytes=2-4", "234", "bytes 2-4/10"),
        ("bytes=7-", "789", "bytes 7-9/10"),
        ("bytes=-2", "89", "bytes 8-9/10"),
        ("bytes=8-18446744073709551615", "89", "bytes 8-9/10"),
    ] {
        let response = ranged(range).is(206);
        assert_eq!((response.text().as_str(), response.header("content-range")), (text, Some(stated)));
    }
    for range in ["bytes=10-", "bytes=5-2", "bytes=-0"] {
        assert_eq!(ranged(range).is(416).header("content-range"), Some("bytes */10"));
    }
    assert_eq!(ranged("bytes=0-,0-").is(200).text(), "0123456789");
    let head = registry.ask(&format!("HEAD /v2/app/blobs/{digest}")).is(200);
    assert_eq!((head.header("content-length"), head.body.len()), (Some("10"), 0));
    registry.with("If-None-Match", format!("\"{digest}\"")).blob("app", &digest).is(304);
}

#[test]
fn a_chunk_must_come_in_its_place() {
    let (_site, registry) = registry();
    let upload = registry.start_upload("app");
    let patch =
        |range: &str, chunk: &str| registry.with("Content-Range", range).send(&format!("PATCH {upload}"), chunk);
    patch("3-5", "def").is(416);
    assert_eq!(patch("0-2", "abc").is(202).header("range"), Some("0-2"));
    assert_eq!(patch("0-2", "abc").is(416).header("range"), Some("0-2"));
    patch("3-9", "def").fails(400, "SIZE_INVALID");
    let put = |range| {
        registry.with("Content-Range", range).send(&format!("PUT {upload}?digest={}", Digest::of(b"abcdef")), "def")
    };
    put("4-6").is(416);
    put("3-5").is(201);
    registry.ask(&format!("GET {upload}")).fails(404, "BLOB_UPLOAD_UNKNOWN");
}

#[test]
fn a_broken_upload_goes_on_from_where_it_got() {
    let (_site, registry) = registry();
    let bytes = content(1, 50_000);
    let upload = registry.start_upload("app");
    registry.open(&format!("PATCH {upload}"), bytes.len()).unwrap().write_all(&bytes[..20_000]).unwrap();
    let status = || registry.ask(&format!("GET {upload}")).is(204);
    eventually("the part that came", || (status().header("range") == Some("0-19999")).then_some(()));
    registry.with("Content-Range", "20000-49999").send(&format!("PATCH {upload}"), &bytes[20_000..]).is(202);
    registry.ask(&format!("PUT {upload}?digest={}", Digest::of(&bytes))).is(201);
    assert!(registry.blob("app", &Digest::of(&bytes)).body == bytes);
}

#[test]
fn wrong_content_never_replaces_or_unlocks_a_blob() {
    let (site, registry) = registry();
    let digest = registry.push_blob("secret", media::LAYER_TAR, "right").digest;
    registry.send(&format!("POST /v2/app/blobs/uploads/?digest={digest}"), "wrong").fails(400, "DIGEST_INVALID");
    registry.ask(&format!("PUT {}?digest={digest}", registry.start_upload("app"))).fails(400, "DIGEST_INVALID");
    let upload = registry.start_upload("app");
    registry.send(&format!("PATCH {upload}"), "wrong").is(202);
    registry.ask(&format!("GET {}", upload.replace("/app/", "/other/"))).fails(404, "BLOB_UPLOAD_UNKNOWN");
    registry.ask(&format!("PUT {upload}")).fails(400, "DIGEST_INVALID");
    registry.ask(&format!("PUT {upload}?digest={digest}")).fails(400, "DIGEST_INVALID");
    registry.blob("app", &digest).fails(404, "BLOB_UNKNOWN");
    assert_eq!((registry.blob("secret", &digest).text().as_str(), site.keys("_davit/")), ("right", vec![]));
}

#[test]
fn a_mount_links_and_a_delete_unlinks_one_repository() {
    let (_site, registry) = registry();
    let digest = registry.push_blob("base", media::LAYER_TAR, "layer").digest;
    let mount = |from: &str| registry.ask(&format!("POST /v2/team/app/blobs/uploads/?mount={digest}&from={from}"));
    for from in ["absent", "../base", ""] {
        registry.ask(&format!("DELETE {}", mount(from).is(202).location())).is(204);
    }
    assert_eq!(mount("base").is(201).location(), format!("/v2/team/app/blobs/{digest}"));
    registry.ask(&format!("DELETE /v2/base/blobs/{digest}")).is(202);
    registry.ask(&format!("DELETE /v2/base/blobs/{digest}")).fails(404, "BLOB_UNKNOWN");
    registry.blob("base", &digest).is(404);
    assert_eq!(registry.blob("team/app", &digest).is(200).text(), "layer");
}

#[test]
fn a_push_in_one_request_counts_as_an_open_upload() {
    let site = Site::new("[serve]\nmax_uploads = 1");
    let registry = site.start("");
    let post = format!("POST /v2/app/blobs/uploads/?digest={}", Digest::of(b"abcd"));
    let mut first = registry.open(&post, 4).unwrap();
    first.write_all(b"ab").unwrap();
    eventually("the first half", || (registry.metric("blob_received_bytes_total") == 2).then_some(()));
    registry.send(&post, "abcd").fails(429, "TOOMANYREQUESTS");
    first.write_all(b"cd").unwrap();
    Response::read(first).unwrap().is(201);
    registry.send(&post, "abcd").is(201);
}

#[test]
fn open_uploads_are_limited_and_expire() {
    let site = Site::new("[serve]\nmax_uploads = 2");
    let registry = site.start("");
    let uploads = [registry.start_upload("app"), registry.start_upload("other")];
    registry.send(&format!("PATCH {}", uploads[0]), "abandoned").is(202);
    let refused = registry.ask("POST /v2/app/blobs/uploads/").fails(429, "TOOMANYREQUESTS");
    assert_eq!(refused.header("retry-after"), Some("5"));
    site.sandbox.write("davit.toml", "[serve]\nupload_expiry = '100ms'");
    let _impatient = site.start("");
    eventually("the uploads' end", || site.keys("_davit/").is_empty().then_some(()));
    registry.ask("POST /v2/app/blobs/uploads/").is(202);
}

#[test]
fn a_silent_client_is_dropped() {
    let site = Site::new("[serve]\nidle_timeout = '500ms'");
    let registry = site.start("");
    assert!(Response::read(std::net::TcpStream::connect(&registry.address).unwrap()).is_err());
    let post = format!("POST /v2/app/blobs/uploads/?digest={}", Digest::of(b"late"));
    // On a busy machine even the head of the request can be late.
    let answer = eventually("an answer", || Response::read(registry.open(&post, 4).ok()?).ok());
    assert!(answer.is(400).text().contains("stopped coming"));
    assert!(site.keys("").is_empty());
}

#[test]
fn several_ranges_come_as_parts_in_the_order_asked() {
    let (_site, registry) = registry();
    let digest = registry.push_blob("app", media::LAYER_TAR, "0123456789".repeat(200)).digest;
    let ranged = |ranges: &str| registry.with("Range", format!("bytes={ranges}")).blob("app", &digest);
    let expected = [("bytes 1997-1999/2000", "789"), ("bytes 0-1/2000", "01"), ("bytes 2-2/2000", "2")];
    assert_eq!(ranged("-3, 0-1,5000-,2-2").is(206).parts(), expected.map(|(range, text)| (range.into(), text.into())));

    let single_bytes = |count| (0..count).map(|at| format!("{at}-{at}")).collect::<Vec<_>>().join(",");
    let many: String = ranged(&single_bytes(100)).is(206).parts().into_iter().map(|(_, text)| text).collect();
    assert_eq!(many, "0123456789".repeat(10));
    ranged(&single_bytes(1025)).fails(400, "RANGE_INVALID");
}
