//! The supervisor's file as it was written, for messages that name a line.

use std::{fmt::Display, path::Path};

use davit_base::{Error, text::Syntax};

/// In its methods, a `key` has dots between its parts.
pub struct SourceFile<'a> {
    pub path: &'a Path,
    pub text: &'a str,
}

impl SourceFile<'_> {
    fn locate(&self, key: &str) -> String {
        let parts: Vec<&str> = key.split('.').collect();
        Syntax::Yaml.place(self.text, self.path.display(), &parts)
    }

    pub fn error(&self, key: &str, cause: impl Display) -> Error {
        Error::usage(cause).context(self.locate(key))
    }

    pub fn warn_ignored(&self, key: &str, what: &str) {
        tracing::warn!("{}: davit does not act on {what}", self.locate(key));
    }
}
