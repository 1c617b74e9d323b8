//! A registry's `WWW-Authenticate` challenge (RFC 9110, 11.6.1): Basic (RFC 7617), or Bearer.

use std::collections::HashMap;

use davit_base::Result;
use reqwest::header::WWW_AUTHENTICATE;
use url::Url;

use super::credential::Credential;
use super::token::{Grant, TokenRequest};
use crate::error::Attempt;
use crate::header::unquote;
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
    /// The best challenge of a refusal.
    pub fn of(response: &Response, transport: &Transport) -> Result<Option<Self>> {
        let headers = response.headers().get_all(WWW_AUTHENTICATE).iter();
        let offered: Vec<Offer> = headers.flat_map(|value| parse(&String::from_utf8_lossy(value.as_bytes()))).collect();
        let offers_basic = offered.iter().any(|offer| offer.scheme == "basic");
        let Some(bearer) = offered.iter().find(|offer| offer.scheme == "bearer") else {
            return Ok(offers_basic.then_some(Self::Basic));
        };

        let realm = match bearer.parameter("realm") {
            Some(realm) if realm.contains('/') => Some(token_server(realm, response.url(), transport)?),
            _ if offers_basic => return Ok(Some(Self::Basic)),
            _ => None,
        };
        let service = bearer.parameter("service").map(str::to_owned);
        let scopes = bearer.parameter("scope").unwrap_or_default().split_whitespace().map(str::to_owned).collect();
        Ok(Some(Self::Bearer { realm, service, scopes }))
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

/// One challenge of a header, with its scheme and its parameters' names in lower case.
struct Offer {
    scheme: String,
    parameters: HashMap<String, String>,
}

impl Offer {
    fn parameter(&self, name: &str) -> Option<&str> {
        self.parameters.get(name).map(String::as_str)
    }
}

/// Takes what registries send, and not only what the grammar allows: values with no quotes, parameters with no commas
/// between them, and stray words. Of two parameters with one name, the first counts.
fn parse(header: &str) -> Vec<Offer> {
    let is_separator = |letter: char| letter.is_whitespace() || matches!(letter, ',' | ';');
    let mut offers: Vec<Offer> = Vec::new();
    let mut rest = header.trim_start_matches(is_separator);
    while !rest.is_empty() {
        let (word, after) =
            rest.split_at(rest.find(|letter| is_separator(letter) || letter == '=').unwrap_or(rest.len()));
        let word = word.to_ascii_lowercase();
        rest = after.trim_start();

        if let Some(after) = rest.strip_prefix('=').map(str::trim_start) {
            let value;
            (value, rest) = match after.strip_prefix('"') {
                Some(quoted) => unquote(quoted),
                None => {
                    let (value, after) = after.split_at(after.find(is_separator).unwrap_or(after.len()));
                    (value.trim_matches('\'').to_owned(), after)
                }
            };
            if let Some(offer) = offers.last_mut() {
                offer.parameters.entry(word).or_insert(value);
            }
        } else if ["basic", "bearer", "digest", "negotiate", "ntlm"].contains(&word.as_str()) {
            offers.push(Offer { scheme: word, parameters: HashMap::new() });
        }
        rest = rest.trim_start_matches(is_separator);
    }
    offers
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn finds_the_realm_and_service_in_sloppy_headers() {
        for header in [
            r#"Bearer realm="https://a/t?x=1",service="s""#,
            r#"Negotiate YQ==, Basic realm="Bearer, x", BEARER Realm = "https://a/t?x=1" service="s"#,
            "Bearer realm=https://a/t?x=1,scope=repository:a:pull,push,service=s,",
            "Bearer realm='https://a/t?x=1'; service=s; service=other; error=B\u{fc}ro zu",
        ] {
            let bearer = parse(header).pop().unwrap();
            let found = (bearer.scheme.as_str(), bearer.parameter("realm"), bearer.parameter("service"));
            assert_eq!(found, ("bearer", Some("https://a/t?x=1"), Some("s")), "{header}");
        }
    }
}
