//! One repository on one host, the registry itself or a mirror. Each method is a single attempt at a request of
//! distribution-spec, "Pull" and "Content Discovery".

use std::collections::{HashMap, HashSet};
use std::sync::{Arc, LazyLock, Mutex, atomic::AtomicBool};

use bytes::Bytes;
use davit_base::{Error, ErrorKind, Result, units::Size};
use davit_oci::{Digest, MAX_MANIFEST, Manifest, Selector, is_tag, media};
use reqwest::header::{ACCEPT, ETAG, HeaderValue, LINK};
use reqwest::{Method, StatusCode};
use serde::Deserialize;

use crate::body::{self, Answer, Part};
use crate::endpoint::{Access, Endpoint};
use crate::failure::Attempt;
use crate::transport::Request;

/// Bounds on one listing, over all its pages. A tiny JSON value takes many times its bytes once it is parsed, so values
/// are counted too, by their commas.
const MAX_LISTING: u64 = 64 << 20;
const MAX_VALUES: usize = 1_000_000;
const MAX_PAGES: usize = 10_000;

static MANIFEST_TYPES: LazyLock<String> =
    LazyLock::new(|| [media::INDEX_TYPES, media::MANIFEST_TYPES].concat().join(", "));

pub(crate) struct RepositoryEndpoint {
    pub endpoint: Arc<Endpoint>,
    pub name: String,
    /// Routes that this host turned out not to have, and that are not asked for again.
    pub lacks_referrers: AtomicBool,
    pub lacks_referrer_metadata: AtomicBool,
    /// The sizes of the indexes that a `.nv2` tag was seen to hold as blobs.
    pub carried: Mutex<HashMap<Digest, u64>>,
}

impl RepositoryEndpoint {
    pub fn new(endpoint: Arc<Endpoint>, name: String) -> Self {
        let (lacks_referrers, lacks_referrer_metadata, carried) = Default::default();
        Self { endpoint, name, lacks_referrers, lacks_referrer_metadata, carried }
    }

    /// A request for `path` under this repository.
    pub fn request(&self, method: Method, path: &str) -> Result<Request> {
        self.endpoint.request(method, &format!("{}/{path}", self.name))
    }

    pub fn access(&self, push: bool) -> Access<'_> {
        Access { repository: &self.name, push, also_pull: None }
    }

    /// Sends a request that must succeed.
    pub async fn send(&self, request: Request) -> Attempt<Answer> {
        let access = self.access(!matches!(request.method, Method::GET | Method::HEAD));
        self.endpoint.send(request, &access).await?.success().await
    }

    pub fn manifest_request(&self, method: Method, selector: &Selector) -> Result<Request> {
        match selector {
            Selector::Tag(tag) if !is_tag(tag) => Err(Error::usage(format!("`{tag:.140}` is not a tag"))),
            _ => self.request(method, &format!("manifests/{selector}")),
        }
    }

    /// A manifest, and its strong entity tag if it has one.
    pub async fn manifest(&self, selector: &Selector) -> Attempt<(Manifest, Option<HeaderValue>)> {
        let request = self.manifest_request(Method::GET, selector)?;
        let mut answer = self.send(request.header(ACCEPT, HeaderValue::from_static(&MANIFEST_TYPES))).await?;
        let bytes = answer.read(MAX_MANIFEST).await?;
        let stated = answer.header("docker-content-digest").and_then(|digest| digest.parse::<Digest>().ok());
        let manifest = match selector {
            Selector::Digest(digest) => Manifest::parse_expecting(bytes, digest),
            // Parsed first: a schema 1 manifest has a digest of another kind, and deserves its own message.
            _ => Manifest::parse(bytes).and_then(|manifest| match stated {
                Some(stated) if stated != *manifest.digest() => stated.check(manifest.bytes()).map(|()| manifest),
                _ => Ok(manifest),
            }),
        };
        let etag = answer.headers().get(ETAG).filter(|etag| etag.as_bytes().starts_with(b"\"")).cloned();
        Ok((manifest.map_err(|error| error.context(&answer.what))?, etag))
    }

    /// The same for a tag that may well not exist. Artifactory answers 403 for such a tag, so after a refusal the
    /// list of tags decides.
    pub async fn tagged(&self, tag: &str) -> Attempt<Option<(Manifest, Option<HeaderValue>)>> {
        match self.manifest(&Selector::Tag(tag.to_owned())).await {
            Err(failure) if failure.error.is_not_found() => Ok(None),
            Err(refusal) if refusal.status == Some(StatusCode::FORBIDDEN) => match self.tags().await {
                Ok(tags) if !tags.iter().any(|listed| listed == tag) => Ok(None),
                _ => Err(refusal),
            },
            found => found.map(Some),
        }
    }

    pub async fn blob(&self, digest: &Digest, offset: u64) -> Attempt<Part> {
        let request = body::from_offset(self.request(Method::GET, &format!("blobs/{digest}"))?, offset);
        Part::of(self.endpoint.send(request, &self.access(false)).await?, offset).await
    }

    pub async fn tags(&self) -> Attempt<Vec<String>> {
        #[derive(Deserialize)]
        struct Page {
            tags: Option<Vec<String>>,
        }
        let first = self.send(self.request(Method::GET, "tags/list")?).await?;
        self.pages(first, |page| Ok(serde_json::from_slice::<Page>(&page)?.tags.unwrap_or_default())).await
    }

    /// The items of a listing that starts with `answer`. A link to an earlier page ends it. A page that fails, fails
    /// it: part of a list must not pass for the whole.
    pub async fn pages<T>(
        &self,
        mut answer: Answer,
        parse: fn(Bytes) -> serde_json::Result<Vec<T>>,
    ) -> Attempt<Vec<T>> {
        let (mut items, mut seen, mut room) = (Vec::new(), HashSet::from([answer.url().clone()]), MAX_LISTING);
        let mut values = 0;
        loop {
            let page = answer.read(MAX_LISTING).await?;
            let wrong = |cause: String| Error::invalid(format!("{}: {cause}", answer.what));
            room = room.checked_sub(page.len() as u64).filter(|_| seen.len() <= MAX_PAGES).ok_or_else(|| {
                wrong(format!("the list passes the limit of {} or {MAX_PAGES} pages", Size(MAX_LISTING)))
            })?;
            values += page.split(|byte| *byte == b',').count();
            if values > MAX_VALUES {
                return Err(wrong(format!("the list passes the limit of {MAX_VALUES} values")).into());
            }
            items.extend(parse(page).map_err(|cause| wrong(format!("{:.300}", cause.to_string())))?);
            let links = answer.headers().get_all(LINK).iter().filter_map(|value| value.to_str().ok());
            let next = links.filter_map(next_link).next().map(|link| self.endpoint.transport.link(answer.url(), link));
            let Some(next) = next.transpose()?.filter(|next| seen.insert(next.clone())) else { return Ok(items) };
            answer = self.send(Request::new(Method::GET, next)).await.map_err(|failure| match failure.kind() {
                ErrorKind::NotFound => Error::network(failure.error).into(),
                _ => failure,
            })?;
        }
    }
}

/// The target of `rel="next"` in a `Link` header (RFC 8288).
fn next_link(header: &str) -> Option<&str> {
    header.split('<').filter_map(|link| link.split_once('>')).find_map(|(target, parameters)| {
        let mut parameters = parameters.split([';', ',']).filter_map(|parameter| parameter.split_once('='));
        let (_, relations) = parameters.find(|(name, _)| name.trim().eq_ignore_ascii_case("rel"))?;
        relations.split(['"', ' ']).any(|relation| relation.eq_ignore_ascii_case("next")).then_some(target)
    })
}
