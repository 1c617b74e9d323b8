//! One request, with the checks that every route shares.

use std::time::Duration;

use davit_base::Error;
use davit_oci::{ByteStream, Digest};
use futures_util::{StreamExt, TryStreamExt, stream};
use http::{HeaderName, Method, request::Parts};
use http_body_util::BodyExt;
use hyper::body::{Body, Incoming};

use super::failure::{Answer, Failure};
use crate::Registry;
use crate::access::{Caller, Right};
use crate::store::{Repository, warn_only};

pub struct Call<'a> {
    pub registry: &'a Registry,
    pub head: &'a Parts,
    pub caller: Caller,
}

impl Call<'_> {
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

    pub fn require(&self, right: Right, repository: &str) -> Answer<()> {
        match &self.caller {
            _ if self.may(right, repository) => Ok(()),
            Caller::Anonymous if self.registry.access.has_users() => Err(Failure::unauthorized("log in first")),
            Caller::Anonymous => Err(Failure::denied(format!("nobody has the {right} right on {repository}"))),
            Caller::User(name) => Err(Failure::denied(format!("{name} lacks the {right} right on {repository}"))),
        }
    }

    /// A client that finds something with HEAD leaves it out of its push, so the collector must leave it there until
    /// the push has ended.
    pub async fn keep_for_push(&self, repository: Repository<'_>, link: &str, digest: &Digest) {
        let config = &self.registry.config;
        if self.is_head() && !config.read_only && self.may_upload(repository.keys.0) {
            warn_only(repository.refresh(link, digest, config.gc.grace.0 / 2).await);
        }
    }

    /// `None` if the request has no body. One that breaks off or falls silent is an error of the kind `Cancelled`.
    pub fn content(&self, body: Incoming) -> Option<ByteStream> {
        let idle = self.registry.config.idle_timeout.0;
        (!body.is_end_stream()).then(|| patiently(body, idle))
    }
}

fn patiently(body: Incoming, idle: Duration) -> ByteStream {
    let broken = |how: &str| Error::new(davit_base::ErrorKind::Cancelled, format!("the request's body {how}"));
    stream::try_unfold(body.into_data_stream(), move |mut body| async move {
        let piece = tokio::time::timeout(idle, body.try_next()).await.map_err(|_| broken("stopped coming"))?;
        Ok(piece.map_err(|_| broken("broke off"))?.map(|piece| (piece, body)))
    })
    .boxed()
}

/// Whether an `If-Match` or `If-None-Match` header lists what is there (RFC 9110, 13.1).
pub fn lists(header: &str, current: Option<&Digest>) -> bool {
    let is = |listed: &str, current: &Digest| {
        listed == "*" || listed.trim_start_matches("W/").trim_matches('"') == current.as_str()
    };
    current.is_some_and(|current| header.split(',').any(|listed| is(listed.trim(), current)))
}
