//! What this crate's tests share: a folder of keys and policies, and a repository in memory.

use std::collections::BTreeMap;
use std::path::PathBuf;

use davit_base::Result;
use davit_oci::{Manifest, Memory, Reference, Source, media};
use davit_remote::{Client, NetworkConfig};
use davit_store::StateDir;
use davit_testkit::pki::{Cert, Key};
use serde_json::json;

use crate::{Admitted, Certificate, NoRule, PrivateKey, Signing, SigningSession, Trust, TrustOptions, Want};

pub const NAME: &str = "r.example/app:v1";

pub struct Fixture {
    folder: tempfile::TempDir,
    pub repository: Memory,
    /// The manifest at [`NAME`].
    pub image: Manifest,
}

impl Fixture {
    pub fn new() -> Self {
        let repository = Memory::at(reference(NAME).location);
        let image = image(&repository, "v1");
        Self { folder: tempfile::tempdir().unwrap(), repository, image }
    }

    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) -> PathBuf {
        let path = self.folder.path().join(name);
        std::fs::create_dir_all(path.parent().unwrap()).unwrap();
        std::fs::write(&path, content).unwrap();
        path
    }

    /// A new key, whose public half is at `NAME.pub`.
    pub fn key(&self, name: &str) -> SigningSession {
        let key = Key::generate();
        self.write(&format!("{name}.pub"), key.public_pem());
        self.private(&key)
    }

    pub fn private(&self, key: &Key) -> SigningSession {
        PrivateKey::read(&self.write("private.key", key.private_pem()), || unreachable!()).unwrap().into()
    }

    /// Options as the `[trust]` table of a config file in this folder gives them.
    pub fn options(&self, toml: &str) -> TrustOptions {
        let mut options: TrustOptions = davit_base::text::parse_toml(toml, "davit.toml").unwrap();
        options.anchor(self.folder.path());
        options
    }

    /// Options that name a policy of one rule, which has these keys and covers every name.
    pub fn policy(&self, rule: &str) -> TrustOptions {
        self.write("policy.toml", format!("[[rule]]\nrepositories = ['*']\n{rule}"));
        self.options("trust_policy = 'policy.toml'")
    }

    pub fn trust(&self, options: TrustOptions) -> Result<Trust> {
        let network = NetworkConfig { offline: true, ..NetworkConfig::default() };
        Trust::new(options, Client::new(network, BTreeMap::new()), &StateDir::new(&self.folder.path().join("state"))?)
    }

    pub async fn sign(&self, key: &SigningSession, signing: Signing) {
        self.sign_manifest(&self.image, key, signing).await;
    }

    pub async fn sign_manifest(&self, manifest: &Manifest, key: &SigningSession, signing: Signing) {
        signing.sign(&self.repository, &reference(NAME), manifest, key).await.unwrap();
    }

    pub async fn admit(&self, options: TrustOptions) -> Result<Admitted> {
        self.admit_from(&self.repository, NAME, options).await
    }

    pub async fn admit_from(&self, source: &dyn Source, name: &str, options: TrustOptions) -> Result<Admitted> {
        self.trust(options)?.admit(source, &reference(name), &Want::Top, NoRule::Refuse).await
    }
}

pub fn reference(name: &str) -> Reference {
    name.parse().unwrap()
}

pub fn image(repository: &Memory, tag: &str) -> Manifest {
    let config = repository.add_blob(media::CONFIG, json!({"name": tag}).to_string());
    let content = json!({"schemaVersion": 2, "mediaType": media::MANIFEST, "config": config, "layers": []});
    let manifest = Manifest::from_json(&content).unwrap();
    repository.add_manifest(&manifest, Some(tag));
    manifest
}

pub fn index(repository: &Memory, tag: &str, listed: &Manifest) -> Manifest {
    let content = json!({"schemaVersion": 2, "mediaType": media::INDEX, "manifests": [listed.descriptor()]});
    let index = Manifest::from_json(&content).unwrap();
    repository.add_manifest(&index, Some(tag));
    index
}

pub fn chain(certificates: &[&Cert]) -> Vec<Certificate> {
    certificates.iter().map(|certificate| Certificate::from_der(certificate.der.clone()).unwrap()).collect()
}

/// Asserts that `outcome` is an error whose message has `text`.
#[track_caller]
pub fn assert_fails<T>(outcome: Result<T>, text: &str) {
    let Err(error) = outcome else { panic!("it passed, and should fail with `{text}`") };
    assert!(error.to_string().contains(text), "wanted `{text}` in: {error}");
}
