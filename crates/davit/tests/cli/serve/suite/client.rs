//! A registry client that sends exactly what a test says, never retries, and can stop in the middle.

use std::io::{self, Read, Write};
use std::net::TcpStream;

use davit_oci::{Descriptor, Digest, media};
use serde_json::{Value, json};

#[derive(Clone)]
pub struct Client {
    pub address: String,
    headers: String,
}

#[derive(Debug)]
pub struct Response {
    pub status: u16,
    head: String,
    pub body: Vec<u8>,
}

impl Response {
    /// Reads until the server closes the connection.
    pub fn read(mut from: impl Read) -> io::Result<Self> {
        let mut bytes = Vec::new();
        // A server that refuses a body may reset the connection after its answer.
        let read = from.read_to_end(&mut bytes);
        let Some(end) = bytes.windows(4).position(|four| four == b"\r\n\r\n") else {
            return Err(read.err().unwrap_or(io::ErrorKind::UnexpectedEof.into()));
        };
        let head = String::from_utf8(bytes[..end].to_vec()).unwrap();
        Ok(Self { status: head[9..12].parse().unwrap(), head, body: bytes.split_off(end + 4) })
    }

    pub fn header(&self, name: &str) -> Option<&str> {
        let mut headers = self.head.lines().filter_map(|line| line.split_once(": "));
        headers.find(|(key, _)| key.eq_ignore_ascii_case(name)).map(|(_, value)| value)
    }

    /// The `Content-Range` and the bytes of each part of a `multipart/byteranges` body, whose parts have no line ends.
    pub fn parts(&self) -> Vec<(String, String)> {
        let boundary = self.header("content-type").unwrap().strip_prefix("multipart/byteranges; boundary=").unwrap();
        assert_eq!(self.header("content-length"), Some(self.body.len().to_string().as_str()));
        let text = self.text();
        let body = text.strip_suffix(&format!("--{boundary}--\r\n")).unwrap();
        let part = |text: &str| {
            let (range, bytes) = text.split_once("Content-Range: ").unwrap().1.split_once("\r\n\r\n").unwrap();
            (range.to_owned(), bytes.strip_suffix("\r\n").unwrap().to_owned())
        };
        body.split(&format!("--{boundary}\r\n")).skip(1).map(part).collect()
    }

    pub fn challenges(&self) -> Vec<&str> {
        self.head.lines().filter_map(|line| line.strip_prefix("Www-Authenticate: ")).collect()
    }

    pub fn location(&self) -> String {
        self.header("location").unwrap().to_owned()
    }

    pub fn next_page(&self) -> Option<&str> {
        self.header("link")?.strip_prefix('<')?.strip_suffix(">; rel=\"next\"")
    }

    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into_owned()
    }

    pub fn json(&self) -> Value {
        serde_json::from_slice(&self.body).unwrap()
    }

    #[track_caller]
    pub fn is(self, status: u16) -> Self {
        assert_eq!(self.status, status, "{}\n{:.500}", self.head, self.text());
        self
    }

    #[track_caller]
    pub fn fails(self, status: u16, code: &str) -> Self {
        let response = self.is(status);
        assert_eq!(response.json()["errors"][0]["code"], code);
        response
    }
}

/// An image manifest of these blobs.
pub fn image(config: &Descriptor, layers: &[Descriptor]) -> Value {
    json!({"schemaVersion": 2, "mediaType": media::MANIFEST, "config": config, "layers": layers})
}

pub fn index(manifests: &[Descriptor]) -> Value {
    json!({"schemaVersion": 2, "mediaType": media::INDEX, "manifests": manifests})
}

pub fn describe(manifest: &Value) -> Descriptor {
    Descriptor::of(manifest["mediaType"].as_str().unwrap(), manifest.to_string().as_bytes())
}

pub fn sorted<'a>(manifests: impl IntoIterator<Item = &'a Descriptor>) -> Vec<Digest> {
    let mut digests: Vec<_> = manifests.into_iter().map(|manifest| manifest.digest.clone()).collect();
    digests.sort();
    digests
}

impl Client {
    pub fn new(address: &str) -> Self {
        Self { address: address.to_owned(), headers: String::new() }
    }

    pub fn with(&self, name: &str, value: impl std::fmt::Display) -> Self {
        Self { address: self.address.clone(), headers: format!("{}{name}: {value}\r\n", self.headers) }
    }

    /// Sends the head of a request such as `GET /v2/`, which promises a body of `length` bytes.
    pub fn open(&self, request: &str, length: usize) -> io::Result<TcpStream> {
        let Self { address, headers } = self;
        let head = format!(
            "{request} HTTP/1.1\r\nHost: {address}\r\nConnection: close\r\nContent-Length: {length}\r\n{headers}\r\n"
        );
        let mut socket = TcpStream::connect(address)?;
        socket.set_nodelay(true)?;
        socket.write_all(head.as_bytes()).map(|()| socket)
    }

    pub fn try_send(&self, request: &str, body: impl AsRef<[u8]>) -> io::Result<Response> {
        let mut socket = self.open(request, body.as_ref().len())?;
        // The answer may come before the body has gone.
        let _ = socket.write_all(body.as_ref());
        Response::read(socket)
    }

    #[track_caller]
    pub fn send(&self, request: &str, body: impl AsRef<[u8]>) -> Response {
        self.try_send(request, body).unwrap()
    }

    #[track_caller]
    pub fn ask(&self, request: &str) -> Response {
        self.send(request, [])
    }

    #[track_caller]
    pub fn start_upload(&self, repository: &str) -> String {
        self.ask(&format!("POST /v2/{repository}/blobs/uploads/")).is(202).location()
    }

    /// Works on registry:2 as well, whose locations are whole URLs with a query.
    #[track_caller]
    pub fn push_blob(&self, repository: &str, media_type: &str, bytes: impl AsRef<[u8]>) -> Descriptor {
        let blob = Descriptor::of(media_type, bytes.as_ref());
        let upload = self.start_upload(repository);
        let joint = if upload.contains('?') { '&' } else { '?' };
        self.send(&format!("PUT {upload}{joint}digest={}", blob.digest), bytes).is(201);
        blob
    }

    #[track_caller]
    pub fn blob(&self, repository: &str, digest: &Digest) -> Response {
        self.ask(&format!("GET /v2/{repository}/blobs/{digest}"))
    }

    /// An empty `tag` pushes by digest.
    #[track_caller]
    pub fn put(&self, repository: &str, tag: &str, manifest: &Value) -> Response {
        let described = describe(manifest);
        let name = if tag.is_empty() { described.digest.as_str() } else { tag };
        let typed = self.with("Content-Type", &described.media_type);
        typed.send(&format!("PUT /v2/{repository}/manifests/{name}"), manifest.to_string())
    }

    #[track_caller]
    pub fn push(&self, repository: &str, tag: &str, manifest: &Value) -> Descriptor {
        self.put(repository, tag, manifest).is(201);
        describe(manifest)
    }

    #[track_caller]
    pub fn manifest(&self, repository: &str, name: impl std::fmt::Display) -> Response {
        let accepting = self.with("Accept", [media::MANIFEST, media::INDEX].join(", "));
        accepting.ask(&format!("GET /v2/{repository}/manifests/{name}"))
    }

    #[track_caller]
    pub fn delete(&self, repository: &str, name: impl std::fmt::Display) -> Response {
        self.ask(&format!("DELETE /v2/{repository}/manifests/{name}"))
    }

    /// Pushes the blobs of an image whose one layer is `layer`, and returns its manifest.
    #[track_caller]
    pub fn prepare(&self, repository: &str, layer: impl AsRef<[u8]>) -> Value {
        image(&self.push_blob(repository, media::CONFIG, "{}"), &[self.push_blob(repository, media::LAYER_TAR, layer)])
    }

    #[track_caller]
    pub fn push_image(&self, repository: &str, tag: &str, layer: impl AsRef<[u8]>) -> Descriptor {
        self.push(repository, tag, &self.prepare(repository, layer))
    }

    /// Pushes the blobs of a referrer whose one layer is `note`, and returns its manifest.
    #[track_caller]
    pub fn prepare_referrer(&self, repository: &str, subject: &Descriptor, kind: &str, note: &str) -> Value {
        let mut manifest =
            image(&self.push_blob(repository, media::EMPTY, "{}"), &[self.push_blob(repository, kind, note)]);
        manifest["artifactType"] = json!(kind);
        manifest["subject"] = json!(subject);
        manifest["annotations"] = json!({"note": note});
        manifest
    }

    #[track_caller]
    pub fn attach(&self, repository: &str, subject: &Descriptor, kind: &str, note: &str) -> Descriptor {
        self.push(repository, "", &self.prepare_referrer(repository, subject, kind, note))
    }

    /// Pushes the config of a Notary v2 signature, and returns its index.
    #[track_caller]
    pub fn prepare_nv2(&self, repository: &str, signed: &Descriptor, signature: &str) -> Value {
        let config = self.push_blob(repository, media::NV2_SIGNATURE, signature);
        json!({"schemaVersion": 2, "mediaType": media::NV2_INDEX, "config": config, "manifests": [signed]})
    }

    #[track_caller]
    pub fn tags(&self, repository: &str) -> Vec<String> {
        let list = self.ask(&format!("GET /v2/{repository}/tags/list")).is(200).json();
        serde_json::from_value(list["tags"].clone()).unwrap()
    }

    /// From the first page.
    #[track_caller]
    pub fn referrers(&self, repository: &str, subject: &Descriptor) -> Vec<Digest> {
        let list = self.ask(&format!("GET /v2/{repository}/referrers/{}", subject.digest)).is(200).json();
        sorted(&serde_json::from_value::<Vec<Descriptor>>(list["manifests"].clone()).unwrap())
    }

    /// Checks that a manifest and all below it can be pulled, and match their digests.
    #[track_caller]
    pub fn pull(&self, repository: &str, name: impl std::fmt::Display) -> Digest {
        let manifest = davit_oci::Manifest::parse(self.manifest(repository, name).is(200).body).unwrap();
        for blob in manifest.blobs() {
            assert_eq!(Digest::of(&self.blob(repository, &blob.digest).is(200).body), blob.digest);
        }
        for child in manifest.manifests() {
            assert_eq!(self.pull(repository, &child.digest), child.digest);
        }
        manifest.digest().clone()
    }

    /// A line of `/metrics`, without its prefix; 0 if it is absent.
    pub fn metric(&self, name: &str) -> u64 {
        let text = self.ask("GET /metrics").is(200).text();
        let name = format!("davit_registry_{name} ");
        text.lines().find_map(|line| line.strip_prefix(&name)).map_or(0, |value| value.parse().unwrap())
    }
}
