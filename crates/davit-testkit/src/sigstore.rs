//! A private Sigstore: a CA whose certificates carry an SCT, and a Rekor v1 log that answers searches on loopback.
//!
//! ```text
//! let sigstore = Sigstore::start();
//! sandbox.write("root.json", sigstore.trusted_root());
//! let signed = sigstore.sign_blob(&archive, &Who::new("release@example.com", "https://issuer.example.com"));
//! // signed.bundle needs no network; signed.pair() is looked up at sigstore.rekor_url(), which the root names too.
//! ```

use std::sync::{Arc, Mutex};

use davit_oci::Digest;
use jiff::Timestamp;
use serde_json::{Value, json};

use crate::mock::{Mock, reply};
use crate::pki::{self, CODE_SIGNING, Cert, Key, base64, der, extension, sha256, unbase64};

/// What a certificate says of its holder.
#[derive(Clone)]
pub struct Who {
    /// An email address or a URI.
    pub identity: String,
    pub issuer: String,
    /// The GitHub repository claim, `owner/name`.
    pub repository: Option<String>,
}

impl Who {
    pub fn new(identity: &str, issuer: &str) -> Self {
        Self { identity: identity.to_owned(), issuer: issuer.to_owned(), repository: None }
    }
}

/// One keyless signature of a file, in each form that cosign gives it.
pub struct Signed {
    pub bundle: String,
    /// PEM.
    pub certificate: String,
    /// Base64.
    pub signature: String,
    /// The log's entry as simple signing stores it.
    pub promise: String,
}

impl Signed {
    /// Base64 of the certificate's PEM, a space, and the signature.
    pub fn pair(&self) -> String {
        format!("{} {}", base64(&self.certificate), self.signature)
    }
}

/// A Rekor v1 stand-in that finds the entries that it was given, and only for a search that matches one exactly.
pub struct Rekor {
    pub server: Mock,
    entries: Arc<Mutex<Vec<Value>>>,
}

impl Rekor {
    pub fn start() -> Self {
        let entries = Arc::<Mutex<Vec<Value>>>::default();
        let served = Arc::clone(&entries);
        let server = Mock::new(move |request| {
            if (request.method.as_str(), request.target.as_str()) != ("POST", "/api/v1/log/entries/retrieve") {
                return reply(404, "");
            }
            let query: Value = serde_json::from_slice(&request.body).unwrap();
            let matches_query = |entry: &&Value| {
                serde_json::from_slice::<Value>(&bytes(&entry["canonicalizedBody"])).unwrap() == query["entries"][0]
            };
            reply(
                200,
                served.lock().unwrap().iter().filter(matches_query).map(search_result).collect::<Value>().to_string(),
            )
        });
        Self { server, entries }
    }

    pub fn url(&self) -> String {
        format!("http://{}", self.server.address)
    }

    /// Adds one of a bundle's `tlogEntries`.
    pub fn add(&self, entry: &Value) {
        self.entries.lock().unwrap().push(entry.clone());
    }
}

fn bytes(value: &Value) -> Vec<u8> {
    unbase64(value.as_str().unwrap())
}

fn number(value: &Value) -> u64 {
    value.as_str().unwrap().parse().unwrap()
}

/// The fields that the signed entry timestamp covers, with its keys in canonical order.
fn promised(entry: &Value) -> Value {
    json!({
        "body": entry["canonicalizedBody"], "integratedTime": number(&entry["integratedTime"]),
        "logID": hex::encode(bytes(&entry["logId"]["keyId"])), "logIndex": number(&entry["logIndex"]),
    })
}

fn leaf_hash(body: &[u8]) -> Vec<u8> {
    sha256([&[0], body].concat())
}

fn search_result(entry: &Value) -> Value {
    let proof = &entry["inclusionProof"];
    let mut result = promised(entry);
    let hashes: Vec<String> = proof["hashes"].as_array().unwrap().iter().map(|hash| hex::encode(bytes(hash))).collect();
    result["verification"] = json!({
        "signedEntryTimestamp": entry["inclusionPromise"]["signedEntryTimestamp"],
        "inclusionProof": {
            "checkpoint": proof["checkpoint"]["envelope"], "hashes": hashes, "logIndex": number(&proof["logIndex"]),
            "rootHash": hex::encode(bytes(&proof["rootHash"])), "treeSize": number(&proof["treeSize"]),
        },
    });
    json!({format!("{:016x}{}", 1, hex::encode(leaf_hash(&bytes(&entry["canonicalizedBody"])))): result})
}

pub struct Sigstore {
    ca: Cert,
    ct_log: Key,
    log: Key,
    pub rekor: Rekor,
    /// How many seconds ago new signatures were made. Their certificates hold for ten minutes from then.
    pub age: i64,
    /// How many seconds after signing the log saw them.
    pub log_delay: i64,
    /// The extensions of new certificates, besides the names and the SCT.
    pub extensions: Vec<Vec<u8>>,
}

impl Sigstore {
    pub fn start() -> Self {
        let ct_log = Key::generate();
        let log = Key::generate();
        let extensions = pki::signer(CODE_SIGNING);
        Self { ca: Cert::root("Fulcio"), ct_log, log, rekor: Rekor::start(), age: pki::HOUR, log_delay: 5, extensions }
    }

    pub fn rekor_url(&self) -> String {
        self.rekor.url()
    }

    /// The text of a `trusted_root.json`.
    pub fn trusted_root(&self) -> String {
        let since = json!({"start": "2020-01-01T00:00:00Z"});
        let log = |key: &Key| {
            json!([{
                "baseUrl": self.rekor_url(), "hashAlgorithm": "SHA2_256", "logId": {"keyId": base64(sha256(key.spki()))},
                "publicKey": {"rawBytes": base64(key.spki()), "keyDetails": "PKIX_ECDSA_P256_SHA_256", "validFor": since},
            }])
        };
        let authority = json!({
            "subject": {"organization": "Fulcio", "commonName": "Fulcio"}, "uri": self.rekor_url(),
            "certChain": {"certificates": [{"rawBytes": base64(&self.ca.der)}]}, "validFor": since,
        });
        json!({
            "mediaType": "application/vnd.dev.sigstore.trustedroot+json;version=0.1",
            "tlogs": log(&self.log), "ctlogs": log(&self.ct_log), "certificateAuthorities": [authority],
        })
        .to_string()
    }

    fn certify(&self, who: &Who) -> Cert {
        let mut extensions = self.extensions.clone();
        extensions.push(pki::named(&who.identity));
        extensions.push(extension("1.3.6.1.4.1.57264.1.8", false, der(0x0c, &who.issuer)));
        extensions.extend(who.repository.iter().map(|name| extension("1.3.6.1.4.1.57264.1.5", false, name)));
        let draft = Cert::new("keyless", Some(&self.ca), -self.age..600 - self.age, extensions);
        // RFC 6962, 3.2 and 3.3.
        let length_prefixed = |bytes: &[u8]| [&u16::try_from(bytes.len()).unwrap().to_be_bytes(), bytes].concat();
        let time = (1000 * (pki::now() - self.age)).to_be_bytes().to_vec();
        let issuer = sha256(self.ca.key.spki());
        let covered =
            [vec![0, 0], time.clone(), vec![0, 1], issuer, vec![0], length_prefixed(&draft.content()), vec![0, 0]];
        let signature = length_prefixed(&self.ct_log.sign(covered.concat()));
        let sct = [vec![0], sha256(self.ct_log.spki()), time, vec![0, 0, 4, 3], signature].concat();
        draft.with(extension("1.3.6.1.4.1.11129.2.4.2", false, der(4, length_prefixed(&length_prefixed(&sct)))))
    }

    /// Enters `spec` as the second leaf of a tree of two.
    fn add_log_entry(&self, kind: &str, spec: &Value) -> Value {
        let body = json!({"apiVersion": "0.0.1", "kind": kind, "spec": spec}).to_string();
        let id = sha256(self.log.spki());
        let first = leaf_hash(b"another entry");
        let root = base64(sha256([vec![1], first.clone(), leaf_hash(body.as_bytes())].concat()));
        let note = format!("127.0.0.1 - 1\n2\n{root}\n");
        let checkpoint = format!("{note}\n\u{2014} 127.0.0.1 {}\n", base64([&id[..4], &self.log.sign(&note)].concat()));
        let time = Timestamp::now().as_second() - self.age + self.log_delay;
        let mut entry = json!({
            "logIndex": "1", "logId": {"keyId": base64(&id)}, "kindVersion": {"kind": kind, "version": "0.0.1"},
            "integratedTime": time.to_string(), "canonicalizedBody": base64(body),
            "inclusionProof": {
                "logIndex": "1", "treeSize": "2", "rootHash": root, "hashes": [base64(first)],
                "checkpoint": {"envelope": checkpoint},
            },
        });
        entry["inclusionPromise"] =
            json!({"signedEntryTimestamp": base64(self.log.sign(promised(&entry).to_string()))});
        self.rekor.add(&entry);
        entry
    }

    fn bundle(certificate: &Cert, entry: &Value, field: &str, content: &Value) -> String {
        let material = json!({"certificate": {"rawBytes": base64(&certificate.der)}, "tlogEntries": [entry]});
        json!({"mediaType": BUNDLE, "verificationMaterial": material, field: content}).to_string()
    }

    pub fn sign_blob(&self, content: &[u8], who: &Who) -> Signed {
        let certificate = self.certify(who);
        let signature = base64(certificate.key.sign(content));
        let spec = json!({
            "data": {"hash": {"algorithm": "sha256", "value": Digest::of(content).hex()}},
            "signature": {"content": signature, "publicKey": {"content": base64(certificate.pem())}},
        });
        let entry = self.add_log_entry("hashedrekord", &spec);
        let digest = json!({"algorithm": "SHA2_256", "digest": base64(sha256(content))});
        let message = json!({"messageDigest": digest, "signature": signature});
        let promise = &entry["inclusionPromise"]["signedEntryTimestamp"];
        Signed {
            bundle: Self::bundle(&certificate, &entry, "messageSignature", &message),
            certificate: certificate.pem(),
            signature,
            promise: json!({"SignedEntryTimestamp": promise, "Payload": promised(&entry)}).to_string(),
        }
    }

    /// The bundle of an in-toto statement. With the predicate type [`SIGN`] it is an image's signature.
    pub fn sign_statement(&self, subject: &Digest, predicate_type: &str, who: &Who) -> String {
        let certificate = self.certify(who);
        let statement = statement(subject, predicate_type);
        let envelope = envelope(&certificate.key, &statement);
        let hash = |text: &str| json!({"algorithm": "sha256", "value": Digest::of(text.as_bytes()).hex()});
        let signature = json!({"signature": envelope["signatures"][0]["sig"], "verifier": base64(certificate.pem())});
        let spec = json!({"envelopeHash": hash(&envelope.to_string()), "payloadHash": hash(&statement), "signatures": [signature]});
        Self::bundle(&certificate, &self.add_log_entry("dsse", &spec), "dsseEnvelope", &envelope)
    }
}

pub const BUNDLE: &str = "application/vnd.dev.sigstore.bundle.v0.3+json";
pub const SIGN: &str = "https://sigstore.dev/cosign/sign/v1";

fn statement(subject: &Digest, predicate_type: &str) -> String {
    json!({
        "_type": "https://in-toto.io/Statement/v1", "subject": [{"digest": {"sha256": subject.hex()}}],
        "predicateType": predicate_type, "predicate": {},
    })
    .to_string()
}

fn envelope(key: &Key, statement: &str) -> Value {
    let kind = "application/vnd.in-toto+json";
    let signature = key.sign(format!("DSSEv1 {} {kind} {} {statement}", kind.len(), statement.len()));
    json!({"payload": base64(statement), "payloadType": kind, "signatures": [{"sig": base64(signature)}]})
}

/// The bundle of an in-toto statement that a plain key signed, with no log.
pub fn bundle_by_key(key: &Key, subject: &Digest, predicate_type: &str) -> String {
    let envelope = envelope(key, &statement(subject, predicate_type));
    json!({"mediaType": BUNDLE, "verificationMaterial": {"publicKey": {}}, "dsseEnvelope": envelope}).to_string()
}
