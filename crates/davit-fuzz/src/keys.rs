//! Any bytes as a file of public keys, of certificates, and of a private key.

use std::fs;
use std::path::Path;

use davit_base::{Error, ErrorKind};
use davit_testkit::pki::{self, CODE_SIGNING, Cert, Key, base64, der, pem, sequence};
use davit_trust::{Certificate, Format, KeyType, PrivateKey, PublicKey, Signing};
use serde_json::json;
use tempfile::NamedTempFile;

use crate::{Target, accepted};

pub struct Keys {
    file: NamedTempFile,
}

impl Keys {
    fn file(&self, content: impl AsRef<[u8]>) -> &Path {
        fs::write(self.file.path(), content).unwrap();
        self.file.path()
    }

    fn check_round_trip(&self, key: &PublicKey) {
        let text = format!("\u{feff}\n{}\n", key.to_pem()).replace('\n', "\r\n");
        assert_eq!(davit_trust::read_public_keys(self.file(text)).unwrap(), std::slice::from_ref(key));
    }
}

impl Target for Keys {
    fn open(_: &Path) -> Self {
        Self { file: NamedTempFile::new().unwrap() }
    }

    fn seeds(&self) -> Vec<Vec<u8>> {
        let key = Key::generate();
        let root = Cert::root("Root");
        let leaf = root.issue("Leaf", pki::signer(CODE_SIGNING)).with(pki::named("example.test"));
        let spki = key.spki();
        let (x, y) = spki[spki.len() - 64..].split_at(32);
        let modulus = [0xc3; 256];
        let set = json!({"keys": [
            {"kty": "EC", "crv": "P-256", "x": base64(x), "y": base64(y), "use": "sig"},
            {"kty": "OKP", "crv": "Ed25519", "x": base64(x), "key_ops": ["verify"]},
            {"kty": "RSA", "n": base64(modulus), "e": "AQAB"},
        ]});
        let rsa = pem("RSA PUBLIC KEY", &sequence(&[der(2, [&[0], &modulus[..]].concat()), der(2, [1, 0, 1])]));
        let others =
            [KeyType::P384, KeyType::Ed25519].map(|kind| PrivateKey::generate(kind).unwrap().public().to_pem());
        let utf16 = format!("\u{feff}{}", key.public_pem()).encode_utf16().flat_map(u16::to_le_bytes).collect();
        let private = pki::unbase64(&key.private_pem().lines().filter(|line| !line.contains('-')).collect::<String>());
        let texts = [set.to_string(), rsa, others.concat(), key.private_pem(), leaf.pem() + &root.pem()];
        texts.map(Vec::from).into_iter().chain([spki, private, leaf.der, root.der, utf16]).collect()
    }

    fn check(&self, input: &[u8]) -> bool {
        let file = self.file(input);
        let keys = accepted(davit_trust::read_public_keys(file), ErrorKind::Usage);
        let chain = accepted(Certificate::read_all(file), ErrorKind::Usage);
        // With a password, nearly all the time would go into scrypt.
        let private = accepted(PrivateKey::read(file, || Err(Error::usage("no password"))), ErrorKind::Usage);

        assert!(keys.as_ref().is_none_or(|keys| !keys.is_empty()));
        assert!(chain.as_ref().is_none_or(|chain| !chain.is_empty()));
        let certified = chain.iter().flatten().filter_map(|certificate| certificate.key().ok());
        let all = keys.iter().flatten().cloned().chain(certified).chain(private.iter().map(|key| key.public().clone()));
        for key in all {
            self.check_round_trip(&key);
        }
        if let Some(chain) = chain.clone().filter(|chain| chain[0].key().is_ok()) {
            accepted(Signing { format: Format::Notation, chain, ..Signing::default() }.check(), ErrorKind::Usage);
        }
        keys.is_some() || chain.is_some() || private.is_some()
    }
}
