//! Rate limits, restarts, and the requests that save others.

use std::sync::atomic::{AtomicUsize, Ordering};

use davit_oci::{Memory, copy};
use futures_util::TryStreamExt;

use super::*;

/// With this delay, the default retries are patient for a second and more.
fn patient_source(registry: &Mock, retries: Option<u32>) -> Arc<dyn Source> {
    let (mut network, registries) = config("");
    network.retry_delay.0 *= 20;
    network.retries = retries;
    Client::new(network, registries).source(&registry.address, "a")
}

#[tokio::test]
async fn a_restart_or_a_rate_limit_gets_more_retries_unless_their_number_is_set() {
    for (status, retries, succeeds) in [(503, None, true), (429, None, true), (500, None, false), (503, Some(4), false)]
    {
        let registry = Mock::new(move |request| if request.number < 5 { reply(status, "") } else { healthy(request) });
        assert_eq!(pull_manifest(&patient_source(&registry, retries)).await.is_ok(), succeeds, "{status}");
    }
}

#[tokio::test]
async fn an_error_shows_each_detail() {
    let errors = json!({"Errors": [
        {"code": "MANIFEST_INVALID", "message": "invalid", "detail": "unknown media type"},
        {"Code": "OTHER", "message": "no", "detail": {"limit": 3}},
    ]});
    let registry = Mock::new(move |_| reply(400, errors.to_string()));
    let error = pull_manifest(&source(&registry, "")).await.unwrap_err().to_string();
    assert!(error.ends_with(r#"(MANIFEST_INVALID: invalid; unknown media type) (OTHER: no; {"limit":3})"#), "{error}");
}

#[tokio::test]
async fn a_tag_is_resolved_with_head_where_that_gives_a_digest() {
    let stating = Mock::new(|_| reply(200, "").header("Docker-Content-Digest", manifest().digest()));
    let refusing = Mock::new(|request| if request.method == "HEAD" { reply(405, "") } else { healthy(request) });
    for (registry, requests) in [(stating, 1), (refusing, 2), (Mock::new(healthy), 2)] {
        assert_eq!(source(&registry, "").resolve_tag("v1").await.unwrap(), *manifest().digest());
        assert_eq!(registry.log().len(), requests);
    }
}

#[tokio::test]
async fn a_range_is_exact_or_an_error() {
    let exact = Mock::new(|_| reply(206, &CONTENT[10..20]).header("Content-Range", "bytes 10-19/300000"));
    let chunks = source(&exact, "").blob_range(&blob(), 10..20).await.unwrap();
    assert_eq!(chunks.try_collect::<Vec<_>>().await.unwrap().concat(), CONTENT[10..20]);
    assert_eq!(exact.requests()[0].header("range"), Some("bytes=10-19"));

    let ignoring = Mock::new(|_| reply(200, &*CONTENT));
    assert!(source(&ignoring, "").blob_range(&blob(), 10..20).await.is_err());
}

#[tokio::test]
async fn a_copy_of_an_index_looks_only_for_listed_tags_unless_the_list_is_seen_to_be_partial() {
    let image = |name: &str| manifest_with(&json!({"annotations": {"name": name}}));
    let platforms = ["a", "b", "c", "d", "e", "f", "g", "h"].map(image);
    let top = json!({"schemaVersion": 2, "manifests": platforms.each_ref().map(Manifest::descriptor)});
    let top = Manifest::from_json(&top).unwrap();
    let signature_tags = [&top, &platforms[7]].map(|signed| format!("{}.sig", signed.digest().fallback_tag()));
    let mut stored: BTreeMap<_, _> = platforms.iter().map(|one| (one.digest().to_string(), one.clone())).collect();
    stored.extend(signature_tags.iter().map(|tag| (tag.clone(), image(tag))));

    for (listed, max_requests) in [(json!(signature_tags), 25), (json!(["cached"]), 100)] {
        let stored = stored.clone();
        let requests = Arc::new(AtomicUsize::new(0));
        let counter = Arc::clone(&requests);
        let registry = Mock::new(move |request| match request.target.split_once("/manifests/") {
            Some((_, name)) => {
                counter.fetch_add(1, Ordering::SeqCst);
                stored.get(name).map_or(refusal(404, "NOT_FOUND"), |manifest| reply(200, manifest.bytes()))
            }
            None if request.target.contains("/tags/list") => reply(200, json!({"tags": listed}).to_string()),
            None if request.target.contains("/blobs/") => reply(200, "{}"),
            None => index(&json!([])),
        });
        let summary = copy::copy(&*source(&registry, ""), &Memory::new(), &top, &copy::Options::default()).await;
        assert_eq!(summary.unwrap().referrers, 2);
        assert!(requests.load(Ordering::SeqCst) <= max_requests, "{:#?}", registry.log());
    }
}
