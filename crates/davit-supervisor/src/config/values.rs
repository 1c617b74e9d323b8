//! The kinds of value in the supervisor's file. Text may name environment variables, as in the collector's files.

use std::{
    fmt,
    ops::Deref,
    path::{Path, PathBuf},
    time::Duration,
};

use davit_base::units::HumanDuration;
use reqwest::Url;
use serde::de::{self, Deserialize, Deserializer};

/// For a section or a list: a key with nothing under it, as when all its lines are commented out, counts as absent.
pub fn or_default<'de, D: Deserializer<'de>, T: Deserialize<'de> + Default>(deserializer: D) -> Result<T, D::Error> {
    Option::deserialize(deserializer).map(Option::unwrap_or_default)
}

/// Text in which `${env:NAME}`, `${NAME}` and `${env:NAME:-fallback}` have been replaced. `$$` is one `$`.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct Text(pub String);

fn expand(mut text: &str, variable: impl Fn(&str) -> Option<String>) -> Result<String, String> {
    let mut expanded = String::new();
    while let Some((before, after)) = text.split_once('$') {
        expanded.push_str(before);
        let Some(inside) = after.strip_prefix('{') else {
            expanded.push('$');
            text = after.strip_prefix('$').unwrap_or(after);
            continue;
        };
        let (inside, rest) =
            inside.split_once('}').ok_or("a `${` is never closed; write `$${` for the two characters")?;
        let inside = inside.strip_prefix("env:").unwrap_or(inside);
        let (name, fallback) =
            inside.split_once(":-").map_or((inside, None), |(name, fallback)| (name, Some(fallback)));
        if name.is_empty() || !name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_') {
            return Err("only `${env:NAME}` is replaced; write `$${` for the two characters".to_owned());
        }
        let value = variable(name).filter(|value| !value.is_empty() || fallback.is_none());
        let value = value.or(fallback.map(str::to_owned));
        expanded.push_str(&value.ok_or_else(|| format!("the environment variable {name} is not set"))?);
        text = rest;
    }
    Ok(expanded + text)
}

/// Reads a scalar as it is written, and converts it while the parser still knows the line.
fn expand_and_convert<'de, D: Deserializer<'de>, T>(
    deserializer: D,
    convert: fn(String) -> Result<T, String>,
) -> Result<T, D::Error> {
    struct Visitor<T>(fn(String) -> Result<T, String>);

    impl<T> de::Visitor<'_> for Visitor<T> {
        type Value = T;

        fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
            f.write_str("text")
        }

        fn visit_str<E: de::Error>(self, text: &str) -> Result<T, E> {
            expand(text, |name| std::env::var(name).ok()).and_then(self.0).map_err(E::custom)
        }
    }
    deserializer.deserialize_string(Visitor(convert))
}

impl<'de> Deserialize<'de> for Text {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        expand_and_convert(deserializer, |text| Ok(Self(text)))
    }
}

impl Deref for Text {
    type Target = str;

    fn deref(&self) -> &str {
        &self.0
    }
}

/// A path, which `Config::read` resolves against the file's folder.
#[derive(Clone)]
pub struct ConfigPath(pub PathBuf);

impl<'de> Deserialize<'de> for ConfigPath {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        expand_and_convert(deserializer, |text| {
            if text.is_empty() { Err("the path is empty".into()) } else { Ok(Self(text.into())) }
        })
    }
}

/// An HTTP or HTTPS URL; with `WEBSOCKET`, also a WS or WSS one.
#[derive(Clone)]
pub struct WebUrl<const WEBSOCKET: bool>(pub Url);

impl<'de, const WEBSOCKET: bool> Deserialize<'de> for WebUrl<WEBSOCKET> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        // The text stays out of the error, as it may hold a credential.
        expand_and_convert(deserializer, |text| match Url::parse(&text) {
            Ok(url) if matches!(url.scheme(), "http" | "https") => Ok(Self(url)),
            Ok(url) if WEBSOCKET && matches!(url.scheme(), "ws" | "wss") => Ok(Self(url)),
            _ if WEBSOCKET => Err("this is not a URL that starts with wss://, ws://, https:// or http://".into()),
            _ => Err("this is not a URL that starts with https:// or http://".into()),
        })
    }
}

/// A duration above zero: how often something is done.
#[derive(Clone, Copy)]
pub struct Interval(pub Duration);

impl<'de> Deserialize<'de> for Interval {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        expand_and_convert(deserializer, |text| match text.parse::<HumanDuration>() {
            Ok(span) if span.0.is_zero() => Err("an interval must be longer than zero".into()),
            span => span.map(|span| Self(span.0)).map_err(|error| error.to_string()),
        })
    }
}

/// A header's value, or a list of them.
pub struct HeaderValues(pub Vec<Text>);

impl<'de> Deserialize<'de> for HeaderValues {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct Visitor;

        impl<'de> de::Visitor<'de> for Visitor {
            type Value = HeaderValues;

            fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str("text in quotes, or a list of such")
            }

            fn visit_str<E: de::Error>(self, text: &str) -> Result<HeaderValues, E> {
                Text::deserialize(de::value::StrDeserializer::new(text)).map(|text| HeaderValues(vec![text]))
            }

            fn visit_seq<A: de::SeqAccess<'de>>(self, list: A) -> Result<HeaderValues, A::Error> {
                Vec::deserialize(de::value::SeqAccessDeserializer::new(list)).map(HeaderValues)
            }

            // How it was spelled is lost by now, so it cannot be sent; and it may be a token, so it is not shown.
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
        deserializer.deserialize_any(Visitor)
    }
}

/// Resolves a value that is either a path or a URL against the folder of the supervisor's file.
pub fn resolve_unless_url(file: &mut Text, base: &Path) {
    if !file.contains("://") {
        file.0 = base.join(&file.0).to_string_lossy().into_owned();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn expands_variables_once() {
        let variable = |name: &str| [("A", "${B}"), ("E", "")].iter().find(|it| it.0 == name).map(|it| it.1.to_owned());
        for (text, expected) in [
            ("x${env:A}y${A}", Ok("x${B}y${B}")),
            ("${env:B:-b} ${E:-e} [${E}]", Ok("b e []")),
            ("$${A} $$ $A ^a$", Ok("${A} $ $A ^a$")),
            ("${B}", Err("the environment variable B is not set")),
            ("${file:/x}", Err("only `${env:NAME}` is replaced; write `$${` for the two characters")),
            ("${A", Err("a `${` is never closed; write `$${` for the two characters")),
        ] {
            assert_eq!(expand(text, variable), expected.map(String::from).map_err(String::from), "{text}");
        }
    }
}
