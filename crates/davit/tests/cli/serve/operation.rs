//! What an operator does to a running registry: proxies, logs, and new settings.

use davit_testkit::eventually;
use rustix::process::Signal;
use serde_json::{Value, json};

use super::suite::access::{login, user, write_users};
use super::suite::{Registry, Site};

fn hang_up(registry: &Registry) {
    let reloads = || registry.server.log().matches("reloaded the settings").count();
    let before = reloads();
    registry.server.signal(Signal::HUP);
    eventually("the reload", || (reloads() > before).then_some(()));
}

#[test]
fn access_rules_follow_the_config_file_but_never_into_a_mistake() {
    let rule = |repository: &str| {
        format!("[[serve.access]]\nusers = ['ann']\nrepositories = ['{repository}']\nrights = ['read']")
    };
    let site = Site::new(&rule("first"));
    write_users(&site, &["ann"]);
    let registry = site.start("--htpasswd users");
    let statuses = || ["first", "second"].map(|name| user(&registry, "ann").manifest(name, "v1").status);
    assert_eq!(statuses(), [404, 403]);

    site.sandbox.write("davit.toml", rule("second"));
    eventually("the new rule", || (statuses() == [403, 404]).then_some(()));
    for (config, complaint) in [("[[serve.access", "davit.toml:1"), ("", "has no rules left")] {
        site.sandbox.write("davit.toml", config);
        eventually(complaint, || registry.server.log().contains(complaint).then_some(()));
        assert_eq!(statuses(), [403, 404]);
    }
}

#[test]
fn sighup_takes_up_immutable_tags_and_retention_and_reopens_the_access_log() {
    let site = Site::new("[serve.gc]\ngrace = 0");
    let registry = site.start("--access-log access.log --gc-interval 50ms");
    for tag in ["pr-1", "v1"] {
        registry.push("app", tag, &super::suite::client::index(&[]));
    }
    let config = "[serve]\nimmutable_tags = ['v*']\n[[serve.retention]]\nrepositories = ['*']\nkeep_last = 0";
    site.sandbox.write("davit.toml", config);
    std::fs::rename(site.sandbox.path("access.log"), site.sandbox.path("access.log.1")).unwrap();
    hang_up(&registry);

    registry.delete("app", "v1").is(409);
    assert_eq!(site.sandbox.read("access.log").lines().count(), 1);
    eventually("the expiry", || registry.server.log().contains("removed app:pr-1, which has expired").then_some(()));
    assert_eq!(registry.tags("app"), ["v1"]);
}

#[test]
fn logs_name_the_client_behind_a_trusted_proxy_only() {
    for (args, client) in [("--trusted-proxy 127.0.0.0/8", "192.0.2.7"), ("", "127.0.0.1")] {
        let site = Site::new("");
        write_users(&site, &["ann"]);
        let registry = site.start(&format!("--htpasswd users --access-log access.log {args}"));
        let proxy = registry.with("X-Forwarded-For", "198.51.100.1, 192.0.2.7").with("User-Agent", "a \"client\"");
        user(&proxy, "ann").ask("GET /v2/?secret=guess").is(200);
        login(&proxy, "ann:guess").ask("GET /v2/").is(401);

        let log = site.sandbox.read("access.log");
        let lines: Vec<Value> = log.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
        let fields = |line: &Value| json!(["client", "user", "method", "path", "status"].map(|key| &line[key]));
        assert_eq!(fields(&lines[0]), json!([client, "ann", "GET", "/v2/", 200]));
        assert_eq!(fields(&lines[1]), json!([client, null, "GET", "/v2/", 401]));
        assert_eq!((&lines[0]["bytes"], &lines[0]["user_agent"]), (&json!(2), &json!("a \"client\"")));

        let errors = registry.server.log();
        assert!(
            errors.contains(&format!("login failed: the name or the password is wrong client={client} user=\"ann\"")),
            "{errors}"
        );
        assert!(!log.contains("guess") && !errors.contains("guess"));
    }
}

#[test]
fn the_challenge_names_the_url_that_clients_use() {
    let basic = "Basic realm=\"davit\"".to_owned();
    let bearer = |url: &str| format!("Bearer realm=\"{url}/v2/token\",service=\"davit\"");
    for (config, challenges) in [
        ("trusted_proxies = ['127.0.0.1']", vec![basic.clone(), bearer("https://outer.example")]),
        ("public_url = 'https://fixed.example:8443/'", vec![basic.clone(), bearer("https://fixed.example:8443")]),
        ("tokens.enabled = false", vec![basic.clone()]),
    ] {
        let site = Site::new(&format!("[serve]\n{config}"));
        write_users(&site, &["ann"]);
        let registry = site.start("--htpasswd users");
        let proxy = registry.with("X-Forwarded-Proto", "https").with("X-Forwarded-Host", "outer.example");
        assert_eq!(proxy.ask("GET /v2/").is(401).challenges(), challenges);
    }
}

#[test]
fn removing_the_stored_token_key_replaces_it_on_every_replica() {
    let site = Site::new("");
    write_users(&site, &["ann"]);
    let replicas = [site.start("--htpasswd users"), site.start("--htpasswd users")];
    let token = || {
        format!("Bearer {}", user(&replicas[0], "ann").ask("GET /v2/token").is(200).json()["token"].as_str().unwrap())
    };
    let status = |token: &str| replicas[1].with("Authorization", token).ask("GET /v2/").status;
    let old = token();
    assert_eq!(status(&old), 200);

    std::fs::remove_file(site.sandbox.path("storage/docker/registry/v2/_davit/token-key-v1")).unwrap();
    assert_eq!([status(&token()), status(&old)], [200, 401]);
}

#[test]
fn nothing_is_collected_while_a_linked_repositorys_volume_is_away() {
    for linked in ["team", "team/app", "team/app/_manifests"] {
        let site = Site::new("[serve.gc]\ngrace = 0");
        let registry = site.start("");
        registry.push_image("team/app", "v1", "layer");
        let link = format!("storage/docker/registry/v2/repositories/{linked}");
        site.sandbox.run(&format!("mv {link} away")).ok();
        std::os::unix::fs::symlink(site.sandbox.path("volume"), site.sandbox.path(link)).unwrap();

        site.sandbox.davit("serve gc --storage storage --grace 0").exits(6).says("leads nowhere");
        site.sandbox.run("mv away volume").ok();
        assert_eq!(site.gc("")["blobs"], 0);
        registry.pull("team/app", "v1");
    }
}

#[test]
fn a_registry_whose_folder_is_gone_is_not_ready() {
    let site = Site::new("");
    let registry = site.start("");
    registry.ask("GET /readyz").is(200);
    site.sandbox.run("mv storage elsewhere").ok();
    registry.ask("GET /readyz").is(500);
    registry.ask("GET /healthz").is(200);
}

#[test]
fn a_mistake_in_the_settings_of_a_bucket_is_named() {
    let sandbox = crate::sandbox();
    let store = davit_testkit::mock::Mock::new(|_| davit_testkit::mock::reply(403, ""));
    let endpoint = format!("http://{}", store.address);
    let serve = |variable: &str, value: &str| {
        let mut command = sandbox.command("serve --listen 127.0.0.1:0 --storage s3://bucket/registry");
        command.envs([("AWS_ACCESS_KEY_ID", "id"), ("AWS_SECRET_ACCESS_KEY", "key"), ("AWS_ALLOW_HTTP", "true")]);
        davit_testkit::Run::of(command.env("AWS_ENDPOINT_URL", &endpoint).env(variable, value))
    };

    let with_login = endpoint.replace("//", "//me:hunter2@");
    for (variable, value) in
        [("AWS_ENDPOINT_URL", &*store.address), ("AWS_ENDPOINT_URL", &with_login), ("AWS_REGION", "a b")]
    {
        assert!(!serve(variable, value).exits(2).says(variable).stderr.contains("hunter2"));
    }
    serve("AWS_ACCESS_KEY_ID", "id\n").exits(4).says("403");
    sandbox.davit("serve --storage s3:/bucket/registry").exits(2).says("neither a folder nor");
}
