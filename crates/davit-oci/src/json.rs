//! Reads JSON as Go's `encoding/json` does: an object's key matches a struct's field in any case.
//!
//! Docker, containerd and most registries are written in Go, so documents with `cmd` for `Cmd` exist and work there.
//! Go lets the last of two spellings win. Here such a document is refused, since two tools could read it differently.
//! Signature payloads and policies do not come through this module.

use std::fmt;

use serde::de::{self, DeserializeOwned, DeserializeSeed, Deserializer, MapAccess, SeqAccess, Visitor};
use serde_json::Value;

/// Parses a document. The keys of maps, such as annotations, keep their case. So do the keys of a struct that uses
/// `#[serde(flatten)]`, which serde reads as a map: do not use that attribute.
pub fn from_slice<T: DeserializeOwned>(bytes: &[u8]) -> serde_json::Result<T> {
    let mut parser = serde_json::Deserializer::from_slice(bytes);
    let value = T::deserialize(AnyCase(&mut parser))?;
    parser.end()?;
    Ok(value)
}

/// The spelling that `object` uses for the key `name`, if it has that key.
pub fn key<'a>(object: &'a Value, name: &str) -> serde_json::Result<Option<&'a str>> {
    let Some(fields) = object.as_object() else { return Ok(None) };
    let mut spellings = fields.keys().filter(|key| is_spelling_of(key, name));
    let first = spellings.next();
    if spellings.next().is_some() {
        return Err(de::Error::custom(format_args!("duplicate field `{name}`")));
    }
    Ok(first.map(String::as_str))
}

/// The value of the key `name` in `object`, or null.
pub fn field<'a>(object: &'a Value, name: &str) -> serde_json::Result<&'a Value> {
    Ok(key(object, name)?.map_or(&Value::Null, |key| &object[key]))
}

/// Go writes an empty list or map as `null`, and reads `null` as the empty value of any type.
pub fn null_as_default<'de, D, T>(from: D) -> Result<T, D::Error>
where
    D: Deserializer<'de>,
    T: de::Deserialize<'de> + Default,
{
    let value: Option<T> = de::Deserialize::deserialize(from)?;
    Ok(value.unwrap_or_default())
}

/// `name` is ASCII. Go folds case by Unicode, in which two more letters fold to ASCII ones.
fn is_spelling_of(key: &str, name: &str) -> bool {
    let fold = |letter: char| match letter {
        '\u{17f}' => 's',
        '\u{212a}' => 'k',
        other => other.to_ascii_lowercase(),
    };
    key.chars().map(fold).eq(name.chars().map(fold))
}

/// Wraps a deserializer, a seed or a sequence, so that the structs inside it are read by [`AnyCaseMap`].
struct AnyCase<T>(T);

struct AnyCaseVisitor<V> {
    inner: V,
    /// Empty unless a struct is being read.
    fields: &'static [&'static str],
}

impl<V> AnyCaseVisitor<V> {
    fn new(inner: V) -> Self {
        Self { inner, fields: &[] }
    }
}

struct AnyCaseMap<A> {
    inner: A,
    fields: &'static [&'static str],
}

/// Passes calls on for types that hold no struct.
macro_rules! forward_scalars {
    ($($method:ident)*) => {$(
        fn $method<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, D::Error> {
            self.0.$method(visitor)
        }
    )*};
}

impl<'de, D: Deserializer<'de>> Deserializer<'de> for AnyCase<D> {
    type Error = D::Error;

    forward_scalars! {
        deserialize_any deserialize_bool deserialize_char deserialize_str deserialize_string deserialize_bytes
        deserialize_i8 deserialize_i16 deserialize_i32 deserialize_i64 deserialize_f32 deserialize_f64
        deserialize_u8 deserialize_u16 deserialize_u32 deserialize_u64
        deserialize_byte_buf deserialize_unit deserialize_identifier deserialize_ignored_any
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, D::Error> {
        self.0.deserialize_option(AnyCaseVisitor::new(visitor))
    }

    fn deserialize_seq<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, D::Error> {
        self.0.deserialize_seq(AnyCaseVisitor::new(visitor))
    }

    fn deserialize_map<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, D::Error> {
        self.0.deserialize_map(AnyCaseVisitor::new(visitor))
    }

    /// Asks for a map, because serde_json would also take an array of the fields in order, and Go does not.
    fn deserialize_struct<V: Visitor<'de>>(
        self,
        _name: &'static str,
        fields: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, D::Error> {
        self.0.deserialize_map(AnyCaseVisitor { inner: visitor, fields })
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(self, name: &'static str, visitor: V) -> Result<V::Value, D::Error> {
        self.0.deserialize_newtype_struct(name, AnyCaseVisitor::new(visitor))
    }

    fn deserialize_unit_struct<V: Visitor<'de>>(self, name: &'static str, visitor: V) -> Result<V::Value, D::Error> {
        self.0.deserialize_unit_struct(name, visitor)
    }

    fn deserialize_tuple<V: Visitor<'de>>(self, _length: usize, visitor: V) -> Result<V::Value, D::Error> {
        self.deserialize_seq(visitor)
    }

    fn deserialize_tuple_struct<V: Visitor<'de>>(
        self,
        _name: &'static str,
        _length: usize,
        visitor: V,
    ) -> Result<V::Value, D::Error> {
        self.deserialize_seq(visitor)
    }

    fn deserialize_enum<V: Visitor<'de>>(
        self,
        name: &'static str,
        variants: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, D::Error> {
        self.0.deserialize_enum(name, variants, visitor)
    }
}

impl<'de, V: Visitor<'de>> Visitor<'de> for AnyCaseVisitor<V> {
    type Value = V::Value;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.inner.expecting(f)
    }

    fn visit_none<E: de::Error>(self) -> Result<V::Value, E> {
        self.inner.visit_none()
    }

    fn visit_some<D: Deserializer<'de>>(self, from: D) -> Result<V::Value, D::Error> {
        self.inner.visit_some(AnyCase(from))
    }

    fn visit_newtype_struct<D: Deserializer<'de>>(self, from: D) -> Result<V::Value, D::Error> {
        self.inner.visit_newtype_struct(AnyCase(from))
    }

    fn visit_seq<A: SeqAccess<'de>>(self, items: A) -> Result<V::Value, A::Error> {
        self.inner.visit_seq(AnyCase(items))
    }

    fn visit_map<A: MapAccess<'de>>(self, entries: A) -> Result<V::Value, A::Error> {
        self.inner.visit_map(AnyCaseMap { inner: entries, fields: self.fields })
    }
}

impl<'de, S: DeserializeSeed<'de>> DeserializeSeed<'de> for AnyCase<S> {
    type Value = S::Value;

    fn deserialize<D: Deserializer<'de>>(self, from: D) -> Result<S::Value, D::Error> {
        self.0.deserialize(AnyCase(from))
    }
}

impl<'de, A: SeqAccess<'de>> SeqAccess<'de> for AnyCase<A> {
    type Error = A::Error;

    fn next_element_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<Option<S::Value>, A::Error> {
        self.0.next_element_seed(AnyCase(seed))
    }
}

/// Gives each key the spelling of its field. The struct's derived code then refuses a field that comes twice.
impl<'de, A: MapAccess<'de>> MapAccess<'de> for AnyCaseMap<A> {
    type Error = A::Error;

    fn next_key_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<Option<S::Value>, A::Error> {
        if self.fields.is_empty() {
            return self.inner.next_key_seed(seed);
        }
        let Some(key) = self.inner.next_key::<String>()? else { return Ok(None) };
        let field = self.fields.iter().copied().find(|field| is_spelling_of(&key, field));
        seed.deserialize(de::value::StrDeserializer::new(field.unwrap_or(&key))).map(Some)
    }

    fn next_value_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<S::Value, A::Error> {
        self.inner.next_value_seed(AnyCase(seed))
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::{Digest, Manifest};

    #[test]
    fn fields_match_in_any_case_at_any_depth_and_annotations_keep_theirs() {
        let entry = json!({"DIGEST": Digest::of(b""), "\u{17f}ize": 7, "Platform": {"OS": "linux"}, "mediatype": null});
        let content = json!({"SchemaVersion": 2, "Manifests": [entry], "Annotations": {"a": "1", "A": "2"}});
        let index = Manifest::from_json(&content).unwrap();

        assert_eq!(index.manifests()[0].size, 7);
        assert_eq!(index.manifests()[0].platform.as_ref().unwrap().os, "linux");
        assert_eq!([index.annotation("a"), index.annotation("A")], [Some("1"), Some("2")]);
    }

    #[test]
    fn one_key_in_two_spellings_is_refused() {
        let entry = json!({"digest": Digest::of(b""), "Digest": Digest::of(b"other"), "size": 0});
        for content in [
            json!({"schemaVersion": 2, "manifests": [], "Manifests": null}),
            json!({"schemaVersion": 2, "manifests": [entry]}),
        ] {
            assert!(Manifest::from_json(&content).unwrap_err().to_string().contains("duplicate field"));
        }
        assert_eq!(field(&json!({"Token": 1}), "token").unwrap(), 1);
        assert!(field(&json!({"Token": 1, "token": 2}), "token").is_err());
    }
}
