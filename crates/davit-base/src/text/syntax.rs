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

impl Syntax {
    pub fn parse<T: DeserializeOwned>(self, text: &str, origin: impl Display) -> Result<T> {
        self.run(text, PhantomData).map_err(|Mistake { line, mut key, cause }| {
            if text.trim().is_empty() {
                return Error::usage(format!("{origin} is empty"));
            }
            let above: Vec<&str> = text.lines().take(line.and_then(|line| line.try_into().ok()).unwrap_or(0)).collect();
            if key.is_empty() && self == Self::Toml {
                key = toml_key(&above).unwrap_or_default();
            }
            let error = Error::usage(wording::cause(&cause)).context(label(origin, line, &key));
            match above.last().and_then(|line| wording::hint(self, line)) {
                Some(hint) => error.hint(hint),
                None => error,
            }
        })
    }

    /// `FILE:LINE: KEY`, as the context of a mistake that shows only after parsing. A position in a list is a part of
    /// `key`, counted from `"0"`. For a key that is absent, the line is that of its nearest parent.
    pub fn place(self, text: &str, origin: impl Display, key: &[&str]) -> String {
        let line = (1..=key.len()).rev().find_map(|parts| self.run(text, Seek(&key[..parts])).err()?.line);
        let part = |part: &&str| if part.parse::<usize>().is_ok() { format!("[{part}]") } else { format!(".{part}") };
        label(origin, line, key.iter().map(part).collect::<String>().trim_start_matches('.'))
    }

    fn run<T>(self, text: &str, seed: impl for<'de> DeserializeSeed<'de, Value = T>) -> Result<T, Mistake> {
        let mut track = Track::new();
        let result = match self {
            Self::Json => {
                let mut from = serde_json::Deserializer::from_str(text);
                seed.deserialize(Tracked::new(&mut from, &mut track))
                    .and_then(|value| from.end().map(|()| value))
                    .map_err(|cause| (Some(cause.line() as u64), cause.to_string()))
            }
            Self::Toml => toml::Deserializer::parse(text)
                .and_then(|from| seed.deserialize(Tracked::new(from, &mut track)))
                .map_err(|cause| (cause.span().map(|at| line_at(text.as_bytes(), at.start)), cause.message().into())),
            Self::Yaml => {
                serde_saphyr::with_deserializer_from_str(text, |from| seed.deserialize(Tracked::new(from, &mut track)))
                    .map_err(|cause| (cause.location().map(|at| at.line()), cause.without_snippet().to_string()))
            }
        };
        result.map_err(|(line, cause)| {
            // `?` stands for a key that could not be read.
            let key = track.path().to_string().trim_end_matches(['.', '?']).to_owned();
            Mistake { line: line.filter(|line| *line > 0), key, cause }
        })
    }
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
