//! One request, with the checks that every route shares.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use davit_oci::{ByteStream, Digest};
use futures_util::{StreamExt, TryStreamExt, stream};
use http::{HeaderName, HeaderValue, Method, header, request::Parts};
use http_body_util::BodyExt;
use hyper::body::{Body, Incoming};

use super::error::{ApiError, ApiResult};
use crate::auth::{Caller, LoginError, Right, Scope};
use crate::error::BodyError;
use crate::proxy::{self, PublicUrl};
use crate::registry::Registry;
use crate::store::{Repository, warn_only};

/// A failed login's name is cut to this many characters in the log.
const MAX_LOGGED_NAME: usize = 64;

pub struct RequestContext<'a> {
    pub registry: &'a Registry,
    pub head: &'a Parts,
    pub peer: SocketAddr,
    /// Anonymous until [`Self::authenticate`] has run.
    pub caller: Caller,
}

impl<'a> RequestContext<'a> {
    pub fn new(registry: &'a Registry, head: &'a Parts, peer: SocketAddr) -> Self {
        Self { registry, head, peer, caller: Caller::default() }
    }

    pub fn client_address(&self) -> IpAddr {
        proxy::client_address(self.peer.ip(), &self.head.headers, &self.registry.config.trusted_proxies)
    }

    /// The URL by which the client knows the registry.
    pub fn public_url(&self) -> PublicUrl {
        let config = &self.registry.config;
        let from_trusted_proxy = proxy::is_trusted(self.peer.ip(), &config.trusted_proxies);
        config
            .public_url
            .clone()
            .unwrap_or_else(|| self.registry.url.as_requested(&self.head.headers, from_trusted_proxy))
    }

    /// Sets the caller from the `Authorization` header.
    pub async fn authenticate(&mut self) -> ApiResult<()> {
        let header = self.head.headers.get(header::AUTHORIZATION).map(HeaderValue::as_bytes);
        let login = self.registry.access.identify(header, self.registry.tokens.as_ref()).await?;
        self.accept_login(login)
    }

    /// Sets the caller, or logs and counts the failure.
    pub fn accept_login(&mut self, login: Result<Caller, LoginError>) -> ApiResult<()> {
        let error = match login {
            Ok(caller) => {
                self.caller = caller;
                return Ok(());
            }
            Err(error) => error,
        };

        // A token that runs out during a long pull is routine.
        if error != LoginError::ExpiredToken {
            let user = match &error {
                LoginError::WrongPassword { name } => Some(name.chars().take(MAX_LOGGED_NAME).collect::<String>()),
                _ => None,
            };
            tracing::warn!(client = %self.client_address(), user, "login failed: {error}");
            self.registry.metrics.failed_logins.inc();
        }
        Err(ApiError::unauthorized(error))
    }

    pub fn is_read(&self) -> bool {
        matches!(self.head.method, Method::GET | Method::HEAD)
    }

    pub fn is_head(&self) -> bool {
        self.head.method == Method::HEAD
    }

    pub fn header(&self, name: HeaderName) -> Option<&str> {
        // A value that is not text matches nothing, but a condition that it states is not dropped.
        self.head.headers.get(name).map(|value| value.to_str().unwrap_or_default())
    }

    pub fn query(&self, name: &str) -> Option<String> {
        let mut pairs = url::form_urlencoded::parse(self.head.uri.query()?.as_bytes());
        // No value of this API has a space, and people leave the `+` of a media type unescaped.
        pairs.find(|(key, _)| key == name).map(|(_, value)| value.replace(' ', "+")).filter(|value| !value.is_empty())
    }

    /// Whether the rules give the caller this right, whatever their token's scopes are.
    pub fn has_right(&self, right: Right, repository: &str) -> bool {
        self.registry.access.allows(self.caller.user.as_deref(), right, repository)
    }

    pub fn may(&self, right: Right, repository: &str) -> bool {
        self.caller.has_scope(&Scope::repository(repository, &[right.into()])) && self.has_right(right, repository)
    }

    /// Whether the caller may upload blobs, which a signature needs as much as an image does.
    pub fn may_upload(&self, repository: &str) -> bool {
        self.may(Right::Push, repository) || self.may(Right::Sign, repository)
    }

    pub fn require(&self, right: Right, repository: &str) -> ApiResult<()> {
        if self.may(right, repository) {
            return Ok(());
        }
        // A 401 makes the client get another token, and a 403 makes it give up.
        if self.has_right(right, repository) {
            return Err(ApiError::unauthorized(format!(
                "the token's scope does not cover the {right} right on {repository}"
            )));
        }
        Err(match &self.caller.user {
            None if self.registry.access.has_users() => ApiError::unauthorized("log in first"),
            None => ApiError::denied(format!("nobody has the {right} right on {repository}")),
            Some(name) => ApiError::denied(format!("{name} lacks the {right} right on {repository}")),
        })
    }

    /// Requires the push right or the sign right.
    pub fn require_upload(&self, repository: &str) -> ApiResult<()> {
        let right = if self.has_right(Right::Sign, repository) { Right::Sign } else { Right::Push };
        self.require(right, repository)
    }

    /// A client that finds something with HEAD leaves it out of its push, so the collector must leave it there until
    /// the push has ended.
    pub async fn keep_for_push(&self, repository: Repository<'_>, link: &str, digest: &Digest) {
        let config = &self.registry.config;
        // Scopes are left aside: some clients look with a token for pulling, and get one for pushing afterwards.
        let can_push = self.has_right(Right::Push, repository.name()) || self.has_right(Right::Sign, repository.name());
        if self.is_head() && !config.read_only && can_push {
            warn_only(repository.blobs().refresh(link, digest, config.gc.grace.0 / 2).await);
        }
    }

    /// The body as a stream, or `None` if there is none. A body that breaks off or stalls gives a [`BodyError`].
    pub fn content(&self, body: Incoming) -> Option<ByteStream> {
        let idle = self.registry.config.idle_timeout.0;
        (!body.is_end_stream()).then(|| with_idle_timeout(body, idle))
    }
}

fn with_idle_timeout(body: Incoming, idle: Duration) -> ByteStream {
    stream::try_unfold(body.into_data_stream(), move |mut body| async move {
        let buffer = tokio::time::timeout(idle, body.try_next()).await.map_err(|_| BodyError::TimedOut)?;
        Ok(buffer.map_err(|_| BodyError::Interrupted)?.map(|buffer| (buffer, body)))
    })
    .boxed()
}

/// Whether an `If-Match` or `If-None-Match` header lists what is there (RFC 9110, 13.1).
pub fn etag_matches(header: &str, current: Option<&Digest>) -> bool {
    let matches = |listed: &str, current: &Digest| {
        listed == "*" || listed.trim_start_matches("W/").trim_matches('"') == current.as_str()
    };
    current.is_some_and(|current| header.split(',').any(|listed| matches(listed.trim(), current)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_etag_matches_in_a_list_weakly_or_by_star_but_never_what_is_absent() {
        let digest = Digest::of(b"manifest");
        for header in ["*".to_owned(), format!("\"other\", \"{digest}\""), format!("W/\"{digest}\"")] {
            assert!(etag_matches(&header, Some(&digest)), "{header}");
            assert!(!etag_matches(&header, None), "{header}");
        }
        assert!(!etag_matches("\"other\"", Some(&digest)));
    }
}
