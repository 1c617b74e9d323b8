//! Writes images into an OCI layout.

use std::path::{Path, PathBuf};

use davit_oci::{Descriptor, Digest, media};
use serde_json::{Value, json};

use crate::tar::{Entry, entry, file, folder, gzip, hardlink, symlink, tar};

pub struct Layout(PathBuf);

impl Layout {
    pub fn new(dir: impl AsRef<Path>) -> Self {
        let dir = dir.as_ref();
        std::fs::create_dir_all(dir.join("blobs/sha256")).unwrap();
        std::fs::write(dir.join("oci-layout"), r#"{"imageLayoutVersion":"1.0.0"}"#).unwrap();
        Self(dir.to_owned())
    }

    pub fn blob_path(&self, digest: &Digest) -> PathBuf {
        self.0.join("blobs/sha256").join(digest.hex())
    }

    pub fn blob(&self, media_type: &str, bytes: impl AsRef<[u8]>) -> Descriptor {
        let blob = Descriptor::of(media_type, bytes.as_ref());
        std::fs::write(self.blob_path(&blob.digest), bytes).unwrap();
        blob
    }

    /// An untagged image of gzip layers, lowest first, for `platform`, such as `linux/amd64`.
    pub fn image_for(&self, platform: &str, layers: &[Vec<Entry>]) -> Descriptor {
        let tars: Vec<Vec<u8>> = layers.iter().map(|entries| tar(entries)).collect();
        let layers: Vec<_> =
            tars.iter().map(|raw| (self.blob(media::LAYER_GZIP, gzip(raw)), Digest::of(raw))).collect();
        self.image_of_blobs(platform, &layers)
    }

    /// An untagged image of layers that are already in the layout. Each comes with its diff ID.
    pub fn image_of_blobs(&self, platform: &str, layers: &[(Descriptor, Digest)]) -> Descriptor {
        let platform: davit_oci::Platform = platform.parse().unwrap();
        let (layers, diff_ids): (Vec<_>, Vec<_>) = layers.iter().cloned().unzip();
        let config = json!({
            "architecture": platform.architecture,
            "os": platform.os,
            "config": {"Entrypoint": ["/bin/app"], "Cmd": ["--serve"], "Env": ["A=1"], "User": "app", "WorkingDir": "/srv"},
            "rootfs": {"type": "layers", "diff_ids": diff_ids},
        });
        let config = self.blob(media::CONFIG, config.to_string());
        let manifest = json!({"schemaVersion": 2, "mediaType": media::MANIFEST, "config": config, "layers": layers});
        Descriptor { platform: Some(platform), ..self.blob(media::MANIFEST, manifest.to_string()) }
    }

    /// A tagged image for Linux on this machine's architecture.
    pub fn image(&self, tag: &str, layers: &[Vec<Entry>]) -> Descriptor {
        self.tag(tag, self.image_for(&host_platform(), layers))
    }

    pub fn index(&self, manifests: &[Descriptor]) -> Descriptor {
        self.blob(
            media::INDEX,
            json!({"schemaVersion": 2, "mediaType": media::INDEX, "manifests": manifests}).to_string(),
        )
    }

    pub fn tag(&self, tag: &str, manifest: Descriptor) -> Descriptor {
        let path = self.0.join("index.json");
        let index = std::fs::read(&path).map_or(Value::Null, |bytes| serde_json::from_slice(&bytes).unwrap());
        let mut listed = index["manifests"].as_array().cloned().unwrap_or_default();
        listed.retain(|entry| entry["annotations"][media::annotation::REF_NAME] != tag);
        let annotations = [(media::annotation::REF_NAME.to_owned(), tag.to_owned())].into();
        listed.push(json!(Descriptor { annotations, ..manifest.clone() }));
        std::fs::write(path, json!({"schemaVersion": 2, "manifests": listed}).to_string()).unwrap();
        manifest
    }
}

pub fn host_platform() -> String {
    format!("linux/{}", davit_oci::Platform::host().architecture)
}

/// Bytes that do not compress, the same on every call.
pub fn noise(length: usize) -> Vec<u8> {
    let mut state = 1_u64;
    let mut bytes = Vec::with_capacity(length);
    for _ in 0..length {
        bytes.push(state.to_be_bytes()[0]);
        state = next_random(state);
    }
    bytes
}

/// One step of Knuth's 64-bit linear congruential generator.
pub(crate) fn next_random(state: u64) -> u64 {
    state.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1)
}

/// An ACL with a named user and a named group, as Linux stores it in an extended attribute.
fn binary_acl() -> Vec<u8> {
    const VERSION: u32 = 2;
    const NO_ID: u32 = u32::MAX;
    let entry = |tag: u16, permissions: u16, id: u32| {
        [&tag.to_le_bytes()[..], &permissions.to_le_bytes(), &id.to_le_bytes()].concat()
    };
    [
        VERSION.to_le_bytes().to_vec(),
        entry(0x01, 7, NO_ID),  // user::rwx
        entry(0x02, 6, 1000),   // user:1000:rw-
        entry(0x04, 5, NO_ID),  // group::r-x
        entry(0x08, 4, 70_000), // group:70000:r--
        entry(0x10, 7, NO_ID),  // mask::rwx
        entry(0x20, 0, NO_ID),  // other::---
    ]
    .concat()
}

/// Layers with every kind of entry and of metadata that umoci can unpack too. A test pins the disk of this image.
pub fn awkward_image() -> Vec<Vec<Entry>> {
    let xattr = |entry: Entry, name: &str, value: &[u8]| entry.pax(format!("SCHILY.xattr.{name}"), value);
    let device = |kind, name, device| Entry { device, ..entry(kind, name, 0o660) };
    // Version 2 of `security.capability`, effective, with CAP_NET_RAW permitted.
    let capability = [0x0200_0001_u32, 1 << 13, 0, 0, 0].map(u32::to_le_bytes).concat();
    let acl = binary_acl();
    let holey: Vec<u8> =
        (0..1500).flat_map(|n| [vec![0; 8191], vec![b'a' + u8::try_from(n % 26).unwrap()]].concat()).collect();
    let base = vec![
        folder("./").mode(0o751),
        file("gone/secret", "secret"),
        file("noise", noise(70_000)).pax("mtime", "1700000000.123456789").pax("atime", "5.5"),
        file(b"\xff\n \\", "odd").mode(0o6755).pax("uid", "3000000").pax("gid", "70000"),
        file("n".repeat(255), "").pax("mtime", "-86400.25"),
        file("future", "x").pax("mtime", "9000000000.000000001"),
        file("holey", holey),
        hardlink("link", "noise"),
        symlink("short", "t".repeat(59)),
        xattr(symlink("long", "t".repeat(60)), "trusted.on-link", &[7; 200]),
        xattr(symlink("fast", "t"), "trusted.on-link", &[7; 200]),
        symlink("longest", "t/".repeat(2047)),
        device(b'3', "dev/null", (1, 3)),
        device(b'4', "dev/wide", (259, 70_000)),
        entry(b'6', "dev/fifo", 0o600),
        xattr(file("ping", "x").mode(0o755), "security.capability", &capability),
        xattr(
            xattr(xattr(file("attrs", ""), "user.caf\u{e9}", b"a\nb"), "user.block", &noise(3000)),
            "trusted.t",
            &[1; 70],
        ),
        xattr(xattr(folder("acl"), "system.posix_acl_access", &acl), "system.posix_acl_default", &acl),
    ];
    let many = (0..600).map(|n| file(format!("many/{n:\u{e9}<30}"), n.to_string()));
    vec![base, many.collect(), vec![file(".wh.gone", ""), file("future", "y"), folder("many").mode(0o2775)]]
}
