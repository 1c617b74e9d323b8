//! The keys and types of what each command prints with `--json`, from runs that fill every list.

use std::collections::{BTreeMap, BTreeSet};

use davit_testkit::node::Node;
use davit_testkit::pki::{self, CODE_SIGNING, Cert};
use davit_testkit::sigstore::{Sigstore, Who};
use davit_testkit::{Run, Server, eventually, sidecars};
use serde_json::{Value, json};

use super::help;

/// They print a script, metrics or only logs, with `--json` too.
const WITH_NO_RESULT: [&str; 5] = ["cache metrics", "completions", "daemon", "run", "supervise"];

/// Each path, with every type that was seen there.
type Shape = BTreeMap<String, BTreeSet<&'static str>>;

fn describe(path: &str, value: &Value, shape: &mut Shape) {
    let kind = match value {
        Value::Null => "null",
        Value::Bool(_) => "boolean",
        Value::Number(_) => "number",
        Value::String(_) => "string",
        Value::Array(items) => {
            items.iter().for_each(|item| describe(&format!("{path}[]"), item, shape));
            "array"
        }
        Value::Object(fields) => {
            fields.iter().for_each(|(key, field)| describe(&format!("{path}.{key}"), field, shape));
            "object"
        }
    };
    shape.entry(path.to_owned()).or_default().insert(kind);
}

struct Tour {
    node: Node,
    shapes: BTreeMap<String, Shape>,
}

impl Tour {
    fn note(&mut self, title: &str, value: &Value) {
        describe("", value, self.shapes.entry(title.to_owned()).or_default());
    }

    /// `title` is the command's words, then perhaps a note in brackets on which of its forms this is.
    fn ending(&mut self, status: i32, title: &str, args: &str) -> Run {
        let run = self.node.call(&format!("{} {args}", command_of(title))).exits(status);
        assert_eq!(run.stdout.lines().count(), 1, "{run:?}");
        self.note(title, &run.json());
        run
    }

    fn run(&mut self, title: &str, args: &str) -> Value {
        self.ending(0, title, args).json()
    }

    fn supervising(&mut self) {
        let registry = davit_testkit::serve(&self.node, "releases", "");
        let reference = format!("{}/agent:stable", registry.address);
        self.node.write("release/agent", "#!/bin/sh\nexec sleep 600\n");
        self.node.write("old-agent", "#!/bin/sh\nexec sleep 601\n");
        self.node.run("chmod +x old-agent").ok();
        self.node.davit(&format!("push {reference} release --kind package --version 2")).ok();
        self.node.davit(&format!("sign {reference} --key signer.key")).ok();
        self.node.write(
            "supervisor.yaml",
            format!(
                "storage: {{directory: supervisor}}\nagent:\n  executable: old-agent\n  version: 1\n  health: {{stable_for: 0s}}\n  \
                 package: {{agent_binary: agent, follow: {{reference: '{reference}', interval: 1h}}}}\n"
            ),
        );
        let supervisor = Server::spawn(&mut self.node.command("supervise --config supervisor.yaml --key signer.pub"));
        eventually("the upgrade", || supervisor.log().contains("2 is installed").then_some(()));
        self.run("supervise rollback", "--config supervisor.yaml");
        self.run("supervise status", "--config supervisor.yaml");
    }

    fn signing(&mut self) {
        self.run("keygen", "");
        let ca = Cert::root("CA");
        let signer = ca.issue("Signer", pki::signer(CODE_SIGNING));
        self.node.write("signer.key", signer.key.private_pem());
        self.node.write("signer.pub", signer.key.public_pem());
        self.node.write("chain.crt", signer.pem() + &ca.pem());
        self.node.write("ca.crt", ca.pem());
        self.node.write("file", "content");
        self.run("public-key", "--key signer.key");
        self.run("sign-blob", "file --key signer.key --bundle file.json");
        self.run("verify-blob", "file --key signer.pub --bundle file.json");
        self.ending(1, "verify-blob (refused)", "file --key cosign.pub --bundle file.json");

        let sigstore = Sigstore::start();
        self.node.write("trusted_root.json", sigstore.trusted_root());
        self.node.write("file.json", sigstore.sign_blob(b"content", &Who::new("a@example.com", "https://id")).bundle);
        let keyless = "--certificate-identity a@example.com --certificate-oidc-issuer https://id";
        self.run("verify-blob", &format!("file --bundle file.json --trusted-root trusted_root.json {keyless}"));
    }

    fn sidecars(&mut self) {
        let image = "--image oci:sidecars:app";
        self.node.write("bundle.tar.gz", sidecars::bundle("1.2.3", "package main"));
        self.run("oci push-test-artifact", image);
        self.run("oci probe", image);
        self.run("lock create", &format!("{image} --bundle bundle.tar.gz --out lock.json"));
        self.run("lock fingerprint", "--in lock.json --verify");
        self.run("oci attach-lock", &format!("{image} --lock lock.json"));
        self.run("oci attach-policy", &format!("{image} --bundle bundle.tar.gz --strategy sidecar"));
        self.run("oci pull-lock", &format!("{image} --out pulled"));
        self.run("oci pull-policy", &format!("{image} --out pulled"));
        self.run("sign", &format!("{image} --key signer.key --lock --policy --annotation KEY=value"));
        self.run("sign", &format!("{image} --key signer.key --certificate chain.crt"));
        self.run("verify", &format!("{image} --key signer.pub --require-lock --require-policy"));
        self.run("verify", &format!("{image} --ca ca.crt"));
        self.ending(1, "verify (refused)", &format!("{image} --key cosign.pub"));
        self.run("attest", &format!("{image} --key signer.key --predicate file"));
        self.run("verify-attestation", &format!("{image} --key signer.pub"));
        self.run("tree", "oci:sidecars:app");
    }

    fn publishing(&mut self) {
        self.run("push", "oci:published:files file --kind artifact");
        self.run("push", "oci:published:both file --platform linux/amd64,linux/arm64");
        self.run("sign", "oci:published:files --key signer.key");
        self.run("pull", "oci:published:files --output files --key signer.pub");
        self.run("resolve", "oci:published:both");
        self.run("resolve", "oci:published:files");
        self.run("tree", "oci:published:both");
        self.run("attach", "oci:published:files file --artifact-type example/report");
        self.run("inspect", "oci:published:both --platform linux/arm64");
        self.run("inspect", "oci:published:files");
        self.run("push", "oci:published:image file --kind image --entrypoint /a --cmd b --env NAME=a --label KEY=a");
        self.run("inspect", "oci:published:image");
        self.run("blob", &format!("oci:published@{} -o blob", davit_oci::Digest::of(b"content")));
        self.ending(1, "copy (all tags)", "--all-tags oci:published oci:mirrored --key signer.pub");

        let mut server =
            Server::spawn(&mut self.node.command("serve --listen 127.0.0.1:0 --json --quiet --immutable-tags v*"));
        let serving: Value = eventually("the registry's URL", || serde_json::from_str(&server.log()).ok());
        self.note("serve", &serving);
        let address = serving["address"].as_str().unwrap();
        self.run("copy", &format!("oci:published:files {address}/files:1 --key signer.pub"));
        self.run("copy", &format!("oci:published:both {address}/files:1"));
        self.run("login", &format!("{address} --username ann --password secret"));
        self.run("logout", address);
        self.run("repos", address);
        self.run("tag", &format!("{address}/files:1 2"));
        self.run("tags", &format!("{address}/files"));
        self.run("delete", &format!("{address}/files:2"));
        server.stop();
        self.run("serve immutable-tags", "");
        self.run("serve gc", "--delete-untagged --grace 0s --dry-run");
    }

    fn packages(&mut self) {
        for (version, platform) in [(1, ""), (2, "--platform linux/amd64,linux/arm64")] {
            self.node.write("package/agent", version.to_string());
            self.run("push", &format!("oci:packages:{version} package {platform}"));
            let flags = "--platform linux/amd64 --allow-unsigned";
            self.run("install (a package)", &format!("oci:packages:{version} --agent one --package main {flags}"));
            self.node.write(
                "type.yaml",
                format!(
                    "name: two\nversion: '{version}'\npackages:\n  main: {{reference: 'oci:packages:{version}'}}\n\
                     commands:\n  NAME: {{path: /bin/true, args: [a], env: {{NAME: a}}, workdir: /}}\n"
                ),
            );
            self.run("install (an agent type)", &format!("--file type.yaml {flags}"));
        }
        self.run("list", "");
        self.run("rollback (a package)", "--agent one --package main");
        self.run("rollback (an agent type)", "--agent two");
        self.run("uninstall", "--agent one");
    }

    fn disks(&mut self) {
        let image = self.node.image("app", 1);
        let spare = self.node.image("spare", 1);
        let index = self.node.layout.tag("index", self.node.layout.index(std::slice::from_ref(&image)));
        self.node.spec(
            "listed",
            json!({"ref": "oci:images", "resolved_digest": image.digest, "index_digest": index.digest}),
        );
        self.run("sign", "oci:images:index --key signer.key");
        self.run("disk", "oci:images:index --key signer.pub");
        let unsigned = self.ending(0, "disk", "oci:images:spare");
        self.note("(a log line)", &unsigned.error());
        self.run("instance create", "one --spec listed.json --key signer.pub");
        self.run("instance create", "two --spec app.json");
        self.run("instance list", "");
        self.run("instance show", "one");
        self.run("instance show", "two");
        self.run("instance delete", "two");
        self.run("cache list", "");
        self.run("cache gc", "--max-bytes 0 --dry-run");
        std::fs::remove_file(self.node.disk(&spare).with_extension("meta.json")).unwrap();
        let damaged = self.ending(6, "cache check", "");
        self.note("(an error)", &damaged.error());
        // With one byte as the limit, the status does not depend on this machine's free space.
        self.node.write("davit.toml", "[cache]\nmax_bytes = 1");
        self.run("cache status", "");
        self.run("config show", "");
        self.run("config check", "");
    }
}

fn command_of(title: &str) -> &str {
    title.split('(').next().unwrap().trim_end()
}

#[test]
fn of_every_command() {
    let mut tour = Tour { node: Node::new(crate::sandbox()), shapes: BTreeMap::new() };
    tour.signing();
    tour.supervising();
    tour.sidecars();
    tour.publishing();
    tour.packages();
    tour.disks();

    tour.run("man", "pages");

    let toured: BTreeSet<&str> = tour.shapes.keys().map(|title| command_of(title)).chain(WITH_NO_RESULT).collect();
    for (command, help) in help::walk(&tour.node, "") {
        assert!(toured.contains(&*command) || help.contains("<COMMAND>"), "`davit {command}` is not in the tour");
    }
    let mut all = String::new();
    for (title, shape) in &tour.shapes {
        all += &format!("\n==== {title}\n");
        for (path, kinds) in shape.iter().filter(|(path, _)| !path.is_empty()) {
            all += &format!("{path}: {}\n", Vec::from_iter(kinds.iter().copied()).join(" | "));
        }
    }
    insta::assert_snapshot!(all.trim_start());
}
