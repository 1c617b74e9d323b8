//! Strict JSON for sidecars. Readers disagree on which of two equal keys counts, so no key may repeat at any depth.

use std::collections::HashSet;
use std::fmt::{self, Display};

use davit_base::{Error, ErrorKind, Result, text};
use serde::de::{self, Deserialize, Deserializer, MapAccess, SeqAccess, Visitor};
use serde_json::{Map, Value};

pub fn parse_object(bytes: &[u8], origin: impl Display) -> Result<Map<String, Value>> {
    let parse = || {
        let text = text::decode(bytes, &origin)?;
        let fields = text::parse_json::<UniqueKeys>(&text, &origin).and_then(|_| text::parse_json(&text, &origin));
        fields.map_err(|error| error.hint("the file must be one JSON object, with no comments and each key once"))
    };
    parse().map_err(|error: Error| error.with_kind(ErrorKind::InvalidContent))
}

/// Deserializes from any JSON value in which no key repeats.
struct UniqueKeys;

impl<'de> Deserialize<'de> for UniqueKeys {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        from.deserialize_any(Self)
    }
}

macro_rules! accept_scalars {
    ($($method:ident($($type:ty)?)),*) => {
        $(fn $method<E>(self $(, _: $type)?) -> Result<Self, E> {
            Ok(self)
        })*
    };
}

impl<'de> Visitor<'de> for UniqueKeys {
    type Value = Self;

    accept_scalars!(visit_unit(), visit_bool(bool), visit_i64(i64), visit_u64(u64), visit_f64(f64), visit_str(&str));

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
