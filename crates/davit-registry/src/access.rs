//! Who a request comes from, and what they may do where.

use std::fmt;

use davit_base::{Error, Pattern, Result};
use serde::Deserialize;

use crate::users::{Users, basic_credentials};
use crate::{ServeConfig, reload::Reloading};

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
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Rule {
    /// `*` is every user of the htpasswd file.
    #[serde(default)]
    users: Vec<String>,
    /// The rule is for everybody, with or without credentials.
    #[serde(default)]
    anonymous: bool,
    repositories: Vec<Pattern>,
    rights: Vec<Right>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Caller {
    Anonymous,
    User(String),
}

pub struct Access {
    users: Option<Reloading<Users>>,
    rules: Vec<Rule>,
}

impl Access {
    pub fn new(config: &ServeConfig) -> Result<Self> {
        let users = config.htpasswd.clone().map(|path| Reloading::new(vec![path.clone()], move || Users::read(&path)));
        let users = users.transpose()?;
        for (number, rule) in (1..).zip(&config.access) {
            let wrong = |cause| Error::usage(format!("rule {number} of serve.access {cause}"));
            match &users {
                _ if rule.users.is_empty() && !rule.anonymous => {
                    return Err(wrong("is for nobody").hint("give it `users = [\"NAME\"]` or `anonymous = true`"));
                }
                None if !rule.users.is_empty() => {
                    return Err(wrong("names users, but there are none").hint("give --htpasswd FILE"));
                }
                None => {}
                Some(users) => (rule.users.iter().filter(|name| *name != "*" && !users.get().has(name)))
                    .for_each(|name| tracing::warn!("serve.access names {name}, who is not in the htpasswd file")),
            }
        }
        Ok(Self { users, rules: config.access.clone() })
    }

    pub fn has_users(&self) -> bool {
        self.users.is_some()
    }

    /// `None` for credentials that are wrong.
    pub async fn identify(&self, authorization: Option<&[u8]>) -> Result<Option<Caller>> {
        let (Some(users), Some(header)) = (&self.users, authorization) else { return Ok(Some(Caller::Anonymous)) };
        Ok(match basic_credentials(header) {
            // What skopeo and podman send when they have none.
            Some((name, password)) if name.is_empty() && password.is_empty() => Some(Caller::Anonymous),
            Some((name, password)) => users.get().accepts(&name, password).await?.then_some(Caller::User(name)),
            None => None,
        })
    }

    /// With no rules, every user may do everything; with no users either, everybody may.
    pub fn allows(&self, caller: &Caller, right: Right, repository: &str) -> bool {
        if self.rules.is_empty() {
            return !self.has_users() || *caller != Caller::Anonymous;
        }
        self.rules.iter().any(|rule| {
            let is_for = |name: &String| rule.users.iter().any(|user| user == "*" || user == name);
            (rule.anonymous || matches!(caller, Caller::User(name) if is_for(name)))
                && rule.rights.contains(&right)
                && rule.repositories.iter().any(|pattern| pattern.matches(repository))
        })
    }
}
