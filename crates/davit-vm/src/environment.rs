//! The workload's variables. Any value may be a secret, so no error or `Debug` output here ever holds one.

use std::collections::BTreeMap;
use std::fmt;
use std::path::Path;

use davit_base::{Error, Result, text};
use serde::de::Error as _;
use serde::{Deserialize, Deserializer};

/// Text from a user's file that must not appear in a message.
#[derive(Clone, PartialEq, Eq)]
pub struct Secret(pub String);

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("<secret>")
    }
}

impl<'de> Deserialize<'de> for Secret {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        // The parser's own complaint would quote the value.
        String::deserialize(from).map(Self).map_err(|_| D::Error::custom("it must be text; put it in quotes"))
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
struct Variable {
    name: String,
    value: Secret,
}

/// Each name is there once, in the order in which it was first set.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Environment(Vec<Variable>);

impl Environment {
    /// From `NAME=value` entries such as an image's. An entry that no process could have is left out.
    pub fn from_entries(entries: impl IntoIterator<Item: AsRef<str>>) -> Self {
        let mut environment = Self::default();
        for entry in entries {
            if let Some((name, value)) = entry.as_ref().split_once('=') {
                let _ = environment.set(name, value);
            }
        }
        environment
    }

    pub fn set(&mut self, name: &str, value: &str) -> Result<()> {
        if name.is_empty() || name.contains(['=', '\0']) {
            return Err(Error::usage("a variable's name cannot be empty, or hold `=` or a zero byte"));
        }
        if value.contains('\0') {
            return Err(Error::usage(format!("the value of {name} holds a zero byte")));
        }
        self.insert(Variable { name: name.to_owned(), value: Secret(value.to_owned()) });
        Ok(())
    }

    fn insert(&mut self, variable: Variable) {
        match self.0.iter_mut().find(|existing| existing.name == variable.name) {
            Some(existing) => *existing = variable,
            None => self.0.push(variable),
        }
    }

    /// Takes `NAME=value`, or `NAME` for davit's own variable of that name, if it has one.
    pub fn assign(&mut self, assignment: &str) -> Result<()> {
        if let Some((name, value)) = assignment.split_once('=') {
            return self.set(name, value);
        }
        match std::env::var(assignment) {
            Ok(value) => self.set(assignment, &value),
            Err(std::env::VarError::NotPresent) => Ok(()),
            Err(std::env::VarError::NotUnicode(_)) => Err(Error::usage(format!("${assignment} is not UTF-8"))),
        }
    }

    /// Reads a file in the format of `docker run --env-file`: one assignment a line, with no quoting.
    pub fn read_file(&mut self, path: &Path) -> Result<()> {
        self.assign_lines(&text::read(path)?, path)
    }

    fn assign_lines(&mut self, content: &str, path: &Path) -> Result<()> {
        for (index, line) in content.lines().enumerate() {
            // Spaces at the end belong to a value, and not to a lone name.
            let line = if line.contains('=') { line.trim_start() } else { line.trim() };
            if line.is_empty() || line.starts_with('#') {
                continue;
            }
            let position = format!("{}:{}", path.display(), index + 1);
            let name = line.split_once('=').map_or(line, |(name, _)| name);
            if name.contains(char::is_whitespace) {
                let error = Error::usage("a variable's name cannot hold a space").context(position);
                return Err(error.hint("write NAME=value, with no `export` and no space before the `=`"));
            }
            self.assign(line).map_err(|error| error.context(position))?;
        }
        Ok(())
    }

    /// Sets all of `other`'s variables.
    pub fn extend(&mut self, other: Self) {
        for variable in other.0 {
            self.insert(variable);
        }
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn names(&self) -> Vec<String> {
        self.0.iter().map(|variable| variable.name.clone()).collect()
    }

    /// `NAME=value`, with the secrets in it.
    pub fn entries(&self) -> Vec<String> {
        self.0.iter().map(|Variable { name, value }| format!("{name}={}", value.0)).collect()
    }
}

/// From a map of names to values.
impl<'de> Deserialize<'de> for Environment {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        let map = BTreeMap::<String, Secret>::deserialize(from)
            .map_err(|_| D::Error::custom("expected names with text as their values, as in PORT: \"80\""))?;
        let mut environment = Self::default();
        for (name, value) in map {
            environment.set(&name, &value.0).map_err(D::Error::custom)?;
        }
        Ok(environment)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_file_is_read_as_docker_reads_it() {
        let mut environment = Environment::from_entries(["A=image", "broken", "Z=kept"]);
        let content = "# comment\r\n\r\n  A=\"x\" # y \r\nB=a=b\nC=\nPATH\nNOT_SET_ANYWHERE\n";
        environment.assign_lines(content, Path::new("f")).unwrap();
        let path = format!("PATH={}", std::env::var("PATH").unwrap());
        assert_eq!(environment.entries(), ["A=\"x\" # y ", "Z=kept", "B=a=b", "C=", &path]);
    }

    #[test]
    fn no_message_holds_a_value() {
        for line in ["export A=hunter2", "A =hunter2", "=hunter2", "A=hunter2\0", "A hunter2"] {
            let error = Environment::default().assign_lines(line, Path::new("f")).unwrap_err().to_string();
            assert!(error.starts_with("f:1: ") && !error.contains("hunter2"), "{error}");
        }
        for json in [r#""A=31337""#, r#"{"A": 31337}"#, r#"{"A=31337": ""}"#] {
            let error = serde_json::from_str::<Environment>(json).unwrap_err().to_string();
            assert!(!error.contains("31337"), "{error}");
        }
        assert!(!format!("{:?}", Environment::from_entries(["A=hunter2"])).contains("hunter2"));
    }
}
