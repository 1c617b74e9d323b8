//! What only a bucket can do, or do wrong.

use davit_oci::Digest;
use davit_testkit::Run;
use davit_testkit::mock::{Mock, reply};

use super::suite::{Site, client::Client, content};

#[test]
fn pulls_are_redirected_to_presigned_urls() {
    let site = Site::new("");
    let registry = site.start("--redirect");
    let layer = content(1, 100_000);
    let pushed = registry.push_image("app", "v1", &layer);
    let url = registry.blob("app", &Digest::of(&layer)).is(307).location();
    let (bucket, path) = url.strip_prefix("http://").unwrap().split_once('/').unwrap();
    assert!(Client::new(bucket).ask(&format!("GET /{path}")).is(200).body == layer);
    assert!(!url.contains(super::seaweed::SECRET));
    registry.blob("other", &Digest::of(&layer)).is(404);
    let reference = format!("{}/app@{}", registry.address, pushed.digest);
    site.sandbox.run(&format!("crane pull --format oci {reference} by-crane")).ok();
    site.sandbox.davit(&format!("copy {reference} oci:by-davit")).ok();
    assert_eq!(registry.metric("blob_sent_bytes_total"), 0);
}

#[test]
fn a_bucket_that_cannot_be_used_stops_the_start() {
    let site = Site::new("");
    let start = |name: &str, value: &str| Run::of(site.command("--listen 127.0.0.1:0").env(name, value));
    let refused = start("AWS_SECRET_ACCESS_KEY", "a-wrong-secret").exits(4).says("AWS_SECRET_ACCESS_KEY");
    assert!(!refused.stderr.contains("a-wrong-secret"));
    let deleted = "<DeleteResult><Deleted><Key>probe</Key></Deleted></DeleteResult>";
    let careless = Mock::new(move |_| reply(200, deleted).header("ETag", "\"1\""));
    start("AWS_ENDPOINT_URL", &format!("http://{}", careless.address)).exits(2).says("ignores conditional writes");
}

#[test]
fn several_ranges_are_not_redirected() {
    let site = Site::new("");
    let registry = site.start("--redirect");
    let digest = registry.push_blob("app", "", "0123456789").digest;
    registry.with("Range", "bytes=1-2").blob("app", &digest).is(307);
    assert_eq!(registry.with("Range", "bytes=1-2,5-5").blob("app", &digest).is(206).parts().len(), 2);
}

#[test]
fn a_large_blob_is_copied_inside_the_store_in_parts() {
    let site = Site::new("");
    let registry = site.start("");
    let blob = content(3, (33 << 20) + 1);
    let digest = Digest::of(&blob);
    let upload = registry.start_upload("app");
    registry.send(&format!("PATCH {upload}"), &blob).is(202);
    registry.ask(&format!("PUT {upload}?digest={digest}")).is(201);
    assert!(registry.blob("app", &digest).is(200).body == blob);
    assert!(!registry.server.log().contains("copying it another way"), "{}", registry.server.log());
}
