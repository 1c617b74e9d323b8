//! A key, a certificate authority and a Sigstore that sign any bytes. They share no code with what verifies.

use std::fs;
use std::path::Path;

use coset::cbor::Value as Cbor;
use davit_oci::{Descriptor, Manifest};
use davit_testkit::pki::{self, CODE_SIGNING, Cert, HOUR, Key, TIME_STAMPING, base64, der, oid, sequence, sha256};
use davit_testkit::sigstore::{BUNDLE, SIGN, Sigstore, Who};
use serde_json::json;

use super::{Form, split_first_line};

pub const IDENTITY: &str = "dev@example.test";
pub const ISSUER: &str = "https://id.example.test";

const SIMPLE_SIGNATURE: &str = "dev.cosignproject.cosign/signature";
const NOTARY_PAYLOAD: &str = "application/vnd.cncf.notary.payload.v1+json";
const SCHEME: &str = "io.cncf.notary.signingScheme";
const SIGNING_TIME: &str = "io.cncf.notary.signingTime";
const EXPIRY: &str = "io.cncf.notary.expiry";
const SHA_256: &str = "2.16.840.1.101.3.4.2.1";
const TST_INFO: &str = "1.2.840.113549.1.9.16.1.4";

pub struct Signers {
    key: Key,
    root: Cert,
    leaf: Cert,
    timestamper: Cert,
    sigstore: Sigstore,
}

impl Signers {
    /// Makes new signers, and writes what a verifier must trust to `folder`.
    pub fn generate(folder: &Path) -> Self {
        // Ten years each way, so that a corpus outlives its run.
        let issue = |name, by, extensions| Cert::new(name, by, -87_600 * HOUR..87_600 * HOUR, extensions);
        let root = issue("Root", None, pki::authority());
        let leaf = issue("Leaf", Some(&root), pki::signer(CODE_SIGNING)).with(pki::named("example.test"));
        let timestamper = issue("Clock", Some(&root), pki::signer(TIME_STAMPING));
        let key = Key::generate();
        let sigstore = Sigstore::start();
        let files = [("key.pub", key.public_pem()), ("ca.pem", root.pem()), ("sigstore.json", sigstore.trusted_root())];
        for (name, text) in files {
            fs::write(folder.join(name), text).unwrap();
        }
        Self { key, root, leaf, timestamper, sigstore }
    }

    /// The envelope around `signed`, which [`drafts`] gives examples of.
    pub fn seal(&self, form: Form, signed: &[u8]) -> Vec<u8> {
        let x5c = [base64(&self.leaf.der), base64(&self.root.der)];
        let (header, payload) = split_first_line(signed);
        match form {
            Form::Bundle | Form::File => {
                let kind = "application/vnd.in-toto+json";
                let covered = [format!("DSSEv1 {} {kind} {} ", kind.len(), signed.len()).as_bytes(), signed].concat();
                let signatures = [json!({"sig": base64(self.key.sign(covered))})];
                let envelope = json!({"payload": base64(signed), "payloadType": kind, "signatures": signatures});
                let material = json!({"publicKey": {"hint": base64(sha256(self.key.spki()))}});
                json!({"mediaType": BUNDLE, "verificationMaterial": material, "dsseEnvelope": envelope})
                    .to_string()
                    .into()
            }
            Form::Simple => {
                [json!({SIMPLE_SIGNATURE: base64(self.key.sign(signed))}).to_string().as_bytes(), signed].join(&b'\n')
            }
            Form::Jws => {
                let protected = base64_url(header);
                let payload = base64_url(payload);
                let signature = base64_url(&self.bare_signature(format!("{protected}.{payload}").as_bytes()));
                let header = json!({"x5c": x5c, "io.cncf.notary.timestampSignature": "AAAA"});
                json!({"protected": protected, "payload": payload, "header": header, "signature": signature})
                    .to_string()
                    .into()
            }
            Form::Cose => {
                let covered =
                    cbor(&Cbor::Array(vec!["Signature1".into(), header.into(), b""[..].into(), payload.into()]));
                let chain = Cbor::Array(vec![self.leaf.der.clone().into(), self.root.der.clone().into()]);
                let unprotected = Cbor::Map(vec![(33.into(), chain)]);
                let parts = vec![header.into(), unprotected, payload.into(), self.bare_signature(&covered).into()];
                cbor(&Cbor::Tag(18, Box::new(Cbor::Array(parts))))
            }
            Form::Nv2 => {
                let header =
                    json!({"typ": "x509", "alg": "ES256", "x5c": x5c, "sig": base64(self.bare_signature(signed))});
                [br#"{"signed":"#, signed, br#","signature":"#, header.to_string().as_bytes(), b"}"].concat()
            }
            Form::Timestamp => self.token(signed),
        }
    }

    /// The envelopes that [`Signers::seal`] does not make: keyless ones, a file's, and nv2 as a JWT.
    pub fn others(&self, subject: &Manifest) -> Vec<(Form, Vec<u8>)> {
        let who = Who::new(IDENTITY, ISSUER);
        let payload = draft(Form::Simple, subject);
        let simple = self.sigstore.sign_blob(&payload, &who);
        let file = self.sigstore.sign_blob(subject.bytes(), &who);
        let annotations = json!({SIMPLE_SIGNATURE: simple.signature, "dev.sigstore.cosign/bundle": simple.promise,
            "dev.sigstore.cosign/certificate": simple.certificate});
        let promise: serde_json::Value = serde_json::from_str(&file.promise).unwrap();
        let old = json!({"base64Signature": file.signature, "cert": base64(&file.certificate), "rekorBundle": promise});
        let header = json!({"typ": "x509", "alg": "ES256", "x5c": [base64(&self.leaf.der)]}).to_string();
        let jwt = format!("{}.{}", base64_url(header.as_bytes()), base64_url(&draft(Form::Nv2, subject)));
        vec![
            (Form::Bundle, self.sigstore.sign_statement(subject.digest(), SIGN, &who).into()),
            (Form::Simple, [annotations.to_string().into_bytes(), payload].join(&b'\n')),
            (Form::Nv2, format!("{jwt}.{}", base64_url(&self.bare_signature(jwt.as_bytes()))).into()),
            (Form::File, file.bundle.into()),
            (Form::File, old.to_string().into()),
            (Form::File, base64(self.key.sign(subject.bytes())).into()),
        ]
    }

    /// The two numbers of the leaf's ECDSA signature, out of their DER.
    fn bare_signature(&self, message: &[u8]) -> Vec<u8> {
        let signature = self.leaf.key.sign(message);
        let (r, rest) = signature[4..].split_at(signature[3].into());
        [r, &rest[2..]].map(|number| [&[0; 32], number].concat().split_off(number.len())).concat()
    }

    /// RFC 5652, 5.1, with the attributes that RFC 3161 asks for.
    fn token(&self, info: &[u8]) -> Vec<u8> {
        let info = &info[..info.len().min(30_000)];
        let hash = sequence(&[oid(SHA_256)]);
        let attribute = |id, value| sequence(&[oid(id), der(0x31, value)]);
        let certificate = sequence(&[sequence(&[sequence(&[der(4, sha256(&self.timestamper.der))])])]);
        let attributes = [
            attribute("1.2.840.113549.1.9.3", oid(TST_INFO)),
            attribute("1.2.840.113549.1.9.4", der(4, sha256(info))),
            attribute("1.2.840.113549.1.9.16.2.47", certificate),
        ]
        .concat();
        let signature = der(4, self.timestamper.key.sign(der(0x31, &attributes)));
        let algorithm = sequence(&[oid("1.2.840.10045.4.3.2")]);
        let signer =
            sequence(&[der(2, [3]), der(0x80, [1]), hash.clone(), der(0xa0, attributes), algorithm, signature]);
        let content = sequence(&[oid(TST_INFO), der(0xa0, der(4, info))]);
        let data =
            sequence(&[der(2, [3]), der(0x31, hash), content, der(0xa0, &self.timestamper.der), der(0x31, signer)]);
        sequence(&[oid("1.2.840.113549.1.7.2"), der(0xa0, data)])
    }
}

fn base64_url(bytes: &[u8]) -> String {
    base64(bytes).trim_end_matches('=').replace('+', "-").replace('/', "_")
}

fn cbor(value: &Cbor) -> Vec<u8> {
    let mut bytes = Vec::new();
    coset::cbor::into_writer(value, &mut bytes).unwrap();
    bytes
}

/// What a signer of each form says about `subject`. JWS and COSE have their protected header, a line end, and the payload.
pub fn drafts(subject: &Manifest) -> Vec<(Form, Vec<u8>)> {
    let forms = [Form::Bundle, Form::Simple, Form::Jws, Form::Cose, Form::Nv2, Form::Timestamp, Form::File];
    forms.map(|form| (form, draft(form, subject))).into()
}

fn draft(form: Form, subject: &Manifest) -> Vec<u8> {
    let digest = subject.digest();
    let name = "example.test/app";
    let time = "2026-01-02T03:04:05Z";
    let annotations = [("autonomy.signed-at".to_owned(), time.to_owned())].into();
    let target = Descriptor { annotations, ..subject.descriptor() };
    let notation = |header: Vec<u8>| [header, json!({"targetArtifact": target}).to_string().into()].join(&b'\n');
    let document = match form {
        Form::Bundle | Form::File => {
            json!({"_type": "https://in-toto.io/Statement/v1", "predicateType": SIGN, "predicate": {},
            "subject": [{"name": name, "digest": {"sha256": digest.hex()}, "annotations": target.annotations}]})
        }
        Form::Simple => json!({"optional": {"timestamp": 1_700_000_000, "a": "b"}, "critical": {
            "identity": {"docker-reference": name}, "image": {"docker-manifest-digest": digest},
            "type": "cosign container image signature"}}),
        Form::Nv2 => json!({"mediaType": target.media_type, "digest": digest, "size": target.size,
            "references": [name], "iat": 1_700_000_000, "nbf": 1_700_000_000, "exp": 4_000_000_000_u32}),
        Form::Jws => {
            let header = json!({"alg": "ES256", "cty": NOTARY_PAYLOAD, "crit": [SCHEME, EXPIRY], SCHEME: "notary.x509",
                SIGNING_TIME: time, EXPIRY: "2096-01-01T00:00:00Z"});
            return notation(header.to_string().into());
        }
        Form::Cose => {
            return notation(cbor(&Cbor::Map(vec![
                (1.into(), (-7).into()),
                (2.into(), Cbor::Array(vec![SCHEME.into()])),
                (3.into(), NOTARY_PAYLOAD.into()),
                (SCHEME.into(), "notary.x509".into()),
                (SIGNING_TIME.into(), Cbor::Tag(1, Box::new(1_700_000_000.into()))),
            ])));
        }
        Form::Timestamp => {
            let imprint = sequence(&[sequence(&[oid(SHA_256)]), der(4, sha256(subject.bytes()))]);
            let now = jiff::Timestamp::now().strftime("%Y%m%d%H%M%S.5Z").to_string();
            let accuracy = sequence(&[der(2, [1]), der(0x80, [9])]);
            return sequence(&[der(2, [1]), oid("1.2.3"), imprint, der(2, [9]), der(0x18, now), accuracy]);
        }
    };
    document.to_string().into()
}
