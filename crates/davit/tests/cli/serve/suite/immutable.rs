//! Immutable tags.

use davit_oci::{Digest, media};
use davit_testkit::Run;
use serde_json::json;

use super::client::{describe, image, index};
use super::{Site, at_once};

#[test]
fn no_replica_moves_or_deletes_one_or_what_it_needs() {
    let site = Site::new("");
    // This one is started first, and without the pattern.
    let unaware = site.start("");
    let strict = site.start("--immutable-tags app:v*");
    let child = strict.push_image("app", "", "layer");
    let release = index(std::slice::from_ref(&child));
    let digest = strict.push("app", "v1", &release).digest;
    let other = strict.prepare("app", "other");

    for replica in [&strict, &unaware] {
        replica.put("app", "v1", &release).is(201);
        assert!(replica.put("app", "v1", &other).fails(409, "DENIED").text().contains("app:v1 is immutable"));
        replica.delete("app", "v1").is(409);
        replica.delete("app", &digest).is(409);
        replica.delete("app", &child.digest).is(409);
        replica.ask(&format!("DELETE /v2/app/blobs/{}", Digest::of(b"layer"))).is(409);
        assert_eq!(replica.pull("app", "v1"), digest);
    }

    strict.delete("app", "v2").is(404);
    strict.push("app", "latest", &release);
    strict.delete("app", strict.push("app", "latest", &other).digest).is(202);
    strict.ask(&format!("DELETE /v2/app/blobs/{}", Digest::of(b"other"))).is(202);
    strict.push_image("elsewhere", "v1", "first");
    strict.push_image("elsewhere", "v1", "second");
}

#[test]
fn signatures_can_be_added_even_if_every_tag_is_immutable() {
    let site = Site::new("[serve]\nimmutable_tags = ['*']");
    let registry = site.start("");
    let subject = registry.push_image("app", "v1", "layer");
    let config = registry.push_blob("app", media::CONFIG, "{}");
    let mut claims = Vec::new();
    for claim in ["first", "second"] {
        claims.push(registry.push_blob("app", media::SIMPLE_SIGNING, claim));
        registry.push("app", &format!("{}.sig", subject.digest.fallback_tag()), &image(&config, &claims));
        registry.attach("app", &subject, media::NOTATION_SIGNATURE, claim);
    }
    assert_eq!(registry.referrers("app", &subject).len(), 2);
}

#[test]
fn of_concurrent_first_pushes_one_wins_and_a_concurrent_delete_never_breaks_it() {
    let site = Site::new("[serve]\nimmutable_tags = ['v*']");
    let replicas = [site.start(""), site.start("")];
    let version = |number: usize| {
        let mut manifest = index(&[]);
        manifest["annotations"] = json!({"number": number.to_string()});
        manifest
    };
    let statuses = at_once(6, |number| replicas[number % 2].put("app", "v0", &version(number)).status);
    let winner = statuses.iter().position(|status| *status == 201).unwrap();
    assert_eq!(statuses.iter().filter(|status| **status == 409).count(), 5, "{statuses:?}");
    assert_eq!(replicas[0].pull("app", "v0"), describe(&version(winner)).digest);

    for number in 10..16 {
        let digest = replicas[0].push("app", "", &version(number)).digest;
        let tag = format!("v{number}");
        at_once(2, |side| match side {
            0 => replicas[0].put("app", &tag, &version(number)).is(201),
            _ => replicas[1].delete("app", &digest),
        });
        assert_eq!(replicas[1].pull("app", &tag), digest);
    }
}

#[test]
fn only_an_explicit_removal_lifts_a_pattern() {
    let site = Site::new("");
    site.start("--immutable-tags v* --immutable-tags stable").push_image("app", "v1", "layer");
    let registry = site.start("");
    assert!(registry.server.log().contains("keeps the tags v* immutable"));
    registry.delete("app", "v1").is(409);

    let command = |args: &str| Run::of(&mut site.command(&format!("immutable-tags {args}")));
    assert_eq!(command("").ok().stdout, "v*\nstable\n");
    command("--remove v1").exits(3).says("has no immutable tags `v1`");
    assert_eq!(command("--remove v* --json").ok().json(), json!({"patterns": ["stable"]}));
    registry.delete("app", "v1").is(202);
}
