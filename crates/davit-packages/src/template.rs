//! Text with placeholders, and the commands that are made of it. What a placeholder stands for is never read again
//! for placeholders, nor split into words.

use std::collections::BTreeMap;
use std::path::PathBuf;

use davit_base::{Error, Id, Result, printable};
use serde::{Deserialize, Serialize};

use crate::error::not_installed;

/// Any other `${…}` is plain text, and so is left for the agent itself.
const OPENING: &str = "${nr-";

/// Text whose variables are filled in, and whose package folders are not yet.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Template(Vec<Part>);

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Part {
    Text(String),
    Dir(Id),
}

/// What the placeholders may name.
pub struct Scope {
    pub variables: BTreeMap<Id, String>,
    pub packages: Vec<Id>,
}

impl Template {
    pub fn parse(mut text: &str, scope: &Scope) -> Result<Self, String> {
        let mut parts = Vec::new();
        let mut plain = String::new();
        while let Some(at) = text.find(OPENING) {
            let (before, rest) = text.split_at(at);
            // `$${nr-` stands for the text `${nr-`.
            if let Some(before) = before.strip_suffix('$') {
                plain.extend([before, OPENING]);
                text = &rest[OPENING.len()..];
                continue;
            }
            plain.push_str(before);

            let end = rest.find('}').ok_or_else(|| format!("`{rest:.80}` has no closing brace"))?;
            let placeholder = &rest[..=end];
            let inner = &rest[OPENING.len()..end];
            let wrong = |cause| format!("`{placeholder:.200}` {cause}");
            if let Some(name) = inner.strip_prefix("var:") {
                let value = name.parse().ok().and_then(|name| scope.variables.get(&name));
                plain.push_str(value.ok_or_else(|| wrong("names no variable of this agent type"))?);
            } else if let Some(name) = inner.strip_prefix("sub:packages.").and_then(|rest| rest.strip_suffix(".dir")) {
                let package = scope.packages.iter().find(|package| package.as_str() == name);
                let package = package.ok_or_else(|| wrong("names no package of this agent type"))?;
                parts.extend([Part::Text(std::mem::take(&mut plain)), Part::Dir(package.clone())]);
            } else {
                return Err(wrong("is neither ${nr-var:NAME} nor ${nr-sub:packages.ID.dir}"));
            }
            text = &rest[end + 1..];
        }
        parts.push(Part::Text(plain + text));
        parts.retain(|part| !matches!(part, Part::Text(text) if text.is_empty()));
        Ok(Self(parts))
    }

    pub fn packages(&self) -> impl Iterator<Item = &Id> {
        self.0.iter().filter_map(|part| if let Part::Dir(package) = part { Some(package) } else { None })
    }

    /// The text, if it names no package.
    pub fn plain(&self) -> Option<&str> {
        match &self.0[..] {
            [] => Some(""),
            [Part::Text(text)] => Some(text),
            _ => None,
        }
    }

    /// The package and the path inside it, if that is what this is.
    pub fn path_in_package(&self) -> Option<(&Id, &str)> {
        match &self.0[..] {
            [Part::Dir(package), Part::Text(path)] => Some((package, path.strip_prefix('/')?)),
            _ => None,
        }
    }

    pub fn in_package(package: &Id, path: &str) -> Self {
        Self(vec![Part::Dir(package.clone()), Part::Text(format!("/{path}"))])
    }

    pub fn render(&self, dirs: &BTreeMap<Id, PathBuf>) -> Result<String> {
        let text = self.0.iter().map(|part| match part {
            Part::Text(text) => Ok(text.as_str()),
            Part::Dir(package) => {
                let dir = dirs.get(package).ok_or_else(|| not_installed(package))?;
                dir.to_str().ok_or_else(|| Error::usage(format!("the path {} is not UTF-8", dir.display())))
            }
        });
        text.collect()
    }
}

/// A program to run with no shell.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Command<Text = String> {
    pub path: Text,
    pub args: Vec<Text>,
    pub env: BTreeMap<String, Text>,
    pub workdir: Option<Text>,
}

impl Command<Template> {
    /// The packages whose folders it names.
    pub(crate) fn packages(&self) -> impl Iterator<Item = &Id> {
        let texts = [&self.path].into_iter().chain(&self.args).chain(self.env.values()).chain(&self.workdir);
        texts.flat_map(Template::packages)
    }

    pub(crate) fn render(&self, dirs: &BTreeMap<Id, PathBuf>) -> Result<Command> {
        Ok(Command {
            path: self.path.render(dirs)?,
            args: self.args.iter().map(|arg| arg.render(dirs)).collect::<Result<_>>()?,
            env: self.env.iter().map(|(name, value)| Ok((name.clone(), value.render(dirs)?))).collect::<Result<_>>()?,
            workdir: self.workdir.as_ref().map(|workdir| workdir.render(dirs)).transpose()?,
        })
    }
}

pub fn render_all(
    commands: &BTreeMap<String, Command<Template>>,
    dirs: &BTreeMap<Id, PathBuf>,
) -> Result<BTreeMap<String, Command>> {
    commands.iter().map(|(name, command)| Ok((name.clone(), command.render(dirs)?))).collect()
}

/// Quotes one word for a shell, on one line. `safe` lists the punctuation that needs no quotes.
fn quoted(word: &str, safe: &str) -> String {
    if !word.is_empty() && word.chars().all(|c| c.is_ascii_alphanumeric() || safe.contains(c)) {
        word.to_owned()
    } else if printable(word) == word {
        format!("'{}'", word.replace('\'', r"'\''"))
    } else {
        format!("$'{}'", word.as_bytes().escape_ascii())
    }
}

/// As one would type it into a shell.
impl std::fmt::Display for Command {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        const SAFE_IN_PATH: &str = "/._-+:,@";
        const SAFE_IN_ARGUMENT: &str = "/._-+:,@=%";

        if let Some(workdir) = &self.workdir {
            write!(f, "cd {} && ", quoted(workdir, SAFE_IN_PATH))?;
        }
        for (name, value) in &self.env {
            write!(f, "{name}={} ", quoted(value, SAFE_IN_ARGUMENT))?;
        }
        f.write_str(&quoted(&self.path, SAFE_IN_PATH))?;
        for arg in &self.args {
            write!(f, " {}", quoted(arg, SAFE_IN_ARGUMENT))?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_word_is_quoted_as_little_as_keeps_it_whole() {
        for (word, expected) in [("a/b", "a/b"), ("", "''"), ("é's", r"'é'\''s'"), ("a\n'\\\x1b", r"$'a\n\'\\\x1b'")]
        {
            assert_eq!(quoted(word, "/"), expected);
        }
    }

    #[test]
    fn placeholders_are_filled_once() {
        let package: Id = "a.b".parse().unwrap();
        let name: Id = "v".parse().unwrap();
        let scope = Scope { variables: [(name, "${nr-var:v}$".into())].into(), packages: vec![package.clone()] };
        let dirs = [(package, "/p".into())].into();
        for (text, expected) in [
            ("", ""),
            ("${nr-var:v}${nr-sub:packages.a.b.dir}/x", "${nr-var:v}$/p/x"),
            ("$${nr-var:v} ${env:HOME} $$ }", "${nr-var:v} ${env:HOME} $$ }"),
            ("${nr-var:w}", "`${nr-var:w}` names no variable of this agent type"),
            ("${nr-sub:packages.a.dir}", "`${nr-sub:packages.a.dir}` names no package of this agent type"),
            ("${nr-env:HOME}", "`${nr-env:HOME}` is neither ${nr-var:NAME} nor ${nr-sub:packages.ID.dir}"),
            ("x${nr-var:v", "`${nr-var:v` has no closing brace"),
        ] {
            let parsed = Template::parse(text, &scope);
            assert_eq!(parsed.map_or_else(|cause| cause, |parsed| parsed.render(&dirs).unwrap()), expected);
        }
    }
}
