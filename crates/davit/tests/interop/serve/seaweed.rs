//! One SeaweedFS on loopback for all tests, each of which gets a prefix of its own.

use std::process::{Child, Stdio};
use std::sync::LazyLock;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

use davit_testkit::{Sandbox, eventually, free_address, serving};
use serde_json::json;

use super::suite::client::Client;

const BUCKET: &str = "registry";
pub const SECRET: &str = "the-tests-secret";

/// A static is never dropped, so a shell stops the server and removes its files when this process closes the pipe.
const WATCHED: &str = r#""$@" >weed.log 2>&1 </dev/null & read -r _; kill -KILL $!; wait; rm -rf "$PWD" $SOCKETS"#;

struct Seaweed {
    address: String,
    _shell: Child,
    _sandbox: Sandbox,
}

static SEAWEED: LazyLock<Seaweed> = LazyLock::new(|| {
    let sandbox = crate::sandbox();
    let admin =
        json!({"name": "test", "credentials": [{"accessKey": "test", "secretKey": SECRET}], "actions": ["Admin"]});
    sandbox.write("s3.json", json!({"identities": [admin, {"name": "anonymous", "actions": ["List"]}]}).to_string());
    let mut command = sandbox.program("sh");
    command.args(["-c", WATCHED, "sh", "weed", "server", "-s3", "-ip=127.0.0.1", "-ip.bind=127.0.0.1"]);
    command.args(["-master.telemetry=false", "-dir=.", "-s3.config=s3.json", "-s3.port.iceberg=0", "-s3.port.lance=0"]);
    command.args(["-master.volumeSizeLimitMB=256", "-volume.max=32"]);
    let mut address = String::new();
    let mut sockets = String::new();
    for flag in ["master.port", "volume.port", "filer.port", "s3.port"]
        .map(|port| [format!("{port}.grpc"), port.into()])
        .concat()
    {
        address = free_address();
        let port = address.split_once(':').unwrap().1;
        command.arg(format!("-{flag}={port}"));
        sockets += &format!(" /tmp/seaweedfs-*-{port}.sock");
    }
    let shell = command
        .env("SOCKETS", sockets)
        .stdin(Stdio::piped())
        .stdout(Stdio::null())
        .stderr(Stdio::null())
        .spawn()
        .unwrap();
    eventually("SeaweedFS", || Client::new(&address).try_send("GET /healthz", []).ok());
    // The first write makes the bucket, and a registry tries a write as it starts.
    serving(sandbox.command(&format!("serve --listen 127.0.0.1:0 --storage s3://{BUCKET}")).envs(variables(&address)));
    Seaweed { address, _shell: shell, _sandbox: sandbox }
});

/// With these, nothing looks for credentials anywhere else.
fn variables(address: &str) -> Vec<(&'static str, String)> {
    let fixed = [("AWS_ACCESS_KEY_ID", "test"), ("AWS_SECRET_ACCESS_KEY", SECRET), ("AWS_ALLOW_HTTP", "true")];
    fixed
        .map(|(name, value)| (name, value.to_owned()))
        .into_iter()
        .chain([("AWS_ENDPOINT_URL", format!("http://{address}"))])
        .collect()
}

/// Where the suite keeps a registry's content.
pub struct Storage {
    pub location: String,
    pub env: Vec<(&'static str, String)>,
}

impl Storage {
    /// A bucket keeps times in whole seconds.
    pub const TICK: Duration = Duration::from_millis(1100);

    pub fn new(_sandbox: &Sandbox) -> Self {
        static NEXT: AtomicU32 = AtomicU32::new(0);
        let location = format!("s3://{BUCKET}/sites/{}", NEXT.fetch_add(1, Ordering::Relaxed));
        Self { location, env: variables(&SEAWEED.address) }
    }

    /// Every object's key.
    pub fn objects(&self) -> Vec<String> {
        let prefix = self.location.splitn(4, '/').last().unwrap();
        // HTTP/1.0 gets the answer in one piece.
        let mut socket = std::net::TcpStream::connect(&SEAWEED.address).unwrap();
        let request = format!("GET /{BUCKET}?list-type=2&prefix={prefix}/ HTTP/1.0\r\n\r\n");
        std::io::Write::write_all(&mut socket, request.as_bytes()).unwrap();
        let listing = super::suite::client::Response::read(socket).unwrap().is(200).text();
        assert!(listing.contains("<IsTruncated>false"));
        listing.split("<Key>").skip(1).map(|rest| rest.split_once('<').unwrap().0.to_owned()).collect()
    }
}
