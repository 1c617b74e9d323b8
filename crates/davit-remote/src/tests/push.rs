use std::sync::Mutex;

use davit_oci::{Location, Memory, Target};

use super::*;

fn target(registry: &Mock) -> Arc<dyn Target> {
    client("").target(&registry.address, "team/app")
}

fn holding_the_blob(location: Location) -> Memory {
    let from = Memory::at(location);
    from.add_blob(media::LAYER_TAR, CONTENT.clone());
    from
}

fn local() -> Memory {
    holding_the_blob(Location::Layout("dir".into()))
}

fn uploads(request: &Request) -> Reply {
    match request.method.as_str() {
        "POST" => reply(202, "").header("Location", "/upload?state=a%2Bb"),
        "PUT" if request.body == *CONTENT => reply(201, ""),
        "PUT" => refusal(400, "DIGEST_INVALID"),
        _ => reply(204, ""),
    }
}

fn methods(registry: &Mock) -> String {
    registry.requests().iter().map(|request| request.method.clone()).collect::<Vec<_>>().join(" ")
}

#[tokio::test]
async fn an_upload_starts_over_after_a_fault() {
    for status in [503, 401, 404] {
        let registry = Mock::new(move |request| if request.number == 1 { reply(status, "") } else { uploads(request) });
        target(&registry).put_blob(&blob(), &local()).await.unwrap();
        assert_eq!(methods(&registry), "POST PUT DELETE POST PUT");
        assert_eq!(registry.log()[4], format!("PUT /upload?state=a%2Bb&digest=sha256%3A{}", blob().digest.hex()));
    }
}

#[tokio::test]
async fn altered_content_never_arrives_whole() {
    let altered = Mock::new(|_| reply(200, vec![0; CONTENT.len()]));
    let registry = Mock::new(uploads);
    let error = target(&registry).put_blob(&blob(), &*source(&altered, "")).await.unwrap_err();
    assert_eq!((error.kind(), altered.log().len()), (ErrorKind::Verification, 1));
    assert!(registry.requests().iter().all(|request| request.body.len() < CONTENT.len()));
}

#[tokio::test]
async fn an_upload_that_is_not_read_times_out() {
    let deaf = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let session = format!("http://{}/upload", deaf.local_addr().unwrap());
    let registry = Mock::new(move |_| reply(202, "").header("Location", &session));
    let from = Memory::new();
    let large = from.add_blob(media::LAYER_TAR, vec![0; 32 << 20]);
    let to = client("idle_timeout = '100ms'\nretries = 0").target(&registry.address, "a");
    assert!(to.put_blob(&large, &from).await.unwrap_err().to_string().ends_with("the upload stalled"));
}

#[tokio::test]
async fn mounts_from_the_same_host_and_uploads_where_that_fails() {
    for (status, expected) in [(201, "POST"), (202, "POST PUT"), (403, "POST POST PUT"), (404, "POST POST PUT")] {
        let mount = move || reply(status, "").header("Location", "/upload");
        let registry = Mock::new(move |r| if r.target.contains("mount=") { mount() } else { uploads(r) });
        let sibling =
            holding_the_blob(Location::Registry { host: registry.address.clone(), repository: "base/os".into() });
        target(&registry).put_blob(&blob(), &sibling).await.unwrap();
        assert_eq!(methods(&registry), expected);
        assert!(registry.log()[0].ends_with("&from=base%2Fos"));
    }
}

#[tokio::test]
async fn a_mount_asks_for_both_scopes_and_an_upload_elsewhere_gets_no_token() {
    let tokens = Mock::new(|_| reply(200, r#"{"token": "t"}"#));
    let storage = Mock::new(uploads);
    let realm = format!("Bearer realm=\"http://{}/\"", tokens.address);
    let session = format!("http://{}/u", storage.address);
    let registry = Mock::new(move |request| match request.header("authorization") {
        None => reply(401, "").header("WWW-Authenticate", &realm),
        Some(_) => reply(202, "").header("Location", &session),
    });
    let sibling = holding_the_blob(Location::Registry { host: registry.address.clone(), repository: "base".into() });
    target(&registry).put_blob(&blob(), &sibling).await.unwrap();
    assert_eq!(tokens.log()[0], "GET /?scope=repository%3Ateam%2Fapp%3Apull%2Cpush&scope=repository%3Abase%3Apull");
    assert_eq!(storage.requests()[0].header("authorization"), None);
}

#[tokio::test]
async fn notices_a_registry_that_rewrites_a_manifest() {
    let registry = Mock::new(|_| reply(201, "").header("Docker-Content-Digest", Digest::of(b"rewritten")));
    assert_eq!(
        target(&registry).put_manifest(&manifest(), Some("v1")).await.unwrap_err().kind(),
        ErrorKind::Verification
    );
}

type Tags = BTreeMap<String, Vec<u8>>;

/// A registry with no routes for referrers. `after_put` may change its tags, as another writer would.
fn manifests(conditional: bool, absent: u16, after_put: impl Fn(&Request, &mut Tags) + Send + Sync + 'static) -> Mock {
    let tags = Mutex::new(Tags::new());
    Mock::new(move |request| {
        let mut tags = tags.lock().unwrap();
        if request.target.ends_with("/tags/list") {
            return reply(200, json!({"tags": tags.keys().collect::<Vec<_>>()}).to_string());
        }
        if request.method == "POST" {
            return reply(202, "").header("Location", "/upload");
        }
        if let Some(digest) = request.target.strip_prefix("/upload?digest=") {
            tags.insert(digest.replace("%3A", "+"), request.body.clone());
            return reply(201, "");
        }
        if let Some((_, digest)) = request.target.split_once("/blobs/") {
            return tags.get(&digest.replace(':', "+")).map_or(reply(404, ""), |blob| reply(200, blob));
        }
        if request.header("content-type") == Some(media::NV2_INDEX) {
            return refusal(400, "MANIFEST_INVALID");
        }
        let name = request.target.split_once("/manifests/").map(|(_, name)| name).filter(|name| !name.contains('/'));
        let Some(name) = name else { return reply(404, "") };
        let etag = tags.get(name).map(|bytes| format!("\"{}\"", Digest::of(bytes)));
        if request.method == "GET" {
            return etag.map_or(reply(absent, ""), |etag| reply(200, &tags[name]).header("ETag", etag));
        }
        let holds = request.header("if-match").is_none_or(|wanted| etag.as_deref() == Some(wanted))
            && (request.header("if-none-match").is_none() || etag.is_none());
        if conditional && !holds {
            return reply(412, "");
        }
        tags.insert(name.to_owned(), request.body.clone());
        after_put(request, &mut tags);
        reply(201, "")
    })
}

fn signature(signer: usize) -> Manifest {
    manifest_with(
        &json!({"subject": manifest().descriptor(), "artifactType": "x/y", "annotations": {"n": signer.to_string()}}),
    )
}

#[tokio::test]
async fn a_registry_that_lists_the_referrer_gets_no_fallback_tag() {
    let registry = Mock::new(|request| match request.method.as_str() {
        "PUT" => reply(201, "").header("OCI-Subject", manifest().digest()),
        _ => index(&json!([signature(0).descriptor()])),
    });
    let to = target(&registry);
    for signer in 0..2 {
        to.put_manifest(&signature(signer), None).await.unwrap();
    }
    assert_eq!(methods(&registry), "PUT GET PUT");
}

/// A registry that keeps manifests, answers the referrers route as it is told, and may claim to index subjects.
fn with_route(acknowledges: bool, route: impl Fn() -> Reply + Send + Sync + 'static) -> Mock {
    let stored = Mutex::new(Tags::new());
    Mock::new(move |request| {
        let mut stored = stored.lock().unwrap();
        match request.method.as_str() {
            _ if request.target.contains("/referrers/") => route(),
            "GET" => stored.get(&request.target).map_or(refusal(404, "MANIFEST_UNKNOWN"), |bytes| reply(200, bytes)),
            "DELETE" => reply(if stored.remove(&request.target).is_some() { 202 } else { 404 }, ""),
            _ => {
                stored.insert(request.target.clone(), request.body.clone());
                reply(201, "").header(if acknowledges { "OCI-Subject" } else { "X-Other" }, manifest().digest())
            }
        }
    })
}

#[tokio::test]
async fn a_pushed_referrer_is_found_whatever_the_route_does() {
    let routes: [fn() -> Reply; 6] = [
        || reply(200, "{}"),
        || reply(200, ""),
        || index(&json!([])),
        || reply(400, ""),
        || reply(404, ""),
        || reply(500, ""),
    ];
    for (number, route) in routes.into_iter().enumerate() {
        for acknowledges in [false, true] {
            let registry = with_route(acknowledges, route);
            target(&registry).put_manifest(&signature(0), None).await.unwrap();
            let found = source(&registry, "").referrers(manifest().digest()).await.unwrap();
            assert_eq!(found, [signature(0).referrer_descriptor()], "{number} {acknowledges}");
        }
    }
}

#[tokio::test]
async fn a_push_fails_if_the_route_lists_only_others() {
    let registry = with_route(true, || index(&json!([signature(1).descriptor()])));
    let error = target(&registry).put_manifest(&signature(0), None).await.unwrap_err();
    assert!(error.to_string().ends_with("does not list it"), "{error}");
}

#[tokio::test]
async fn a_deleted_referrer_leaves_the_fallback_tag() {
    let registry = with_route(false, || reply(404, ""));
    let to = target(&registry);
    for signer in 0..2 {
        to.put_manifest(&signature(signer), None).await.unwrap();
    }
    to.delete_manifest(signature(0).digest()).await.unwrap();
    assert_eq!(to.referrers(manifest().digest()).await.unwrap(), [signature(1).referrer_descriptor()]);
}

#[tokio::test]
async fn an_immutable_tag_takes_the_same_manifest_and_no_other() {
    for status in [400, 403, 409, 412] {
        let registry = Mock::new(move |r| if r.method == "PUT" { refusal(status, "IMMUTABLE") } else { healthy(r) });
        let to = target(&registry);
        to.put_manifest(&manifest(), Some("v1")).await.unwrap();

        let other = manifest_with(&json!({}));
        let pushed = to.put_manifest(&other, Some("v1")).await.unwrap_err();
        let updated = to.update_tag("v1", &|_| Ok(Some(other.clone()))).await.unwrap_err();
        for error in [pushed, updated] {
            assert!(error.to_string().contains("IMMUTABLE") && error.kind() != ErrorKind::Network, "{error}");
        }
        assert!(registry.log().len() < 12);
    }
}

#[tokio::test]
async fn uploads_in_chunks_after_a_413_and_remembers_their_size() {
    let received = Mutex::new(Vec::<u8>::new());
    let registry = Mock::new(move |request| {
        let mut received = received.lock().unwrap();
        match request.method.as_str() {
            _ if request.body.len() > 100_000 => return reply(413, ""),
            "POST" => received.clear(),
            "PATCH" => {
                let range = format!("{}-{}", received.len(), received.len() + request.body.len() - 1);
                if request.header("content-range") != Some(&range) || request.target != format!("/{}", received.len()) {
                    return reply(416, "");
                }
                received.extend(&request.body);
            }
            "PUT" => return reply(if *received == *CONTENT { 201 } else { 400 }, ""),
            _ => {}
        }
        reply(202, "").header("Location", format!("/{}", received.len()))
    });
    let to = target(&registry);
    for _ in 0..2 {
        to.put_blob(&blob(), &local()).await.unwrap();
    }
    let chunked = "POST PATCH PATCH PATCH PATCH PUT";
    assert_eq!(methods(&registry), format!("POST PUT DELETE POST PATCH DELETE {chunked} {chunked}"));

    let full = Mock::new(|request| if request.body.is_empty() { uploads(request) } else { reply(413, "") });
    assert!(target(&full).put_blob(&blob(), &local()).await.unwrap_err().to_string().contains("413"));
}

#[tokio::test]
async fn a_throttled_chunk_is_sent_again_in_its_session() {
    let registry = Mock::new(|request| match request.method.as_str() {
        _ if request.body.len() > 100_000 => reply(413, ""),
        "PATCH" if request.number % 3 == 0 => reply(429, ""),
        "PUT" => reply(201, ""),
        _ => reply(202, "").header("Location", "/session"),
    });
    target(&registry).put_blob(&blob(), &local()).await.unwrap();
    // The last session has four chunks, one of them twice.
    assert!(methods(&registry).ends_with("DELETE POST PATCH PATCH PATCH PATCH PATCH PUT"), "{}", methods(&registry));
}

#[tokio::test]
async fn a_redirected_upload_is_sent_again_without_the_login() {
    let storage = Mock::new(uploads);
    let elsewhere = format!("http://{}/moved", storage.address);
    let registry = Mock::new(move |request| match request.method.as_str() {
        _ if request.header("authorization").is_none() => reply(401, "").header("WWW-Authenticate", "Basic"),
        "PUT" => reply(307, "").header("Location", &elsewhere),
        _ => uploads(request),
    });
    let to = client("").with_login(&registry.address, "u", "p").target(&registry.address, "a");
    to.put_blob(&blob(), &local()).await.unwrap();
    assert_eq!(storage.log(), ["PUT /moved"]);
    assert_eq!(storage.requests()[0].header("authorization"), None);
}

#[tokio::test]
async fn the_first_referrer_is_listed_once_also_where_an_absent_tag_is_refused() {
    for absent in [404, 403] {
        let registry = manifests(false, absent, |_, _| {});
        for _ in 0..2 {
            target(&registry).put_manifest(&signature(0), None).await.unwrap();
        }
        assert_eq!(
            target(&registry).referrers(manifest().digest()).await.unwrap(),
            [signature(0).referrer_descriptor()]
        );
    }
}

#[tokio::test]
async fn concurrent_signers_lose_nothing_with_conditional_writes() {
    let registry = manifests(true, 404, |_, _| {});
    let sign = async |signer| target(&registry).put_manifest(&signature(signer), None).await;
    futures_util::future::try_join_all((0..16).map(sign)).await.unwrap();
    assert_eq!(target(&registry).referrers(manifest().digest()).await.unwrap().len(), 16);
}

#[tokio::test]
async fn an_overwritten_entry_is_added_again_beside_the_rivals() {
    let mut rival = json!(signature(1).referrer_descriptor());
    rival["data"] = "kept".into();
    let registry = manifests(false, 404, move |request, tags| {
        if request.header("if-none-match").is_some() {
            let index = json!({"schemaVersion": 2, "manifests": [rival]});
            tags.insert(manifest().digest().fallback_tag(), index.to_string().into());
        }
    });
    let to = target(&registry);
    to.put_manifest(&signature(0), None).await.unwrap();
    let index = to.manifest(&Selector::Tag(manifest().digest().fallback_tag())).await.unwrap();
    assert_eq!(index.manifests(), [1, 0].map(|signer| signature(signer).referrer_descriptor()));
    assert!(String::from_utf8_lossy(index.bytes()).contains("kept"));
}

#[tokio::test]
async fn an_index_with_a_config_is_found_again_without_the_notary_route() {
    let registry = manifests(false, 404, |_, _| {});
    let config = Descriptor::of(media::NV2_SIGNATURE, b"jwt");
    let listed = [manifest().descriptor()];
    let indexes = [media::INDEX, media::NV2_INDEX]
        .map(|kind| manifest_with(&json!({"mediaType": kind, "config": config, "manifests": listed})));
    for index in indexes.iter().chain(&indexes) {
        target(&registry).put_manifest(index, None).await.unwrap();
    }
    let from = source(&registry, "");
    let found = from.config_referrers(manifest().digest()).await.unwrap();
    assert_eq!(found, indexes.each_ref().map(Manifest::referrer_descriptor));
    assert_eq!(from.child(&found[1]).await.unwrap().bytes(), indexes[1].bytes());
    assert!(from.referrers(manifest().digest()).await.unwrap().is_empty());
    assert_eq!(
        target(&registry).put_manifest(&indexes[1], Some("t")).await.unwrap_err().kind(),
        ErrorKind::InvalidContent
    );
}
