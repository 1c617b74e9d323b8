//! The rules of `serve.access`: who has which rights in which repositories.

use std::fmt;

use davit_base::{Error, Pattern, Result};
use serde::Deserialize;

use super::users::Users;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Right {
    Read,
    Push,
    Delete,
    /// Push signatures, and the blobs that they need.
    Sign,
}

impl fmt::Display for Right {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Read => "read",
            Self::Push => "push",
            Self::Delete => "delete",
            Self::Sign => "sign",
        })
    }
}

/// One `[[serve.access]]` table. Rules only ever add rights.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Rule {
    /// `*` is every user of the htpasswd file.
    #[serde(default)]
    users: Vec<String>,
    /// The rule is for everybody, with or without credentials.
    #[serde(default)]
    pub(super) anonymous: bool,
    repositories: Vec<Pattern>,
    rights: Vec<Right>,
}

impl Rule {
    /// `user` is `None` for an anonymous caller.
    pub(super) fn grants(&self, user: Option<&str>, right: Right, repository: &str) -> bool {
        let is_named = |user| self.users.iter().any(|named| named == "*" || named == user);
        (self.anonymous || user.is_some_and(is_named))
            && self.rights.contains(&right)
            && self.repositories.iter().any(|pattern| pattern.matches(repository))
    }
}

pub fn check(rules: &[Rule], users: Option<&Users>) -> Result<()> {
    for (number, rule) in (1..).zip(rules) {
        let invalid = |cause| Error::usage(format!("rule {number} of serve.access {cause}"));
        if rule.users.is_empty() && !rule.anonymous {
            return Err(invalid("is for nobody").hint("give it `users = [\"NAME\"]` or `anonymous = true`"));
        }
        for pattern in &rule.repositories {
            if let Err(error) = crate::patterns::check_repositories(pattern) {
                tracing::warn!("rule {number} of serve.access: {error}");
            }
        }
        for name in &rule.users {
            let users = users.ok_or_else(|| invalid("names users, but there are none").hint("give --htpasswd FILE"))?;
            if name != "*" && !users.has(name) {
                tracing::warn!("serve.access names {name}, who is not in the htpasswd file");
            }
        }
    }
    Ok(())
}
