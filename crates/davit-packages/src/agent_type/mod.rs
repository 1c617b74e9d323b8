//! Agent types: a YAML document that names an agent's packages, its variables, and the commands that run it.

mod fetch;
mod resolve;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use davit_base::text::{self, Syntax::Yaml};
use davit_base::{Error, Id, IoContext, Result, units::HumanDuration};
use davit_store::durable;
use serde::Deserialize;

pub(crate) use self::fetch::fetch;
pub(crate) use self::resolve::PackageSpec;
use crate::state::TypeName;

const SCHEMA: &str = "1";

/// An agent type that was read, and that came from the operator's own file or passed the trust check.
#[derive(Clone, Debug)]
pub struct AgentType {
    document: Document,
    text: String,
    /// The file, or the reference with its digest.
    source: String,
    /// Where its relative paths start. `None` for a fetched one, which may not name local paths.
    folder: Option<PathBuf>,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
struct Document {
    #[serde(rename = "schema")]
    _schema: Option<String>,
    name: Id,
    version: Option<String>,
    #[serde(rename = "description")]
    _description: Option<String>,
    #[serde(default, deserialize_with = "or_empty")]
    variables: BTreeMap<Id, Option<Variable>>,
    #[serde(deserialize_with = "or_empty")]
    packages: BTreeMap<Id, PackageEntry>,
    #[serde(default, deserialize_with = "or_empty")]
    commands: BTreeMap<Id, CommandEntry>,
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(deny_unknown_fields, default)]
struct Variable {
    description: Option<String>,
    default: Option<String>,
    /// If there are any, the only values allowed.
    choices: Vec<String>,
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(deny_unknown_fields, default)]
struct PackageEntry {
    registry: Option<String>,
    repository: Option<String>,
    version: Option<String>,
    /// In place of the three above.
    reference: Option<String>,
    key_url: Option<String>,
    executables: Vec<String>,
    post_install: Option<CommandEntry>,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
struct CommandEntry {
    path: String,
    #[serde(default)]
    args: Vec<String>,
    #[serde(default)]
    env: BTreeMap<String, String>,
    workdir: Option<String>,
    timeout: Option<HumanDuration>,
}

/// Accepts a key with nothing under it, as when all its entries are commented out.
fn or_empty<'de, D: serde::Deserializer<'de>, T: Deserialize<'de> + Default>(from: D) -> Result<T, D::Error> {
    Ok(Option::deserialize(from)?.unwrap_or_default())
}

impl AgentType {
    pub fn read(path: &Path) -> Result<Self> {
        let folder = std::path::absolute(durable::parent(path)).at("find", path)?;
        Self::parse(text::read(path)?, path.display().to_string(), Some(folder))
    }

    fn parse(text: String, source: String, folder: Option<PathBuf>) -> Result<Self> {
        #[derive(Deserialize)]
        struct Header {
            schema: Option<String>,
        }
        if text.trim().is_empty() {
            return Err(Error::usage(format!("{source} is empty")).hint("an agent type needs a name and packages"));
        }
        // The schema is read alone first, because a later schema's keys are not mistakes.
        if let Some(schema) = text::parse_yaml::<Header>(&text, &source)?.schema.filter(|schema| schema != SCHEMA) {
            let error = Error::usage(format!("this davit reads schema {SCHEMA}, not {schema}"));
            return Err(error.context(Yaml.place(&text, &source, &["schema"])));
        }
        Ok(Self { document: text::parse_yaml(&text, &source)?, text, source, folder })
    }

    pub fn name(&self) -> TypeName {
        let Document { name, version, .. } = self.document.clone();
        TypeName { name, version, source: self.source.clone() }
    }

    fn error_at(&self, key: &[&str], cause: impl std::fmt::Display) -> Error {
        Error::usage(cause).context(Yaml.place(&self.text, &self.source, key))
    }
}
