//! Signed packages and agent types, from `davit serve`.

use davit_testkit::mock::{Mock, reply};
use davit_testkit::{Run, Server, serve};

use super::rig::Rig;

/// A registry, and a URL that serves the sandbox's file `published`.
pub struct Vendor<'a> {
    rig: &'a Rig,
    pub registry: Server,
    keys: Mock,
}

impl<'a> Vendor<'a> {
    pub fn of(rig: &'a Rig, registry: Server) -> Self {
        let published = rig.sandbox.write("published", "");
        Self { rig, registry, keys: Mock::new(move |_| reply(200, std::fs::read(&published).unwrap())) }
    }

    fn new(rig: &'a Rig, keys: &[&str]) -> Self {
        let vendor = Self::of(rig, serve(&rig.sandbox, "storage", "--root vendor"));
        keys.iter().for_each(|key| vendor.davit(&format!("keygen --output-key-prefix {key}")));
        vendor
    }

    fn davit(&self, args: &str) {
        self.rig.sandbox.davit(&format!("--root vendor {args}")).ok();
    }

    pub fn key_url(&self) -> String {
        format!("http://{}/keys", self.keys.address)
    }

    pub fn publish_keys(&self, keys: &[&str]) {
        let pem: String = keys.iter().map(|key| self.rig.sandbox.read(format!("{key}.pub"))).collect();
        self.rig.sandbox.write("published", pem);
    }

    fn sign(&self, name: &str, keys: &[&str]) {
        keys.iter().for_each(|key| self.davit(&format!("sign {}/{name} --key {key}.key", self.registry.address)));
    }

    fn release(&self, tag: &str, content: &str, keys: &[&str]) {
        self.rig.sandbox.write("tree/version", content);
        self.rig.sandbox.write("tree/setup", "#!/bin/sh\ntouch \"$1\"\n");
        self.davit(&format!("push {}/pkg:{tag} tree", self.registry.address));
        self.sign(&format!("pkg:{tag}"), keys);
    }

    pub fn install(&self, tag: &str, flags: &str) -> Run {
        self.rig.davit(&format!("install {}/pkg:{tag} --agent a --package p {flags}", self.registry.address))
    }

    fn write_agent_type(&self) {
        let registry = &self.registry.address;
        let url = self.key_url();
        let ran = self.rig.sandbox.path("ran");
        let package = format!("registry: '{registry}', repository: pkg, version: '${{nr-var:v}}', key_url: '{url}'");
        let hook = format!("post_install: {{path: ./setup, args: ['{}']}}", ran.display());
        self.rig.sandbox.write("a.yaml", format!("name: a\nvariables:\n  v:\npackages:\n  p: {{{package}, {hook}}}\n"));
    }
}

#[test]
fn a_forgery_is_refused_and_the_old_version_stays() {
    let rig = Rig::with(&[]);
    let vendor = Vendor::new(&rig, &["good", "evil"]);
    vendor.release("1", "1", &["good"]);
    vendor.install("1", "--allow-unsigned").ok();
    assert_eq!(vendor.install("1", "--key good.pub --json").ok().json()["signed"], true);
    for signers in [&[][..], &["evil"]] {
        vendor.release("1", "forged", signers);
        assert_eq!(vendor.install("1", "--key good.pub --json").exits(1).error()["exit_status"], 1);
        vendor.install("1", "--key good.pub --allow-unsigned").exits(1);
        assert_eq!((rig.active("p").as_str(), rig.stored("p").len()), ("1", 1));
    }
}

#[test]
fn keys_at_a_url_rotate_and_are_revoked_at_once() {
    let rig = Rig::with(&[]);
    let vendor = Vendor::new(&rig, &["old", "new"]);
    vendor.release("1", "1", &["old"]);
    vendor.release("2", "2", &["new"]);
    let flag = format!("--key {}", vendor.key_url());
    for (published, statuses, active) in [
        (&[][..], [1, 1], ""),
        (&["old"], [0, 1], "1"),
        (&["old", "new"], [0, 0], "2"),
        (&["new"], [1, 0], "2"),
        (&[], [1, 1], "2"),
    ] {
        vendor.publish_keys(published);
        assert_eq!(["1", "2"].map(|tag| vendor.install(tag, &flag).status.unwrap()), statuses, "{published:?}");
        assert_eq!(rig.active("p"), active);
    }
}

#[test]
fn an_agent_types_key_adds_to_the_operators_rule_and_never_replaces_it() {
    let rig = Rig::with(&[]);
    let vendor = Vendor::new(&rig, &["vendor", "operator"]);
    vendor.release("v", "v", &["vendor"]);
    vendor.release("o", "o", &["operator"]);
    vendor.release("both", "both", &["vendor", "operator"]);
    vendor.publish_keys(&["vendor"]);
    vendor.write_agent_type();
    rig.sandbox.write("davit.toml", "[trust]\nkeys = ['operator.pub']");
    rig.sandbox.write("named.toml", "[[rule]]\nrepositories = ['*']\nsigners = [{key = 'operator.pub'}]");
    rig.sandbox.write("silent.toml", "[[rule]]\nrepositories = ['other.example/*']\nallow_unsigned = true");
    let install = |version: &str, flags: &str| rig.davit(&format!("install --file a.yaml --var v={version} {flags}"));
    let rules = ["--key operator.pub", "--config davit.toml", "--trust-policy named.toml"];
    for flags in rules {
        install("v", flags).exits(1).says("operator.pub");
        install("o", flags).exits(1).says("the agent type requires one");
    }
    install("both", "--trust-policy silent.toml").exits(1).says("has no rule for");
    install("o", "--allow-unsigned").exits(1);
    assert!(!rig.sandbox.path("ran").exists() && !rig.at("").exists());
    rules.iter().for_each(|flags| drop(install("both", flags).ok()));
    install("v", "").ok();
    assert!(rig.sandbox.path("ran").exists() && rig.active("p") == "v");
}

#[test]
fn a_published_agent_type_is_verified_and_cached() {
    let rig = Rig::with(&[]);
    let vendor = Vendor::new(&rig, &["vendor"]);
    vendor.release("1", "1", &["vendor"]);
    vendor.publish_keys(&["vendor"]);
    vendor.write_agent_type();
    let reference = format!("{}/type:1", vendor.registry.address);
    vendor.davit(&format!("push {reference} a.yaml --kind agent-type"));
    let install = |flags: &str| rig.davit(&format!("install --agent-type {reference} --var v=1 {flags}"));
    install("--key vendor.pub").exits(1);
    vendor.sign("type:1", &["vendor"]);
    // The key that it names itself cannot vouch for it.
    install("").exits(1).says("no trust rule");
    assert!(!rig.sandbox.path("ran").exists());

    let layer_requests = |run: &Run| {
        let cached = davit_store::files::list(&rig.sandbox.path("root/oci/blobs/sha256")).unwrap();
        assert_eq!(cached.len(), 1);
        cached.iter().filter(|blob| run.stderr.contains(blob.file_name().unwrap().to_str().unwrap())).count()
    };
    let first = install("--key vendor.pub --json -vv").ok();
    assert!(first.json()["agent_type"]["source"].as_str().unwrap().starts_with(&format!("{reference}@sha256:")));
    assert_eq!([layer_requests(&first), layer_requests(&install("--key vendor.pub -vv").ok())], [1, 0]);
}

#[test]
fn one_package_can_go_unsigned_while_its_key_url_is_empty_and_the_hosts_rules_stay() {
    let rig = Rig::with(&[]);
    let vendor = Vendor::new(&rig, &["good"]);
    vendor.release("1", "1", &[]);
    vendor.write_agent_type();
    let install = |flags: &str| rig.davit(&format!("install -f a.yaml --var v=1 {flags}"));

    install("--allow-no-keys a/p").exits(1);
    rig.sandbox.write("published", r#"{"keys": []}"#);
    for flags in ["", "--allow-unsigned", "--allow-no-keys a/other", "--allow-no-keys a/p --key good.pub"] {
        install(flags).exits(1);
    }
    install("--allow-no-keys a/p --max-age 1d").exits(1);
    install("--allow-no-keys a/*").exits(2);
    rig.sandbox.write("published", "<html>Sign in</html>");
    install("--allow-no-keys a/p").exits(1);
    vendor.publish_keys(&["good"]);
    install("--allow-no-keys a/p").exits(1);

    rig.sandbox.write("published", r#"{"keys": []}"#);
    install("--allow-no-keys a/p").ok().says("IS NOT CHECKED");
}
