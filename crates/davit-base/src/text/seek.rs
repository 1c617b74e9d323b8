//! Finds a key's line in any syntax. A parser tells where it is only in an error, so this walks to the key and fails.

use std::fmt;

use serde::de::{DeserializeSeed, Deserializer, Error, IgnoredAny, MapAccess, SeqAccess, Visitor};

/// Fails at this key, or at a plain value on the way to it. It succeeds if the key is absent.
pub struct Seek<'a>(pub &'a [&'a str]);

impl<'de> DeserializeSeed<'de> for Seek<'_> {
    type Value = ();

    fn deserialize<D: Deserializer<'de>>(self, from: D) -> Result<(), D::Error> {
        from.deserialize_any(self)
    }
}

impl<'de> Visitor<'de> for Seek<'_> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a table or a list")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut table: A) -> Result<(), A::Error> {
        let [name, rest @ ..] = self.0 else { return Err(A::Error::custom("here")) };
        while let Some(found) = table.next_key_seed(Name { wanted: name, is_last: rest.is_empty() })? {
            if found { table.next_value_seed(Seek(rest))? } else { table.next_value::<IgnoredAny>().map(drop)? }
        }
        Ok(())
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut list: A) -> Result<(), A::Error> {
        let [position, rest @ ..] = self.0 else { return Err(A::Error::custom("here")) };
        for at in 0_usize.. {
            let element = if position.parse() == Ok(at) {
                list.next_element_seed(Seek(rest))?
            } else {
                list.next_element::<IgnoredAny>()?.map(drop)
            };
            if element.is_none() {
                break;
            }
        }
        Ok(())
    }
}

/// Says whether a table's key is the wanted one, and fails there if the walk ends with it.
struct Name<'a> {
    wanted: &'a str,
    is_last: bool,
}

impl<'de> DeserializeSeed<'de> for Name<'_> {
    type Value = bool;

    fn deserialize<D: Deserializer<'de>>(self, from: D) -> Result<bool, D::Error> {
        from.deserialize_identifier(self)
    }
}

impl Visitor<'_> for Name<'_> {
    type Value = bool;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a key")
    }

    fn visit_str<E: Error>(self, name: &str) -> Result<bool, E> {
        let found = name == self.wanted;
        if found && self.is_last { Err(E::custom("here")) } else { Ok(found) }
    }
}
