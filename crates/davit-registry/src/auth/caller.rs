//! What a request's credentials prove.

use super::scope::Scope;

#[derive(Clone, Debug, Default)]
pub struct Caller {
    /// `None` for an anonymous caller.
    pub user: Option<String>,
    /// What the caller's token is limited to. `None` if the request has no token.
    pub scopes: Option<Vec<Scope>>,
}

impl Caller {
    pub fn has_scope(&self, needed: &Scope) -> bool {
        self.scopes.as_ref().is_none_or(|scopes| scopes.iter().any(|scope| scope.covers(needed)))
    }
}

/// Why a request's credentials do not count.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum LoginError {
    #[error("the name or the password is wrong")]
    WrongPassword { name: String },
    #[error("the Authorization header is malformed")]
    Malformed,
    #[error("the token is not valid")]
    InvalidToken,
    #[error("the token has expired")]
    ExpiredToken,
}
