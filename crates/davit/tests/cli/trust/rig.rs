//! A layout `img` with two images and an index, and ways to attach signatures to them by hand.

use std::ops::Deref;

use davit_oci::{Descriptor, Digest, media};
use davit_testkit::image::Layout;
use davit_testkit::pki::{Key, base64};
use davit_testkit::sigstore::{BUNDLE, Who};
use davit_testkit::{Run, Sandbox};
use serde_json::{Value, json};

pub const IDENTITY: &str = "--certificate-identity dev@example.com --certificate-oidc-issuer https://id.example.com";

pub fn developer() -> Who {
    Who::new("dev@example.com", "https://id.example.com")
}

pub struct Rig {
    sandbox: Sandbox,
    pub layout: Layout,
    /// `oci:img:v1`, for amd64.
    pub image: Descriptor,
    /// `oci:img:other`, for arm64.
    pub other: Descriptor,
    /// `oci:img:multi`, which lists both.
    pub index: Descriptor,
}

impl Deref for Rig {
    type Target = Sandbox;

    fn deref(&self) -> &Sandbox {
        &self.sandbox
    }
}

impl Rig {
    pub fn new() -> Self {
        let sandbox = crate::sandbox();
        let layout = Layout::new(sandbox.path("img"));
        let image = layout.tag("v1", layout.image_for("linux/amd64", &[vec![]]));
        let other = layout.tag("other", layout.image_for("linux/arm64", &[vec![]]));
        let index = layout.tag("multi", layout.index(&[image.clone(), other.clone()]));
        Self { sandbox, layout, image, other, index }
    }

    /// Writes `NAME.key` and `NAME.pub`.
    pub fn key(&self, name: &str) -> Key {
        let key = Key::generate();
        self.write(format!("{name}.key"), key.private_pem());
        self.write(format!("{name}.pub"), key.public_pem());
        key
    }

    /// `davit sign oci:img:v1`.
    pub fn sign(&self, args: &str) -> Run {
        self.davit(&format!("sign oci:img:v1 {args}"))
    }

    /// `davit verify oci:img:v1`.
    pub fn verify(&self, args: &str) -> Run {
        self.davit(&format!("verify oci:img:v1 {args}"))
    }

    /// The content of the envelope that a `sign --json` stored.
    pub fn envelope(&self, signed: Run) -> Vec<u8> {
        let digest = signed.ok().json()["signatures"][0]["signature"].as_str().unwrap().parse().unwrap();
        std::fs::read(self.layout.blob_path(&digest)).unwrap()
    }

    fn manifest(&self, layers: &[Descriptor], mut content: Value) -> Descriptor {
        (content["schemaVersion"], content["mediaType"]) = (2.into(), media::MANIFEST.into());
        (content["config"], content["layers"]) = (json!(self.layout.blob(media::EMPTY, "{}")), json!(layers));
        self.layout.blob(media::MANIFEST, content.to_string())
    }

    pub fn attach(&self, subject: &Descriptor, artifact_type: &str, layer: Descriptor) {
        let manifest = self.manifest(&[layer], json!({"artifactType": artifact_type, "subject": subject}));
        self.layout.tag(&manifest.digest.hex()[..12], manifest.clone());
    }

    pub fn attach_bundle(&self, subject: &Descriptor, bundle: impl AsRef<[u8]>) {
        self.attach(subject, BUNDLE, self.layout.blob(BUNDLE, bundle));
    }

    pub fn simple_layer(&self, payload: &str, signature: &[u8]) -> Descriptor {
        let annotations = [("dev.cosignproject.cosign/signature".to_owned(), base64(signature))].into();
        Descriptor { annotations, ..self.layout.blob(media::SIMPLE_SIGNING, payload) }
    }

    /// Puts these layers, and no others, at the subject's `.sig` tag.
    pub fn set_simple(&self, subject: &Descriptor, layers: &[Descriptor]) {
        self.layout.tag(&format!("{}.sig", subject.digest.fallback_tag()), self.manifest(layers, json!({})));
    }
}

pub fn simple_payload(subject: &Digest) -> String {
    let critical = json!({
        "identity": {"docker-reference": "example.com/app"}, "image": {"docker-manifest-digest": subject},
        "type": "cosign container image signature",
    });
    json!({"critical": critical, "optional": null}).to_string()
}
