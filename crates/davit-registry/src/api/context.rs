//! One request, with the checks that every route shares.

use std::time::Duration;

use davit_oci::{ByteStream, Digest};
use futures_util::{StreamExt, TryStreamExt, stream};
use http::{HeaderName, Method, request::Parts};
use http_body_util::BodyExt;
use hyper::body::{Body, Incoming};

use super::error::{ApiError, ApiResult};
use crate::access::{Caller, Right};
use crate::error::BodyError;
use crate::registry::Registry;
use crate::store::{Repository, warn_only};

pub struct RequestContext<'a> {
    pub registry: &'a Registry,
    pub head: &'a Parts,
    pub caller: Caller,
}

impl RequestContext<'_> {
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

    pub fn may(&self, right: Right, repository: &str) -> bool {
        self.registry.access.allows(&self.caller, right, repository)
    }

    /// Whether the caller may upload blobs, which a signature needs as much as an image does.
    pub fn may_upload(&self, repository: &str) -> bool {
        self.may(Right::Push, repository) || self.may(Right::Sign, repository)
    }

    pub fn require(&self, right: Right, repository: &str) -> ApiResult<()> {
        match &self.caller {
            _ if self.may(right, repository) => Ok(()),
            Caller::Anonymous if self.registry.access.has_users() => Err(ApiError::unauthorized("log in first")),
            Caller::Anonymous => Err(ApiError::denied(format!("nobody has the {right} right on {repository}"))),
            Caller::User(name) => Err(ApiError::denied(format!("{name} lacks the {right} right on {repository}"))),
        }
    }

    /// A client that finds something with HEAD leaves it out of its push, so the collector must leave it there until
    /// the push has ended.
    pub async fn keep_for_push(&self, repository: Repository<'_>, link: &str, digest: &Digest) {
        let config = &self.registry.config;
        if self.is_head() && !config.read_only && self.may_upload(repository.name()) {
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
