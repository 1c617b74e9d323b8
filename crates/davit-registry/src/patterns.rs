//! Patterns of tags and repositories, checked so that one which can match nothing does not go unnoticed.

use std::{fmt, str::FromStr};

use davit_base::{Error, Pattern, Result};
use serde::{Deserialize, Serialize};

pub fn check_tags(pattern: &Pattern) -> Result<()> {
    check(pattern, "tag", |byte| byte.is_ascii_alphanumeric() || b"._-*".contains(&byte))
}

pub fn check_repositories(pattern: &Pattern) -> Result<()> {
    check(pattern, "repository", |byte| byte.is_ascii_lowercase() || byte.is_ascii_digit() || b"._-/*".contains(&byte))
}

fn check(pattern: &Pattern, what: &str, is_allowed: impl Fn(u8) -> bool) -> Result<()> {
    let text = pattern.as_str();
    // `.*` at the start is a regular expression's "anything".
    if text.is_empty() || text.starts_with(['.', '-', '/']) || text.ends_with('/') || !text.bytes().all(is_allowed) {
        return Err(Error::usage(format!("`{text}` can match no {what}: the only wildcard is `*`")));
    }
    Ok(())
}

/// `TAG` for tags of every repository, or `REPOSITORY:TAG`. Both halves are patterns.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize, Serialize)]
#[serde(try_from = "String", into = "String")]
pub struct TagPattern {
    repositories: Option<Pattern>,
    tags: Pattern,
}

impl TagPattern {
    pub fn covers_repository(&self, repository: &str) -> bool {
        self.repositories.as_ref().is_none_or(|pattern| pattern.matches(repository))
    }

    pub fn matches(&self, repository: &str, tag: &str) -> bool {
        self.covers_repository(repository) && self.tags.matches(tag)
    }
}

impl FromStr for TagPattern {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let text = text.trim();
        let pattern = match text.split_once(':') {
            Some((repositories, tags)) => {
                Self { repositories: Some(Pattern::new(repositories)), tags: Pattern::new(tags) }
            }
            None => Self { repositories: None, tags: Pattern::new(text) },
        };
        if let Some(repositories) = &pattern.repositories {
            check_repositories(repositories)?;
        }
        check_tags(&pattern.tags)?;
        Ok(pattern)
    }
}

impl TryFrom<String> for TagPattern {
    type Error = Error;

    fn try_from(text: String) -> Result<Self> {
        text.parse()
    }
}

impl From<TagPattern> for String {
    fn from(pattern: TagPattern) -> Self {
        pattern.to_string()
    }
}

impl fmt::Display for TagPattern {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.repositories {
            Some(repositories) => write!(f, "{repositories}:{}", self.tags),
            None => self.tags.fmt(f),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pattern_may_name_repositories() {
        for (pattern, repository, tag, matches) in [
            ("v*", "a/b", "v1.2", true),
            ("v*", "a/b", "latest", false),
            ("*.*.*", "a", "1.2", false),
            ("team/**:*", "team/a/b", "latest", true),
            ("team/*:v*", "other/a", "v1", false),
        ] {
            let parsed: TagPattern = pattern.parse().unwrap();
            assert_eq!((parsed.to_string().as_str(), parsed.matches(repository, tag)), (pattern, matches));
        }
    }

    #[test]
    fn what_can_match_nothing_is_refused() {
        for pattern in
            ["", "^v.*$", ".*", "v[0-9]*", "v?", "team/*", "Team:v*", "team/:v*", "host:5000/a:v*", "a:", "v*,latest"]
        {
            assert!(pattern.parse::<TagPattern>().is_err(), "{pattern}");
        }
    }
}
