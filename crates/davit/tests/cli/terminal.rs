//! Text that davit did not write cannot steer a terminal, start a log line or reach a metric label.

use std::fs::File;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::os::fd::{AsRawFd, FromRawFd};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::os::unix::net::UnixStream;

use davit_oci::{Descriptor, Digest, media};
use davit_supervisor::opamp::messages::{ServerError, ServerToAgent};
use davit_testkit::image::{Layout, host_platform};
use davit_testkit::mock::{Fault, Mock, reply};
use davit_testkit::pki::Key;
use davit_testkit::tar::{file, gzip, hardlink, tar};
use davit_testkit::{Run, Sandbox, Server, eventually, serve, sigstore};
use prost::Message;
use serde_json::{Value, json};

use crate::sandbox;

/// Would set the window's title, start a line, clear the screen by C1, and turn text around in three ways.
const NASTY: &str = "nasty\x1b]0;x\x07\r\nforged\x7f\u{9b}2J\u{85}\u{2028}\u{202e}\u{2067}\u{200f}\"}";

/// The text is there, with nothing of it left that acts.
#[track_caller]
fn assert_tamed(output: &str) {
    assert!(output.contains("nasty"), "the text does not show at all: {output}");
    let acts = |c: char| c != '\n' && NASTY.contains(c) && !c.is_ascii_graphic();
    assert!(!output.contains(acts) && !output.contains("\nforged"), "{output:?}");
}

#[track_caller]
fn assert_json_lines(output: &str) {
    output.lines().for_each(|line| drop(serde_json::from_str::<Value>(line).expect(line)));
}

/// Runs it for people and with `--json`, with every log on.
#[track_caller]
fn shows_it_tamed(sandbox: &Sandbox, args: &str, status: i32) -> Run {
    let [_, json] = ["", "--json"].map(|flag| {
        let run = sandbox.davit(&format!("{args} -vv {flag} --root root{flag}")).exits(status);
        assert_tamed(&format!("{}{}", run.stdout, run.stderr));
        run
    });
    assert_json_lines(&format!("{}{}", json.stdout, json.stderr));
    json
}

/// What a terminal gets that is the command's stdout and stderr.
fn on_a_terminal(sandbox: &Sandbox, args: &str) -> String {
    on_a_terminal_with(sandbox, args, "1", 0)
}

fn on_a_terminal_with(sandbox: &Sandbox, args: &str, no_color: &str, columns: u16) -> String {
    let screen = File::options().read(true).write(true).custom_flags(libc::O_NOCTTY).open("/dev/ptmx").unwrap();
    #[allow(unsafe_code)]
    // SAFETY: neither call takes a pointer, and the second gives a descriptor that nothing else owns.
    let terminal = unsafe {
        assert_eq!(libc::unlockpt(screen.as_raw_fd()), 0);
        let peer = libc::ioctl(screen.as_raw_fd(), libc::TIOCGPTPEER, libc::O_RDWR | libc::O_NOCTTY | libc::O_CLOEXEC);
        assert!(peer >= 0);
        File::from_raw_fd(peer)
    };
    let size = rustix::termios::Winsize { ws_row: 24, ws_col: columns, ws_xpixel: 0, ws_ypixel: 0 };
    rustix::termios::tcsetwinsize(&terminal, size).unwrap();
    let mut command = sandbox.command(args);
    command.env("TERM", "xterm").env("NO_COLOR", no_color).stdout(terminal.try_clone().unwrap()).stderr(terminal);
    let mut child = command.spawn().unwrap();
    drop(command);
    let mut shown = Vec::new();
    // The end of a terminal's output is the error EIO.
    let _ = (&screen).read_to_end(&mut shown);
    child.wait().unwrap();
    String::from_utf8_lossy(&shown).replace("\r\n", "\n")
}

fn artifact(layout: &Layout, mut fields: Value) -> Descriptor {
    (fields["schemaVersion"], fields["config"]) = (2.into(), json!(layout.blob(media::EMPTY, "{}")));
    layout.blob(media::MANIFEST, fields.to_string())
}

#[test]
fn a_registrys_error() {
    let registry = Mock::new(|_| reply(404, json!({"errors": [{"code": NASTY, "message": NASTY}]}).to_string()));
    shows_it_tamed(&sandbox(), &format!("resolve {}/a:1", registry.address), 3);
}

#[test]
fn the_fields_of_manifests() {
    let sandbox = sandbox();
    let layout = Layout::new(sandbox.path("img"));
    let platform = Some(davit_oci::Platform::new(NASTY, NASTY, Some(NASTY)));
    let part =
        Descriptor { platform, ..artifact(&layout, json!({"artifactType": NASTY, "annotations": {NASTY: NASTY}})) };
    layout.tag("it", layout.index(&[part]));
    let tree = shows_it_tamed(&sandbox, "tree oci:img:it", 0).json();
    assert_eq!(tree["children"][0]["artifact_type"], NASTY, "JSON keeps the value");
    shows_it_tamed(&sandbox, "resolve oci:img:it", 0);
    // Here it is in the hint.
    shows_it_tamed(&sandbox, "disk oci:img:it", 3);

    let title = NASTY.replace(char::is_control, "");
    let layer = Descriptor { annotations: [(media::annotation::TITLE.into(), title)].into(), ..layout.blob("a/b", "") };
    layout.tag("it", artifact(&layout, json!({"layers": [layer]})));
    shows_it_tamed(&sandbox, "pull oci:img:it -o out", 0);
}

#[test]
fn the_names_in_archives() {
    let sandbox = sandbox();
    let layout = Layout::new(sandbox.path("img"));
    layout.image("warns", &[vec![file("f", "").pax(format!("SCHILY.xattr.{NASTY}"), "x")]]);
    shows_it_tamed(&sandbox, "disk oci:img:warns", 0);
    layout.image("fails", &[vec![hardlink(NASTY, NASTY)]]);
    shows_it_tamed(&sandbox, "disk oci:img:fails", 5);

    let annotations = [(media::annotation::AGENT_ARTIFACT_TYPE.into(), "package".into())].into();
    let layer = layout.blob(media::PACKAGE_TAR_GZIP, gzip(&tar(&[file(format!("../{NASTY}"), "")])));
    layout.tag("package", artifact(&layout, json!({"layers": [Descriptor { annotations, ..layer }]})));
    shows_it_tamed(&sandbox, "install oci:img:package --agent a --package p --allow-unsigned", 5);

    // Progress bars move the cursor themselves, so only what is in the text alone can be looked for.
    let shown = on_a_terminal(&sandbox, "disk oci:img:warns --root fresh");
    assert!(shown.contains("nasty") && shown.contains("building the disk"), "{shown:?}");
    assert!(!shown.contains(['\x07', '\u{9b}', '\u{202e}']) && !shown.contains("\nforged"), "{shown:?}");
}

#[test]
fn what_a_signature_says() {
    let sandbox = sandbox();
    let key = Key::generate();
    sandbox.write("key.pub", key.public_pem());
    let layout = Layout::new(sandbox.path("img"));
    let image = layout.image("it", &[vec![]]);
    let attach = |layer| {
        layout.tag(&format!("{}.sig", image.digest.fallback_tag()), artifact(&layout, json!({"layers": [layer]})))
    };

    attach(layout.blob(sigstore::BUNDLE, sigstore::bundle_by_key(&key, &image.digest, NASTY)));
    shows_it_tamed(&sandbox, "verify oci:img:it --key key.pub", 1);

    let payload = json!({"optional": {NASTY: NASTY}, "critical": {"type": "cosign container image signature",
        "identity": {"docker-reference": NASTY}, "image": {"docker-manifest-digest": image.digest}}});
    let signature = davit_testkit::pki::base64(key.sign(payload.to_string()));
    let annotations = [("dev.cosignproject.cosign/signature".into(), signature)].into();
    attach(Descriptor { annotations, ..layout.blob(media::SIMPLE_SIGNING, payload.to_string()) });
    shows_it_tamed(&sandbox, "verify oci:img:it --key key.pub", 0);
}

#[test]
fn a_pulled_file_is_exact_except_on_a_terminal() {
    let sandbox = sandbox();
    Layout::new(sandbox.path("img")).image("it", &[vec![]]);
    let manifest = file("manifest.json", r#"{"policy_bundle_version": "1.0.0"}"#);
    let mut bundle = gzip(&tar(&[manifest]));
    // The name in a gzip header is not compressed (RFC 1952, 2.3).
    bundle[3] |= 8;
    bundle.splice(10..10, NASTY.bytes().chain([0]));
    sandbox.write("bundle", &bundle);
    sandbox.davit("oci attach-policy --image oci:img:it --bundle bundle").ok();
    let pull = "oci pull-policy --image oci:img:it --quiet -o";
    assert_eq!(sandbox.command(&format!("{pull} -")).output().unwrap().stdout, bundle);
    std::os::unix::fs::symlink("not-yet", sandbox.path("link")).unwrap();
    sandbox.davit(&format!("{pull} link")).ok();
    assert_eq!(std::fs::read(sandbox.path("not-yet")).unwrap(), bundle);
    for output in ["-", "/dev/stderr"] {
        // A file's own line ends stay.
        assert_tamed(&on_a_terminal(&sandbox, &format!("{pull} {output}")).replace("\nforged", ""));
    }
}

#[test]
fn an_argument() {
    let sandbox = sandbox();
    for flags in ["resolve", "resolve --json", "resolve a --platform", ""] {
        let run = Run::of(sandbox.command(flags).arg(NASTY).env("CLICOLOR_FORCE", "1")).exits(2);
        // davit's own labels have colour here.
        let labels = ["\x1b[1m\x1b[31merror:\x1b[0m", "\x1b[1m\x1b[36mhint:\x1b[0m"];
        assert_tamed(&run.stderr.replace(labels[0], "").replace(labels[1], ""));
    }
}

#[test]
fn an_opamp_servers_words() {
    let error = Some(ServerError { message: NASTY.into(), ..Default::default() });
    let message = ServerToAgent { error, ..Default::default() }.encode_to_vec();
    let sandbox = sandbox();
    let server = Mock::new(move |_| reply(200, &message));
    let rest = "storage: {directory: storage}\nagent: {executable: /bin/sleep, args: ['600']}";
    sandbox.write("supervisor.yaml", format!("server: {{endpoint: 'http://{}'}}\n{rest}", server.address));
    let [_, json] = ["", "--json"].map(|flag| {
        let mut supervisor = Server::spawn(&mut sandbox.command(&format!("supervise --config supervisor.yaml {flag}")));
        eventually("the server's error", || supervisor.log().contains("nasty").then_some(()));
        supervisor.stop();
        assert_tamed(&supervisor.log());
        supervisor.log()
    });
    assert_json_lines(&json);
}

/// The body of the answer.
fn ask(mut server: impl Read + Write, request: &str, body: &str) -> String {
    let head = format!("{request} HTTP/1.1\r\nHost: davit\r\nConnection: close\r\nContent-Length: {}", body.len());
    server.write_all(format!("{head}\r\n\r\n{body}").as_bytes()).unwrap();
    let mut answer = String::new();
    server.read_to_string(&mut answer).unwrap();
    answer.split_once("\r\n\r\n").unwrap().1.to_owned()
}

#[track_caller]
fn assert_own_labels(metrics: &str, expected: &str) {
    assert!(metrics.contains(expected) && !metrics.contains("nasty"), "{metrics}");
    assert!(metrics.lines().all(|line| line.starts_with("# ") || line.starts_with("davit_")), "{metrics}");
}

#[test]
fn the_log_and_the_metrics_of_the_registry() {
    let sandbox = sandbox();
    let registry = serve(&sandbox, "storage", "-vv");
    let connect = || TcpStream::connect(&registry.address).unwrap();
    ask(connect(), "nasty /v2/nasty\u{9b}\u{202e}%0aforged%1b/manifests/1", "");
    ask(connect(), "PUT /v2/nasty/manifests/1", &json!({"schemaVersion": 2, "mediaType": NASTY}).to_string());
    assert_tamed(&registry.log());
    assert_own_labels(&ask(connect(), "GET /metrics", ""), r#"method="PUT""#);
}

#[test]
fn the_log_and_the_metrics_of_the_daemon() {
    let registry = Mock::new(|_| reply(404, json!({"errors": [{"code": NASTY, "message": NASTY}]}).to_string()));
    let sandbox = sandbox();
    let daemon = Server::spawn(&mut sandbox.command("daemon --socket api -vv"));
    let connect = || eventually("the daemon's socket", || UnixStream::connect(sandbox.path("api")).ok());
    let name = format!("{}/nasty", registry.address);
    let platform = host_platform();
    let image =
        json!({"ref": name, "resolved_digest": Digest::of(b""), "os": "linux", "arch": &platform["linux/".len()..]});
    assert_tamed(&ask(connect(), "PUT /v1/instances/a", &json!({"image": image}).to_string()));
    assert_tamed(&daemon.log());
    assert_own_labels(&ask(connect(), "GET /metrics", ""), r#"{cause="not_found"} 1"#);
}

#[test]
fn errors_and_warnings_have_colour_only_on_a_terminal_that_wants_it() {
    let sandbox = sandbox();
    Layout::new(sandbox.path("l")).image("v1", &[]);
    let args = "copy oci:l oci:out@sha256:0000000000000000000000000000000000000000000000000000000000000000";
    let coloured = on_a_terminal_with(&sandbox, args, "", 0);
    assert!(coloured.contains("\x1b[33mwarning:\x1b[0m") && coloured.contains("\x1b[31merror:\x1b[0m"), "{coloured:?}");
    assert!(!on_a_terminal(&sandbox, args).contains("\x1b[31m"));
    assert!(!sandbox.davit(args).exits(1).stderr.contains('\x1b'));
}

#[test]
fn progress_fits_the_terminal() {
    let content = vec![b'x'; 2 << 20];
    let layer = Descriptor::of(media::LAYER_TAR, &content);
    let manifest = json!({"schemaVersion": 2, "config": Descriptor::of(media::EMPTY, b"{}"), "layers": [layer]});
    let registry = Mock::new(move |request| {
        if request.target.contains("/manifests/") {
            return reply(200, manifest.to_string());
        }
        reply(200, &content).fault(Fault::Trickle(content.len() - 30))
    });
    for columns in [30, 60, 80] {
        let shown = on_a_terminal_with(&sandbox(), &format!("pull {}/a:1", registry.address), "1", columns);
        // Each redraw starts with an escape sequence, which ends at its first letter.
        let texts = shown
            .split('\x1b')
            .map(|part| part.split_once(|c: char| c.is_ascii_alphabetic()).map_or(part, |(_, text)| text));
        let bars = texts.flat_map(|text| text.split(['\r', '\n'])).filter(|line| line.contains("sha256:"));
        let widest = bars.map(|line| line.trim_end().chars().count()).max();
        assert!(widest.is_some_and(|widest| widest <= usize::from(columns)), "{columns} columns: {shown:?}");
    }
}

#[test]
fn lines_have_a_priority_only_when_stderr_is_the_journal() {
    let sandbox = sandbox();
    Layout::new(sandbox.path("l")).image("v1", &[vec![file("f", "x")]]);
    let stderr_of = |flags: &str, is_journal: bool| {
        let log = File::create(sandbox.path("log")).unwrap();
        let metadata = log.metadata().unwrap();
        let inode = if is_journal { metadata.ino() } else { 0 };
        let mut command = sandbox.command(&format!("pull oci:l {flags}"));
        Run::of(command.env("JOURNAL_STREAM", format!("{}:{inode}", metadata.dev())).stderr(log)).exits(5);
        sandbox.read("log").lines().map(|line| line[..4].to_owned()).collect::<Vec<_>>()
    };
    assert_eq!(stderr_of("", true), ["<4>w", "<3>e", "<3>h"]);
    assert_eq!(stderr_of("--json", true), ["<4>{", "<3>{"]);
    assert_eq!(stderr_of("", false), ["warn", "erro", "hint"]);
}
