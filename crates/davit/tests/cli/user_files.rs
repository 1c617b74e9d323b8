//! Every kind of file that people write reads the same however it was saved, and a mistake in it is named.

use std::fs::File;
use std::os::unix::fs::PermissionsExt;

use davit_testkit::mock::{Mock, reply};
use davit_testkit::node::Node;
use davit_testkit::pki::{self, CODE_SIGNING, Cert, HOUR, Key, base64};
use davit_testkit::sigstore::{Sigstore, Who};
use davit_testkit::tuf::Tuf;
use davit_testkit::{Run, Sandbox, Server, eventually, serving, sidecars};
use serde_json::{Value, json};

use crate::sandbox;

const KEYLESS: &str = "--certificate-identity dev@example.com --certificate-oidc-issuer https://id.example.com";

fn utf16(text: &str, unit: fn(u16) -> [u8; 2]) -> Vec<u8> {
    format!("\u{feff}{text}").encode_utf16().flat_map(unit).collect()
}

fn saved_forms(text: &str) -> [(&'static str, Vec<u8>); 6] {
    let windows = text.replace('\n', "\r\n");
    [
        ("it is", text.into()),
        ("UTF-8 with a mark and CRLF", format!("\u{feff}{windows}").into()),
        ("UTF-16LE with CRLF", utf16(&windows, u16::to_le_bytes)),
        ("UTF-16BE with no last line end", utf16(text.trim_end(), u16::to_be_bytes)),
        ("lines with blank ones between", format!("\n\n{}\n\n", text.replace('\n', " \n\n")).into()),
        ("two files joined", format!("\u{feff}\r\n\u{feff}{windows}").into()),
    ]
}

struct Kind<'a> {
    file: &'a str,
    /// Uses the file, and gives what depends on its content.
    usage: Box<dyn Fn() -> Run + 'a>,
    /// Is in the output only if the file was read rightly.
    proof: &'a str,
    /// Text to replace, what replaces it, and what the error says after `FILE:LINE: `.
    mistakes: &'a [[&'a str; 3]],
}

impl<'a> Kind<'a> {
    fn new(file: &'a str, usage: impl Fn() -> Run + 'a, proof: &'a str) -> Self {
        Self { file, usage: Box::new(usage), proof, mistakes: &[] }
    }

    fn mistakes(self, mistakes: &'a [[&'a str; 3]]) -> Self {
        Self { mistakes, ..self }
    }

    fn failures(&self, here: &Sandbox) -> Vec<String> {
        let clean = here.read(self.file);
        let mut failures = Vec::new();
        for (form, bytes) in saved_forms(&clean) {
            here.write(self.file, bytes);
            let run = (self.usage)();
            if run.status != Some(0) || !run.stdout.contains(self.proof) {
                failures.push(format!("{} as {form}: wanted {}: {run:?}", self.file, self.proof));
            }
        }
        for [right, wrong, complaint] in self.mistakes {
            let line = 1 + clean[..clean.find(right).unwrap()].matches('\n').count();
            here.write(self.file, utf16(&clean.replacen(right, wrong, 1).replace('\n', "\r\n"), u16::to_le_bytes));
            let run = (self.usage)();
            let wanted = format!("{}:{line}: {complaint}", self.file);
            if run.status == Some(0) || !run.stderr.contains(&wanted) {
                failures.push(format!("{} with {wrong}: wanted {wanted}: {run:?}", self.file));
            }
        }
        here.write(self.file, clean);
        failures
    }
}

#[track_caller]
fn check(here: &Sandbox, kinds: &[Kind<'_>]) {
    let failures: Vec<String> = kinds.iter().flat_map(|kind| kind.failures(here)).collect();
    assert!(failures.is_empty(), "{}", failures.join("\n"));
}

fn pretty(json: &str) -> String {
    format!("{:#}\n", serde_json::from_str::<Value>(json).unwrap())
}

/// Runs a service until `ready` gives its outcome, or until it ends by itself.
fn service(here: &Sandbox, args: &str, ready: impl Fn(&Server) -> Option<Run>) -> Run {
    let mut server = Server::spawn(&mut here.command(args));
    eventually(args, || match server.ended() {
        Some(end) => {
            Some(Run { command: args.into(), status: end.code(), stdout: String::new(), stderr: server.log() })
        }
        None => ready(&server).inspect(|_| assert!(server.stop().success())),
    })
}

#[test]
fn config_and_specs() {
    let node = Node::new(sandbox());
    let digest = node.image("app", 1).digest;
    node.write(
        "davit.toml",
        "root = 'state'\n[cache]\nmax_bytes = '4Gi'\n[registries.'ghcr.io']\nplain_http = false\n",
    );
    node.write("app.json", pretty(&node.read("app.json")));
    node.write(
        "app.yaml",
        format!("image:\n  ref: oci:images\n  resolved_digest: {digest}\nephemeral_disk_bytes: 16M\n"),
    );
    let scratch = "\"ephemeral_disk_bytes\":16777216";
    check(
        &node,
        &[
            Kind::new("davit.toml", || node.call("cache status"), "\"max_bytes\":4294967296").mistakes(&[
                ["'4Gi'", "'lots'", "cache.max_bytes: `lots` is not a size"],
                ["'4Gi'", "4Gi", "cache.max_bytes: "],
                ["max_bytes", "max_byte", "cache.max_byte: unknown field"],
                ["'state'", "'~/state'", "root: `~` and variables are not expanded"],
                ["ghcr.io", "ghcr.io/team", "registries.ghcr.io/team: this is not a host"],
            ]),
            Kind::new("app.json", || node.create("vm", "app"), scratch).mistakes(&[[
                "16Mi",
                "16 megs",
                "ephemeral_disk_bytes: `16 megs` is not a size",
            ]]),
            Kind::new("app.yaml", || node.call("instance create vm --spec app.yaml"), scratch).mistakes(&[[
                "sha256:",
                "sha256:x",
                "image.resolved_digest: ",
            ]]),
        ],
    );
}

#[test]
fn agent_types_and_the_supervisor() {
    let here = sandbox();
    here.write("package/agent", "");
    here.davit("push oci:packages:1 package").ok();
    here.write(
        "type.yaml",
        "name: agent\nvariables:\n  whom: {default: Zoë}\npackages:\n  main: {reference: 'oci:packages:1'}\n\
         commands:\n  run:\n    path: ${nr-sub:packages.main.dir}/agent\n    args: ['${nr-var:whom}']\n",
    );
    here.write("variables.yaml", "whom: Åsa\n");
    let install = |flags: &str| here.davit(&format!("install --file type.yaml --allow-unsigned {flags}"));

    let agent = here.write("agent", "#!/bin/sh\necho \"$1\" > heard.new; mv heard.new heard; exec sleep 600\n");
    std::fs::set_permissions(agent, std::fs::Permissions::from_mode(0o755)).unwrap();
    let opamp = Mock::new(|_| reply(200, ""));
    here.write(
        "supervisor.yaml",
        format!(
            "server:\n  endpoint: http://{}/\nstorage:\n  directory: storage\n\
             agent:\n  executable: agent\n  version: v1\n  stop_timeout: 5s\n  args:\n    - Zoë\n",
            opamp.address
        ),
    );
    let supervise = || {
        let _ = std::fs::remove_file(here.path("heard"));
        service(&here, "supervise --config supervisor.yaml", |_| {
            here.path("heard").exists().then(|| here.run("cat heard"))
        })
    };
    check(
        &here,
        &[
            Kind::new("type.yaml", || install(""), "Zoë").mistakes(&[
                ["default", "fallback", "variables.whom.fallback: unknown field"],
                ["nr-var:whom", "nr-var:who", "commands.run.args"],
            ]),
            Kind::new("variables.yaml", || install("--var-file variables.yaml"), "Åsa")
                .mistakes(&[["Åsa", "[Åsa]", "whom: "]]),
            Kind::new("supervisor.yaml", supervise, "Zoë\n").mistakes(&[[
                "5s",
                "soon",
                "agent.stop_timeout: `soon` is not a duration",
            ]]),
        ],
    );
}

#[test]
fn keys_certificates_policies_and_locks() {
    let here = sandbox();
    sidecars::prepare(&here, "oci:images:app");
    let fingerprint = serde_json::from_str::<Value>(&here.read("lock.json")).unwrap()["behavioral_fingerprint"].clone();
    here.davit("keygen").ok();
    here.davit("sign oci:images:app --key cosign.key").ok();
    let ca = Cert::root("CA");
    let signer = ca.issue("Signer", pki::signer(CODE_SIGNING));
    here.write("signer.key", signer.key.private_pem());
    here.write("chain.crt", signer.pem() + &ca.pem());
    here.write("truststore/x509/ca/ours/ca.crt", ca.pem());
    here.write(
        "policy.toml",
        "version = 1\n[[rule]]\nrepositories = ['*']\nmax_age = '1d'\n[[rule.signers]]\nname = 'Zoë'\nkey = 'cosign.pub'\n",
    );
    let statement = json!({
        "name": "ours", "registryScopes": ["*"], "signatureVerification": {"level": "strict"},
        "trustStores": ["ca:ours"], "trustedIdentities": ["*"],
    });
    here.write("trustpolicy.json", format!("{:#}\n", json!({"version": "1.0", "trustPolicies": [statement]})));
    let davit = |args: &'static str| || here.davit(args);
    let sign = "sign oci:images:app --key signer.key --certificate chain.crt";
    check(
        &here,
        &[
            Kind::new("cosign.pub", davit("verify oci:images:app --key cosign.pub"), "verified "),
            Kind::new("cosign.key", davit("sign-blob cosign.pub --key cosign.key"), "ME"),
            Kind::new("signer.key", davit(sign), "(notation)"),
            Kind::new("chain.crt", davit(sign), "(notation)"),
            Kind::new("policy.toml", davit("verify oci:images:app --trust-policy policy.toml"), "Zoë").mistakes(&[[
                "'1d'",
                "'a day'",
                "rule[0].max_age: `a day` is not a duration",
            ]]),
            Kind::new("trustpolicy.json", davit("verify oci:images:app --trust-policy trustpolicy.json"), "verified ")
                .mistakes(&[["strict", "stern", "trustPolicies[0].signatureVerification.level: "]]),
            Kind::new(
                "truststore/x509/ca/ours/ca.crt",
                davit("verify oci:images:app --ca truststore/x509/ca/ours/ca.crt"),
                "verified ",
            ),
            Kind::new("lock.json", davit("lock fingerprint --in lock.json --verify"), fingerprint.as_str().unwrap())
                .mistakes(&[["\"policy:v1.2.3\"", "policy:v1.2.3", "policy_bundle.ref: "]]),
        ],
    );
}

#[test]
fn sigstore_files() {
    let here = sandbox();
    let sigstore = Sigstore::start();
    let mut tuf = Tuf::start();
    let key = Key::generate();
    let signed = sigstore.sign_blob(b"content", &Who::new("dev@example.com", "https://id.example.com"));
    tuf.publish(&sigstore.trusted_root(), 24 * HOUR);
    here.write("file", "content");
    here.write("trusted_root.json", pretty(&sigstore.trusted_root()));
    here.write("bundle.json", pretty(&signed.bundle));
    here.write("keyless.sig", format!("{}\n", signed.signature));
    here.write("keyless.crt", &signed.certificate);
    here.write("tuf.json", pretty(&tuf.first_root()));
    here.write("tuf.toml", format!("[trust]\ntuf_url = '{}'\ntuf_root = 'tuf.json'\n", tuf.url()));
    here.write("key.pub", key.public_pem());
    // As `base64` wraps it.
    let signature = base64(key.sign("content"));
    here.write("key.sig", format!("{}\n{}\n", &signature[..76], &signature[76..]));
    let verify = |flags: &str| here.davit(&format!("verify-blob file {flags}"));
    let bundle = || verify(&format!("--bundle bundle.json --trusted-root trusted_root.json {KEYLESS}"));
    let bare = format!("--signature keyless.sig --certificate keyless.crt --trusted-root trusted_root.json {KEYLESS}");
    let through_tuf = || {
        let _ = std::fs::remove_dir_all(here.path("root"));
        verify(&format!("--bundle bundle.json --config tuf.toml {KEYLESS}"))
    };
    check(
        &here,
        &[
            Kind::new("trusted_root.json", bundle, "dev@example.com").mistakes(&[["\"tlogs\":", "\"tlogs\"", ""]]),
            Kind::new("bundle.json", bundle, "dev@example.com"),
            Kind::new("keyless.sig", || verify(&bare), "dev@example.com"),
            Kind::new("keyless.crt", || verify(&bare), "dev@example.com"),
            Kind::new("tuf.json", through_tuf, "dev@example.com"),
            Kind::new("key.sig", || verify("--signature key.sig --key key.pub"), "verified "),
        ],
    );
}

#[test]
fn logins_and_tls_files() {
    let here = sandbox();
    let tls = rcgen::generate_simple_self_signed(["127.0.0.1".to_owned()]).unwrap();
    here.write("server.crt", tls.cert.pem());
    here.write("server.key", tls.signing_key.serialize_pem());
    here.write("ca.crt", tls.cert.pem());
    here.write("htpasswd", format!("# The team\nzoë:{}\n", bcrypt::hash("sécret", 4).unwrap()));
    here.write("password", "sécret\n");
    let login = |address: &str| {
        let registry = format!("[registries.'{address}']\nusername = 'zoë'\npassword_file = 'password'");
        here.write("login.toml", format!("[network]\nca_file = 'ca.crt'\n{registry}"));
        here.davit(&format!("oci push-test-artifact --image {address}/app:1 --config login.toml"))
    };
    let serve = "serve --listen 127.0.0.1:0 --tls-cert server.crt --tls-key server.key --htpasswd htpasswd";
    let fresh_server =
        || service(&here, serve, |server| Some(login(server.log().split_once("https://")?.1.split_once('\n')?.0)));
    let registry = serving(&mut here.command(&format!("{serve} --storage other")));
    let address = &registry.address;
    here.write(".docker/config.json", format!("{:#}\n", json!({"auths": {address: {"auth": base64("zoë:sécret")}}})));
    here.write("docker.toml", "[network]\nca_file = 'ca.crt'");
    let as_docker = || here.davit(&format!("oci push-test-artifact --image {address}/app:1 --config docker.toml"));
    check(
        &here,
        &[
            Kind::new("password", || login(address), "pushed"),
            Kind::new("ca.crt", || login(address), "pushed"),
            Kind::new(".docker/config.json", as_docker, "pushed").mistakes(&[["\"auth\":", "auth:", "auths."]]),
            Kind::new("server.crt", fresh_server, "pushed"),
            Kind::new("server.key", fresh_server, "pushed"),
            Kind::new("htpasswd", fresh_server, "pushed").mistakes(&[["zoë:", "zoë ", "the line is not NAME:BCRYPT"]]),
        ],
    );
}

/// Its first line is the password, even if that is blank, so not every saved form applies.
#[test]
fn a_password_on_stdin() {
    let here = sandbox();
    here.davit("keygen").ok();
    for saved in ["\u{feff}test\r\n".into(), utf16("test\r\n", u16::to_le_bytes)] {
        let mut sign = here.command("sign-blob cosign.pub --key cosign.key");
        Run::of(sign.env_remove("COSIGN_PASSWORD").stdin(File::open(here.write("password", saved)).unwrap())).ok();
    }
}

#[test]
fn a_size_is_the_same_in_a_flag_and_in_every_file() {
    let node = Node::new(sandbox());
    let digest = node.image("app", 1).digest;
    for size in ["4Gi", "4GiB", "4096M"] {
        node.write("davit.toml", format!("[cache]\nmax_bytes = '{size}'"));
        node.write(
            "app.yaml",
            format!("image: {{ref: 'oci:images', resolved_digest: '{digest}'}}\nephemeral_disk_bytes: {size}"),
        );
        let read = [
            node.call("cache status").ok().json()["cache"]["max_bytes"].clone(),
            node.call("instance create vm --spec app.yaml").ok().json()["ephemeral_disk_bytes"].clone(),
            node.call(&format!("disk oci:images:app --size {size}")).ok().json()["size_bytes"].clone(),
        ];
        assert_eq!(read, [4_u64 << 30; 3].map(Value::from), "{size}");
    }
}

#[test]
fn a_config_file_that_is_a_broken_link_is_not_passed_over() {
    let here = sandbox();
    std::fs::create_dir_all(here.path(".config/davit")).unwrap();
    std::os::unix::fs::symlink("unmounted.toml", here.path(".config/davit/davit.toml")).unwrap();
    Run::of(here.command("list").env_remove("DAVIT_CONFIG")).exits(2).says("cannot read").says("davit.toml");
}
