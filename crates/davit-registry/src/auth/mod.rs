//! Who a request comes from, and what they may do where.
//!
//! A caller proves a name with a password, or with a token that they got for one. Rights always come from the rules
//! as they are now: a token's scopes can only narrow them.

mod caller;
mod rules;
mod scope;
mod token;
mod token_key;
mod users;

use std::path::Path;
use std::sync::Arc;

use davit_base::{Error, Result};

use crate::reload::{Current, Reloading};
pub use caller::{Caller, LoginError};
pub use rules::{Right, Rule};
pub use scope::{Action, Scope};
use token::IssuedToken;
pub use token::Tokens;
pub use token_key::TokenKey;
pub use users::Credentials;
use users::Users;

pub struct Access {
    users: Option<Reloading<Users>>,
    rules: Current<Vec<Rule>>,
}

impl Access {
    pub fn new(htpasswd: Option<&Path>, rules: &[Rule]) -> Result<Self> {
        let watch = |path: &Path| {
            let path = path.to_owned();
            Reloading::new(vec![path.clone()], move || Users::read(&path))
        };
        let access = Self { users: htpasswd.map(watch).transpose()?, rules: Current::new(Vec::new()) };
        access.replace_rules(rules)?;
        Ok(access)
    }

    /// Returns whether the rules have changed. Rules with a mistake change nothing.
    pub fn replace_rules(&self, rules: &[Rule]) -> Result<bool> {
        if *self.rules.get() == rules {
            return Ok(false);
        }
        // A file that is being rewritten can be empty for a moment.
        if rules.is_empty() {
            return Err(Error::usage("serve.access has no rules left, which allows everything and takes a restart"));
        }
        rules::check(rules, self.users().as_deref())?;
        self.rules.set(rules.to_vec());
        Ok(true)
    }

    pub fn reload_users(&self) {
        if let Some(users) = &self.users {
            users.reload();
        }
    }

    fn users(&self) -> Option<Arc<Users>> {
        self.users.as_ref().map(Reloading::get)
    }

    pub fn has_users(&self) -> bool {
        self.users.is_some()
    }

    /// Whether a caller with no login has any right.
    pub fn admits_anonymous(&self) -> bool {
        !self.has_users() || self.rules.get().iter().any(|rule| rule.anonymous)
    }

    /// Reads an `Authorization` header. The outer error is the server's own.
    pub async fn identify(&self, header: Option<&[u8]>, tokens: Option<&Tokens>) -> Result<Result<Caller, LoginError>> {
        let (Some(users), Some(header)) = (self.users(), header) else { return Ok(Ok(Caller::default())) };
        if let Some(credentials) = Credentials::from_basic(header) {
            return self.log_in(credentials).await;
        }
        let (Some(tokens), Some(token)) = (tokens, token::from_bearer(header)) else {
            return Ok(Err(LoginError::Malformed));
        };
        Ok(match tokens.verify(token, &users).await {
            // Anybody can make an anonymous token, so it counts only where the registry would issue one.
            Ok(caller) if caller.user.is_none() && !self.admits_anonymous() => Err(LoginError::InvalidToken),
            verified => verified,
        })
    }

    pub async fn log_in(&self, Credentials { name, password }: Credentials) -> Result<Result<Caller, LoginError>> {
        // skopeo and podman send empty credentials when they have none.
        let is_empty = name.is_empty() && password.is_empty();
        let Some(users) = self.users().filter(|_| !is_empty) else { return Ok(Ok(Caller::default())) };
        if users.accepts(&name, password).await? {
            Ok(Ok(Caller { user: Some(name), scopes: None }))
        } else {
            Ok(Err(LoginError::WrongPassword { name }))
        }
    }

    /// `None` if the user has just been removed.
    pub async fn issue_token(&self, tokens: &Tokens, user: Option<&str>, scopes: Vec<Scope>) -> Option<IssuedToken> {
        tokens.issue(user, scopes, &*self.users()?).await
    }

    /// With no rules, every user may do everything; with no users either, everybody may.
    pub fn allows(&self, user: Option<&str>, right: Right, repository: &str) -> bool {
        let rules = self.rules.get();
        if rules.is_empty() {
            return !self.has_users() || user.is_some();
        }
        rules.iter().any(|rule| rule.grants(user, right, repository))
    }
}
