use std::io::Write;
use std::sync::atomic::{AtomicBool, Ordering};

use davit_oci::{Descriptor, Digest, media};
use davit_testkit::eventually;
use serde_json::{Value, json};

use super::client::{Client, Response, image, index, sorted};
use super::{Site, at_once, registry};

fn names<'a>(manifests: impl IntoIterator<Item = &'a Descriptor>) -> Value {
    sorted(manifests).iter().map(|digest| format!("app@{digest}")).collect()
}

/// A signature in each form, and one on the first of those.
fn sign(registry: &Client, subject: &Descriptor) -> Vec<Descriptor> {
    let note = subject.digest.as_str();
    let tag = format!("{}.sig", subject.digest.fallback_tag());
    let referrer = registry.attach("app", subject, media::NOTATION_SIGNATURE, note);
    let simple =
        image(&Descriptor::of(media::CONFIG, b"{}"), &[registry.push_blob("app", media::SIMPLE_SIGNING, &tag)]);
    vec![
        registry.push("app", &tag, &simple),
        registry.push("app", "", &registry.prepare_nv2("app", subject, &format!("nv2 {note}"))),
        registry.push("app", &subject.digest.fallback_tag(), &index(std::slice::from_ref(&referrer))),
        registry.attach("app", &referrer, media::NOTATION_SIGNATURE, &format!("again {note}")),
        referrer,
    ]
}

#[test]
fn a_deleted_image_takes_its_signatures_and_layers_along() {
    let (site, registry) = registry();
    let kept = registry.push_image("app", "kept", "kept");
    let mut staying = sign(&registry, &kept);
    // Signatures may be kept apart from what they sign.
    staying.push(registry.attach("app", &Descriptor::of(media::MANIFEST, b"far"), media::NOTATION_SIGNATURE, "far"));
    staying.push(registry.push_image("app", "", "untagged"));
    registry.push_image("other", "v1", "shared");
    let before = site.keys("");

    let doomed = registry.push("app", "doomed", &{
        let mut manifest = registry.prepare("app", "shared");
        manifest["layers"].as_array_mut().unwrap().push(json!(registry.push_blob("app", media::LAYER_TAR, "own")));
        manifest
    });
    let orphans = sign(&registry, &doomed);
    registry.push_blob("app", media::LAYER_TAR, "never used");
    registry.delete("app", &doomed.digest).is(202);

    assert_eq!(site.gc(""), json!({"manifests": [], "blobs": 0, "freed_bytes": 0, "dry_run": false}));
    let all = site.keys("");
    let mut planned = site.gc("--grace 0 --dry-run");
    assert_eq!((&planned["manifests"], site.keys("")), (&names(&orphans), all));
    assert_eq!(planned["dry_run"].take(), true);
    planned["dry_run"] = json!(false);
    assert_eq!(site.gc("--grace 0"), planned);
    let mut after = site.keys("");
    after.retain(|key| !key.ends_with("/indexed"));
    assert_eq!(after, before);
    for manifest in staying.iter().chain([&kept]) {
        registry.pull("app", &manifest.digest);
    }
    registry.pull("other", "v1");
}

#[test]
fn untagged_manifests_go_only_when_asked_and_never_from_under_an_index() {
    let (site, registry) = registry();
    let old = registry.push_image("app", "v1", "old");
    let mut doomed = sign(&registry, &old);
    let child = registry.push_image("app", "", "child");
    let signatures = sign(&registry, &child);
    registry.push("app", "v1", &index(std::slice::from_ref(&child)));
    doomed.push(old);
    assert_eq!(site.gc("--grace 0")["manifests"], json!([]));
    assert_eq!(site.gc("--grace 0 --delete-untagged")["manifests"], names(&doomed));
    registry.blob("app", &Digest::of(b"old")).is(404);
    registry.pull("app", "v1");
    signatures.iter().for_each(|signature| assert_eq!(registry.pull("app", &signature.digest), signature.digest));
}

/// BuildKit's cache is such an index.
#[test]
fn an_index_may_list_blobs_and_keeps_them() {
    let (site, registry) = registry();
    let layer = Descriptor::of(media::LAYER_TAR, b"cached");
    let cache = index(std::slice::from_ref(&layer));
    registry.put("app", "cache", &cache).fails(400, "MANIFEST_BLOB_UNKNOWN");
    registry.push_blob("app", media::LAYER_TAR, "cached");
    registry.push("app", "cache", &cache);
    assert_eq!(site.gc("--grace 0 --delete-untagged")["blobs"], 0);
    site.sandbox.davit(&format!("copy {0}/app:cache {0}/other", registry.address)).ok();
    assert_eq!(registry.blob("other", &layer.digest).is(200).text(), "cached");
}

#[test]
fn what_a_writer_is_working_on_is_spared() {
    let (site, registry) = registry();
    let digest = registry.push_blob("app", media::LAYER_TAR, "abcd").digest;
    let mut push = registry.open(&format!("POST /v2/other/blobs/uploads/?digest={digest}"), 4).unwrap();
    push.write_all(b"ab").unwrap();
    eventually("the first half", || (registry.metric("blob_received_bytes_total") == 6).then_some(()));
    assert_eq!(site.gc("--grace 0")["blobs"], 0);
    push.write_all(b"cd").unwrap();
    Response::read(push).unwrap().is(201);
    assert_eq!(site.gc("--grace 0")["blobs"], 1);
}

/// With no grace at all, the collector and the writers want the same blobs all the time. A push may then be refused,
/// but one that is acknowledged is whole.
#[test]
fn a_collector_that_never_rests_breaks_no_acknowledged_push() {
    let site = Site::new("[serve.gc]\ngrace = 0\ndelete_untagged = true");
    let collector = site.start("--gc-interval 20ms");
    let registry = site.start("");
    let config = Descriptor::of(media::CONFIG, b"{}");
    let enough = AtomicBool::new(false);
    registry.push("app", "seed", &index(&[]));
    at_once(3, |writer| {
        let mut acknowledged = 0;
        for round in 0.. {
            let tag = format!("w{writer}");
            let text = format!("layer {}", (round + writer) % 5);
            let layer = Descriptor::of(media::LAYER_TAR, text.as_bytes());
            for (blob, bytes) in [(&config, "{}"), (&layer, &text)] {
                if registry.ask(&format!("HEAD /v2/app/blobs/{}", blob.digest)).status == 404 {
                    registry.send(&format!("POST /v2/app/blobs/uploads/?digest={}", blob.digest), bytes).is(201);
                }
            }
            let put = registry.put("app", &tag, &image(&config, &[layer]));
            if put.status != 201 {
                put.fails(400, "MANIFEST_BLOB_UNKNOWN");
                continue;
            }
            registry.pull("app", &tag);
            acknowledged += 1;
            if acknowledged >= 15 && collector.metric("collected_bytes_total") > 0 {
                enough.store(true, Ordering::Relaxed);
            }
            if enough.load(Ordering::Relaxed) {
                break;
            }
        }
    });
    let mut collector = collector;
    assert!(collector.server.stop().success());
    site.gc("");
    for writer in 0..3 {
        registry.pull("app", format!("w{writer}"));
    }
    assert_eq!(site.keys("_davit/claims"), [""; 0]);
}
