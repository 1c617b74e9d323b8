//! A lock file: JSON that pins an image and a policy bundle, with a fingerprint of itself.
//!
//! The fingerprint is BLAKE3 of the canonical form (RFC 8785) of everything but the fingerprint, unknown fields included.

use std::collections::HashSet;
use std::fmt::{self, Display};

use davit_base::{Error, ErrorKind, Result, text};
use davit_oci::Digest;
use serde::de::{self, Deserialize, Deserializer, MapAccess, SeqAccess, Visitor};
use serde_json::{Map, Value, json};

use super::bundle::Bundle;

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
        Ok(Self { fields: object(bytes, &origin)?, origin: origin.to_string() })
    }

    /// One that passes every check below.
    pub fn create(image: &Digest, bundle: &Bundle, extras: Extras) -> Result<Self> {
        let semver::Version { major, minor, patch, .. } = bundle.version;
        let policy_ref = extras.policy_ref.unwrap_or_else(|| format!("policy:v{major}.{minor}.{patch}"));
        let inputs = [("prompt_hash", extras.prompt_hash), ("tool_inputs_hash", extras.tool_inputs_hash)];
        let inputs = inputs.into_iter().filter_map(|(key, hash)| Some((key.to_owned(), json!(hash?))));
        let fields = Map::from_iter([
            ("agent_artifact".to_owned(), json!({"digest": image})),
            ("policy_bundle".to_owned(), json!({"ref": policy_ref, "digest": bundle.digest})),
            ("inputs".to_owned(), Value::Object(inputs.collect())),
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

    /// Computed from its content, whatever it states.
    pub fn fingerprint(&self) -> Result<String> {
        let mut covered = self.fields.clone();
        covered.remove(FINGERPRINT);
        let canonical = serde_json_canonicalizer::to_vec(&covered);
        Ok(format!("blake3:{}", blake3::hash(&canonical.map_err(|cause| Error::invalid(cause).context(&self.origin))?)))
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

    fn expect(&self, path: &str, actual: &str, whose: &str) -> Result<()> {
        match self.stated(path)? {
            stated if stated == actual => Ok(()),
            stated => Err(self.failure(format_args!("{path} is {stated:.140}, but {whose} has {actual}"))),
        }
    }

    /// The image that it pins.
    pub fn image(&self) -> Result<Digest> {
        self.stated("agent_artifact.digest")?.parse()
    }

    pub fn check_image(&self, image: &Digest) -> Result<()> {
        self.expect("agent_artifact.digest", image.as_str(), "the image").map_err(renew)
    }

    pub fn check_bundle(&self, bundle: &Digest) -> Result<()> {
        self.expect("policy_bundle.digest", bundle.as_str(), "the policy bundle").map_err(renew)
    }

    /// Returns the fingerprint.
    pub fn check_fingerprint(&self) -> Result<String> {
        let actual = self.fingerprint()?;
        let changed =
            |error: Error| error.hint("the lock was changed after it was made; get it again from its publisher");
        self.expect(FINGERPRINT, &actual, "its content").map(|()| actual).map_err(changed)
    }

    /// The tag in `policy_bundle.ref` and the bundle must agree on the major and the minor version.
    pub fn check_version(&self, bundle: &Bundle) -> Result<()> {
        let (stated, version) = (self.stated("policy_bundle.ref")?, &bundle.version);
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

fn renew(error: Error) -> Error {
    error.hint("the publisher can make a lock that fits with `davit lock create`")
}

fn major_minor(reference: &str) -> Option<(u64, u64)> {
    let name = reference.split('@').next()?.rsplit('/').next()?;
    let tag = name.rsplit_once(':')?.1;
    let mut numbers =
        tag.strip_prefix('v').unwrap_or(tag).split(['-', '+', '_']).next()?.split('.').map(str::parse::<u64>);
    let found = (numbers.next()?.ok()?, numbers.next()?.ok()?);
    (numbers.next().is_none_or(|patch| patch.is_ok()) && numbers.next().is_none()).then_some(found)
}

/// A JSON object in which no key repeats, at any depth: readers differ on which of two would count.
pub(super) fn object(bytes: &[u8], origin: impl Display) -> Result<Map<String, Value>> {
    let parse = || {
        let text = text::decode(bytes, &origin)?;
        let fields = text::parse_json::<UniqueKeys>(&text, &origin).and_then(|_| text::parse_json(&text, &origin));
        fields.map_err(|error| error.hint("the file must be one JSON object, with no comments and each key once"))
    };
    parse().map_err(|error: Error| error.with_kind(ErrorKind::InvalidContent))
}

struct UniqueKeys;

impl<'de> Deserialize<'de> for UniqueKeys {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        from.deserialize_any(Self)
    }
}

macro_rules! accept {
    ($($method:ident($($type:ty)?)),*) => {
        $(fn $method<E>(self $(, _: $type)?) -> Result<Self, E> {
            Ok(self)
        })*
    };
}

impl<'de> Visitor<'de> for UniqueKeys {
    type Value = Self;

    accept!(visit_unit(), visit_bool(bool), visit_i64(i64), visit_u64(u64), visit_f64(f64), visit_str(&str));

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("JSON")
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<Self, A::Error> {
        while items.next_element::<Self>()?.is_some() {}
        Ok(self)
    }

    fn visit_map<A: MapAccess<'de>>(self, mut entries: A) -> Result<Self, A::Error> {
        let mut seen = HashSet::new();
        while let Some(key) = entries.next_key::<String>()? {
            if let Some(key) = seen.replace(key) {
                return Err(de::Error::custom(format_args!("duplicate key `{key:.80}`")));
            }
            entries.next_value::<Self>()?;
        }
        Ok(self)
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
