//! JSON, TOML and YAML behind one parser, which words every mistake as `FILE:LINE: KEY: cause`.

use std::{fmt::Display, marker::PhantomData};

use serde::de::{DeserializeOwned, DeserializeSeed};
use serde_path_to_error::{Deserializer as Tracked, Track};

use super::{line_at, seek::Seek, wording};
use crate::{Error, Result};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Syntax {
    Json,
    Toml,
    Yaml,
}

struct Mistake {
    line: Option<u64>,
    key: String,
    cause: String,
}

impl Mistake {
    fn new(track: Track, line: Option<u64>, cause: String) -> Self {
        // `?` stands for a key that could not be read.
        let key = track.path().to_string().trim_end_matches(['.', '?']).to_owned();
        Self { line: line.filter(|line| *line > 0), key, cause }
    }
}

impl Syntax {
    /// Parses in a syntax that is only known at run time. It compiles `T`'s parser for all three, so prefer
    /// [`parse_json`], [`parse_toml`] or [`parse_yaml`].
    pub fn parse<T: DeserializeOwned>(self, text: &str, origin: impl Display) -> Result<T> {
        self.run(text, PhantomData).map_err(|mistake| self.explain(text, &origin, mistake))
    }

    /// `FILE:LINE: KEY`, as the context of a mistake that shows only after parsing. A position in a list is a part of
    /// `key`, counted from `"0"`. For a key that is absent, the line is that of its nearest parent.
    pub fn place(self, text: &str, origin: impl Display, key: &[&str]) -> String {
        let path: String = key
            .iter()
            .map(|part| if part.parse::<usize>().is_ok() { format!("[{part}]") } else { format!(".{part}") })
            .collect();
        label(origin, self.line_of(text, key), path.trim_start_matches('.'))
    }

    fn line_of(self, text: &str, key: &[&str]) -> Option<u64> {
        (1..=key.len()).rev().find_map(|parts| self.run(text, Seek(&key[..parts])).err()?.line)
    }

    fn run<T>(self, text: &str, seed: impl for<'de> DeserializeSeed<'de, Value = T>) -> Result<T, Mistake> {
        match self {
            Self::Json => run_json(text, seed),
            Self::Toml => run_toml(text, seed),
            Self::Yaml => run_yaml(text, seed),
        }
    }

    fn explain(self, text: &str, origin: &dyn Display, mistake: Mistake) -> Error {
        if text.trim().is_empty() {
            return Error::usage(format!("{origin} is empty"));
        }
        let Mistake { line, mut key, cause } = mistake;
        let line_count = line.and_then(|line| line.try_into().ok()).unwrap_or(0);
        let lines_so_far: Vec<&str> = text.lines().take(line_count).collect();
        if key.is_empty() && self == Self::Toml {
            key = toml_key(&lines_so_far).unwrap_or_default();
        }
        let error = Error::usage(wording::cause(&cause)).context(label(origin, line, &key));
        match lines_so_far.last().and_then(|line| wording::hint(self, line)) {
            Some(hint) => error.hint(hint),
            None => error,
        }
    }
}

pub fn parse_json<T: DeserializeOwned>(text: &str, origin: impl Display) -> Result<T> {
    run_json(text, PhantomData).map_err(|mistake| Syntax::Json.explain(text, &origin, mistake))
}

pub fn parse_toml<T: DeserializeOwned>(text: &str, origin: impl Display) -> Result<T> {
    run_toml(text, PhantomData).map_err(|mistake| Syntax::Toml.explain(text, &origin, mistake))
}

/// YAML, which takes JSON too.
pub fn parse_yaml<T: DeserializeOwned>(text: &str, origin: impl Display) -> Result<T> {
    run_yaml(text, PhantomData).map_err(|mistake| Syntax::Yaml.explain(text, &origin, mistake))
}

fn run_json<T>(text: &str, seed: impl for<'de> DeserializeSeed<'de, Value = T>) -> Result<T, Mistake> {
    let mut track = Track::new();
    let mut parser = serde_json::Deserializer::from_str(text);
    let parsed = seed.deserialize(Tracked::new(&mut parser, &mut track)).and_then(|value| parser.end().map(|()| value));
    parsed.map_err(|cause| Mistake::new(track, Some(cause.line() as u64), cause.to_string()))
}

fn run_toml<T>(text: &str, seed: impl for<'de> DeserializeSeed<'de, Value = T>) -> Result<T, Mistake> {
    let mut track = Track::new();
    let parsed = toml::Deserializer::parse(text).and_then(|parser| seed.deserialize(Tracked::new(parser, &mut track)));
    parsed.map_err(|cause| {
        let line = cause.span().map(|span| line_at(text.as_bytes(), span.start));
        Mistake::new(track, line, cause.message().to_owned())
    })
}

fn run_yaml<T>(text: &str, seed: impl for<'de> DeserializeSeed<'de, Value = T>) -> Result<T, Mistake> {
    let mut track = Track::new();
    let parsed =
        serde_saphyr::with_deserializer_from_str(text, |parser| seed.deserialize(Tracked::new(parser, &mut track)));
    parsed
        .map_err(|cause| Mistake::new(track, cause.location().map(|at| at.line()), cause.without_snippet().to_string()))
}

fn label(origin: impl Display, line: Option<u64>, key: &str) -> String {
    let line = line.map(|line| format!(":{line}")).unwrap_or_default();
    if key.is_empty() { format!("{origin}{line}") } else { format!("{origin}{line}: {key}") }
}

/// The key that the last of these lines sets. TOML's parser names none for bad syntax, such as `max_bytes = 4GiB`.
fn toml_key(lines: &[&str]) -> Option<String> {
    let name = lines.last()?.split_once('=')?.0.trim();
    let is_bare = !name.is_empty() && name.chars().all(|c| c.is_ascii_alphanumeric() || "_-.".contains(c));
    let table =
        lines.iter().rev().find_map(|line| line.trim().strip_prefix('[')?.trim_start_matches('[').split_once(']'));
    is_bare.then(|| table.map_or_else(|| name.to_owned(), |(table, _)| format!("{}.{name}", table.trim())))
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::Syntax::{Json, Toml, Yaml};
    use crate::units::Size;

    type Sizes = BTreeMap<String, BTreeMap<String, Size>>;

    #[test]
    fn a_mistake_names_file_line_and_key() {
        let expected = "f:2: cache.max: `lots` is not a size such as 4GiB, 512M or 1048576";
        for (syntax, text) in
            [(Toml, "[cache]\nmax = 'lots'"), (Json, "{\"cache\":\n{\"max\":\"lots\"}}"), (Yaml, "cache:\n  max: lots")]
        {
            assert_eq!(syntax.parse::<Sizes>(text, "f").unwrap_err().to_string(), expected);
        }
        let blank = Yaml.parse::<BTreeMap<String, String>>("a: x\nb:\n", "f");
        assert_eq!(blank.unwrap_err().to_string(), "f:2: b: it has no value");
    }

    #[test]
    fn bad_syntax_names_its_key_and_what_is_hard_to_see() {
        for (syntax, text, start, hint) in [
            (Toml, "[cache]\n\nmax = 4GiB", "f:3: cache.max: ", ""),
            (Toml, "[cache]\nmax = \u{201c}4G\u{201d}", "f:2: cache.max: ", "curly quotes"),
            (Json, "{\"cache\": {\n\u{a0}\"max\": 1}}", "f:2: cache: ", "no-break"),
            (Json, "// note\n{}", "f:1: ", "no comments"),
            (Yaml, "cache:\n\tmax: 1", "f:2: ", "indent with spaces"),
        ] {
            let error = syntax.parse::<Sizes>(text, "f").unwrap_err();
            assert!(error.to_string().starts_with(start), "{error}");
            assert!(error.hint_text().unwrap_or_default().contains(hint), "{error:?}");
        }
    }

    #[test]
    fn finds_the_line_of_a_key_or_of_its_nearest_parent() {
        for (syntax, text) in [
            (Toml, "# b = 0\n[[rule]]\nb = 1\n[[rule]]\nb = 2\n"),
            (Json, "{\"b\": 0, \"rule\": [\n\n{\"b\": 1},\n{\"a\": 0,\n\"b\": 2}]}"),
            (Yaml, "# b: 0\nrule:\n  - b: 1\n  - a: 0\n    b: 2\n"),
        ] {
            assert_eq!(syntax.place(text, "f", &["rule", "0", "b"]), "f:3: rule[0].b", "{syntax:?}");
            assert_eq!(syntax.place(text, "f", &["rule", "1"]), "f:4: rule[1]", "{syntax:?}");
            assert_eq!(syntax.place(text, "f", &["rule", "1", "b"]), "f:5: rule[1].b", "{syntax:?}");
            assert_eq!(syntax.place(text, "f", &["rule", "1", "c"]), "f:4: rule[1].c", "{syntax:?}");
            assert_eq!(syntax.place(text, "f", &["absent"]), "f: absent", "{syntax:?}");
        }
    }
}
