//! Replaces `${env:NAME}` and `${file:PATH}` in the supervisor's file, as the collector does in its own.

use std::cell::RefCell;
use std::path::{Path, PathBuf};

use davit_base::text;

/// What the values of the file that is being parsed depend on. serde has no way to pass it down.
#[derive(Clone, Default)]
pub struct Scope {
    /// The folder of the supervisor's file.
    pub base: PathBuf,
    /// An unset variable is an error here, and not an empty value.
    pub is_strict: bool,
}

thread_local! {
    static SCOPE: RefCell<Scope> = RefCell::default();
}

impl Scope {
    pub fn current() -> Self {
        SCOPE.with_borrow(Clone::clone)
    }

    pub fn enter<T>(self, parse: impl FnOnce() -> T) -> T {
        let outer = SCOPE.replace(self);
        let parsed = parse();
        SCOPE.set(outer);
        parsed
    }

    /// `$$` is one `$`, and what a reference yields is not expanded again.
    pub fn expand(&self, text: &str) -> Result<String, String> {
        self.expand_with(text, |name| std::env::var(name).ok())
    }

    fn expand_with(&self, mut text: &str, variable: impl Fn(&str) -> Option<String>) -> Result<String, String> {
        let mut expanded = String::new();
        while let Some((before, after)) = text.split_once('$') {
            expanded.push_str(before);
            let Some(opened) = after.strip_prefix('{') else {
                expanded.push('$');
                text = after.strip_prefix('$').unwrap_or(after);
                continue;
            };
            let (reference, rest) =
                opened.split_once('}').ok_or("a `${` is never closed; write `$${` for the two characters")?;
            expanded.push_str(&match reference.strip_prefix("file:") {
                Some(path) => self.read_file(Path::new(path))?,
                None => self.read_variable(reference.strip_prefix("env:").unwrap_or(reference), &variable)?,
            });
            text = rest;
        }
        Ok(expanded + text)
    }

    fn read_file(&self, path: &Path) -> Result<String, String> {
        let content = text::read(&resolve(&self.base, path, Path::exists)).map_err(|error| error.to_string())?;
        Ok(content.trim_end_matches('\n').to_owned())
    }

    fn read_variable(&self, reference: &str, variable: impl Fn(&str) -> Option<String>) -> Result<String, String> {
        let (name, fallback) = match reference.split_once(":-") {
            Some((name, fallback)) => (name, Some(fallback)),
            None => (reference, None),
        };
        if name.is_empty() || !name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_') {
            return Err("only `${env:NAME}` and `${file:PATH}` are replaced; write `$${` for the two characters".into());
        }
        match (variable(name), fallback) {
            (Some(value), None) => Ok(value),
            (Some(value), Some(_)) if !value.is_empty() => Ok(value),
            (_, Some(fallback)) => Ok(fallback.to_owned()),
            (None, None) if self.is_strict => Err(format!("the environment variable {name} is not set")),
            (None, None) => {
                tracing::warn!("the environment variable {name} is not set, and counts as empty");
                Ok(String::new())
            }
        }
    }
}

/// Resolves a relative path against `base`. The collector's supervisor starts at the working folder instead, so that
/// is used where only it has the file.
pub fn resolve(base: &Path, path: &Path, is_there: fn(&Path) -> bool) -> PathBuf {
    let from_base: PathBuf = base.join(path).components().collect();
    if !is_there(&from_base) && is_there(path) {
        return std::path::absolute(path).unwrap_or(from_base);
    }
    from_base
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn expands_variables_and_files_once() {
        let dir = tempfile::tempdir().unwrap();
        std::fs::write(dir.path().join("token"), "${A}\r\n").unwrap();
        let variable = |name: &str| match name {
            "A" => Some("${B}".to_owned()),
            "E" => Some(String::new()),
            _ => None,
        };

        let lenient = Scope { base: dir.path().to_owned(), is_strict: false };
        for (text, expected) in [
            ("x${env:A}y${A}", "x${B}y${B}"),
            ("${env:B:-b} ${E:-e} [${E}] [${B}]", "b e [] []"),
            ("$${A} $$ $A ^a$", "${A} $ $A ^a$"),
            ("Bearer ${file:token}!", "Bearer ${A}!"),
        ] {
            assert_eq!(lenient.expand_with(text, variable).unwrap(), expected);
        }

        let strict = Scope { is_strict: true, ..lenient };
        for (text, cause) in [
            ("${B}", "the environment variable B is not set"),
            ("${file:absent}", "No such file"),
            ("${http://x}", "are replaced"),
            ("${A", "never closed"),
        ] {
            assert!(strict.expand_with(text, variable).unwrap_err().contains(cause), "{text}");
        }
    }
}
