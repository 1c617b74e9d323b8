//! A kill, a full disk and an I/O error at each durable step of a push, a delete and a collection, in turn.

use davit_base::fault::FIRED;
use davit_oci::{Descriptor, Digest, media};
use davit_testkit::{Run, serving};
use serde_json::{Value, json};

use super::suite::client::{Client, describe, image};
use super::suite::{Registry, Site};

const LAYER: &str = "a layer";

fn manifest() -> Value {
    image(&Descriptor::of(media::CONFIG, b"{}"), &[])
}

/// The parts of a push. Each is tried on its own, so that a late step does not repeat all the earlier ones.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Part {
    WholeBlob,
    OneChunk,
    TwoChunks,
    TaggedManifest,
    /// It has both kinds of link.
    Signature,
}

/// Stops at the first failure, which must have the status `failure`. Gives the path of what was acknowledged.
fn push(client: &Client, part: Part, failure: u16) -> Option<String> {
    let send = |request: String, body: &str| {
        let answer = client.try_send(&request, body).ok()?;
        if answer.status >= 300 {
            answer.is(failure);
            return None;
        }
        Some(answer.location())
    };
    match part {
        Part::WholeBlob => send(format!("POST /v2/app/blobs/uploads/?digest={}", Digest::of(b"{}")), "{}"),
        Part::OneChunk | Part::TwoChunks => {
            let (first, last) = LAYER.split_at(if part == Part::OneChunk { LAYER.len() } else { 3 });
            let upload = send("POST /v2/app/blobs/uploads/".into(), "")?;
            send(format!("PATCH {upload}"), first)?;
            send(format!("PUT {upload}?digest={}", Digest::of(LAYER.as_bytes())), last)
        }
        Part::TaggedManifest => send("PUT /v2/app/manifests/v1".into(), &manifest().to_string()),
        Part::Signature => {
            send(format!("PUT /v2/app/manifests/{}", describe(&signature()).digest), &signature().to_string())
        }
    }
}

fn push_all(client: &Client, parts: &[Part]) {
    parts.iter().for_each(|part| drop(push(client, *part, 0).unwrap()));
}

fn signature() -> Value {
    let (config, signed) = (Descriptor::of(media::NV2_SIGNATURE, b"{}"), describe(&manifest()));
    json!({"schemaVersion": 2, "mediaType": media::NV2_INDEX, "config": config, "manifests": [signed], "subject": signed})
}

/// Whatever can be seen is whole.
fn check_consistent(registry: &Registry) {
    let tags = registry.ask("GET /v2/app/tags/list").json();
    for tag in tags["tags"].as_array().into_iter().flatten() {
        registry.pull("app", tag.as_str().unwrap());
    }
    let (signed, signature) = (describe(&manifest()), describe(&signature()));
    if registry.manifest("app", &signed.digest).status != 404 {
        registry.pull("app", &signed.digest);
    }
    let there = registry.manifest("app", &signature.digest).status != 404;
    assert_eq!(registry.referrers("app", &signed), Vec::from_iter(there.then_some(signature.digest)));
}

/// Runs `attempt` with the fault at each step in turn, until it says that none fired. Gives the number of steps.
fn at_every_step(fault: &str, attempt: impl Fn(&Site, &Registry, &str) -> bool) -> usize {
    let site = Site::new("");
    // A kill loses nothing that is written, synced or not, so a folder in memory shows the same, and much sooner.
    let memory = tempfile::tempdir_in("/dev/shm").or_else(|_| tempfile::tempdir()).unwrap();
    std::os::unix::fs::symlink(memory.path(), site.sandbox.path("storage")).unwrap();
    let healthy = site.start("");
    let v2 = site.sandbox.path("storage/docker/registry/v2");
    let fired = (1..).take_while(|step| {
        let fired = attempt(&site, &healthy, &format!("{fault}@{step}"));
        for folder in ["blobs", "repositories", "_davit/collector-v1"] {
            davit_store::durable::discard(&v2.join(folder)).unwrap();
        }
        fired
    });
    fired.count()
}

fn faulty(site: &Site, plan: &str) -> Registry {
    serving(site.command("--listen 127.0.0.1:0").env("DAVIT_FAULT", plan)).into()
}

fn a_push_survives(fault: &str, failure: u16) {
    let parts: [(&[Part], Part); 5] = [
        (&[], Part::WholeBlob),
        (&[], Part::OneChunk),
        (&[], Part::TwoChunks),
        (&[Part::WholeBlob], Part::TaggedManifest),
        (&[Part::WholeBlob, Part::TaggedManifest], Part::Signature),
    ];
    let mut total = 0;
    for (before, part) in parts {
        let steps = at_every_step(fault, |site, healthy, plan| {
            push_all(healthy, before);
            let faulty = faulty(site, plan);
            assert_eq!(site.keys("_davit/staging"), [""; 0], "a start sweeps what the dead left");
            let acknowledged = push(&faulty, part, failure);
            if before.is_empty() {
                let blob = healthy.blob("app", &Digest::of(LAYER.as_bytes()));
                assert!(blob.status == 404 || blob.text() == LAYER, "{plan}");
            } else {
                check_consistent(healthy);
            }
            let path = acknowledged.or_else(|| push(if fault == "kill" { healthy } else { &faulty }, part, 0)).unwrap();
            let body = healthy.ask(&format!("GET {path}")).is(200).body;
            assert!(path.ends_with(Digest::of(&body).as_str()), "{plan}");
            if !before.is_empty() {
                assert_eq!(healthy.pull("app", "v1"), describe(&manifest()).digest);
                let referrers = healthy.referrers("app", &describe(&manifest()));
                assert_eq!(referrers.len(), usize::from(part == Part::Signature));
            }
            faulty.server.log().contains(FIRED)
        });
        assert!(steps > 15, "{part:?}");
        total += steps;
    }
    println!("faults: serve-push {fault} {total}");
}

#[test]
fn a_push_survives_a_kill() {
    a_push_survives("kill", 0);
}

#[test]
fn a_push_survives_a_full_disk() {
    a_push_survives("enospc", 507);
}

#[test]
fn a_push_survives_an_io_error() {
    a_push_survives("eio", 500);
}

#[test]
fn a_delete_and_a_collection_survive_a_fault_at_each_removal() {
    for fault in ["kill", "eio"] {
        let steps = at_every_step(fault, |site, healthy, plan| {
            let (plan, digest) = (format!("{plan}:remove"), describe(&manifest()).digest);
            push_all(healthy, &[Part::WholeBlob, Part::OneChunk, Part::TaggedManifest, Part::Signature]);
            let deleter = faulty(site, &plan);
            drop(deleter.try_send(&format!("DELETE /v2/app/manifests/{digest}"), []));
            check_consistent(healthy);
            healthy.delete("app", &digest);
            let collection = Run::of(site.command("gc --grace 0").env("DAVIT_FAULT", &plan));
            check_consistent(healthy);
            // A killed collector's lease would run out in a minute.
            davit_store::durable::discard(&site.sandbox.path("storage/docker/registry/v2/_davit/collector-v1"))
                .unwrap();
            site.gc("--grace 0");
            let mut left = site.keys("");
            left.retain(|key| !key.ends_with("/indexed") && !key.starts_with("_davit/"));
            assert_eq!(left, [""; 0], "{plan}");
            collection.stderr.contains(FIRED)
        });
        println!("faults: serve-gc {fault} {steps}");
        assert!(steps > 10);
    }
}
