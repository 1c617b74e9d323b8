//! Joins the `service.extensions` lists of the collector's config files.
//!
//! When the collector merges files, the last list replaces the others. A config from the server would so turn off the
//! health check that a local file turns on. The joined list is given to the collector in one more file.

use std::path::{Path, PathBuf};

use davit_base::text;
use serde::Deserialize;
use serde::de::IgnoredAny;

#[derive(Default, Deserialize)]
struct CollectorConfig {
    service: Option<Service>,
    #[serde(rename = "service::extensions")]
    flat_list: Option<Vec<String>>,
    extensions: Option<Extensions>,
}

#[derive(Deserialize)]
struct Service {
    extensions: Option<Vec<String>>,
}

#[derive(Deserialize)]
struct Extensions {
    opamp: Option<OpampExtension>,
}

#[derive(Deserialize)]
struct OpampExtension {
    server: Option<IgnoredAny>,
}

/// What a sequence of config files says about extensions.
#[derive(Default)]
pub struct ExtensionLists {
    joined: Vec<String>,
    last: Vec<String>,
    /// A file gives the OpAMP extension a server of its own.
    pub has_opamp_server: bool,
}

impl ExtensionLists {
    /// `None` if a file's list cannot be known, as when it is a `${…}` reference. Then no list may be added after it.
    pub fn read(files: &[PathBuf]) -> Option<Self> {
        let mut lists = Self::default();
        for file in files {
            lists.add(&text::read(file).ok()?, file)?;
        }
        Some(lists)
    }

    fn add(&mut self, text: &str, origin: &Path) -> Option<()> {
        if !text.contains("extensions") {
            return Some(());
        }
        let config: Option<CollectorConfig> = text::parse_yaml(text, origin.display()).ok()?;
        let config = config.unwrap_or_default();
        let opamp = config.extensions.and_then(|extensions| extensions.opamp);
        self.has_opamp_server |= opamp.is_some_and(|opamp| opamp.server.is_some());

        if let Some(list) = config.service.and_then(|service| service.extensions).or(config.flat_list) {
            for name in &list {
                if !self.joined.contains(name) {
                    self.joined.push(name.clone());
                }
            }
            self.last = list;
        }
        Some(())
    }

    /// The joined list, if the collector's own merge would lose an extension.
    pub fn joined_if_needed(&self) -> Option<&[String]> {
        self.joined.iter().any(|name| !self.last.contains(name)).then_some(&self.joined)
    }
}

/// The config files that the operator's own arguments name after `flag`.
pub fn files_in_args(args: &[String], flag: &str) -> Vec<PathBuf> {
    let mut files = Vec::new();
    let mut args = args.iter();
    while let Some(arg) = args.next() {
        let value = match arg.strip_prefix(flag) {
            Some("") => args.next().map(String::as_str),
            Some(rest) => rest.strip_prefix('='),
            None => None,
        };
        if let Some(value) = value {
            files.push(value.strip_prefix("file:").unwrap_or(value).into());
        }
    }
    files
}

#[cfg(test)]
mod tests {
    use super::*;

    fn joined(files: &[&str]) -> Option<String> {
        let mut lists = ExtensionLists::default();
        for text in files {
            lists.add(text, Path::new("file"))?;
        }
        lists.joined_if_needed().map(|names| names.join(" "))
    }

    #[test]
    fn lists_are_joined_only_where_one_would_be_lost() {
        let base = "service: {extensions: [health_check, pprof]}";
        assert_eq!(joined(&[base, "service:\n  extensions: [pprof, auth]"]).unwrap(), "health_check pprof auth");
        assert_eq!(joined(&[base, "service: {extensions: []}"]).unwrap(), "health_check pprof");
        assert_eq!(joined(&[base, "service::extensions: [auth]"]).unwrap(), "health_check pprof auth");
        assert_eq!(joined(&[base, "# extensions", "[section]\nkey = 1"]), None);
        assert_eq!(joined(&[base, "service: {extensions: [pprof, health_check]}"]), None);
        assert_eq!(joined(&[base, "service: {extensions: '${env:LIST}'}"]), None);
    }

    #[test]
    fn finds_files_in_either_spelling_of_the_flag() {
        let args = ["--config", "a", "--config=file:b", "--config-dir", "c"].map(String::from);
        assert_eq!(files_in_args(&args, "--config"), ["a", "b"].map(PathBuf::from));
    }
}
