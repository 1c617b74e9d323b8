//! davit's own check, on a repository in memory and with the network turned off.

use std::path::Path;

use davit_base::ErrorKind;
use davit_oci::{Descriptor, Digest, Manifest, Memory, Reference, media};
use davit_remote::{Client, NetworkConfig};
use davit_store::StateDir;
use davit_testkit::sigstore::BUNDLE;
use davit_trust::{Blob, BlobSignature, Certificate, NoRule, Signer, Trust, TrustOptions, Want, fuzzing};
use serde_json::{Value, json};
use tokio::runtime::{Builder, Runtime};

use super::signers::{IDENTITY, ISSUER};
use super::{Form, split_first_line};
use crate::accepted;

/// Content that a signature can be about: as an image, as a file, and as the bytes that a timestamp covers.
pub fn content(name: &str) -> Manifest {
    let config = Descriptor::of(media::CONFIG, name.as_bytes());
    Manifest::from_json(&json!({"schemaVersion": 2, "mediaType": media::MANIFEST, "config": config})).unwrap()
}

pub struct Verifier {
    runtime: Runtime,
    /// For images, and for files, where a trusted root would ask a key for a log entry.
    trust: Trust,
    keys_only: Trust,
    roots: Vec<Certificate>,
}

impl Verifier {
    /// Trusts the signers whose files are in `folder`.
    pub fn new(folder: &Path) -> Self {
        let keys = TrustOptions { keys: vec![folder.join("key.pub").display().to_string()], ..TrustOptions::default() };
        let all = TrustOptions {
            certificate_authorities: vec![folder.join("ca.pem")],
            certificate_identity: Some(IDENTITY.into()),
            certificate_oidc_issuer: Some(ISSUER.into()),
            trusted_root: Some(folder.join("sigstore.json")),
            ..keys.clone()
        };
        let client = Client::new(NetworkConfig { offline: true, ..NetworkConfig::default() }, Default::default());
        let [trust, keys_only] =
            [all, keys].map(|options| Trust::new(options, client.clone(), &StateDir::new(folder).unwrap()).unwrap());
        let runtime = Builder::new_current_thread().enable_time().build().unwrap();
        Self { runtime, trust, keys_only, roots: Certificate::read_all(&folder.join("ca.pem")).unwrap() }
    }

    /// What davit would report as proven, if it accepts `envelope` for `subject`.
    pub fn verify(&self, form: Form, envelope: &[u8], subject: &Manifest) -> Option<Value> {
        let signers = match form {
            Form::Timestamp => {
                let time = fuzzing::timestamp(envelope, subject.bytes(), &self.roots);
                return accepted(time, ErrorKind::Verification).map(|time| json!(time.to_string()));
            }
            Form::File => self.file(envelope, subject)?,
            _ => self.image(form, envelope, subject)?,
        };
        let [signer] = &signers[..] else { panic!("it is accepted with {} signers", signers.len()) };
        assert_eq!(signer.subject, *subject.digest());
        let Signer { key, identity, issuer, signed_at, signed_names, annotations, attestation, .. } = signer;
        Some(json!([key, identity, issuer, signed_at, signed_names, annotations, attestation]))
    }

    fn file(&self, envelope: &[u8], subject: &Manifest) -> Option<Vec<Signer>> {
        let blob = Blob { digest: Digest::of(subject.bytes()), path: None };
        [&self.keys_only, &self.trust].into_iter().find_map(|trust| {
            let signature = BlobSignature::new(envelope);
            let admitted = self.runtime.block_on(trust.admit_blob(&blob, &signature));
            refusal(admitted).map(|admitted| admitted.signers().to_vec())
        })
    }

    fn image(&self, form: Form, envelope: &[u8], subject: &Manifest) -> Option<Vec<Signer>> {
        let reference: Reference = "example.test/app:v1".parse().unwrap();
        let source = Memory::at(reference.location.clone());
        let blob = |media_type, bytes: &[u8]| source.add_blob(media_type, bytes.to_vec());
        let referrer = |artifact_type: &str, layer: Descriptor| {
            json!({"schemaVersion": 2, "artifactType": artifact_type, "config": blob(media::EMPTY, b"{}"),
                "layers": [layer], "subject": subject.descriptor()})
        };
        let holder = match form {
            Form::Simple => {
                let (annotations, payload) = split_first_line(envelope);
                let annotations = serde_json::from_slice(annotations).ok()?;
                referrer(media::EMPTY, Descriptor { annotations, ..blob(media::SIMPLE_SIGNING, payload) })
            }
            Form::Jws => referrer(media::NOTATION_SIGNATURE, blob("application/jose+json", envelope)),
            Form::Cose => referrer(media::NOTATION_SIGNATURE, blob("application/cose", envelope)),
            Form::Nv2 => json!({"schemaVersion": 2, "mediaType": media::NV2_INDEX,
                "config": blob(media::NV2_SIGNATURE, envelope), "manifests": [subject.descriptor()]}),
            _ => referrer(BUNDLE, blob(BUNDLE, envelope)),
        };
        source.add_manifest(subject, Some("v1"));
        source.add_manifest(&Manifest::from_json(&holder).unwrap(), None);
        let admitted = self.runtime.block_on(self.trust.admit(&source, &reference, &Want::Top, NoRule::Refuse));
        refusal(admitted).map(|admitted| admitted.signers().to_vec())
    }
}

/// A keyless signature with no log entry would be looked up, which counts as a fault of the network.
fn refusal<T>(result: davit_base::Result<T>) -> Option<T> {
    let is_offline = result.as_ref().is_err_and(|error| error.kind() == ErrorKind::Network);
    accepted(result, if is_offline { ErrorKind::Network } else { ErrorKind::Verification })
}
