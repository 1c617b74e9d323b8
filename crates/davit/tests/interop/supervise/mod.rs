//! `davit supervise` against a server on the official Python message classes. It goes through the same scenarios as
//! the mock does, and adds TLS, a full disk and the signatures of real tools.

mod durability;
// These two hold more than is needed here.
#[allow(dead_code)]
#[path = "../../cli/supervise/mock.rs"]
mod mock;
mod official;
mod real_agents;
#[allow(dead_code)]
#[path = "../../cli/supervise/rig.rs"]
mod rig;
#[path = "../../cli/supervise/scenarios.rs"]
mod scenarios;

use davit_supervisor::opamp::messages::*;
use davit_testkit::{eventually, peers};

use mock::{Peer, Transport, on_both_transports};
use official::Official;
use rig::{Rig, WORKS, tarball};

fn peer(transport: Transport) -> Official {
    Official::start(transport.scheme(), &[])
}

on_both_transports!(tls_with_a_private_ca_and_a_client_certificate);

fn tls_with_a_private_ca_and_a_client_certificate(transport: Transport) {
    let rig = Rig::new();
    let new_key = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2";
    rig.sandbox.run(&format!("{new_key} -subj /CN=ca -keyout ca.key -out ca.pem")).ok();
    for name in ["server", "client"] {
        let leaf = "-CA ca.pem -CAkey ca.key -addext basicConstraints=CA:FALSE -addext subjectAltName=IP:127.0.0.1";
        rig.sandbox.run(&format!("{new_key} {leaf} -subj /CN={name} -keyout {name}.key -out {name}.pem")).ok();
    }
    let files = ["server.pem", "server.key", "ca.pem"].map(|name| rig.sandbox.path(name));
    let server = Official::start(&format!("{}s", transport.scheme()), &files);
    let is_turned_away = |cause: &str| {
        let run = rig.start(server.line());
        eventually(cause, || run.process.log().contains(cause).then_some(()));
        assert!(run.line.heard().is_empty());
    };
    is_turned_away("UnknownIssuer");
    rig.add("server", "tls: {ca_file: ca.pem}");
    is_turned_away("trying again");
    rig.edit("ca.pem", "ca.pem, cert_file: client.pem, key_file: client.key");
    rig.start(server.line()).installs(rig.release("v2.0.0", WORKS));

    // A certificate that the server refuses is renewed while the supervisor runs.
    rig.sandbox.run(&format!("{new_key} -subj /CN=other -keyout other.key -out other.pem")).ok();
    rig.edit("client.pem, key_file: client.key", "other.pem, key_file: other.key");
    let mut run = rig.start(server.line());
    eventually("the refusal", || run.process.log().contains("trying again").then_some(()));
    rig.sandbox.run("cp client.pem other.pem").ok();
    rig.sandbox.run("cp client.key other.key").ok();
    run.until_healthy();
    drop(run);

    // The file names another CA, and the server's is among the system's roots.
    rig.sandbox.run(&format!("{new_key} -subj /CN=private -keyout private.key -out private.pem")).ok();
    rig.edit("ca_file: ca.pem", "ca_pem: '${file:private.pem}', KEYS");
    let mut last_keys = "KEYS";
    for (keys, logged) in [
        ("min_version: 1.3", "the server is trusted through a system root"),
        ("server_name_override: elsewhere.test", "not valid for name"),
        ("include_system_ca_certs_pool: false", "UnknownIssuer"),
        ("include_system_ca_certs_pool: false, insecure_skip_verify: true", "connected to"),
    ] {
        rig.edit(std::mem::replace(&mut last_keys, keys), keys);
        let run = rig.start_with(server.line(), |command| command.env("SSL_CERT_FILE", rig.sandbox.path("ca.pem")));
        eventually(logged, || run.process.log().contains(logged).then_some(()));
    }
}

#[test]
fn installs_what_cosign_signed() {
    let rig = Rig::new();
    let server = peer(Transport::WebSocket);
    peers::cosign_keygen(&rig.sandbox, "cosign");
    let mut run = rig.edit("release.pub", "cosign.pub").start(server.line());
    for (version, flags) in [
        ("v2.0.0", "--signing-config sc.json --trusted-root tr.json --bundle signature"),
        (
            "v3.0.0",
            "--use-signing-config=false --new-bundle-format=false --tlog-upload=false --output-signature signature",
        ),
    ] {
        rig.sandbox.write("release.tar.gz", tarball(version, WORKS));
        rig.sandbox.run(&format!("cosign sign-blob -y --key cosign.key {flags} release.tar.gz")).ok();
        let mut package = rig.release(version, WORKS);
        package.file.as_mut().unwrap().signature = rig.sandbox.read("signature").into();
        run.installs(package);
    }
}

#[test]
fn an_upgrade_that_drops_file_capabilities_says_so() {
    let rig = Rig::new();
    let mut run = rig.start_healthy(Transport::Http.line());
    // What `setcap cap_net_bind_service+p` writes.
    let capabilities = [0x0200_0000_u32, 1 << 10, 0, 0, 0].map(u32::to_le_bytes).concat();
    let executable = rig.sandbox.path(rig::EXECUTABLE);
    rustix::fs::setxattr(executable, "security.capability", &capabilities, rustix::fs::XattrFlags::empty()).unwrap();
    run.installs(rig.release("v2.0.0", WORKS));
    run.installs(rig.release("v3.0.0", WORKS));
    assert_eq!(run.process.log().matches("has file capabilities").count(), 1);
}

/// Unmounts the sandbox's `storage`.
struct Mounted<'a>(&'a Rig);

impl Drop for Mounted<'_> {
    fn drop(&mut self) {
        self.0.sandbox.run("umount storage");
    }
}

/// Unlike an injected fault, a full disk fails every write that follows.
#[test]
fn a_version_that_fills_the_disk_is_rolled_back_with_no_write() {
    let rig = Rig::new();
    let server = peer(Transport::WebSocket);
    rig.sandbox.run("mount --mkdir -t tmpfs -o size=1m tmpfs storage").ok();
    let _mounted = Mounted(&rig);
    let mut run = rig.start_healthy(server.line());
    run.refuses(rig.release("v2.0.0", "cat /dev/zero > storage/filler"), "the agent ended", "v1.0.0");
    rig.settles_on("v1.0.0");
    run.stop();

    let mut run = rig.start_healthy(server.line());
    run.refuses(rig.release("v3.0.0", WORKS), "the download failed", "v1.0.0");
    rig.settles_on("v1.0.0");
    std::fs::remove_file(rig.sandbox.path("storage/filler")).unwrap();
    run.installs(rig.release("v4.0.0", WORKS));
    rig.settles_on("v4.0.0");
}

/// The file at hand is a release's checksum, so it passes the signature check and fails the next one.
#[test]
fn the_default_identity_is_that_of_real_collector_releases() {
    let data = peers::public_data();
    let signed = data.join("collector-release/otelcol-contrib_0.162.0_linux_amd64.tar.gz.sha256");
    let content = std::fs::read(&signed).unwrap();
    let signature = std::fs::read(signed.with_extension("sha256.sigstore.json")).unwrap();
    let server = peer(Transport::Http);
    for (more, cause) in
        [("", "not a gzipped tarball"), (", github_workflow_repository: other/fork", "the signature is not accepted")]
    {
        let rig = Rig::new();
        let root = data.join("public-good-trusted-root.json");
        rig.edit(
            "keys: [release.pub]",
            &format!("trusted_root: '{}', rekor_url: 'http://{}'{more}", root.display(), rig.web.address),
        );
        let package = rig.package("v0.162.0", &content);
        let file = package.file.clone().map(|file| DownloadableFile { signature: signature.clone(), ..file });
        rig.start(server.line()).refuses(PackageAvailable { file, ..package }, cause, "v1.0.0");
    }
}

#[test]
fn the_example_upgrades_once_and_refuses_twice() {
    let sandbox = crate::sandbox();
    let mut example = sandbox.program("python3");
    example.arg(peers::in_repository("examples/supervise/demo.py")).arg(env!("CARGO_BIN_EXE_davit"));
    let run = davit_testkit::Run::of(&mut example).ok();
    for line in [
        "v2.0.0: Installed; the agent is v2.0.0",
        "v3.0.0: InstallFailed; the agent is v2.0.0",
        "v4.0.0: InstallFailed; the agent is v2.0.0",
    ] {
        assert!(run.stdout.contains(line), "{}", run.stdout);
    }
}
