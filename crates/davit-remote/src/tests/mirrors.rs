use super::*;

fn through(origin: &Mock, mirrors: &[&Mock], more: &str) -> Arc<dyn Source> {
    let mirrors: Vec<_> = mirrors.iter().map(|mirror| format!("{}/cache", mirror.address)).collect();
    source(origin, &format!("[registries.'{}']\nmirrors = {mirrors:?}\n{more}", origin.address))
}

#[tokio::test]
async fn fails_over_in_order_and_then_avoids_the_dead() {
    let dead = Mock::new(|_| reply(503, ""));
    let empty = Mock::new(|_| refusal(404, "MANIFEST_UNKNOWN"));
    let good = Mock::new(healthy);
    let origin = Mock::new(healthy);
    let from = through(&origin, &[&dead, &empty, &good], "");
    pull_manifest(&from).await.unwrap();
    pull_blob(&from).await.unwrap();
    assert_eq!([&dead, &empty, &good, &origin].map(|host| host.log().len()), [1, 2, 2, 0]);
    assert_eq!(good.log()[0], "GET /v2/cache/team/app/manifests/v1");
}

#[tokio::test]
async fn a_cut_download_goes_on_from_the_next_host() {
    let mirror = Mock::new(|request| healthy(request).fault(Fault::Cut(1000)));
    let origin = Mock::new(healthy);
    pull_blob(&through(&origin, &[&mirror], "")).await.unwrap();
    assert_eq!((offsets(&mirror), offsets(&origin)), (vec![0], vec![1000]));
}

#[tokio::test]
async fn a_mirror_with_altered_content_ends_the_pull() {
    let mirror = Mock::new(|_| reply(200, "{}"));
    let origin = Mock::new(healthy);
    let from = through(&origin, &[&mirror], "");
    assert_eq!(from.child(&manifest().descriptor()).await.unwrap_err().kind(), ErrorKind::Verification);
    assert_eq!(pull_blob(&from).await.unwrap_err().kind(), ErrorKind::Verification);
    assert!(origin.log().is_empty());
}

#[tokio::test]
async fn only_the_origin_can_say_that_something_is_missing() {
    let down = Mock::new(|_| reply(503, ""));
    let empty = Mock::new(|_| refusal(404, "MANIFEST_UNKNOWN"));
    let kind = async |from| pull_manifest(&from).await.unwrap_err().kind();
    assert_eq!(kind(through(&down, &[&empty], "mirrors_only = true")).await, ErrorKind::NotFound);
    assert!(down.log().is_empty());
    assert_eq!(kind(through(&down, &[&empty], "")).await, ErrorKind::Network);
    assert_eq!(kind(through(&empty, &[&down], "")).await, ErrorKind::NotFound);
}

#[tokio::test]
async fn a_mirror_is_retried_while_the_origin_is_down() {
    let mirror = Mock::new(|request| if request.number < 2 { reply(503, "") } else { healthy(request) });
    pull_manifest(&through(&Mock::new(|_| reply(501, "")), &[&mirror], "")).await.unwrap();
    let mirror = Mock::new(|request| if request.number < 2 { reply(503, "") } else { healthy(request) });
    pull_manifest(&through(&Mock::new(|_| reply(403, "")), &[&mirror], "")).await.unwrap();
}

#[tokio::test]
async fn what_the_origin_lacks_is_resumed_from_a_mirror_but_not_sought_on_a_dead_one() {
    let origin = Mock::new(|_| refusal(404, "MANIFEST_UNKNOWN"));
    let dead = Mock::new(|_| reply(503, ""));
    let cutting = Mock::new(|request| healthy(request).fault(Fault::Cut(200_000)));
    pull_blob(&through(&origin, &[&cutting], "")).await.unwrap();
    let from = through(&origin, &[&dead], "");
    for _ in 0..3 {
        assert!(pull_manifest(&from).await.unwrap_err().is_not_found());
    }
    assert_eq!(dead.log().len(), 1);
}

#[tokio::test]
async fn signatures_that_a_mirror_lacks_come_from_the_origin_and_writes_go_there() {
    let listing = |entries: Value| {
        Mock::new(move |request| {
            if request.target.contains("/referrers/") || request.method == "PUT" {
                index(&entries)
            } else {
                refusal(404, "MANIFEST_UNKNOWN")
            }
        })
    };
    let mirror = listing(json!([]));
    let origin = listing(json!([manifest().descriptor()]));
    assert_eq!(through(&origin, &[&mirror], "").referrers(&Digest::of(b"")).await.unwrap().len(), 1);
    let client = client(&format!("[registries.'{}']\nmirrors = ['{}']", origin.address, mirror.address));
    client.target(&origin.address, "a").put_manifest(&manifest(), None).await.unwrap();
    assert_eq!((mirror.log().len(), origin.log().len()), (2, 2));
}

#[test]
fn a_mistaken_mirror_is_refused_unquoted() {
    for mirror in ["", "ftp://m.example", "https://u:hunter2@m.example", "m.example/A", "m.example:x"] {
        let error =
            text::parse_toml::<RegistryConfig>(&format!("mirrors = ['{mirror}']"), "f").unwrap_err().to_string();
        assert!(error.starts_with("f:1: mirrors[0]: a mirror is HOST") && !error.contains("hunter2"), "{error}");
    }
}
