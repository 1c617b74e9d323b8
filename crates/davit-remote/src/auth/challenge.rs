//! A registry's `WWW-Authenticate` challenge (RFC 9110, 11.6.1): Basic (RFC 7617), or Bearer.

use davit_base::Result;
use reqwest::header::WWW_AUTHENTICATE;
use url::Url;

use super::credentials::Credential;
use super::token::{Grant, TokenRequest};
use crate::error::Attempt;
use crate::request::is_loopback;
use crate::response::Response;
use crate::transport::Transport;

#[derive(Clone)]
pub(crate) enum Challenge {
    Basic,
    Bearer {
        /// The token server. With none, only a token that the user supplied will do.
        realm: Option<Url>,
        service: Option<String>,
        scopes: Vec<String>,
    },
}

impl Challenge {
    /// The best challenge of a 401.
    pub fn of(response: &Response, transport: &Transport) -> Result<Option<Self>> {
        let headers = response.headers().get_all(WWW_AUTHENTICATE).iter().filter_map(|value| value.to_str().ok());
        let offered: Vec<_> = headers.flat_map(http_auth::ChallengeParser::new).filter_map(Result::ok).collect();
        let with_scheme = |scheme| offered.iter().find(|challenge| challenge.scheme.eq_ignore_ascii_case(scheme));
        let Some(bearer) = with_scheme("bearer") else { return Ok(with_scheme("basic").map(|_| Self::Basic)) };

        let parameter = |name| {
            let found = bearer.params.iter().find(|(key, _)| key.eq_ignore_ascii_case(name));
            found.map(|(_, value)| value.to_unescaped())
        };
        let realm = match parameter("realm") {
            Some(realm) if realm.contains('/') => Some(token_server(&realm, response.url(), transport)?),
            _ => None,
        };
        let scopes = parameter("scope").unwrap_or_default().split_whitespace().map(str::to_owned).collect();
        Ok(Some(Self::Bearer { realm, service: parameter("service"), scopes }))
    }

    /// The scopes that the challenge asks for.
    pub fn scopes(&self) -> &[String] {
        match self {
            Self::Basic => &[],
            Self::Bearer { scopes, .. } => scopes,
        }
    }

    /// `None` if there is nothing to answer with.
    pub(super) async fn answer(
        &self,
        credential: Option<&Credential>,
        scopes: &[String],
        transport: &Transport,
    ) -> Attempt<Option<Grant>> {
        let grant = match (self, credential) {
            (_, Some(Credential::AccessToken(token))) => Grant::bearer(token, None)?,
            (Self::Basic, Some(Credential::Password { username, password })) => Grant::basic(username, password)?,
            (Self::Bearer { realm: Some(realm), service, .. }, _) => {
                TokenRequest { realm, service: service.as_deref(), scopes, transport }.send(credential).await?
            }
            _ => return Ok(None),
        };
        Ok(Some(grant))
    }
}

/// A registry on loopback may name a plain-HTTP token server on loopback. Any other is held to the rules of redirects.
fn token_server(realm: &str, registry: &Url, transport: &Transport) -> Result<Url> {
    match Url::parse(realm) {
        Ok(realm) if is_loopback(&realm) && is_loopback(registry) => Ok(realm),
        _ => transport.resolve_link(registry, realm),
    }
}
