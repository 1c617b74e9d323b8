use davit_base::ErrorKind;
use serde_json::{Value, json};

use super::*;
use crate::{Descriptor, Digest, Memory, media, read_blob};

/// A manifest with one layer, and the fields of `extra`.
fn artifact(at: &Memory, layer_type: &str, content: &str, extra: Value, tag: Option<&str>) -> Manifest {
    let config = at.add_blob(media::EMPTY, "{}");
    let layer = at.add_blob(layer_type, content.to_owned());
    put(at, json!({"config": config, "layers": [layer]}), extra, tag)
}

fn put(at: &Memory, mut content: Value, extra: Value, tag: Option<&str>) -> Manifest {
    content["schemaVersion"] = 2.into();
    content.as_object_mut().unwrap().extend(extra.as_object().cloned().unwrap_or_default());
    let manifest = Manifest::from_json(&content).unwrap();
    at.add_manifest(&manifest, tag);
    manifest
}

fn image(at: &Memory, content: &str) -> Manifest {
    artifact(at, media::LAYER_TAR, content, Value::Null, None)
}

fn index(at: &Memory, listed: &[&Manifest], extra: Value) -> Manifest {
    put(at, json!({"manifests": listed.iter().map(|manifest| manifest.descriptor()).collect::<Vec<_>>()}), extra, None)
}

fn referrer(at: &Memory, subject: &Manifest, content: &str) -> Manifest {
    artifact(at, "text/plain", content, json!({"subject": subject.descriptor()}), None)
}

fn cosign_tag(subject: &Manifest, suffix: &str) -> String {
    format!("{}.{suffix}", subject.digest().fallback_tag())
}

/// Cosign's manifest, with one signature of the same payload by each of `signers`.
fn signatures(at: &Memory, subject: &Manifest, signers: &[&str]) -> Manifest {
    let payload = at.add_blob(media::SIMPLE_SIGNING, "payload");
    let layer =
        |signer: &&str| Descriptor { annotations: [("s".into(), signer.to_string())].into(), ..payload.clone() };
    let layers: Vec<_> = signers.iter().map(layer).collect();
    let content = json!({"config": at.add_blob(media::CONFIG, signers.concat()), "layers": layers});
    put(at, content, Value::Null, Some(&cosign_tag(subject, "sig")))
}

fn retag(from: &str, to: &str) -> Options {
    Options { source_tag: Some(from.into()), tag: Some(to.into()), ..Options::default() }
}

async fn at_tag(at: &Memory, tag: &str) -> Manifest {
    at.manifest(&Selector::Tag(tag.into())).await.unwrap()
}

async fn is_whole(at: &Memory, manifest: &Manifest) -> bool {
    for blob in manifest.blobs() {
        if !at.has_blob(blob).await.unwrap() {
            return false;
        }
    }
    at.child(&manifest.descriptor()).await.is_ok()
}

#[tokio::test]
async fn brings_every_kind_of_attachment_at_every_depth() {
    let source = Memory::new();
    let target = Memory::new();
    let bare = Memory::new();
    let leaf = image(&source, "leaf");
    let unrelated = image(&source, "unrelated");
    let inner = index(&source, &[&leaf], Value::Null);
    let top = index(&source, &[&inner, &leaf], Value::Null);
    let sbom = referrer(&source, &leaf, "sbom");
    let lock = artifact(&source, media::LOCK, "lock", Value::Null, Some("v1-lock"));
    let by_digest = format!("{}-policy", leaf.digest().fallback_tag());
    let attached = [
        referrer(&source, &sbom, "signature of the sbom"),
        referrer(&source, &lock, "signature of the lock"),
        signatures(&source, &top, &["a"]),
        signatures(&source, &lock, &["b"]),
        artifact(&source, "text/plain", "attestation", Value::Null, Some(&cosign_tag(&inner, "att"))),
        artifact(&source, "text/plain", "old sbom", Value::Null, Some(&cosign_tag(&leaf, "sbom"))),
        artifact(&source, media::POLICY_BUNDLE, "policy", Value::Null, Some(&by_digest)),
        index(&source, &[&leaf], json!({"config": source.add_blob(media::NV2_SIGNATURE, "nv2")})),
        sbom,
        lock.clone(),
    ];
    let summary = copy(&source, &target, &top, &retag("v1", "v2")).await.unwrap();
    copy(&source, &bare, &top, &Options { referrers: false, ..retag("v1", "v2") }).await.unwrap();
    assert_eq!((summary.manifests, summary.referrers), (13, 10));
    for manifest in &attached {
        assert!(is_whole(&target, manifest).await && !is_whole(&bare, manifest).await, "{manifest:?}");
    }
    assert!(is_whole(&bare, &leaf).await && !is_whole(&target, &unrelated).await);
    assert_eq!(at_tag(&target, "v2-lock").await.digest(), lock.digest());
    assert_eq!((target.tags().await.unwrap().len(), bare.tags().await.unwrap()), (7, vec!["v2".to_owned()]));

    let again = copy(&source, &target, &top, &retag("v1", "v2")).await.unwrap();
    assert_eq!((again.blobs_copied, again.blobs_present), (0, summary.blobs_copied));
}

#[tokio::test]
async fn merges_signatures_and_keeps_a_digest_where_it_can() {
    for (theirs, ours, expected) in [("a", "ab", "ab"), ("ab", "b", "ab"), ("ab", "bc", "abc")] {
        let source = Memory::new();
        let target = Memory::new();
        let top = image(&source, "image");
        let signers = |names: &'static str| names.split_inclusive(|_| true).collect::<Vec<_>>();
        let before = [signatures(&target, &top, &signers(theirs)), signatures(&source, &top, &signers(ours))];
        copy(&source, &target, &top, &Options::default()).await.unwrap();
        let after = at_tag(&target, &cosign_tag(&top, "sig")).await;
        assert_eq!(after.layers().iter().map(|layer| layer.annotation("s").unwrap()).collect::<String>(), expected);
        if expected == "abc" {
            let config = read_blob(&target, after.config().unwrap(), 1024).await.unwrap();
            assert_eq!(
                serde_json::from_slice::<Value>(&config).unwrap()["rootfs"]["diff_ids"][2],
                json!(Digest::of(b"payload"))
            );
        } else {
            assert!(before.iter().any(|manifest| manifest.digest() == after.digest()));
        }
    }
}

#[tokio::test]
async fn leaves_what_only_has_the_name_of_a_sidecar() {
    let source = Memory::new();
    let target = Memory::new();
    let top = image(&source, "image");
    artifact(&source, media::LAYER_TAR, "an image of its own", Value::Null, Some("v1-policy"));
    let earlier = json!({"annotations": {"dev.davit.sidecar.subject": Digest::of(b"an earlier v1")}});
    artifact(&source, media::LOCK, "lock", earlier, Some("v1-lock"));
    copy(&source, &target, &top, &retag("v1", "v1")).await.unwrap();
    assert_eq!(target.tags().await.unwrap(), ["v1"]);
}

#[tokio::test]
async fn a_sidecar_of_an_untagged_copy_is_named_after_the_digest() {
    let source = Memory::new();
    let target = Memory::new();
    let top = image(&source, "image");
    artifact(&source, media::LOCK, "lock", Value::Null, Some("v1-lock"));
    copy(&source, &target, &top, &Options { tag: None, ..retag("v1", "") }).await.unwrap();
    assert_eq!(target.tags().await.unwrap(), [format!("{}-lock", top.digest().fallback_tag())]);
}

#[tokio::test]
async fn a_shared_nv2_signature_does_not_pull_in_the_referrers_of_others() {
    let source = Memory::new();
    let target = Memory::new();
    let top = image(&source, "image");
    let other = image(&source, "other");
    index(&source, &[&top, &other], json!({"config": source.add_blob(media::NV2_SIGNATURE, "nv2")}));
    let theirs = referrer(&source, &other, "sbom");
    copy(&source, &target, &top, &Options::default()).await.unwrap();
    assert!(is_whole(&target, &other).await && !is_whole(&target, &theirs).await);
}

#[tokio::test]
async fn only_a_foreign_layer_may_be_missing_and_a_failed_copy_sets_no_tag() {
    let source = Memory::new();
    let target = Memory::new();
    let config = source.add_blob(media::CONFIG, "{}");
    let absent = Descriptor::of(media::LAYER_GZIP, b"elsewhere");
    let foreign = Descriptor { urls: vec!["https://layers.example/1".into()], ..absent.clone() };
    let broken = put(&source, json!({"config": config, "layers": [foreign, absent]}), Value::Null, None);
    assert_eq!(copy(&source, &target, &broken, &retag("a", "a")).await.unwrap_err().kind(), ErrorKind::NotFound);
    assert!(target.tags().await.unwrap().is_empty());
    let windows = put(&source, json!({"config": config, "layers": [foreign]}), Value::Null, None);
    assert_eq!(copy(&source, &target, &windows, &retag("a", "a")).await.unwrap().blobs_foreign, 1);
}

#[tokio::test]
async fn an_index_may_list_blobs() {
    let source = Memory::new();
    let target = Memory::new();
    let layer = source.add_blob(media::LAYER_GZIP, "cached step");
    let cache = put(&source, json!({"manifests": [layer]}), Value::Null, None);
    copy(&source, &target, &cache, &Options::default()).await.unwrap();
    assert!(target.has_blob(&layer).await.unwrap());
}

#[tokio::test]
async fn refuses_a_graph_past_the_limit_before_it_writes() {
    let source = Memory::new();
    let target = Memory::new();
    let leaf = image(&source, "leaf");
    let top = (0..10_000).fold(leaf.clone(), |inner, _| index(&source, &[&inner], Value::Null));
    let error = copy(&source, &target, &top, &Options { referrers: false, ..Options::default() }).await.unwrap_err();
    assert_eq!(error.to_string(), "the copy passes the limit of 10000 manifests, or 256 MiB of them");
    assert!(!target.has_blob(&leaf.layers()[0]).await.unwrap());
}
