//! The public keys of one signer: a file or a variable, read once, or a URL or a key service, asked at every
//! verification.
//!
//! A file, a variable or a URL holds PEM, one key or many, or a JWK set (RFC 7517). A key of an unknown type is skipped, so that a
//! publisher can add one without breaking the hosts that do not know it yet.

use std::path::Path;

use davit_base::{Error, ErrorKind, Result, text};
use davit_remote::Client;
use der::Decode;
use serde_json::Value;
use url::Url;
use x509_cert::Certificate;

use super::service::KeyService;
use super::{Kind, PublicKey};
use crate::encoding::{PemBlock, env_var, from_json, malformed, pem_blocks, redacted, secure_url, unbase64};

/// The `reason` for a key URL that serves no usable key.
pub const NO_KEYS_PUBLISHED: &str = "no_keys_published";

/// Room for hundreds of RSA keys.
const MAX_PUBLISHED_BYTES: u64 = 256 << 10;

pub enum KeySet {
    File { name: String, keys: Vec<PublicKey> },
    Url(Url),
    Service(KeyService),
}

/// The source of the error for a key URL whose list is empty, as opposed to unreachable or unreadable.
#[derive(Debug, thiserror::Error)]
#[error("it lists no key")]
pub struct EmptyKeyList {
    url: Url,
}

impl EmptyKeyList {
    pub fn is_at(&self, url: &str) -> bool {
        secure_url(url).is_ok_and(|url| url == self.url)
    }
}

/// Whether a key's location is something other than a path.
pub(super) fn is_reference(location: &str) -> bool {
    location.contains("://") || location.starts_with("pkcs11:")
}

/// The value of the variable that `env://NAME` names. `None` for any other location.
pub(super) fn env_content(location: &str) -> Result<Option<Vec<u8>>> {
    let Some(name) = location.strip_prefix("env://") else { return Ok(None) };
    // A shell that expanded the variable has put the key itself here.
    if name.is_empty() || !name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_') {
        return Err(Error::usage("env:// takes the name of a variable, with no $"));
    }
    let value =
        env_var(name).ok_or_else(|| Error::usage(format!("{location}: the variable is not set, or is empty")))?;
    Ok(Some(value.into_bytes()))
}

impl KeySet {
    /// Makes a location that is a relative path start at `folder`.
    pub fn resolve(folder: &Path, location: &str) -> String {
        if is_reference(location) { location.to_owned() } else { folder.join(location).to_string_lossy().into_owned() }
    }

    pub fn open(location: &str) -> Result<Self> {
        if let Some(service) = KeyService::parse(location)? {
            return Ok(Self::Service(service));
        }
        let keys = match env_content(location)? {
            Some(content) => parse_users_keys(&content, location)?,
            None if is_reference(location) => return secure_url(location).map(Self::Url),
            None => read_public_keys(location.as_ref())?,
        };
        Ok(Self::File { name: location.to_owned(), keys })
    }

    pub fn from_content(name: &str, content: &[u8]) -> Result<Self> {
        Ok(Self::File { name: name.to_owned(), keys: parse_users_keys(content, name)? })
    }

    pub fn name(&self) -> String {
        match self {
            Self::File { name, .. } => name.clone(),
            Self::Url(url) => redacted(url),
            Self::Service(service) => service.to_string(),
        }
    }

    /// The keys as they are now; at least one.
    pub async fn current(&self, client: &Client) -> Result<Vec<PublicKey>> {
        let url = match self {
            Self::File { keys, .. } => return Ok(keys.clone()),
            Self::Service(service) => return Ok(vec![service.public_key(client).await?]),
            Self::Url(url) => url,
        };
        let bytes = client.get(url.as_str(), MAX_PUBLISHED_BYTES).await.map_err(|cause| {
            Error::network(format!("cannot fetch the keys at {}: {cause}", redacted(url)))
                .hint("keys at a URL are never cached; try again, or name a key file")
                .or_reason("keys_unreachable")
                .with_source(cause)
        })?;
        parse(&bytes).map_err(|cause| {
            let error = Error::verification(format!("{} publishes no keys: {cause}", redacted(url)))
                .hint("the publisher has revoked every key or published none yet; wait for a new key and signature")
                .or_reason(NO_KEYS_PUBLISHED);
            if is_empty_list(&bytes) { error.with_source(EmptyKeyList { url: url.clone() }) } else { error }
        })
    }

    /// Why a signature that none of the current keys verifies does not count.
    pub fn mismatch(&self) -> Error {
        match self {
            Self::File { .. } | Self::Service(_) => {
                Error::verification(format!("it does not verify with the key in {}", self.name()))
            }
            Self::Url(url) => Error::verification(format!(
                "its key is not among those at {}: it was revoked, or is not published yet",
                redacted(url)
            ))
            .hint("ask the publisher to sign again with a key that is published")
            .or_reason("key_not_published"),
        }
    }
}

/// The public keys in a file; at least one.
pub fn read_public_keys(path: &Path) -> Result<Vec<PublicKey>> {
    parse_users_keys(&text::read_bytes(path)?, path.display())
}

fn parse_users_keys(content: &[u8], origin: impl std::fmt::Display) -> Result<Vec<PublicKey>> {
    parse(content).map_err(|error| {
        let hint = "name a public key in PEM, such as the .pub file that `davit keygen` wrote, or a JWK set";
        error.with_kind(ErrorKind::Usage).context(origin).hint(hint)
    })
}

/// Whether a document is a JWK set with nothing in it. An empty body is not: proxies and firewalls answer with those.
fn is_empty_list(bytes: &[u8]) -> bool {
    let document: Value = serde_json::from_str(&text::decode(bytes, "").unwrap_or_default()).unwrap_or_default();
    document["keys"].as_array().is_some_and(Vec::is_empty)
}

fn parse(bytes: &[u8]) -> Result<Vec<PublicKey>> {
    if let Ok(key) = PublicKey::from_der(bytes) {
        return Ok(vec![key]);
    }
    let text = text::decode(bytes, "").map_err(|_| Error::verification("it is neither text nor a key in DER"))?;
    let found: Vec<Result<PublicKey>> = if text.trim_start().starts_with('{') {
        let document: Value = from_json(text.as_bytes(), "the JWK set")?;
        match document.get("keys") {
            Some(keys) => keys.as_array().map_or_else(Vec::new, |keys| keys.iter().map(from_jwk).collect()),
            None => vec![from_jwk(&document)],
        }
    } else {
        pem_blocks(&text)?.iter().map(from_pem).collect()
    };

    let keys: Vec<PublicKey> = found.iter().flatten().cloned().collect();
    let mut skipped = found.into_iter().filter_map(Result::err);
    if keys.is_empty() {
        return Err(skipped.next().unwrap_or_else(|| Error::verification("it holds no public key")));
    }
    for cause in skipped {
        tracing::debug!("skipped a key: {cause}");
    }
    Ok(keys)
}

fn from_pem(block: &PemBlock) -> Result<PublicKey> {
    match block.label.as_str() {
        "PUBLIC KEY" => PublicKey::from_der(&block.content),
        "RSA PUBLIC KEY" => PublicKey::new(Kind::Rsa, &block.content),
        label if label.ends_with("PRIVATE KEY") => Err(Error::verification("it holds a private key, not a public one")),
        "CERTIFICATE" => {
            let certificate = Certificate::from_der(&block.content).map_err(|e| malformed("the certificate", e))?;
            PublicKey::from_spki(&certificate.tbs_certificate.subject_public_key_info)
        }
        label => Err(Error::verification(format!("it holds a {label:.40}, not a public key"))),
    }
}

/// RFC 7518, section 6, and RFC 8037 for Ed25519.
fn from_jwk(jwk: &Value) -> Result<PublicKey> {
    let field = |name: &str| jwk[name].as_str().unwrap_or_default();
    let number = |name: &str| unbase64(field(name), "a part of the key");
    let verifies = jwk["key_ops"].as_array().is_none_or(|uses| uses.iter().any(|one| one == "verify"));
    if !verifies || !matches!(field("use"), "" | "sig") {
        return Err(Error::verification("the key is not meant for signatures"));
    }
    let point = |kind| PublicKey::new(kind, &[vec![4], number("x")?, number("y")?].concat());
    match (field("kty"), field("crv")) {
        ("EC", "P-256") => point(Kind::P256),
        ("EC", "P-384") => point(Kind::P384),
        ("EC", "P-521") => point(Kind::P521),
        ("OKP", "Ed25519") => PublicKey::new(Kind::Ed25519, &number("x")?),
        ("RSA", _) => PublicKey::rsa(&number("n")?, &number("e")?),
        (kty, crv) => Err(Error::verification(format!("the key type `{kty:.20} {crv:.20}` is unknown"))),
    }
}

#[cfg(test)]
mod tests {
    use davit_testkit::pki::Key;
    use serde_json::json;

    use super::*;
    use crate::encoding::base64_url;
    use crate::testing::assert_fails;

    #[test]
    fn a_key_is_the_same_in_pem_der_and_jwk_and_unusable_ones_are_skipped() {
        let key = Key::generate();
        let spki = key.spki();
        let (x, y) = spki[spki.len() - 64..].split_at(32);
        let jwk = |usage| json!({"kty": "EC", "crv": "P-256", "x": base64_url(x), "y": base64_url(y), "use": usage});
        let set = json!({"keys": [{"kty": "future"}, jwk("enc"), jwk("sig")]});

        let expected = parse(&spki).unwrap();
        assert_eq!(parse(key.public_pem().as_bytes()).unwrap(), expected);
        assert_eq!(parse(set.to_string().as_bytes()).unwrap(), expected);
        assert_fails(parse(key.private_pem().as_bytes()), "a private key");
        assert_fails(parse(br#"{"keys": []}"#), "no public key");
    }
}
