//! Keys that are published at a URL.

use std::sync::{Arc, Mutex};

use davit_testkit::mock::{Mock, reply};
use davit_testkit::pki::{Key, base64, pem, unbase64};
use serde_json::{Value, json};

use super::rig::Rig;

fn url_safe(bytes: &[u8]) -> String {
    base64(bytes).replace('+', "-").replace('/', "_").replace('=', "")
}

fn jwk(key: &Key) -> Value {
    let spki = key.spki();
    let (x, y) = spki[spki.len() - 64..].split_at(32);
    json!({"kty": "EC", "crv": "P-256", "x": url_safe(x), "y": url_safe(y)})
}

/// A server that lets every cache keep its answer, and what it publishes. Nothing is a 404.
fn publisher() -> (Mock, impl Fn(Option<String>)) {
    let published = Arc::new(Mutex::new(None::<String>));
    let served = Arc::clone(&published);
    let server = Mock::new(move |_| match &*served.lock().unwrap() {
        Some(keys) => reply(200, keys).header("Cache-Control", "max-age=86400"),
        None => reply(404, ""),
    });
    (server, move |keys| *published.lock().unwrap() = keys)
}

#[test]
fn a_rotation_takes_effect_at_once_and_each_failure_has_its_own_message() {
    let rig = Rig::new();
    let old = rig.key("old");
    let new = rig.key("new");
    rig.sign("--key old.key").ok();
    let (server, publish) = publisher();
    let verify = || rig.verify(&format!("--key http://{}/keys?token=secret --json", server.address));
    let refused = |status, reason: &str, text: &str| {
        let run = verify().exits(status).says(text);
        assert_eq!(run.error()["reason"], reason);
        assert!(!(run.stdout + &run.stderr).contains("secret"));
    };

    publish(Some(old.public_pem()));
    verify().ok();
    publish(Some(new.public_pem() + &pem("PUBLIC KEY", b"of a kind not known yet") + &old.public_pem()));
    verify().ok();
    publish(Some(new.public_pem()));
    refused(1, "key_not_published", "it was revoked, or is not published yet");
    publish(Some(json!({"keys": []}).to_string()));
    refused(1, "no_keys_published", "publishes no keys");
    publish(None);
    refused(4, "keys_unreachable", "cannot fetch the keys at");
    assert_eq!(server.requests().len(), 5);

    rig.verify(&format!("--key http://{}/keys --key old.pub", server.address)).ok();
    publish(Some(old.public_pem()));
    rig.verify(&format!("--key http://{}/keys --offline", server.address)).exits(4);
}

#[test]
fn a_jwk_set_holds_every_kind_of_key_and_what_is_unknown_is_skipped() {
    let rig = Rig::new();
    let ecdsa = rig.key("ecdsa");
    let for_encryption = rig.key("encryption");
    let spki = |kind: &str| {
        rig.davit(&format!("keygen --algorithm {kind} --output-key-prefix {kind}")).ok();
        unbase64(&rig.read(format!("{kind}.pub")).lines().filter(|line| !line.starts_with('-')).collect::<String>())
    };
    let ed25519 = spki("ed25519");
    let rsa = spki("rsa-2048");
    let mut unusable = jwk(&for_encryption);
    unusable["use"] = "enc".into();
    let keys = json!({"keys": [
        {"kty": "AKP", "alg": "ML-DSA-44", "pub": "AAAA"}, 7, unusable, jwk(&ecdsa),
        {"kty": "OKP", "crv": "Ed25519", "x": url_safe(&ed25519[12..])},
        {"kty": "RSA", "n": url_safe(&rsa[33..289]), "e": "AQAB"},
    ]});
    let (server, publish) = publisher();
    publish(Some(keys.to_string()));
    for name in ["ecdsa", "ed25519", "rsa-2048", "encryption"] {
        rig.sign(&format!("--key {name}.key")).ok();
    }
    let result = rig.verify(&format!("--key http://{}/jwks.json --json", server.address)).ok().json();
    assert_eq!((result["signers"].as_array().unwrap().len(), result["rejected"].as_array().unwrap().len()), (3, 1));
}

#[test]
fn plain_http_is_for_loopback_only() {
    Rig::new().verify("--offline --key http://keys.invalid/k.pem").exits(2).says("plain HTTP beyond loopback");
}
