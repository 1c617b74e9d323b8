//! A kill, a full disk and an I/O error at each durable step of a push, a delete and a collection, in turn.

use davit_base::fault::FIRED;
use davit_oci::{Descriptor, Digest, media};
use davit_testkit::faults::sweep;
use davit_testkit::{Run, serving};
use serde_json::{Value, json};

use super::suite::client::{Client, describe, image, index};
use super::suite::{Registry, Site};

const LAYER: &str = "a layer";

fn manifest() -> Value {
    image(&Descriptor::of(media::CONFIG, b"{}"), &[])
}

fn successor() -> Value {
    index(&[describe(&manifest())])
}

/// The parts of a push. Each is tried on its own, so that a late step does not repeat all the earlier ones.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Part {
    WholeBlob,
    OneChunk,
    TwoChunks,
    Mount,
    TaggedManifest,
    /// The tag goes to another manifest.
    MovedTag,
    /// It has both kinds of link.
    Signature,
}

impl Part {
    /// Where its result is, by digest.
    fn path(self) -> String {
        match self {
            Self::WholeBlob => format!("/v2/app/blobs/{}", Digest::of(b"{}")),
            Self::OneChunk | Self::TwoChunks => format!("/v2/app/blobs/{}", Digest::of(LAYER.as_bytes())),
            Self::Mount => format!("/v2/other/blobs/{}", Digest::of(b"{}")),
            Self::TaggedManifest => format!("/v2/app/manifests/{}", describe(&manifest()).digest),
            Self::MovedTag => format!("/v2/app/manifests/{}", describe(&successor()).digest),
            Self::Signature => format!("/v2/app/manifests/{}", describe(&signature()).digest),
        }
    }

    /// Whether it is there. If so, it must be whole.
    fn is_stored(self, registry: &Client) -> bool {
        let answer = registry.ask(&format!("GET {}", self.path()));
        answer.status != 404 && {
            assert!(self.path().ends_with(Digest::of(&answer.is(200).body).as_str()), "{self:?}");
            true
        }
    }
}

/// A client's push of one part, which goes on from its last acknowledged request.
struct Push {
    part: Part,
    upload: Option<String>,
    has_chunk: bool,
}

impl Push {
    fn new(part: Part) -> Self {
        Self { part, upload: None, has_chunk: false }
    }

    /// Stops at the first failure, which must have the status `failure`.
    fn run(&mut self, client: &Client, failure: u16) -> Option<()> {
        let send = |request: String, body: &str| {
            let answer = client.try_send(&request, body).ok()?;
            if answer.status >= 300 {
                answer.is(failure);
                return None;
            }
            Some(answer)
        };
        let config = Digest::of(b"{}");
        let last = match self.part {
            Part::WholeBlob => send(format!("POST /v2/app/blobs/uploads/?digest={config}"), "{}"),
            Part::Mount => send(format!("POST /v2/other/blobs/uploads/?mount={config}&from=app"), ""),
            Part::OneChunk | Part::TwoChunks => {
                let (first, last) = LAYER.split_at(if self.part == Part::OneChunk { LAYER.len() } else { 3 });
                if self.upload.is_none() {
                    self.upload = Some(send("POST /v2/app/blobs/uploads/".into(), "")?.location());
                }
                let upload = self.upload.as_ref()?;
                if !self.has_chunk && send(format!("GET {upload}"), "")?.header("range") == Some("0-0") {
                    send(format!("PATCH {upload}"), first)?;
                }
                self.has_chunk = true;
                send(format!("PUT {upload}?digest={}", Digest::of(LAYER.as_bytes())), last)
            }
            Part::TaggedManifest => send("PUT /v2/app/manifests/v1".into(), &manifest().to_string()),
            Part::MovedTag => send("PUT /v2/app/manifests/v1".into(), &successor().to_string()),
            Part::Signature => send(format!("PUT {}", self.part.path()), &signature().to_string()),
        };
        assert_eq!(last?.is(201).location(), self.part.path());
        Some(())
    }
}

fn push_all(client: &Client, parts: &[Part]) {
    parts.iter().for_each(|part| Push::new(*part).run(client, 0).unwrap());
}

fn signature() -> Value {
    let config = Descriptor::of(media::NV2_SIGNATURE, b"{}");
    let signed = describe(&manifest());
    json!({"schemaVersion": 2, "mediaType": media::NV2_INDEX, "config": config, "manifests": [signed], "subject": signed})
}

/// Whatever can be seen is whole.
fn check_consistent(registry: &Registry) {
    let tags = registry.ask("GET /v2/app/tags/list").json();
    for tag in tags["tags"].as_array().into_iter().flatten() {
        registry.pull("app", tag.as_str().unwrap());
    }
    let signed = describe(&manifest());
    let signature = describe(&signature());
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
    sweep(|step| {
        let fired = attempt(&site, &healthy, &format!("{fault}@{step}"));
        for folder in ["blobs", "repositories", "_davit/collector-v1", "_davit/untagging-v1"] {
            davit_store::durable::discard(&v2.join(folder)).unwrap();
        }
        fired
    })
}

fn faulty(site: &Site, plan: &str) -> Registry {
    serving(site.command("--listen 127.0.0.1:0").env("DAVIT_FAULT", plan)).into()
}

fn a_push_survives(fault: &str, failure: u16) {
    let parts: [(&[Part], Part); 7] = [
        (&[], Part::WholeBlob),
        (&[], Part::OneChunk),
        (&[], Part::TwoChunks),
        (&[Part::WholeBlob], Part::Mount),
        (&[Part::WholeBlob], Part::TaggedManifest),
        (&[Part::WholeBlob, Part::TaggedManifest], Part::MovedTag),
        (&[Part::WholeBlob, Part::TaggedManifest], Part::Signature),
    ];
    let mut total = 0;
    for (before, part) in parts {
        let steps = at_every_step(fault, |site, healthy, plan| {
            push_all(healthy, before);
            let faulty = faulty(site, plan);
            assert_eq!(site.keys("_davit/staging"), [""; 0], "a start sweeps what the dead left");
            let mut push = Push::new(part);
            let acknowledged = push.run(&faulty, failure).is_some();
            assert!(before.iter().all(|part| part.is_stored(healthy)), "{plan}");
            let stored = part.is_stored(healthy);
            let tagged = before.contains(&Part::TaggedManifest);
            assert!(stored || !acknowledged, "{plan}");
            if tagged {
                healthy.pull("app", "v1");
            }
            if tagged || part == Part::TaggedManifest {
                check_consistent(healthy);
            }
            // A kill while a finished upload is cleared away leaves the blob, and no upload to go on with.
            if stored {
                push = Push::new(part);
            }
            if !acknowledged {
                push.run(if fault == "kill" { healthy } else { &faulty }, 0).unwrap();
            }
            assert!(part.is_stored(healthy), "{plan}");
            if tagged || part == Part::TaggedManifest {
                let named = if part == Part::MovedTag { successor() } else { manifest() };
                assert_eq!(healthy.pull("app", "v1"), describe(&named).digest);
                let referrers = healthy.referrers("app", &describe(&manifest()));
                assert_eq!(referrers.len(), usize::from(part == Part::Signature));
            }
            faulty.server.log().contains(FIRED)
        });
        assert!(steps > 10, "{part:?}");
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
            let plan = format!("{plan}:remove");
            let digest = describe(&manifest()).digest;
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

/// Whatever step a collection dies at, an image that is still there has its signature, and the next one ends the work.
#[test]
fn retention_survives_a_kill_at_each_step() {
    sweep(|step| {
        let site = Site::new("[serve.gc]\ngrace = 0\n[[serve.retention]]\nrepositories = ['*']\nkeep_last = 0");
        let registry = site.start("");
        let child = registry.push_image("app", "", LAYER);
        let top = registry.push("app", "v1", &index(std::slice::from_ref(&child)));
        let signature = registry.attach("app", &top, media::NOTATION_SIGNATURE, "signature");

        let run = Run::of(site.command("gc").env("DAVIT_FAULT", format!("kill@{step}:repositories")));
        if registry.manifest("app", &top.digest).status == 200 {
            registry.pull("app", &top.digest);
            registry.pull("app", &signature.digest);
        }
        // A killed collector's notice would block the next one for a minute.
        let _ = std::fs::remove_file(site.sandbox.path("storage/docker/registry/v2/_davit/collector-v1"));
        site.gc("");
        assert_eq!(site.keys("blobs"), [""; 0], "step {step}");
        run.stderr.contains(FIRED)
    });
}
