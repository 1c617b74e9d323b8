//! The kinds of value in the supervisor's file. A value of any kind may be empty, or a `${…}` reference.

use std::marker::PhantomData;
use std::path::{Path, PathBuf};
use std::{fmt, ops::Deref, time::Duration};

use davit_base::{Id, text, units::HumanDuration};
use reqwest::Url;
use serde::de::value::{MapAccessDeserializer, SeqAccessDeserializer};
use serde::de::{self, Deserialize, DeserializeOwned, Deserializer, IntoDeserializer};

use super::expand::{Scope, resolve};

/// Reads a value that is not text: a boolean, a duration, a list or a section. An empty one counts as absent, as when
/// all of a section's lines are commented out. What a reference yields is read as YAML.
pub fn optional<'de, D: Deserializer<'de>, T: DeserializeOwned>(deserializer: D) -> Result<Option<T>, D::Error> {
    deserializer.deserialize_any(AnyVisitor(PhantomData))
}

pub fn or_default<'de, D: Deserializer<'de>, T: DeserializeOwned + Default>(deserializer: D) -> Result<T, D::Error> {
    optional(deserializer).map(Option::unwrap_or_default)
}

/// [`or_default`] for a section in which an unset variable could turn a check off, and is therefore an error.
pub fn strict<'de, D: Deserializer<'de>, T: DeserializeOwned + Default>(deserializer: D) -> Result<T, D::Error> {
    Scope { is_strict: true, ..Scope::current() }.enter(|| or_default(deserializer))
}

struct AnyVisitor<T>(PhantomData<T>);

impl<'de, T: DeserializeOwned> de::Visitor<'de> for AnyVisitor<T> {
    type Value = Option<T>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a value")
    }

    fn visit_unit<E: de::Error>(self) -> Result<Option<T>, E> {
        Ok(None)
    }

    fn visit_none<E: de::Error>(self) -> Result<Option<T>, E> {
        Ok(None)
    }

    fn visit_bool<E: de::Error>(self, value: bool) -> Result<Option<T>, E> {
        T::deserialize(value.into_deserializer()).map(Some)
    }

    fn visit_u64<E: de::Error>(self, value: u64) -> Result<Option<T>, E> {
        T::deserialize(value.into_deserializer()).map(Some)
    }

    fn visit_i64<E: de::Error>(self, value: i64) -> Result<Option<T>, E> {
        T::deserialize(value.into_deserializer()).map(Some)
    }

    fn visit_f64<E: de::Error>(self, value: f64) -> Result<Option<T>, E> {
        T::deserialize(value.into_deserializer()).map(Some)
    }

    fn visit_str<E: de::Error>(self, written: &str) -> Result<Option<T>, E> {
        let expanded = Scope::current().expand(written).map_err(E::custom)?;
        if expanded.trim().is_empty() {
            return Ok(None);
        }
        let as_text: Result<T, E> = T::deserialize(expanded.as_str().into_deserializer());
        match as_text.or_else(|error| text::parse_yaml(&expanded, written).map_err(|_| error)) {
            // The error would quote what a reference yields, which may be a secret.
            Err(_) if expanded != written => Err(E::custom("what the reference yields is not a valid value here")),
            result => result.map(Some),
        }
    }

    fn visit_seq<A: de::SeqAccess<'de>>(self, list: A) -> Result<Option<T>, A::Error> {
        T::deserialize(SeqAccessDeserializer::new(list)).map(Some)
    }

    fn visit_map<A: de::MapAccess<'de>>(self, map: A) -> Result<Option<T>, A::Error> {
        T::deserialize(MapAccessDeserializer::new(map)).map(Some)
    }
}

/// Reads a scalar as it is written, expands it, and converts it while the parser still knows the line.
struct TextVisitor<T> {
    scope: Scope,
    convert: fn(String) -> Result<T, String>,
}

impl<'de, T> de::Visitor<'de> for TextVisitor<T> {
    type Value = T;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("text")
    }

    fn visit_none<E: de::Error>(self) -> Result<T, E> {
        self.visit_str("")
    }

    fn visit_some<D: Deserializer<'de>>(self, deserializer: D) -> Result<T, D::Error> {
        deserializer.deserialize_string(self)
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<T, E> {
        self.scope.expand(text).and_then(self.convert).map_err(E::custom)
    }
}

/// Text in which references have been replaced.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct Text(pub String);

impl<'de> Deserialize<'de> for Text {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_option(TextVisitor { scope: Scope::current(), convert: |text| Ok(Self(text)) })
    }
}

impl Deref for Text {
    type Target = str;

    fn deref(&self) -> &str {
        &self.0
    }
}

/// The path of a file that must exist, made absolute.
#[derive(Clone)]
pub struct ConfigPath(pub PathBuf);

impl ConfigPath {
    pub fn resolve(text: &str) -> Self {
        Self(resolve(&Scope::current().base, Path::new(text), Path::exists))
    }
}

impl<'de> Deserialize<'de> for ConfigPath {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let convert =
            |text: String| if text.is_empty() { Err("the path is empty".into()) } else { Ok(Self::resolve(&text)) };
        deserializer.deserialize_string(TextVisitor { scope: Scope::current(), convert })
    }
}

/// Reads a path that counts as absent if it is empty.
pub fn optional_path<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<ConfigPath>, D::Error> {
    let text = Text::deserialize(deserializer)?;
    Ok((!text.is_empty()).then(|| ConfigPath::resolve(&text)))
}

/// Reads an id that counts as absent if it is empty.
pub fn optional_id<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<Id>, D::Error> {
    let text = Text::deserialize(deserializer)?;
    (!text.is_empty()).then(|| text.parse().map_err(de::Error::custom)).transpose()
}

/// Reads an HTTP or HTTPS URL that counts as absent if it is empty.
pub fn optional_url<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<WebUrl<false>>, D::Error> {
    let text = Text::deserialize(deserializer)?;
    (!text.is_empty()).then(|| WebUrl::parse(&text).map_err(de::Error::custom)).transpose()
}

/// Makes a value absolute if it is a path, and leaves it alone if it is a URL.
pub fn resolve_unless_url(file: &mut Text) {
    if !file.contains("://") {
        file.0 = ConfigPath::resolve(file).0.to_string_lossy().into_owned();
    }
}

/// An HTTP or HTTPS URL; with `WEBSOCKET`, also a WS or WSS one.
#[derive(Clone)]
pub struct WebUrl<const WEBSOCKET: bool>(pub Url);

impl<const WEBSOCKET: bool> WebUrl<WEBSOCKET> {
    /// The text stays out of the error, as it may hold a credential.
    pub fn parse(text: &str) -> Result<Self, String> {
        match Url::parse(text) {
            Ok(url) if matches!(url.scheme(), "http" | "https") => Ok(Self(url)),
            Ok(url) if WEBSOCKET && matches!(url.scheme(), "ws" | "wss") => Ok(Self(url)),
            _ if WEBSOCKET => Err("this is not a URL that starts with wss://, ws://, https:// or http://".into()),
            _ => Err("this is not a URL that starts with https:// or http://".into()),
        }
    }
}

impl<'de, const WEBSOCKET: bool> Deserialize<'de> for WebUrl<WEBSOCKET> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let scope = Scope { is_strict: true, ..Scope::current() };
        deserializer.deserialize_string(TextVisitor { scope, convert: |text| Self::parse(&text) })
    }
}

/// A duration above zero: how often something is done.
#[derive(Clone, Copy)]
pub struct Interval(pub Duration);

impl<'de> Deserialize<'de> for Interval {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let HumanDuration(duration) = HumanDuration::deserialize(deserializer)?;
        if duration.is_zero() {
            return Err(de::Error::custom("an interval must be longer than zero"));
        }
        Ok(Self(duration))
    }
}

/// A header's value, or a list of them.
pub struct HeaderValues(pub Vec<Text>);

impl<'de> Deserialize<'de> for HeaderValues {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(HeaderVisitor)
    }
}

struct HeaderVisitor;

impl<'de> de::Visitor<'de> for HeaderVisitor {
    type Value = HeaderValues;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("text in quotes, or a list of such")
    }

    fn visit_unit<E: de::Error>(self) -> Result<HeaderValues, E> {
        Ok(HeaderValues(Vec::new()))
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<HeaderValues, E> {
        Ok(HeaderValues(vec![Text(Scope::current().expand(text).map_err(E::custom)?)]))
    }

    fn visit_seq<A: de::SeqAccess<'de>>(self, list: A) -> Result<HeaderValues, A::Error> {
        Vec::deserialize(SeqAccessDeserializer::new(list)).map(HeaderValues)
    }

    // A number's spelling is lost by now, so it cannot be sent. It may be a token, so it is not shown either.
    fn visit_f64<E: de::Error>(self, _: f64) -> Result<HeaderValues, E> {
        Err(E::custom("put this value in quotes"))
    }

    fn visit_u64<E: de::Error>(self, _: u64) -> Result<HeaderValues, E> {
        self.visit_f64(0.0)
    }

    fn visit_i64<E: de::Error>(self, _: i64) -> Result<HeaderValues, E> {
        self.visit_f64(0.0)
    }
}
