//! Who a request comes from, and what they may do where.

use std::fmt;
use std::path::Path;

use davit_base::{Error, Pattern, Result};
use serde::Deserialize;

use crate::reload::Reloading;
use crate::users::{Credentials, Users};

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

fn check_rules(rules: &[Rule], users: Option<&Users>) -> Result<()> {
    for (number, rule) in (1..).zip(rules) {
        let invalid = |cause| Error::usage(format!("rule {number} of serve.access {cause}"));
        if rule.users.is_empty() && !rule.anonymous {
            return Err(invalid("is for nobody").hint("give it `users = [\"NAME\"]` or `anonymous = true`"));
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

impl Rule {
    fn applies_to(&self, caller: &Caller) -> bool {
        match caller {
            Caller::Anonymous => self.anonymous,
            Caller::User(name) => self.anonymous || self.users.iter().any(|user| user == "*" || user == name),
        }
    }
}

impl Access {
    pub fn new(htpasswd: Option<&Path>, rules: &[Rule]) -> Result<Self> {
        let watch = |path: &Path| {
            let path = path.to_owned();
            Reloading::new(vec![path.clone()], move || Users::read(&path))
        };
        let users = htpasswd.map(watch).transpose()?;
        check_rules(rules, users.as_ref().map(Reloading::get).as_deref())?;
        Ok(Self { users, rules: rules.to_vec() })
    }

    pub fn has_users(&self) -> bool {
        self.users.is_some()
    }

    /// `None` for credentials that are wrong.
    pub async fn identify(&self, authorization: Option<&[u8]>) -> Result<Option<Caller>> {
        let (Some(users), Some(header)) = (&self.users, authorization) else { return Ok(Some(Caller::Anonymous)) };
        let Some(Credentials { name, password }) = Credentials::from_basic(header) else { return Ok(None) };
        // skopeo and podman send empty credentials when they have none.
        if name.is_empty() && password.is_empty() {
            return Ok(Some(Caller::Anonymous));
        }
        Ok(users.get().accepts(&name, password).await?.then_some(Caller::User(name)))
    }

    /// With no rules, every user may do everything; with no users either, everybody may.
    pub fn allows(&self, caller: &Caller, right: Right, repository: &str) -> bool {
        if self.rules.is_empty() {
            return !self.has_users() || *caller != Caller::Anonymous;
        }
        self.rules.iter().any(|rule| {
            rule.applies_to(caller)
                && rule.rights.contains(&right)
                && rule.repositories.iter().any(|pattern| pattern.matches(repository))
        })
    }
}
