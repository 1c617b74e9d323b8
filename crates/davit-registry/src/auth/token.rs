//! The bearer tokens that the registry issues to its own clients. They are opaque to those.
//!
//! A token is `v1.<claims>.<mac>`, in base64url. The HMAC-SHA-256 covers the claims and the user's password hash, under
//! a key that all replicas share. So a new password or a removed user ends a token at once, and neither the key nor the
//! htpasswd file alone is enough to forge one. An anonymous token grants nothing, and needs no key.

use std::time::Duration;

use aws_lc_rs::hmac;
use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD};
use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::caller::{Caller, LoginError};
use super::scope::Scope;
use super::token_key::TokenKey;
use super::users::Users;

const VERSION: &str = "v1";

#[derive(Serialize, Deserialize)]
struct Claims {
    user: Option<String>,
    scopes: Vec<Scope>,
    /// In seconds since 1970.
    expires: i64,
}

pub struct IssuedToken {
    pub token: String,
    pub issued_at: Timestamp,
    pub lifetime: Duration,
}

pub struct Tokens {
    key: TokenKey,
    lifetime: Duration,
}

/// The token in an `Authorization` header of the Bearer scheme.
pub fn from_bearer(header: &[u8]) -> Option<&str> {
    let (scheme, token) = std::str::from_utf8(header).ok()?.split_once(' ')?;
    scheme.eq_ignore_ascii_case("bearer").then(|| token.trim())
}

fn signed_message(claims: &str, password_hash: &str) -> String {
    format!("{VERSION}.{claims}.{password_hash}")
}

fn decode_claims(encoded: &str) -> Option<Claims> {
    serde_json::from_slice(&BASE64_URL_SAFE_NO_PAD.decode(encoded).ok()?).ok()
}

impl Tokens {
    pub fn new(key: TokenKey, lifetime: Duration) -> Self {
        Self { key, lifetime }
    }

    /// `None` if `users` has no such user.
    pub(super) async fn issue(&self, user: Option<&str>, scopes: Vec<Scope>, users: &Users) -> Option<IssuedToken> {
        let issued_at = Timestamp::now();
        let expires = issued_at.as_second().saturating_add_unsigned(self.lifetime.as_secs());
        let claims = Claims { user: user.map(str::to_owned), scopes, expires };
        let claims = BASE64_URL_SAFE_NO_PAD.encode(serde_json::to_vec(&claims).ok()?);

        let mut token = format!("{VERSION}.{claims}.");
        if let Some(user) = user {
            let message = signed_message(&claims, users.password_hash(user)?);
            BASE64_URL_SAFE_NO_PAD
                .encode_string(hmac::sign(&*self.key.refresh().await, message.as_bytes()), &mut token);
        }
        Some(IssuedToken { token, issued_at, lifetime: self.lifetime })
    }

    pub(super) async fn verify(&self, token: &str, users: &Users) -> Result<Caller, LoginError> {
        let [VERSION, encoded, mac] = token.split('.').collect::<Vec<_>>()[..] else {
            return Err(LoginError::InvalidToken);
        };
        let claims = decode_claims(encoded).ok_or(LoginError::InvalidToken)?;
        let mac = BASE64_URL_SAFE_NO_PAD.decode(mac).map_err(|_| LoginError::InvalidToken)?;

        let is_authentic = match &claims.user {
            None => mac.is_empty(),
            Some(user) => {
                // An unknown user takes the same steps, so that the time does not tell which names exist.
                let message = signed_message(encoded, users.password_hash(user).unwrap_or_default());
                let matches = |key: &hmac::Key| hmac::verify(key, message.as_bytes(), &mac).is_ok();
                // Another replica may have a newer key.
                (matches(&self.key.get()) || matches(&*Box::pin(self.key.refresh()).await)) && users.has(user)
            }
        };
        if !is_authentic {
            return Err(LoginError::InvalidToken);
        }
        if Timestamp::now().as_second() > claims.expires {
            return Err(LoginError::ExpiredToken);
        }
        Ok(Caller { user: claims.user, scopes: Some(claims.scopes) })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn tokens(folder: &tempfile::TempDir, key: char) -> Tokens {
        let path = folder.path().join(format!("key-{key}"));
        std::fs::write(&path, key.to_string().repeat(32)).unwrap();
        Tokens::new(TokenKey::from_file(&path).unwrap(), Duration::from_secs(60))
    }

    /// The users ann and bob, who have the same hash.
    fn users(folder: &tempfile::TempDir, password: &str) -> Users {
        let path = folder.path().join("users");
        std::fs::write(&path, format!("ann:{0}\nbob:{0}", bcrypt::hash(password, 4).unwrap())).unwrap();
        Users::read(&path).unwrap()
    }

    #[tokio::test]
    async fn a_token_needs_its_key_its_claims_and_the_same_password() {
        let folder = tempfile::tempdir().unwrap();
        let ours = tokens(&folder, 'a');
        let before = users(&folder, "old");
        let token = ours.issue(Some("ann"), vec![Scope::Catalog], &before).await.unwrap().token;
        let caller = ours.verify(&token, &before).await.unwrap();
        assert_eq!((caller.user.as_deref(), caller.scopes), (Some("ann"), Some(vec![Scope::Catalog])));

        assert_eq!(tokens(&folder, 'b').verify(&token, &before).await.unwrap_err(), LoginError::InvalidToken);
        assert_eq!(ours.verify(&token, &users(&folder, "new")).await.unwrap_err(), LoginError::InvalidToken);
        let (unsigned, mac) = token.rsplit_once('.').unwrap();
        let bob = BASE64_URL_SAFE_NO_PAD.encode(r#"{"user":"bob","scopes":[],"expires":99999999999}"#);
        for altered in [format!("v1.{bob}.{mac}"), format!("{unsigned}."), token.replacen("v1", "v2", 1), String::new()]
        {
            assert_eq!(ours.verify(&altered, &before).await.unwrap_err(), LoginError::InvalidToken, "{altered}");
        }
    }
}
