//! Gets a bearer token by distribution's "Token Authentication" and "OAuth2 Token Authentication" protocols.

use std::time::{Duration, Instant};

use base64::{Engine, engine::general_purpose::STANDARD};
use davit_base::{Error, Result};
use reqwest::header::{AUTHORIZATION, HeaderValue};
use reqwest::{Method, StatusCode};
use serde::Deserialize;
use serde_json::Value;
use url::{Url, form_urlencoded};

use super::credential::{Credential, REFRESH_TOKEN_USER};
use crate::error::{Attempt, Failure};
use crate::request::Request;
use crate::transport::Transport;

/// The seconds that the token protocol says to assume when a reply names no lifetime.
const DEFAULT_LIFETIME: u64 = 60;

/// No token is kept for more seconds than this, whatever its reply says.
const MAX_LIFETIME: u64 = 86_400;

/// Tokens are a few KiB.
const MAX_REPLY: u64 = 1 << 20;

/// A value for the `Authorization` header, and when it runs out.
pub(super) struct Grant {
    pub header: HeaderValue,
    expires: Option<Instant>,
    /// When it took the place of a grant that got a 403.
    pub renewed_after_403: Option<Instant>,
}

impl Grant {
    pub fn basic(username: &str, password: &str) -> Result<Self> {
        Self::new("Basic", &STANDARD.encode(format!("{username}:{password}")), None)
    }

    pub fn bearer(token: &str, expires: Option<Instant>) -> Result<Self> {
        Self::new("Bearer", token, expires)
    }

    fn new(scheme: &str, value: &str, expires: Option<Instant>) -> Result<Self> {
        let mut header = HeaderValue::try_from(format!("{scheme} {value}"))
            .map_err(|_| Error::denied("the token holds characters that HTTP does not allow"))?;
        header.set_sensitive(true);
        Ok(Self { header, expires, renewed_after_403: None })
    }

    pub fn is_fresh(&self) -> bool {
        self.expires.is_none_or(|expires| Instant::now() < expires)
    }
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Reply {
    token: Option<String>,
    access_token: Option<String>,
    expires_in: Value,
}

/// A token server, and what to ask it for.
pub(super) struct TokenRequest<'a> {
    pub realm: &'a Url,
    pub service: Option<&'a str>,
    pub scopes: &'a [String],
    pub transport: &'a Transport,
}

impl TokenRequest<'_> {
    pub async fn send(&self, credential: Option<&Credential>) -> Attempt<Grant> {
        let grant = match credential {
            Some(Credential::RefreshToken(token)) => self.refresh(token).await,
            Some(Credential::Password { username, password }) => {
                self.get(Some(Grant::basic(username, password)?)).await
            }
            Some(Credential::AccessToken(_)) | None => self.get(None).await,
        };
        grant.map_err(Failure::at_token_server)
    }

    async fn get(&self, login: Option<Grant>) -> Attempt<Grant> {
        let mut request = Request::new(Method::GET, self.realm.clone());
        if let Some(service) = self.service {
            request.url.query_pairs_mut().append_pair("service", service);
        }
        for scope in self.scopes {
            request.url.query_pairs_mut().append_pair("scope", scope);
        }
        if let Some(login) = login {
            request.private_headers.insert(AUTHORIZATION, login.header);
        }
        self.fetch(request).await
    }

    async fn refresh(&self, token: &str) -> Attempt<Grant> {
        let scope = self.scopes.join(" ");
        let mut fields = vec![("grant_type", "refresh_token"), ("refresh_token", token), ("client_id", "davit")];
        if let Some(service) = self.service {
            fields.push(("service", service));
        }
        fields.push(("scope", &scope));
        let form = form_urlencoded::Serializer::new(String::new()).extend_pairs(fields).finish();

        let mut request =
            Request::new(Method::POST, self.realm.clone()).body("application/x-www-form-urlencoded", form.into());
        request.private_body = true;
        match self.fetch(request).await {
            // A server with no OAuth2 route takes the token as a password.
            Err(failure)
                if matches!(failure.status(), Some(StatusCode::NOT_FOUND | StatusCode::METHOD_NOT_ALLOWED)) =>
            {
                self.get(Some(Grant::basic(REFRESH_TOKEN_USER, token)?)).await
            }
            grant => grant,
        }
    }

    async fn fetch(&self, request: Request) -> Attempt<Grant> {
        let sent_at = Instant::now();
        let mut response = self.transport.send(request).await?.error_for_status().await?;
        let reply: Reply = davit_oci::json::from_slice(&response.read(MAX_REPLY).await?).unwrap_or_default();

        let Some(token) = reply.token.iter().chain(&reply.access_token).find(|token| !token.is_empty()) else {
            return Err(Error::network(format!("{}: no token in the reply", response.request)).into());
        };

        // A token is renewed a tenth early, so that it does not run out on its way to the registry.
        let seconds = reply.expires_in.as_u64().filter(|seconds| *seconds > 0).unwrap_or(DEFAULT_LIFETIME);
        let lifetime = Duration::from_secs(seconds.min(MAX_LIFETIME)).mul_f64(0.9);
        Ok(Grant::bearer(token, Some(sent_at + lifetime))?)
    }
}
