//! Answers a registry's challenge: Basic (RFC 7617), or Bearer by distribution's token and OAuth2 protocols.

use std::time::{Duration, Instant};

use base64::{Engine, engine::general_purpose::STANDARD};
use davit_base::{Error, ErrorKind, Result};
use reqwest::header::{AUTHORIZATION, HeaderValue, WWW_AUTHENTICATE};
use reqwest::{Method, StatusCode};
use serde_json::Value;
use url::{Url, form_urlencoded};

use crate::body::Answer;
use crate::credentials::Credential;
use crate::failure::{Attempt, Failure, is_rejection};
use crate::transport::{Request, Transport, is_loopback};

/// What the token protocol says to assume when a reply names no lifetime.
const DEFAULT_LIFETIME: u64 = 60;

/// No token is kept longer, whatever its reply says.
const MAX_LIFETIME: u64 = 86_400;

/// Tokens are a few KiB.
const MAX_REPLY: u64 = 1 << 20;

#[derive(Clone)]
pub(crate) enum Challenge {
    Basic,
    /// With no realm, only a token that the user supplied will do.
    Bearer {
        realm: Option<Url>,
        service: Option<String>,
    },
}

/// A value for `Authorization`.
#[derive(Clone)]
pub(crate) struct Grant {
    pub header: HeaderValue,
    expires: Option<Instant>,
}

impl Grant {
    fn new(scheme: &str, value: &str, expires: Option<Instant>) -> Result<Self> {
        let mut header = HeaderValue::try_from(format!("{scheme} {value}"))
            .map_err(|_| Error::denied("the token holds characters that HTTP does not allow"))?;
        header.set_sensitive(true);
        Ok(Self { header, expires })
    }

    fn basic(username: &str, password: &str) -> Result<Self> {
        Self::new("Basic", &STANDARD.encode(format!("{username}:{password}")), None)
    }

    pub fn is_fresh(&self) -> bool {
        self.expires.is_none_or(|expires| Instant::now() < expires)
    }
}

impl Challenge {
    /// The best challenge of a 401, and the scopes that it asks for.
    pub fn of(answer: &Answer, transport: &Transport) -> Result<Option<(Self, Vec<String>)>> {
        let headers = answer.headers().get_all(WWW_AUTHENTICATE).iter().filter_map(|value| value.to_str().ok());
        let offered: Vec<_> = headers.flat_map(http_auth::ChallengeParser::new).filter_map(Result::ok).collect();
        let named = |scheme| offered.iter().find(|challenge| challenge.scheme.eq_ignore_ascii_case(scheme));
        let Some(bearer) = named("bearer") else { return Ok(named("basic").map(|_| (Self::Basic, Vec::new()))) };
        let parameter = |name| {
            let found = bearer.params.iter().find(|(key, _)| key.eq_ignore_ascii_case(name));
            found.map(|(_, value)| value.to_unescaped())
        };
        let realm = parameter("realm").filter(|realm| realm.contains('/')).map(|realm| match Url::parse(&realm) {
            Ok(realm) if is_loopback(&realm) && is_loopback(answer.url()) => Ok(realm),
            _ => transport.link(answer.url(), &realm),
        });
        let scopes = parameter("scope").unwrap_or_default().split_whitespace().map(str::to_owned).collect();
        Ok(Some((Self::Bearer { realm: realm.transpose()?, service: parameter("service") }, scopes)))
    }

    /// `None` if there is nothing to answer with.
    pub async fn answer(
        &self,
        credential: Option<&Credential>,
        scopes: &[String],
        transport: &Transport,
    ) -> Attempt<Option<Grant>> {
        Ok(Some(match (self, credential) {
            (_, Some(Credential::Token(token))) => Grant::new("Bearer", token, None)?,
            (Self::Basic, Some(Credential::Password { username, password })) => Grant::basic(username, password)?,
            (Self::Bearer { realm: Some(realm), service }, _) => {
                let service = service.iter().map(|service| ("service", service.as_str()));
                Server { realm, service: service.collect(), scopes, transport }.token(credential).await?
            }
            _ => return Ok(None),
        }))
    }
}

/// A token server, and what to ask it for.
struct Server<'a> {
    realm: &'a Url,
    service: Vec<(&'a str, &'a str)>,
    scopes: &'a [String],
    transport: &'a Transport,
}

impl Server<'_> {
    async fn token(&self, credential: Option<&Credential>) -> Attempt<Grant> {
        let reply = match credential {
            Some(Credential::Identity(token)) => match self.fetch(self.refresh(token)).await {
                // A server with no OAuth2 route takes the token as a password.
                Err(failure)
                    if matches!(failure.status, Some(StatusCode::NOT_FOUND | StatusCode::METHOD_NOT_ALLOWED)) =>
                {
                    self.fetch(self.get(Some(Grant::basic("<token>", token)?))).await
                }
                reply => reply,
            },
            Some(Credential::Password { username, password }) => {
                self.fetch(self.get(Some(Grant::basic(username, password)?))).await
            }
            _ => self.fetch(self.get(None)).await,
        };
        // The token server's 404 or 400 must not pass for the registry's: that would read as "no such content".
        reply.map_err(|mut failure| match failure.status.take() {
            Some(status) if is_rejection(status) => failure.map(|error| error.with_kind(ErrorKind::Denied)),
            _ => failure,
        })
    }

    fn get(&self, login: Option<Grant>) -> Request {
        let mut request = Request::new(Method::GET, self.realm.clone());
        let scopes = self.scopes.iter().map(|scope| ("scope", scope));
        request.url.query_pairs_mut().extend_pairs(&self.service).extend_pairs(scopes);
        request.private.extend(login.map(|login| (AUTHORIZATION, login.header)));
        request
    }

    fn refresh(&self, token: &str) -> Request {
        let form = form_urlencoded::Serializer::new(String::new())
            .extend_pairs([("grant_type", "refresh_token"), ("refresh_token", token), ("client_id", "davit")])
            .extend_pairs(&self.service)
            .append_pair("scope", &self.scopes.join(" "))
            .finish();
        let request = Request::new(Method::POST, self.realm.clone());
        Request { private_body: true, ..request.body("application/x-www-form-urlencoded", form.into()) }
    }

    async fn fetch(&self, request: Request) -> Attempt<Grant> {
        let asked = Instant::now();
        let mut answer = self.transport.send(request).await?.success().await?;
        let reply: Value = serde_json::from_slice(&answer.read(MAX_REPLY).await?).unwrap_or_default();
        let token =
            ["token", "access_token"].iter().find_map(|key| reply[key].as_str().filter(|text| !text.is_empty()));
        let token =
            token.ok_or_else(|| Failure::from(Error::network(format!("{}: no token in the reply", answer.what))))?;
        let lifetime = reply["expires_in"].as_u64().filter(|seconds| *seconds > 0).unwrap_or(DEFAULT_LIFETIME);
        // Renewed a tenth early, so that it does not run out on its way.
        let lifetime = Duration::from_secs(lifetime.min(MAX_LIFETIME)).mul_f64(0.9);
        Ok(Grant::new("Bearer", token, Some(asked + lifetime))?)
    }
}
