//! The kinds of credential that a registry takes.

/// The user name that marks a password as a refresh token.
pub(crate) const REFRESH_TOKEN_USER: &str = "<token>";

/// Has no `Debug`, so that it cannot end up in a log.
pub(crate) enum Credential {
    Password {
        username: String,
        password: String,
    },
    /// An OAuth refresh token, to trade for access tokens.
    RefreshToken(String),
    AccessToken(String),
}

impl Credential {
    pub fn password(username: &str, password: &str) -> Self {
        Self::Password { username: username.to_owned(), password: password.to_owned() }
    }
}
