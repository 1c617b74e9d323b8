//! Retention rules.

use davit_oci::{Descriptor, Digest, media};
use davit_testkit::eventually;
use serde_json::json;

use super::client::{Client, describe, image, index};
use super::{Site, Storage, at_once};

fn site(rule: &str) -> Site {
    Site::new(&format!("[serve.gc]\ngrace = 0\n[[serve.retention]]\n{rule}"))
}

/// Pushes an index with one image, and attaches something in each way. Returns all its manifests, the index first.
fn push_release(registry: &Client, tag: &str) -> Vec<Descriptor> {
    let child = registry.push_image("app", "", tag);
    let top = registry.push("app", tag, &index(std::slice::from_ref(&child)));
    let stem = top.digest.fallback_tag();
    let config = Descriptor::of(media::CONFIG, b"{}");
    let one_layer = |kind: &str| image(&config, &[registry.push_blob("app", kind, format!("{kind} of {tag}"))]);

    let mut lock = one_layer(media::LOCK);
    lock["annotations"] = json!({media::annotation::SIDECAR_SUBJECT: top.digest});
    registry.push("app", &format!("{stem}-lock"), &lock);
    let lock = registry.push("app", &format!("{tag}-lock"), &lock);
    let attached = [
        registry.push("app", &format!("{tag}-policy"), &one_layer(media::POLICY_BUNDLE)),
        registry.push("app", &format!("{stem}.sig"), &one_layer(media::SIMPLE_SIGNING)),
        registry.attach("app", &child, media::NOTATION_SIGNATURE, &format!("on the image of {tag}")),
        registry.attach("app", &lock, media::NOTATION_SIGNATURE, &format!("on the lock of {tag}")),
    ];
    [top, child, lock].into_iter().chain(attached).collect()
}

#[test]
fn an_expired_tag_takes_all_that_is_attached_and_nothing_else() {
    let site = site("repositories = ['app']\nkeep_last = 1");
    let registry = site.start("");
    let untagged = registry.push_image("app", "", "pinned by digest");
    registry.push_image("uncovered", "ancient", "layer");
    let old = push_release(&registry, "old");
    std::thread::sleep(Storage::TICK);
    let new = push_release(&registry, "new");

    assert_eq!(site.gc("--grace 1h")["tags"], json!([]));
    let before = site.keys("");
    let mut planned = site.gc("--dry-run");
    assert_eq!(site.keys(""), before);
    assert_eq!(planned["tags"], json!(["app:old"]));
    assert_eq!(planned["manifests"].as_array().unwrap().len(), old.len());
    planned["dry_run"] = json!(false);
    assert_eq!(site.gc(""), planned);

    for manifest in &old {
        registry.manifest("app", &manifest.digest).is(404);
    }
    registry.blob("app", &Digest::of(b"old")).is(404);
    for manifest in new.iter().chain([&untagged]) {
        registry.pull("app", &manifest.digest);
    }
    let stem = new[0].digest.fallback_tag();
    assert_eq!(
        registry.tags("app"),
        ["new", "new-lock", "new-policy", &format!("{stem}-lock"), &format!("{stem}.sig")]
    );
    registry.pull("uncovered", "ancient");
    assert_eq!(site.keys("repositories/app/_manifests/davit-v1/expired"), [""; 0]);
}

#[test]
fn content_stays_while_any_tag_keeps_it_and_an_immutable_tag_never_expires() {
    let site = site("repositories = ['*']\ntags = ['pr-*', 'v*']\nkeep_within = 0");
    // The collection below is not given this flag.
    let registry = site.start("--immutable-tags v*");
    let promoted = push_release(&registry, "pr-1");
    registry.push("app", "stable", &registry.manifest("app", "pr-1").json());
    let released = registry.push_image("app", "v1", "released");
    let shared = registry.push_image("app", "", "shared");
    registry.push("app", "pr-2", &index(&[shared.clone(), released.clone()]));
    registry.push("app", "main", &index(std::slice::from_ref(&shared)));

    let collected = site.gc("");
    assert_eq!(collected["tags"], json!(["app:pr-1", "app:pr-2"]));
    assert_eq!(collected["manifests"].as_array().unwrap().len(), 1);
    assert_eq!(site.gc("")["manifests"], json!([]));
    for manifest in promoted.iter().chain([&shared]) {
        registry.pull("app", &manifest.digest);
    }
    assert_eq!(registry.pull("app", "v1"), released.digest);
}

#[test]
fn another_tools_sidecar_stays_while_any_image_that_it_is_tagged_for_does() {
    let site = site("repositories = ['app']\ntags = ['1.*']\nkeep_last = 0");
    let registry = site.start("");
    let bundle = registry.push_blob("app", media::POLICY_BUNDLE, "the same rules");
    for version in ["1.0", "2.0", "1.1"] {
        registry.push_image("app", version, version);
        let sidecar = image(&Descriptor::of(media::CONFIG, b"{}"), std::slice::from_ref(&bundle));
        registry.push("app", &format!("{version}-policy"), &sidecar);
    }

    assert_eq!(site.gc("")["tags"], json!(["app:1.0", "app:1.1"]));
    site.gc("");
    registry.pull("app", "2.0-policy");
}

/// Two replicas expire every `tmp-` tag at once, while writers tag the same manifests for good.
#[test]
fn retention_that_never_rests_breaks_no_tag_that_it_must_keep() {
    let site = site("repositories = ['*']\ntags = ['tmp-*']\nkeep_last = 0");
    let replicas = [site.start("--gc-interval 20ms"), site.start("--gc-interval 30ms")];
    let kept = at_once(2, |writer| {
        let mut kept = Vec::new();
        for round in 0..8 {
            let mut manifest = index(&[]);
            manifest["annotations"] = json!({"name": format!("{writer}-{round}")});
            replicas[writer].push("app", &format!("tmp-{writer}-{round}"), &manifest);
            let tag = format!("keep-{writer}-{round}");
            replicas[1 - writer].push("app", &tag, &manifest);
            kept.push((tag, describe(&manifest).digest));
        }
        kept
    });

    eventually("the expiry", || (replicas[0].tags("app").len() == 16).then_some(()));
    for (tag, digest) in kept.concat() {
        assert_eq!(replicas[0].pull("app", tag), digest);
    }
}
