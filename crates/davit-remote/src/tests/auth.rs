use std::sync::atomic::{AtomicUsize, Ordering};

use base64::{Engine, engine::general_purpose::STANDARD};
use tempfile::NamedTempFile;

use super::*;

fn basic(pair: &str) -> String {
    format!("Basic {}", STANDARD.encode(pair))
}

fn file(content: impl AsRef<[u8]>) -> NamedTempFile {
    let file = NamedTempFile::new().unwrap();
    std::fs::write(file.path(), content).unwrap();
    file
}

/// A source whose auth file has these `auths`, and that file.
fn logged_in(registry: &Mock, auths: &Value) -> (Arc<dyn Source>, NamedTempFile) {
    let file = file(json!({"auths": auths}).to_string().replace("HOST", &registry.address));
    (source(registry, &format!("auth_file = {:?}", file.path())), file)
}

fn challenge(tokens: &str) -> Reply {
    let bearer = format!("Bearer realm=\"http://{tokens}/token\",service=\"reg\"");
    refusal(401, "UNAUTHORIZED").header("WWW-Authenticate", bearer)
}

/// A registry that wants the token `good` from `tokens`.
fn bearer_registry(tokens: &Mock) -> Mock {
    let tokens = tokens.address.clone();
    Mock::new(move |r| if r.header("authorization") == Some("Bearer good") { healthy(r) } else { challenge(&tokens) })
}

fn basic_registry(pair: &str, then: impl Fn(&Request) -> Reply + Send + Sync + 'static) -> Mock {
    let wanted = basic(pair);
    Mock::new(move |request| {
        if request.header("authorization") == Some(&wanted) {
            return then(request);
        }
        refusal(401, "UNAUTHORIZED").header("WWW-Authenticate", "Basic realm=\"ecr\"")
    })
}

#[tokio::test]
async fn an_open_registry_costs_one_request() {
    let registry = Mock::new(healthy);
    pull_manifest(&logged_in(&registry, &json!({"HOST": {"username": "u", "password": "p"}})).0).await.unwrap();
    assert_eq!(registry.log(), ["GET /v2/team/app/manifests/v1"]);
    assert_eq!(registry.requests()[0].header("authorization"), None);
}

#[tokio::test]
async fn takes_either_token_field_and_keeps_an_opaque_token_per_scope() {
    for answer in
        [json!({"access_token": "good"}), json!({"token": "good"}), json!({"token": "", "access_token": "good"})]
    {
        let tokens = Mock::new(move |_| reply(200, answer.to_string()));
        let registry = bearer_registry(&tokens);
        let client = client("");
        let from = client.source(&registry.address, "team/app");
        futures_util::try_join!(pull_manifest(&from), pull_blob(&from), pull_blob(&from)).unwrap();
        let before = registry.log().len();
        pull_blob(&client.source(&registry.address, "team/app")).await.unwrap();
        pull_blob(&client.source(&registry.address, "other")).await.unwrap();
        assert_eq!(registry.log().len(), before + 2);
        let asked = |name| format!("GET /token?service=reg&scope=repository%3A{name}%3Apull");
        assert_eq!(tokens.log(), [asked("team%2Fapp"), asked("other")]);
    }
}

#[tokio::test]
async fn renews_a_token_that_ran_out_even_with_no_challenge() {
    let tokens = Mock::new(|request| reply(200, json!({"token": format!("t{}", request.number)}).to_string()));
    let valid = Arc::new(AtomicUsize::new(0));
    let realm = tokens.address.clone();
    let now = Arc::clone(&valid);
    let registry = Mock::new(move |request| match request.header("authorization") {
        None => challenge(&realm),
        Some(token) if token == format!("Bearer t{}", now.load(Ordering::SeqCst)) => healthy(request),
        Some(_) => reply(401, ""),
    });
    let from = source(&registry, "retries = 0");
    pull_blob(&from).await.unwrap();
    valid.store(1, Ordering::SeqCst);
    futures_util::try_join!(pull_blob(&from), pull_blob(&from)).unwrap();
    assert_eq!(tokens.log().len(), 2);
}

#[tokio::test]
async fn an_identity_token_is_a_refresh_token() {
    let tokens = Mock::new(|_| reply(200, r#"{"access_token": "good"}"#));
    let auths = json!({"HOST": {"auth": STANDARD.encode("00000000:"), "identitytoken": "r+t"}});
    pull_manifest(&logged_in(&bearer_registry(&tokens), &auths).0).await.unwrap();
    let form =
        "grant_type=refresh_token&refresh_token=r%2Bt&client_id=davit&service=reg&scope=repository%3Ateam%2Fapp%3Apull";
    assert_eq!((tokens.log(), &tokens.requests()[0].body[..]), (vec!["POST /token".to_owned()], form.as_bytes()));

    let tokens = Mock::new(|r| if r.method == "POST" { reply(404, "") } else { reply(200, r#"{"token": "good"}"#) });
    pull_manifest(&logged_in(&bearer_registry(&tokens), &auths).0).await.unwrap();
    assert_eq!(tokens.requests()[1].header("authorization"), Some(basic("<token>:r+t").as_str()));
}

#[tokio::test]
async fn a_refresh_token_follows_no_redirect_to_another_host() {
    let other = Mock::new(|_| reply(200, r#"{"token": "good"}"#));
    let elsewhere = format!("http://{}/", other.address);
    let tokens = Mock::new(move |_| reply(307, "").header("Location", &elsewhere));
    let registry = bearer_registry(&tokens);
    pull_manifest(&logged_in(&registry, &json!({"HOST": {"identitytoken": "secret"}})).0).await.unwrap_err();
    assert!(other.log().is_empty());
}

#[tokio::test]
async fn a_failing_token_server_never_reads_as_missing_content() {
    for (status, kind) in
        [(404, ErrorKind::Denied), (401, ErrorKind::Denied), (503, ErrorKind::Network), (200, ErrorKind::Network)]
    {
        let tokens = Mock::new(move |_| reply(status, "{}"));
        let registry = bearer_registry(&tokens);
        assert_eq!(source(&registry, "").referrers(&Digest::of(b"")).await.unwrap_err().kind(), kind, "{status}");
    }
}

#[tokio::test]
async fn follows_a_basic_challenge_and_sends_credentials_to_their_origin_only() {
    let bucket = Mock::new(|r| {
        if r.header("authorization").is_some() {
            reply(400, "")
        } else {
            ranged(r, &CONTENT).fault(Fault::Cut(200_000))
        }
    });
    let signed = format!("http://{}/object?signature=x", bucket.address);
    let registry = basic_registry("AWS:p:w", move |request| match request.target.as_str() {
        "/moved" => reply(307, "").header("Location", &signed),
        _ => reply(302, "").header("Location", "/moved"),
    });
    pull_blob(&logged_in(&registry, &json!({"HOST": {"auth": STANDARD.encode("AWS:p:w")}})).0).await.unwrap();
    assert_eq!(offsets(&bucket), [0, 200_000]);
}

#[tokio::test]
async fn a_challenge_from_another_host_is_not_answered() {
    let tokens = Mock::new(|_| reply(200, r#"{"token": "good"}"#));
    let other = bearer_registry(&tokens);
    let elsewhere = format!("http://{}/x?signature=secret", other.address);
    let registry = Mock::new(move |_| reply(307, "").header("Location", &elsewhere));
    let error =
        pull_blob(&logged_in(&registry, &json!({"HOST": {"username": "u", "password": "p"}})).0).await.unwrap_err();
    assert_eq!((error.kind(), tokens.log().len()), (ErrorKind::Denied, 0));
    assert!(!error.to_string().contains("secret"), "{error}");
}

#[tokio::test]
async fn a_refusal_names_the_credentials_file_and_a_new_login_is_picked_up() {
    let registry = basic_registry("u:new", healthy);
    let (from, file) = logged_in(&registry, &json!({"HOST": {"username": "u", "password": "hunter2"}}));
    let error = pull_manifest(&from).await.unwrap_err();
    let expected =
        format!("GET http://{}/v2/team/app/manifests/v1: 401 Unauthorized (UNAUTHORIZED: no)", registry.address);
    assert_eq!((error.to_string(), error.kind(), registry.log().len()), (expected, ErrorKind::Denied, 2));
    assert!(error.hint_text().unwrap().contains(file.path().to_str().unwrap()));
    let renewed = json!({"auths": {&registry.address: {"username": "u", "password": "new"}}});
    std::fs::write(file.path(), renewed.to_string()).unwrap();
    pull_manifest(&from).await.unwrap();
}

#[tokio::test]
async fn picks_the_most_specific_entry_in_any_spelling() {
    let registry = basic_registry("u:right", healthy);
    let right = json!({"auth": STANDARD.encode("u:right\n")});
    let wrong = json!({"auth": STANDARD.encode("u:wrong")});
    for auths in [
        json!({"https://HOST/v1/": right}),
        json!({"http://HOST": right, "HOST0": wrong}),
        json!({"HOST": wrong, "HOST/team": right, "HOST/team/ap": wrong, "HOST/team/app/sub": wrong}),
        json!({"HOST/team/app": {}, "HOST": right}),
    ] {
        pull_manifest(&logged_in(&registry, &auths).0).await.unwrap();
    }
    let error = pull_manifest(&logged_in(&registry, &json!({"HOST": {"auth": "u:hunter2"}})).0).await.unwrap_err();
    assert!(error.kind() == ErrorKind::Usage && !error.to_string().contains("hunter2"), "{error}");
}

#[tokio::test]
async fn finds_docker_hub_under_dockers_own_key() {
    let auths = file(r#"{"auths": {"https://index.docker.io/v1/": {"username": "u", "password": "p"}}}"#);
    let client = client(&format!("auth_file = {:?}", auths.path()));
    let config = RegistryConfig::default();
    for (host, expected) in [("docker.io", true), ("docker.io.example", false)] {
        let found = crate::auth::lookup::find(host, "library/debian", &config, client.transport()).await.unwrap();
        assert_eq!(found.credential.is_some(), expected, "{host}");
    }
}

#[tokio::test]
async fn reads_a_password_or_a_token_that_the_config_names() {
    let registry = basic_registry("u:good", healthy);
    let secret = file("\u{feff}good \r\n \r\n");
    let table =
        |registry: &Mock, keys: &str| format!("[registries.'{}']\n{keys} = {:?}", registry.address, secret.path());
    pull_manifest(&source(&registry, &table(&registry, "username = 'u'\npassword_file"))).await.unwrap();
    let half = pull_manifest(&source(&registry, &table(&registry, "password_file"))).await.unwrap_err();
    assert_eq!(half.kind(), ErrorKind::Usage);

    let tokens = Mock::new(|_| reply(500, ""));
    let registry = bearer_registry(&tokens);
    pull_manifest(&source(&registry, &table(&registry, "token_file"))).await.unwrap();
}

#[tokio::test]
async fn a_login_that_expires_with_403_is_looked_up_again() {
    let registry = Mock::new(|request| {
        let valid = basic(if request.number < 2 { "u:old" } else { "u:new" });
        match request.header("authorization") {
            None => reply(401, "").header("WWW-Authenticate", "Basic realm=Our Registry"),
            Some(given) if given == valid => healthy(request),
            Some(_) => refusal(403, "DENIED"),
        }
    });
    let (from, file) = logged_in(&registry, &json!({"HOST": {"username": "u", "password": "old"}}));
    pull_manifest(&from).await.unwrap();
    let renewed = json!({"Auths": {&registry.address: {"Username": "u", "Password": "new"}}});
    std::fs::write(file.path(), renewed.to_string()).unwrap();
    pull_manifest(&from).await.unwrap();
}

#[tokio::test]
async fn a_challenge_that_only_the_base_route_states_is_answered() {
    for status in [401, 403] {
        let registry = Mock::new(move |request| match request.header("authorization") {
            Some(_) => healthy(request),
            None if request.target == "/v2/" => reply(401, "").header("WWW-Authenticate", "Basic realm=/"),
            None => reply(status, ""),
        });
        pull_manifest(&logged_in(&registry, &json!({"HOST": {"username": "u", "password": "p"}})).0).await.unwrap();
    }
}

#[tokio::test]
async fn a_broken_file_of_logins_does_not_stop_a_public_pull() {
    let tokens = Mock::new(|_| reply(200, r#"{"Token": "good"}"#));
    let registry = bearer_registry(&tokens);
    let folder = tempfile::tempdir().unwrap();
    for path in [folder.path(), file("{").path(), file("[]").path(), file(r#"{"auths": {}, "Auths": {}}"#).path()] {
        pull_manifest(&source(&registry, &format!("auth_file = {path:?}"))).await.unwrap();
    }
}

#[tokio::test]
async fn a_login_given_in_code_goes_to_its_registry_alone_and_is_not_kept() {
    let registry = basic_registry("u:p", healthy);
    let mirror = basic_registry("u:p", healthy);
    let shared = client(&format!("[registries.'{}']\nmirrors = ['{}']", registry.address, mirror.address));
    pull_manifest(&shared.with_login(&registry.address, "u", "p").source(&registry.address, "a")).await.unwrap();

    assert!(mirror.requests().iter().all(|request| request.header("authorization").is_none()));
    assert_eq!(pull_manifest(&shared.source(&registry.address, "a")).await.unwrap_err().kind(), ErrorKind::Denied);
}
