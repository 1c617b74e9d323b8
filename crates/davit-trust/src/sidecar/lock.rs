//! A lock file: JSON that pins an image and a policy bundle, with a fingerprint of itself.
//!
//! The fingerprint is BLAKE3 of the canonical form (RFC 8785) of everything but the fingerprint, unknown fields included.

use std::fmt::Display;

use davit_base::{Error, ErrorKind, Result};
use davit_oci::Digest;
use serde_json::{Map, Value, json};

use super::bundle::Bundle;
use super::json::parse_object;

const FINGERPRINT: &str = "behavioral_fingerprint";

pub struct Lock {
    fields: Map<String, Value>,
    origin: String,
}

/// What a new lock says besides the digests of the image and the bundle.
#[derive(Clone, Debug, Default)]
pub struct Extras {
    /// By default `policy:v<the bundle's version>`.
    pub policy_ref: Option<String>,
    pub prompt_hash: Option<Digest>,
    pub tool_inputs_hash: Option<Digest>,
}

impl Lock {
    pub fn parse(bytes: &[u8], origin: impl Display) -> Result<Self> {
        Ok(Self { fields: parse_object(bytes, &origin)?, origin: origin.to_string() })
    }

    /// Makes a lock that passes every check.
    pub fn create(image: &Digest, bundle: &Bundle, extras: Extras) -> Result<Self> {
        let semver::Version { major, minor, patch, .. } = bundle.version;
        let policy_ref = extras.policy_ref.unwrap_or_else(|| format!("policy:v{major}.{minor}.{patch}"));
        let mut inputs = Map::new();
        for (key, hash) in [("prompt_hash", extras.prompt_hash), ("tool_inputs_hash", extras.tool_inputs_hash)] {
            if let Some(hash) = hash {
                inputs.insert(key.to_owned(), json!(hash));
            }
        }
        let fields = Map::from_iter([
            ("agent_artifact".to_owned(), json!({"digest": image})),
            ("policy_bundle".to_owned(), json!({"ref": policy_ref, "digest": bundle.digest})),
            ("inputs".to_owned(), Value::Object(inputs)),
        ]);

        let mut lock = Self { fields, origin: "the new lock".to_owned() };
        lock.check_version(bundle).map_err(|error| error.with_kind(ErrorKind::Usage))?;
        lock.fields.insert(FINGERPRINT.to_owned(), lock.fingerprint()?.into());
        Ok(lock)
    }

    /// The text of the file.
    pub fn text(&self) -> String {
        format!("{:#}\n", Value::Object(self.fields.clone()))
    }

    /// The fingerprint computed from the lock's content. The lock may state another.
    pub fn fingerprint(&self) -> Result<String> {
        let mut covered = self.fields.clone();
        covered.remove(FINGERPRINT);
        let canonical =
            serde_json_canonicalizer::to_vec(&covered).map_err(|cause| Error::invalid(cause).context(&self.origin))?;
        Ok(format!("blake3:{}", blake3::hash(&canonical)))
    }

    fn failure(&self, cause: impl Display) -> Error {
        Error::verification(cause).context(&self.origin)
    }

    /// The text at a path such as `policy_bundle.ref`.
    fn stated(&self, path: &str) -> Result<&str> {
        let mut keys = path.split('.');
        let top = keys.next().and_then(|key| self.fields.get(key));
        let value = keys.fold(top, |value, key| value?.get(key));
        value.and_then(Value::as_str).ok_or_else(|| self.failure(format_args!("{path} is missing, or is not text")))
    }

    fn require_equal(&self, path: &str, actual: &str, whose: &str) -> Result<()> {
        match self.stated(path)? {
            stated if stated == actual => Ok(()),
            stated => Err(self.failure(format_args!("{path} is {stated:.140}, but {whose} has {actual}"))),
        }
    }

    /// The image that the lock pins.
    pub fn image(&self) -> Result<Digest> {
        self.stated("agent_artifact.digest")?.parse()
    }

    pub fn check_image(&self, image: &Digest) -> Result<()> {
        self.require_equal("agent_artifact.digest", image.as_str(), "the image").map_err(with_recreate_hint)
    }

    pub fn check_bundle(&self, bundle: &Digest) -> Result<()> {
        self.require_equal("policy_bundle.digest", bundle.as_str(), "the policy bundle").map_err(with_recreate_hint)
    }

    /// Returns the fingerprint.
    pub fn check_fingerprint(&self) -> Result<String> {
        let actual = self.fingerprint()?;
        self.require_equal(FINGERPRINT, &actual, "its content")
            .map_err(|error| error.hint("the lock was changed after it was made; get it again from its publisher"))?;
        Ok(actual)
    }

    /// The tag in `policy_bundle.ref` and the bundle must agree on the major and the minor version.
    pub fn check_version(&self, bundle: &Bundle) -> Result<()> {
        let stated = self.stated("policy_bundle.ref")?;
        let version = &bundle.version;
        let hint = format!("give it a tag such as v{}.{}.{}", version.major, version.minor, version.patch);
        let wrong =
            |cause: &dyn Display| self.failure(format_args!("policy_bundle.ref `{stated:.200}` {cause}")).hint(&hint);
        match major_minor(stated) {
            Some(tagged) if tagged == (version.major, version.minor) => Ok(()),
            Some((major, minor)) => {
                Err(wrong(&format_args!("is version {major}.{minor}, but the bundle is {version}")))
            }
            None => Err(wrong(&"has no version as its tag")),
        }
    }
}

fn with_recreate_hint(error: Error) -> Error {
    error.hint("the publisher can make a lock that fits with `davit lock create`")
}

/// The major and minor version in a reference's tag, such as `v1.2`, `1.2.3` or `1.2.3-rc.1`.
fn major_minor(reference: &str) -> Option<(u64, u64)> {
    let without_digest = reference.split('@').next()?;
    let (_, tag) = without_digest.rsplit('/').next()?.rsplit_once(':')?;
    let version = tag.strip_prefix('v').unwrap_or(tag).split(['-', '+', '_']).next()?;
    let numbers: Vec<u64> = version.split('.').map(|number| number.parse().ok()).collect::<Option<_>>()?;
    match numbers[..] {
        [major, minor] | [major, minor, _] => Some((major, minor)),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_fingerprint_is_of_the_canonical_form() {
        let canonical = "{\"a\":[1,100,0.5,null],\"b\":{\"\u{10000}\":\"é\\n/\",\"\u{ffff}\":true}}";
        let written = r#"{"b": {"\uffff": true, "\ud800\udc00": "\u00e9\u000a\/"}, "behavioral_fingerprint": 1,
            "a": [1.0, 1e2, 0.50, null]}"#;
        let lock = Lock::parse(written.as_bytes(), "f").unwrap();
        assert_eq!(lock.fingerprint().unwrap(), format!("blake3:{}", blake3::hash(canonical.as_bytes())));
    }

    #[test]
    fn a_key_may_not_repeat_in_any_place_or_spelling() {
        for (text, cause) in [
            ("{\"a\": 1,\n\"\\u0061\": 1}", "f:2: duplicate key `a`"),
            (r#"{"x": [{"b": 1, "b": 2}]}"#, "f:1: x[0]: duplicate key `b`"),
        ] {
            assert_eq!(Lock::parse(text.as_bytes(), "f").err().unwrap().to_string(), cause);
        }
        assert!(Lock::parse("[".repeat(100_000).as_bytes(), "f").is_err());
    }

    #[test]
    fn the_version_is_in_the_tag_alone() {
        for (reference, version) in [
            ("r.example:5000/policy:v1.20.3", Some((1, 20))),
            ("policy:1.2-rc.1@sha256:00", Some((1, 2))),
            ("oci://r.example/policy:0.1.0", Some((0, 1))),
            ("r.example:1.2/policy", None),
            ("policy:v1", None),
            ("policy:v1.2x", None),
            ("policy:1.2.3.4", None),
            ("policy:latest", None),
        ] {
            assert_eq!(major_minor(reference), version, "{reference}");
        }
    }
}
