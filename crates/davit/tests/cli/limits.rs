//! Input just past each stated limit, with davit's memory and CPU time capped: it must refuse, and say why.

use std::fs::File;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::os::unix::net::UnixStream;
use std::process::Command;

use davit_oci::{Descriptor, Digest, media};
use davit_testkit::image::{Layout, host_platform};
use davit_testkit::mock::{Mock, Reply, Request, reply};
use davit_testkit::pki::{Cert, Key, base64};
use davit_testkit::tar::{Entry, file, gzip, symlink, tar};
use davit_testkit::{Run, Sandbox, Server, eventually, serving, sigstore, zip};
use serde_json::{Value, json};

const MIB: usize = 1 << 20;

/// 128 MiB of heap and stacks, and 30 s of CPU time, which a busy machine does not use up. Past either, davit dies.
const CAPS: &str = r#"ulimit -d 131072 && ulimit -t 30 && exec "$@""#;

struct Rig {
    sandbox: Sandbox,
    /// `oci:img`.
    layout: Layout,
}

impl Rig {
    fn new() -> Self {
        let sandbox = crate::sandbox();
        Self { layout: Layout::new(sandbox.path("img")), sandbox }
    }

    fn command(&self, args: &str) -> Command {
        let mut command = self.sandbox.program("sh");
        command.args(["-c", CAPS, "sh", env!("CARGO_BIN_EXE_davit")]).args(args.split_whitespace());
        // Each thread's stack counts, and there would be one for each core.
        command.env("TOKIO_WORKER_THREADS", "2");
        command
    }

    #[track_caller]
    fn refuses(&self, args: &str, status: i32, cause: &str) {
        let run = Run::of(&mut self.command(args)).exits(status).says(cause);
        assert!(
            run.stderr.lines().all(|line| line.len() < 2000),
            "the refusal repeats its input: {:.2000}",
            run.stderr
        );
    }

    /// Tags an artifact of this one layer as `it`.
    fn artifact(&self, layer: &Descriptor) {
        self.layout.tag("it", self.manifest(json!({"layers": [layer]})));
    }

    fn manifest(&self, mut fields: Value) -> Descriptor {
        (fields["schemaVersion"], fields["config"]) = (2.into(), json!(self.layout.blob(media::EMPTY, "{}")));
        self.layout.blob(media::MANIFEST, fields.to_string())
    }

    fn image_of(&self, blob: &[u8], layers: usize) {
        let layer = (self.layout.blob(media::LAYER_TAR, blob), Digest::of(blob));
        self.layout.tag("it", self.layout.image_of_blobs(&host_platform(), &vec![layer; layers]));
    }

    /// A file of zeros that takes no room.
    fn hollow(&self, name: &str, size: usize) {
        File::create(self.sandbox.path(name)).unwrap().set_len(size as u64).unwrap();
    }
}

fn sparse(size: u64) -> Entry {
    file("f", "").pax("GNU.sparse.size", size.to_string())
}

/// A gibibyte of zeros, in a few megabytes.
fn gzip_bomb() -> Vec<u8> {
    gzip(&vec![0; MIB]).repeat(1024)
}

#[test]
fn manifests_and_indexes() {
    let rig = Rig::new();
    let layout = &rig.layout;
    let image = rig.layout.image("it", &[vec![]]);
    let padded = |entry: &Descriptor, size: usize| {
        let index = json!({"schemaVersion": 2, "manifests": [entry]}).to_string();
        layout.blob(media::INDEX, index + &" ".repeat(size))
    };
    let bare = Descriptor::new("", image.digest.clone(), 1);
    for (top, cause) in [
        (padded(&image, 4 * MIB), "limit of 4 MiB"),
        ((0..9).fold(image.clone(), |inner, _| layout.index(&[inner])), "8 deep"),
        (layout.index(&(0..257).map(|n| padded(&image, n)).collect::<Vec<_>>()), "256 nested indexes"),
        (layout.index(&[0, 1].map(|n| layout.index(&vec![bare.clone(); 32_768 + n]))), "65536 entries"),
        (layout.index(&[0, 1, 2, 3, 4].map(|n| padded(&image, 4 * MIB - 1000 - n))), "16 MiB"),
    ] {
        layout.tag("it", top);
        rig.refuses("disk oci:img:it", 5, cause);
    }
    rig.hollow("img/index.json", 1024 * MIB);
    rig.refuses("resolve oci:img:it", 5, "limit of 16 MiB");
}

#[test]
fn images() {
    let rig = Rig::new();
    rig.image_of(&tar(&[]), 513);
    rig.refuses("disk oci:img:it", 5, "more layers than the limit of 512");

    let config = rig.layout.blob(media::CONFIG, vec![b' '; 8 * MIB + 1]);
    let manifest = json!({"schemaVersion": 2, "config": config, "layers": []});
    rig.layout.tag("it", rig.layout.blob(media::MANIFEST, manifest.to_string()));
    rig.refuses("disk oci:img:it", 5, "limit of 8 MiB");

    // A frame's header that asks for a window of 256 MiB (RFC 8878, 3.1.1.1.2), and one empty block.
    rig.image_of(&[0x28, 0xb5, 0x2f, 0xfd, 0, 18 << 3, 1, 0, 0], 1);
    rig.refuses("disk oci:img:it", 5, "zstd window");
}

#[test]
fn entries_of_a_layer() {
    let rig = Rig::new();
    let endless_map = file("f", format!("9999999\n{}", "0\n".repeat(MIB))).pax("GNU.sparse.major", "1");
    for (entries, cause) in [
        (vec![file("f", "").pax("comment", "x".repeat(MIB))], "limit of 1 MiB"),
        (vec![Entry { kind: b'L', ..file("", "x".repeat(MIB + 1)) }, file("f", "")], "limit of 1 MiB"),
        (vec![endless_map], "sparse map is larger than the limit of 1 MiB"),
        (vec![file("d/".repeat(2048) + "f", "")], "limit of 4096 bytes"),
        (vec![symlink("l", "t".repeat(4096))], "longer than 4095 bytes"),
        (vec![file("n".repeat(256), "")], "longer than 255 bytes"),
        (vec![symlink("l", "d/".repeat(256)), file("l/f", "")], "too many symbolic links"),
        (vec![file("f", "").pax("SCHILY.xattr.user.a", [1; 65_537])], "64 KiB"),
        (vec![file("f", "").pax("size", (1_u64 << 40).to_string())], "limit of 128 GiB"),
        (vec![sparse(1 << 44)], "16 TiB"),
    ] {
        rig.image_of(&tar(&entries), 1);
        rig.refuses("disk oci:img:it", 5, cause);
    }
}

#[test]
fn the_settings_of_a_disk() {
    let rig = Rig::new();
    let named = (0..20).map(|n| file(n.to_string(), "").pax("SCHILY.xattr.com.a", vec![1; MIB - 100]));
    for (setting, layer, cause) in [
        ("max_entries = 100", file("f", "").bytes().repeat(101), "more entries than the limit of 100"),
        ("max_entries = 100", tar(&[file("d/".repeat(100) + "f", "")]), "more entries than the limit of 100"),
        ("max_entries = 100", tar(&named.collect::<Vec<_>>()), "names and attributes pass the limit"),
        ("max_unpacked_bytes = '16MiB'", gzip_bomb(), "more than the limit of 16 MiB"),
        ("max_size = '8MiB'", tar(&[file("f", vec![1; 8 * MIB])]), "more than the limit of 8 MiB"),
    ] {
        rig.sandbox.write("davit.toml", format!("[disk]\n{setting}"));
        rig.image_of(&layer, 1);
        rig.refuses("disk oci:img:it --config davit.toml", 5, cause);
    }
}

#[test]
fn packages_and_pulled_files() {
    let rig = Rig::new();
    let boastful = zip::Entry { size: u32::MAX - 1, ..zip::dos("f", "") };
    rig.sandbox.write("davit.toml", "[packages]\nmax_entries = 300");
    for (media_type, archive, cause) in [
        (media::PACKAGE_TAR_GZIP, gzip(&tar(&[sparse(9 << 30)])), "limit of 8 GiB"),
        (media::PACKAGE_ZIP, zip::zip(&vec![boastful; 3]), "limit of 8 GiB"),
        (media::PACKAGE_ZIP, zip::zip(&vec![zip::dos("f", ""); 301]), "limit of 300"),
        (media::PACKAGE_TAR_GZIP, gzip(&tar(&[file("d/".repeat(256) + "f", "")])), "256 levels"),
        (media::PACKAGE_TAR_GZIP, gzip(&tar(&[file(format!("{:x<99}/", "").repeat(31), "")])), "3072 bytes"),
    ] {
        let annotations = [(media::annotation::AGENT_ARTIFACT_TYPE.into(), "package".into())].into();
        rig.artifact(&Descriptor { annotations, ..rig.layout.blob(media_type, archive) });
        rig.refuses("install oci:img:it --agent a --package p --allow-unsigned --config davit.toml", 5, cause);
    }
    let annotations = [(media::annotation::TITLE, "f"), ("io.deis.oras.content.unpack", "true")];
    let annotations = annotations.map(|(key, value)| (key.into(), value.into())).into();
    rig.artifact(&Descriptor { annotations, ..rig.layout.blob(media::LAYER_GZIP, gzip(&tar(&[sparse(17 << 30)]))) });
    rig.refuses("pull oci:img:it -o out", 5, "limit of 16 GiB");
}

#[test]
fn answers_of_a_registry() {
    fn token(request: &Request) -> Reply {
        let realm = format!("Bearer realm=\"http://{}/token\"", request.header("host").unwrap());
        match request.target.starts_with("/token") {
            true => reply(200, vec![b' '; MIB + 1]).unframed(),
            false => reply(401, "").header("WWW-Authenticate", realm),
        }
    }
    fn referrers(request: &Request) -> Reply {
        match request.target.as_str() {
            "/v2/a/manifests/1" => reply(200, r#"{"schemaVersion": 2, "manifests": []}"#),
            route if route.contains("/referrers/") => reply(200, "").unframed().header("Content-Length", 64 * MIB + 1),
            _ => reply(404, ""),
        }
    }
    let rig = Rig::new();
    for (answer, status, cause) in [
        (token as fn(&Request) -> Reply, 5, "limit of 1 MiB"),
        (referrers, 5, "limit of 64 MiB"),
        (|_| reply(200, vec![b' '; 4 * MIB + 1]).unframed(), 5, "limit of 4 MiB"),
        (|request| reply(307, "").header("Location", format!("/{}", request.number)), 4, "10 redirects"),
    ] {
        let registry = Mock::new(answer);
        rig.refuses(&format!("tree {}/a:1", registry.address), status, cause);
    }
}

#[test]
fn signatures_and_keys() {
    let rig = Rig::new();
    let root = Cert::root("Root");
    let image = rig.layout.image("it", &[vec![]]);
    rig.sandbox.write("key.pub", Key::generate().public_pem());
    rig.sandbox.write("ca.pem", root.pem());
    let header = json!({"alg": "ES256", "cty": "", "crit": [], "io.cncf.notary.signingScheme": ""});
    let long_chain = json!({"payload": "", "protected": base64(header.to_string()), "signature": "",
        "header": {"x5c": vec![base64(&root.der); 9]}});
    for (layers, cause) in [
        (vec![rig.layout.blob(sigstore::BUNDLE, vec![b' '; MIB + 1])], "limit of 1 MiB"),
        (vec![rig.layout.blob("application/jose+json", long_chain.to_string())], "1 to 8 certificates"),
        (vec![rig.layout.blob(media::SIMPLE_SIGNING, "junk"); 1001], "past the limit of 1000"),
    ] {
        let signatures = rig.manifest(json!({"artifactType": media::NOTATION_SIGNATURE, "layers": layers}));
        rig.layout.tag(&format!("{}.sig", image.digest.fallback_tag()), signatures);
        rig.refuses("disk oci:img:it --key key.pub --ca ca.pem", 1, cause);
    }
    let keys = Mock::new(|_| reply(200, vec![b' '; (256 << 10) + 1]).unframed());
    rig.refuses(&format!("verify oci:img:it --key http://{}/keys", keys.address), 4, "limit of 256 KiB");
}

#[test]
fn files_that_a_user_names() {
    let rig = Rig::new();
    rig.layout.image("it", &[vec![]]);
    rig.sandbox.write("key.pub", Key::generate().public_pem());
    rig.hollow("huge", 1024 * MIB);
    for (args, status, cause) in [
        ("list --config huge", 2, "16 MiB"),
        ("verify oci:img:it --key huge", 2, "16 MiB"),
        ("verify oci:img:it --trust-policy huge", 2, "16 MiB"),
        ("verify-blob key.pub --key key.pub --bundle huge", 2, "16 MiB"),
        ("oci attach-lock --image oci:img:it --lock huge", 5, "16 MiB"),
    ] {
        rig.refuses(args, status, cause);
    }
}

/// The status line of the answer to a PUT of this many bytes.
fn put(mut server: impl Read + Write, path: &str, size: usize) -> String {
    let head = format!(
        "PUT {path} HTTP/1.1\r\nHost: davit\r\nContent-Type: {}\r\nContent-Length: {size}\r\n\r\n",
        media::MANIFEST
    );
    // The server may answer and hang up before it has read it all.
    let _ = server.write_all(&[head.as_bytes(), &vec![b' '; size]].concat());
    let mut status = [0; 12];
    server.read_exact(&mut status).unwrap();
    String::from_utf8_lossy(&status).into_owned()
}

#[test]
fn requests_to_the_services() {
    let rig = Rig::new();
    let registry = serving(&mut rig.command("serve --listen 127.0.0.1:0"));
    assert_eq!(put(TcpStream::connect(&registry.address).unwrap(), "/v2/a/manifests/1", 4 * MIB + 1), "HTTP/1.1 413");

    let _daemon = Server::spawn(&mut rig.command("daemon --socket api"));
    let socket = eventually("the daemon's socket", || UnixStream::connect(rig.sandbox.path("api")).ok());
    assert_eq!(put(socket, "/v1/instances/a", MIB + 1), "HTTP/1.1 413");
}

#[test]
fn a_message_of_an_opamp_server() {
    let rig = Rig::new();
    let bomb = gzip_bomb();
    let server = Mock::new(move |_| reply(200, &bomb).header("Content-Encoding", "gzip"));
    let config = format!(
        "server: {{endpoint: 'http://{}', max_message_size: 16MiB}}\nstorage: {{directory: storage}}\n\
         agent: {{executable: /bin/sleep, args: ['600']}}",
        server.address
    );
    rig.sandbox.write("supervisor.yaml", config);
    let mut supervisor = Server::spawn(&mut rig.command("supervise --config supervisor.yaml"));
    eventually("the refusal", || {
        assert_eq!(supervisor.ended(), None, "{}", supervisor.log());
        supervisor.log().contains("a message is larger than the limit of 16 MiB").then_some(())
    });
    assert!(supervisor.stop().success());
}
