use futures_util::TryStreamExt;

use super::*;

#[tokio::test]
async fn retries_what_is_transient_and_nothing_else() {
    for (status, kind, requests) in [
        (429, ErrorKind::Network, 3),
        (500, ErrorKind::Network, 3),
        (503, ErrorKind::Network, 3),
        (501, ErrorKind::Network, 1),
        (404, ErrorKind::NotFound, 1),
        (403, ErrorKind::Denied, 1),
    ] {
        let registry = Mock::new(move |_| refusal(status, "CODE"));
        let error = pull_manifest(&source(&registry, "retries = 2")).await.unwrap_err();
        assert_eq!((error.kind(), registry.log().len()), (kind, requests), "{status}");
    }
    let registry = Mock::new(|request| match request.number {
        0 => reply(429, ""),
        1 => healthy(request).fault(Fault::Cut(10)),
        _ => healthy(request),
    });
    pull_manifest(&source(&registry, "")).await.unwrap();
}

#[tokio::test]
async fn an_error_keeps_its_request_status_and_code() {
    let registry = Mock::new(|_| refusal(429, "TOOMANYREQUESTS").header("Retry-After", 0));
    let url = format!("http://me:secret@{}/key?signature=secret", registry.address);
    let error = client("retries = 0").get(&url, 9).await.unwrap_err();

    let http = error.find::<crate::HttpError>().unwrap();
    assert_eq!(http.request.to_string(), format!("GET http://{}/key", registry.address));
    assert_eq!(http.status, Some(reqwest::StatusCode::TOO_MANY_REQUESTS));
    assert_eq!(http.code.as_deref(), Some("TOOMANYREQUESTS"));
    assert!(http.retryable);
}

#[tokio::test]
async fn a_refused_connection_keeps_its_errno() {
    let error = client("retries = 0").get("http://127.0.0.1:1/", 9).await.unwrap_err();
    assert_eq!(std::io::Error::from(error.errno().unwrap()).kind(), std::io::ErrorKind::ConnectionRefused);
    assert_eq!(error.find::<crate::HttpError>().unwrap().status, None);
}

#[tokio::test]
async fn honours_retry_after() {
    let registry = Mock::new(|r| if r.number == 0 { reply(429, "").header("Retry-After", 1) } else { healthy(r) });
    let start = std::time::Instant::now();
    pull_manifest(&source(&registry, "")).await.unwrap();
    // A lower bound, which no load can break.
    assert!(start.elapsed().as_secs() >= 1);
    for pause in ["3600", "Fri, 01 Jan 2100 00:00:00 GMT", "18446744073709551615"] {
        let registry = Mock::new(move |_| reply(429, "").header("Retry-After", pause));
        let error = pull_manifest(&source(&registry, "")).await.unwrap_err();
        assert!(error.hint_text().unwrap().starts_with("the server asks for a pause of") && registry.log().len() == 1);
    }
}

#[tokio::test]
async fn resumes_after_more_cuts_than_it_has_retries() {
    let registry = Mock::new(|request| healthy(request).fault(Fault::Cut(70_000)));
    pull_blob(&source(&registry, "retries = 1")).await.unwrap();
    assert_eq!(offsets(&registry), [0, 70_000, 140_000, 210_000, 280_000]);
}

#[tokio::test]
async fn gives_up_on_cuts_that_bring_next_to_nothing() {
    let registry = Mock::new(|request| healthy(request).fault(Fault::Cut(1)));
    assert_eq!(pull_blob(&source(&registry, "retries = 2")).await.unwrap_err().kind(), ErrorKind::Network);
    assert_eq!(offsets(&registry), [0, 1, 2]);
}

#[tokio::test]
async fn copes_with_any_answer_to_a_range() {
    let part = |start: usize, end: usize| {
        reply(206, &CONTENT[start..end]).header("Content-Range", format!("bytes {start}-{}/300000", end - 1))
    };
    let registry = Mock::new(move |request| match request.number {
        0 => reply(200, &*CONTENT).unframed().fault(Fault::Cut(50_000)),
        1 => reply(200, &*CONTENT).fault(Fault::Cut(100_000)),
        2 => part(90_000, 200_000),
        _ => healthy(request),
    });
    pull_blob(&source(&registry, "")).await.unwrap();
    assert_eq!(offsets(&registry), [0, 50_000, 100_000, 200_000]);

    let gap = Mock::new(move |_| part(10, 300_000));
    assert!(pull_blob(&source(&gap, "")).await.unwrap_err().to_string().ends_with("not the range asked for"));
    let rest = source(&registry, "").blob(&blob(), 300_000).await.unwrap();
    assert!(rest.try_collect::<Vec<_>>().await.unwrap().is_empty());
}

#[tokio::test]
async fn drops_a_stalled_or_trickling_body_and_resumes() {
    for fault in [Fault::Stall(1000), Fault::Trickle(1000)] {
        let registry = Mock::new(move |r| if r.number == 0 { healthy(r).fault(fault) } else { healthy(r) });
        pull_blob(&source(&registry, "idle_timeout = '200ms'\nretries = 20")).await.unwrap();
        assert!(registry.log().len() > 1);

        let registry = Mock::new(move |_| reply(200, &*CONTENT).fault(fault));
        let error = pull_manifest(&source(&registry, "idle_timeout = '200ms'\nretries = 0")).await.unwrap_err();
        assert!(error.kind() == ErrorKind::Network && error.to_string().contains("stalled"), "{error}");
    }
}

#[tokio::test]
async fn gives_up_on_a_server_that_never_answers() {
    let silent = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let client = client("idle_timeout = '50ms'\nconnect_timeout = '50ms'\nretries = 1");
    let error = pull_manifest(&client.source(&silent.local_addr().unwrap().to_string(), "a")).await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Network);
}

#[tokio::test]
async fn a_mismatch_is_never_retried() {
    for content in [&CONTENT[1..], &[&CONTENT[..], b"x"].concat(), &vec![0; CONTENT.len()]].map(<[u8]>::to_vec) {
        let registry = Mock::new(move |_| reply(200, &content));
        let error = pull_blob(&source(&registry, "")).await.unwrap_err();
        assert_eq!((error.kind(), registry.log().len()), (ErrorKind::Verification, 1));
    }
    let registry = Mock::new(|request| healthy(request).header("Docker-Content-Digest", Digest::of(b"other")));
    for selector in [Selector::Digest(Digest::of(b"other")), Selector::Default] {
        assert_eq!(source(&registry, "").manifest(&selector).await.unwrap_err().kind(), ErrorKind::Verification);
    }
    assert_eq!(registry.log().len(), 2);
}

#[tokio::test]
async fn caps_sizes_and_redirects() {
    for shape in [|reply| reply, Reply::unframed] {
        let registry = Mock::new(move |_| shape(reply(200, vec![b' '; 5 << 20])));
        let error = pull_manifest(&source(&registry, "")).await.unwrap_err();
        assert!(error.kind() == ErrorKind::InvalidContent && error.to_string().ends_with("limit of 4 MiB"), "{error}");
    }
    let registry = Mock::new(|_| reply(302, "").header("Location", "/again"));
    assert!(pull_blob(&source(&registry, "")).await.unwrap_err().to_string().ends_with("stopped after 10 redirects"));
}

#[tokio::test]
async fn a_pull_needs_no_head() {
    let registry = Mock::new(|request| if request.method == "HEAD" { reply(401, "") } else { healthy(request) });
    pull_blob(&source(&registry, "")).await.unwrap();
    assert!(!client("").target(&registry.address, "a").has_blob(&blob()).await.unwrap());
}

#[tokio::test]
async fn offline_sends_nothing() {
    let registry = Mock::new(healthy);
    let (network, registries) = config("");
    let client = Client::new(NetworkConfig { offline: true, ..network }, registries);
    let url = format!("http://{}/key", registry.address);
    for error in
        [pull_blob(&client.source(&registry.address, "a")).await.unwrap_err(), client.get(&url, 9).await.unwrap_err()]
    {
        assert_eq!((error.kind(), error.hint_text()), (ErrorKind::Network, Some("leave out --offline")));
    }
    assert!(registry.log().is_empty());
}

#[tokio::test]
async fn plain_urls_retry_resume_and_keep_headers_to_their_origin() {
    let bucket = Mock::new(|request| ranged(request, &CONTENT).fault(Fault::Cut(200_000)));
    let elsewhere = format!("http://{}/file", bucket.address);
    let server = Mock::new(move |request| match request.method.as_str() {
        _ if request.number == 0 => reply(503, ""),
        "POST" => reply(200, &request.body),
        _ => reply(302, "").header("Location", &elsewhere),
    });
    let client = client("");
    let url = format!("http://{}/x", server.address);
    assert_eq!(client.post_json(&url, "[1]".into(), 3).await.unwrap(), "[1]");
    let (pieces, size) = client.open(&url, &[("X-Key".into(), "secret".into())], 10).await.unwrap();
    assert_eq!((pieces.try_collect::<Vec<_>>().await.unwrap().concat(), size), (CONTENT[10..].to_vec(), Some(300_000)));
    assert_eq!(server.requests()[2].header("x-key"), Some("secret"));
    assert!(bucket.requests().iter().all(|request| request.header("x-key").is_none()));
    assert_eq!(client.get(&url, 1000).await.unwrap_err().kind(), ErrorKind::InvalidContent);
    assert_eq!(client.get("file:///etc/hostname", 1000).await.unwrap_err().kind(), ErrorKind::Usage);
}
