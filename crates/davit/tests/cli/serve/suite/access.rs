use base64::{Engine, prelude::BASE64_STANDARD};
use davit_oci::{Digest, media};
use davit_testkit::eventually;
use serde_json::json;

use super::client::{Client, image, index};
use super::{Site, registry};

const RULES: &str = r#"
[serve]
htpasswd = "users"
access = [
    { users = ["ci"], repositories = ["team/**", "public/*", "secret"], rights = ["read", "push"] },
    { users = ["signer"], repositories = ["team/*"], rights = ["read", "sign"] },
    { users = ["janitor"], repositories = ["*"], rights = ["delete"] },
    { users = ["*"], repositories = ["team/app"], rights = ["read"] },
    { anonymous = true, repositories = ["public/*"], rights = ["read"] },
]
"#;

/// Each password is the name and `:pw`.
pub fn write_users(site: &Site, names: &[&str]) {
    let line = |name: &&str| format!("{name}:{}\r\n", bcrypt::hash(format!("{name}:pw"), 4).unwrap());
    let fresh =
        site.sandbox.write("users.new", format!("\u{feff}# staff\n\n{}", names.iter().map(line).collect::<String>()));
    std::fs::rename(fresh, site.sandbox.path("users")).unwrap();
}

pub fn login(client: &Client, credentials: &str) -> Client {
    client.with("Authorization", format!("Basic {}", BASE64_STANDARD.encode(credentials)))
}

pub fn user(client: &Client, name: &str) -> Client {
    login(client, &format!("{name}:{name}:pw"))
}

#[test]
fn only_the_users_of_the_file_get_in_and_the_file_is_read_again() {
    let site = Site::new("");
    write_users(&site, &["ann"]);
    let registry = site.start("--htpasswd users -v");
    let challenge = registry.ask("GET /v2/").fails(401, "UNAUTHORIZED");
    assert_eq!(challenge.header("www-authenticate"), Some("Basic realm=\"davit\""));
    user(&registry, "ann").push_image("app", "v1", "layer");
    for wrong in ["ann:guess", "bob:ann:pw", "ann", ":"] {
        login(&registry, wrong).manifest("app", "v1").is(401);
    }
    registry.ask("GET /v2/_catalog").is(401);
    registry.ask("GET /healthz").is(200);
    write_users(&site, &["robert"]);
    eventually("the new user", || (user(&registry, "robert").manifest("app", "v1").status == 200).then_some(()));
    user(&registry, "ann").manifest("app", "v1").is(401);
    let log = registry.server.log();
    assert!(log.contains("PUT /v2/app/manifests/v1 status=201") && log.contains("user=\"ann\""), "{log}");
    assert!(!log.contains(":pw") && !log.contains("guess"));
}

#[test]
fn rights_go_by_repository() {
    let site = Site::new(RULES);
    write_users(&site, &["ci", "signer", "janitor"]);
    let registry = site.start("");
    let [ci, signer, janitor] = ["ci", "signer", "janitor"].map(|name| user(&registry, name));
    for repository in ["team/app", "public/base", "secret"] {
        ci.push_image(repository, "v1", repository);
    }
    ci.ask("POST /v2/other/blobs/uploads/").fails(403, "DENIED");
    registry.pull("public/base", "v1");
    registry.manifest("team/app", "v1").is(401);
    registry.ask("POST /v2/public/base/blobs/uploads/").is(401);
    janitor.pull("team/app", "v1");
    janitor.manifest("secret", "v1").is(403);
    assert_eq!(signer.ask("GET /v2/_catalog").json(), json!({"repositories": ["public/base", "team/app"]}));

    let hidden = Digest::of(b"secret");
    signer.ask(&format!("POST /v2/team/app/blobs/uploads/?mount={hidden}&from=secret")).is(202);
    signer.blob("team/app", &hidden).is(404);
    ci.delete("team/app", "v1").fails(403, "DENIED");
    ci.ask(&format!("DELETE /v2/secret/blobs/{hidden}")).is(403);
    janitor.delete("team/app", "v1").is(202);
}

#[test]
fn signatures_need_the_sign_right_which_allows_nothing_else() {
    let site = Site::new(RULES);
    write_users(&site, &["ci", "signer", "janitor"]);
    let registry = site.start("");
    let ci = user(&registry, "ci");
    let signer = user(&registry, "signer");
    let app = "team/app";
    let subject = ci.push_image(app, "v1", "layer");
    let signature_tag = format!("{}.sig", subject.digest.fallback_tag());
    let simple =
        image(&signer.push_blob(app, media::CONFIG, "{}"), &[signer.push_blob(app, media::SIMPLE_SIGNING, "claim")]);
    let mut notation = signer.prepare_referrer(app, &subject, "application/jose+json", "envelope");
    notation["artifactType"] = json!(media::NOTATION_SIGNATURE);
    let bundle = signer.prepare_referrer(app, &subject, "application/vnd.dev.sigstore.bundle.v0.3+json", "bundle");
    let nv2 = signer.prepare_nv2(app, &subject, "jwt");
    for (tag, signature) in [(signature_tag.as_str(), &simple), ("", &notation), ("", &bundle), ("", &nv2)] {
        ci.put(app, tag, signature).fails(403, "DENIED");
        signer.put(app, "v1", signature).fails(403, "DENIED");
        signer.put(app, tag, signature).is(201);
    }
    let mut disguised = signer.prepare(app, "other code");
    signer.put(app, "", &disguised).is(403);
    ci.put(app, &signature_tag, &disguised).is(403);
    disguised["artifactType"] = json!(media::NOTATION_SIGNATURE);
    signer.put(app, "", &disguised).is(403);
    ci.attach(app, &subject, "application/spdx+json", "parts");
    assert_eq!(ci.pull(app, "v1"), subject.digest);
}

#[test]
fn a_read_only_registry_changes_nothing() {
    let (site, writer) = registry();
    let subject = writer.push_image("app", "v1", "layer");
    let note = writer.attach("app", &subject, "text/plain", "note");
    let before = site.keys("");
    let registry = site.start("--read-only");
    assert_eq!((registry.pull("app", "v1"), registry.referrers("app", &subject)), (subject.digest, vec![note.digest]));
    registry.ask("POST /v2/app/blobs/uploads/").fails(405, "UNSUPPORTED");
    registry.put("app", "v2", &index(&[])).is(405);
    registry.delete("app", "v1").is(405);
    assert_eq!(site.keys(""), before);
}
