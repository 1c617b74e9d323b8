use std::sync::atomic::{AtomicBool, Ordering};

use davit_oci::ReferrerKind;

use super::*;

fn entry(name: &str) -> Descriptor {
    Descriptor::of(media::MANIFEST, name.as_bytes())
}

fn page(names: &[&str]) -> Reply {
    let entries: Vec<_> = names.iter().map(|name| entry(name)).collect();
    index(&json!(entries))
}

fn absent() -> Reply {
    refusal(404, "MANIFEST_UNKNOWN")
}

async fn referrers(registry: &Mock) -> Result<Vec<Descriptor>> {
    source(registry, "").referrers(&Digest::of(b"")).await
}

#[tokio::test]
async fn follows_pages_and_stops_at_a_loop() {
    let registry = Mock::new(|request| match request.target.split_once('?') {
        None => page(&["a"]).header("Link", r#"</x>; rel="prev", <?n=1&last=a,b>; title="t"; rel="next""#),
        Some((_, "n=1&last=a,b")) => page(&["a", "b"]).header("Link", "<?last=b>; rel=next"),
        Some(_) => page(&["c"]).header("Link", r#"<?n=1&last=a,b>; rel="next""#),
    });
    assert_eq!(referrers(&registry).await.unwrap(), ["a", "b", "c"].map(entry));
    assert_eq!(registry.log().len(), 3);
}

#[tokio::test]
async fn a_list_of_tiny_values_is_refused_by_their_number() {
    let tags = format!(r#"{{"tags":[{}"a"]}}"#, r#""a","#.repeat(1_000_000));
    let registry = Mock::new(move |_| reply(200, &tags));
    let error = source(&registry, "").tags().await.unwrap_err();
    assert!(error.kind() == ErrorKind::InvalidContent && error.to_string().contains("1000000 values"), "{error}");
}

#[tokio::test]
async fn a_failed_page_fails_the_list() {
    for status in [404, 403, 500, 200] {
        let first = || page(&["a"]).header("Link", r#"<?2>; rel="next""#);
        let registry = Mock::new(move |r| if r.target.contains('?') { reply(status, "<html>") } else { first() });
        assert!(!referrers(&registry).await.unwrap_err().is_not_found(), "{status}");
    }
}

#[tokio::test]
async fn reads_the_fallback_tag_where_the_route_is_missing_or_refused() {
    for status in [404, 400, 405, 406, 501, 403, 200, 429, 500] {
        let route = move || reply(status, "<html>").header("Content-Type", "text/html");
        let registry = Mock::new(move |r| if r.target.contains("/referrers/") { route() } else { page(&["a"]) });
        assert_eq!(referrers(&registry).await.unwrap(), [entry("a")], "{status}");
        assert_eq!(registry.log()[1], format!("GET /v2/team/app/manifests/{}", Digest::of(b"").fallback_tag()));
    }
}

#[tokio::test]
async fn reads_the_fallback_tag_where_the_route_answers_with_other_json() {
    for body in ["[]", "null", r#""ok""#, "404 page not found"] {
        let registry =
            Mock::new(move |r| if r.target.contains("/referrers/") { reply(200, body) } else { page(&["a"]) });
        assert_eq!(referrers(&registry).await.unwrap(), [entry("a")], "{body}");
    }
}

#[tokio::test]
async fn a_missing_route_is_asked_for_once() {
    let registry =
        Mock::new(
            |request| {
                if request.target.contains("/referrers/") { reply(404, "404 page not found") } else { absent() }
            },
        );
    let from = source(&registry, "");
    for subject in [b"1", b"2"] {
        assert!(from.referrers(&Digest::of(subject)).await.unwrap().is_empty());
    }
    assert_eq!(registry.log().len(), 3);
}

#[tokio::test]
async fn a_refusal_is_reported_unless_the_list_of_tags_explains_it() {
    let registry = |route, listed: Value| {
        Mock::new(move |request| match request.target.as_str() {
            target if target.contains("/referrers/") => reply(route, ""),
            target if target.ends_with("/tags/list") && !listed.is_null() => {
                reply(200, json!({"tags": listed}).to_string())
            }
            _ => reply(403, ""),
        })
    };
    assert!(referrers(&registry(404, json!(["v1"]))).await.unwrap().is_empty());
    for refusing in
        [registry(404, Value::Null), registry(404, json!([Digest::of(b"").fallback_tag()])), registry(403, json!([]))]
    {
        assert_eq!(referrers(&refusing).await.unwrap_err().kind(), ErrorKind::Denied);
    }
}

#[tokio::test]
async fn reads_referrer_metadata_with_sizes_as_strings_or_numbers() {
    let listed = |name: &str, kind: &str, size: Value, config: &str| json!({"digest": Digest::of(name.as_bytes()), "mediaType": kind, "size": size, "config-mediaType": config});
    let answer = json!({"references": [
        listed("signature", media::INDEX, "1024".into(), media::NV2_SIGNATURE),
        listed("another", media::NV2_INDEX, 1025.into(), media::NV2_SIGNATURE),
        listed("platforms", media::INDEX, "1".into(), media::INDEX),
        listed("sbom", media::MANIFEST, "2".into(), media::EMPTY),
    ]});
    let registry = Mock::new(move |_| reply(200, answer.to_string()));
    let found = source(&registry, "").config_referrers(&Digest::of(b"")).await.unwrap();
    let found: Vec<_> = found.iter().map(|entry| (entry.size, entry.artifact_type.as_deref().unwrap())).collect();
    assert_eq!(found, [(1024, media::NV2_SIGNATURE), (1025, media::NV2_SIGNATURE)]);
    assert_eq!(registry.log(), [format!("GET /v2/team/app/manifests/{}/referrer-metadata", Digest::of(b""))]);
}

#[tokio::test]
async fn any_rejection_of_the_notary_route_means_that_it_is_missing() {
    for (status, found) in [(400, true), (401, true), (403, true), (422, true), (429, false), (500, false)] {
        let registry = Mock::new(move |r| if r.target.ends_with(".nv2") { absent() } else { reply(status, "") });
        assert_eq!(source(&registry, "").config_referrers(&Digest::of(b"")).await.is_ok(), found, "{status}");
    }
}

#[tokio::test]
async fn pages_through_tags() {
    let registry = Mock::new(|request| match request.number {
        0 => reply(200, r#"{"tags": ["a"]}"#).header("Link", r#"</v2/team/app/tags/list?last=a>; rel="next""#),
        1 => reply(200, r#"{"tags": ["b"]}"#).header("Link", r#"</v2/team/app/tags/list?last=b>; rel="next""#),
        _ => reply(200, r#"{"tags": null}"#),
    });
    assert_eq!(source(&registry, "").tags().await.unwrap(), ["a", "b"]);
}

async fn list(from: &Arc<dyn Source>) -> Result<davit_oci::ReferrerList> {
    from.list_referrers(ReferrerKind::Subject, manifest().digest()).await
}

#[tokio::test]
async fn only_the_registrys_own_word_makes_an_empty_list_complete() {
    let site = Mock::new(|_| reply(429, "<html>"));
    let elsewhere = format!("http://{}/page", site.address);
    for (status, complete) in
        [(404, Some(true)), (400, Some(false)), (303, Some(false)), (200, Some(false)), (500, None)]
    {
        let elsewhere = elsewhere.clone();
        let registry = Mock::new(move |request| {
            if request.target.contains("/referrers/") {
                reply(status, "{}").header("Location", &elsewhere)
            } else {
                absent()
            }
        });
        assert_eq!(list(&source(&registry, "")).await.ok().map(|list| list.complete), complete, "{status}");
    }
    assert_eq!(site.log().len(), 1);
}

#[tokio::test]
async fn a_404_for_everything_is_an_outage_and_is_not_remembered() {
    static AWAY: AtomicBool = AtomicBool::new(true);
    let registry = Mock::new(|_| if AWAY.load(Ordering::SeqCst) { reply(404, "no route") } else { page(&["a"]) });
    let error = pull_manifest(&source(&registry, "")).await.unwrap_err();
    assert!(error.is_not_found() && crate::is_outage(&error));

    let from = source(&registry, "");
    assert_eq!(list(&from).await.unwrap_err().kind(), ErrorKind::Network);
    AWAY.store(false, Ordering::SeqCst);
    assert_eq!(list(&from).await.unwrap().entries, [entry("a")]);
    assert!(registry.log().last().unwrap().contains("/referrers/"));
}

#[tokio::test]
async fn a_registry_of_static_files_is_no_outage() {
    for serves_digests in [true, false] {
        let registry = Mock::new(move |request| {
            let by_digest = request.target.ends_with(&format!("/manifests/{}", manifest().digest()));
            if request.target.ends_with("/v1") || (serves_digests && by_digest) {
                healthy(request)
            } else {
                reply(404, "")
            }
        });
        let from = source(&registry, "");
        pull_manifest(&from).await.unwrap();
        assert_eq!(list(&from).await.unwrap().complete, serves_digests);
    }
}

#[tokio::test]
async fn a_404_from_a_proven_route_settles_nothing() {
    let registry = Mock::new(|request| match request.number {
        _ if !request.target.contains("/referrers/") => absent(),
        1 => reply(404, ""),
        _ => page(&["a"]),
    });
    let from = source(&registry, "");
    list(&from).await.unwrap();
    assert!(!list(&from).await.unwrap().complete);
    assert_eq!(list(&from).await.unwrap().entries, [entry("a")]);
}

#[tokio::test]
async fn a_passing_fault_of_the_route_does_not_make_an_old_tag_the_answer() {
    let registry = Mock::new(|request| match request.number {
        _ if !request.target.contains("/referrers/") => page(&["old"]),
        0 => reply(503, ""),
        _ => page(&["old", "new"]),
    });
    assert_eq!(referrers(&registry).await.unwrap().len(), 2);
}

#[tokio::test]
async fn an_old_tag_does_not_bring_back_what_was_deleted() {
    let registry = Mock::new(|request| match request.target.as_str() {
        target if target.contains("/referrers/") => page(&[]),
        target if target.contains("/sha256-") => page(&["deleted"]),
        _ => absent(),
    });
    assert!(referrers(&registry).await.unwrap().is_empty());
}
