//! Docker's token protocol.

use davit_oci::Digest;
use davit_testkit::{eventually, serve};
use serde_json::json;

use super::access::{login, user, write_users};
use super::client::Client;
use super::{Registry, Site};

const RULES: &str = r#"
[serve]
htpasswd = "users"
access = [
    { users = ["ci"], repositories = ["*"], rights = ["read", "push", "delete"] },
    { anonymous = true, repositories = ["public/*"], rights = ["read"] },
]
"#;

fn site(more_config: &str) -> Site {
    let site = Site::new(&format!("{RULES}{more_config}"));
    write_users(&site, &["ci", "guest"]);
    site
}

/// `scopes` has a `+` between scopes.
#[track_caller]
fn token(client: &Client, scopes: &str) -> String {
    let issued = client.ask(&format!("GET /v2/token?service=davit&scope={scopes}")).is(200).json();
    issued["token"].as_str().unwrap().to_owned()
}

fn bearer(client: &Client, token: &str) -> Client {
    client.with("Authorization", format!("Bearer {token}"))
}

#[test]
fn anonymous_callers_and_users_get_tokens_that_every_replica_takes() {
    let site = site("");
    let issuer = site.start("");
    let other = site.start("");
    let realm = format!("Bearer realm=\"http://{}/v2/token\",service=\"davit\"", issuer.address);
    assert_eq!(issuer.ask("GET /v2/").is(401).challenges(), [&realm]);
    let push = issuer.ask("POST /v2/public/app/blobs/uploads/").is(401);
    assert_eq!(push.challenges(), [&format!("{realm},scope=\"repository:public/app:pull,push\"")]);

    let ci = token(&user(&issuer, "ci"), "repository:public/app:pull,push+repository:secret:pull,push");
    bearer(&other, &ci).push_image("public/app", "v1", "open");
    bearer(&other, &ci).push_image("secret", "v1", "closed");
    bearer(&site.start("--read-only"), &ci).pull("secret", "v1");

    let anonymous =
        bearer(&other, &token(&issuer, "repository:public/app:*+repository:secret:pull+registry:catalog:*"));
    anonymous.ask("GET /v2/").is(200);
    anonymous.pull("public/app", "v1");
    assert_eq!(anonymous.ask("GET /v2/_catalog").json(), json!({"repositories": ["public/app"]}));
    anonymous.manifest("secret", "v1").is(401);
    anonymous.delete("public/app", "v1").is(401);
    bearer(&other, &token(&user(&issuer, "guest"), "repository:secret:pull"))
        .manifest("secret", "v1")
        .fails(403, "DENIED");
}

#[test]
fn a_token_reaches_no_further_than_its_scope() {
    let site = site("");
    let registry = site.start("");
    let ci = user(&registry, "ci");
    ci.push_image("app", "v1", "app");
    ci.push_image("secret", "v1", "secret");

    let puller = bearer(&registry, &token(&ci, "repository:app:pull"));
    puller.pull("app", "v1");
    for (request, scope) in [
        ("GET /v2/secret/tags/list", "repository:secret:pull"),
        ("POST /v2/app/blobs/uploads/", "repository:app:pull,push"),
        ("DELETE /v2/app/manifests/v1", "repository:app:delete"),
        ("GET /v2/_catalog", "registry:catalog:*"),
    ] {
        let refused = puller.ask(request).is(401);
        assert!(
            refused.challenges()[0].ends_with(&format!("scope=\"{scope}\",error=\"insufficient_scope\"")),
            "{request}"
        );
    }
    puller.ask("GET /v2/token?scope=repository:secret:pull").is(401);

    let mount = format!("POST /v2/app/blobs/uploads/?mount={}&from=secret", Digest::of(b"secret"));
    bearer(&registry, &token(&ci, "repository:app:push")).ask(&mount).is(202);
    bearer(&registry, &token(&ci, "repository:app:push&scope=repository:secret:pull")).ask(&mount).is(201);
}

#[test]
fn a_token_ends_with_its_lifetime_or_with_its_password() {
    let site = site("");
    let registry = site.start("");
    let lasting = bearer(&registry, &token(&user(&registry, "ci"), ""));
    lasting.ask("GET /v2/").is(200);

    site.sandbox.write("davit.toml", format!("{RULES}[serve.tokens]\nlifetime = '1s'"));
    let brief = bearer(&registry, &token(&user(&site.start(""), "ci"), ""));
    let refused = eventually("the expiry", || Some(brief.ask("GET /v2/")).filter(|response| response.status == 401));
    assert!(refused.text().contains("expired") && refused.challenges()[0].ends_with("error=\"invalid_token\""));

    write_users(&site, &["ci"]);
    eventually("the new hash", || (lasting.ask("GET /v2/").status == 401).then_some(()));
}

#[test]
fn the_password_grant_works_and_a_wrong_password_gets_no_token() {
    let site = site("");
    let registry = site.start("");
    let grant = |password: &str| {
        let form = format!("grant_type=password&username=ci&password={password}&scope=repository%3Aapp%3Apull%2Cpush");
        registry.send("POST /v2/token", form)
    };
    let issued = grant("ci%3Apw").is(200).json();
    assert_eq!(issued["expires_in"], 300);
    bearer(&registry, issued["access_token"].as_str().unwrap()).push_image("app", "v1", "layer");

    grant("guess").is(401);
    login(&registry, "ci:guess").ask("GET /v2/token").is(401);
    registry.send("POST /v2/token", "grant_type=refresh_token&refresh_token=x").is(400);
    assert_eq!(registry.metric("failed_logins_total"), 2);
}

#[test]
fn a_scope_for_the_name_that_containerd_knows_opens_the_mirrored_repository() {
    let site = site("");
    let upstream: Registry = serve(&site.sandbox, "upstream", "").into();
    upstream.push_image("app", "v1", "layer");
    let mirror = site.start(&format!("--mirror up={}", upstream.address));
    let request = format!("GET /v2/app/manifests/v1?ns={}", upstream.address);
    bearer(&mirror, &token(&user(&mirror, "ci"), "repository:app:pull")).ask(&request).is(200);
    bearer(&mirror, &token(&user(&mirror, "guest"), "repository:app:pull")).ask(&request).is(403);
}

#[test]
fn an_anonymous_token_counts_only_where_a_rule_is_anonymous() {
    let site = site("");
    let anonymous = token(&site.start(""), "registry:catalog:*");
    site.sandbox.write("davit.toml", "[serve]\nhtpasswd = 'users'");
    let closed = site.start("");
    closed.ask("GET /v2/token").is(401);
    bearer(&closed, &anonymous).ask("GET /v2/_catalog").is(401);
}
