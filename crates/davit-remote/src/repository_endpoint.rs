//! One repository on one host, the registry itself or a mirror. Each method is a single attempt at a request of
//! distribution-spec, "Pull" and "Content Discovery".

use std::collections::{BTreeSet, HashMap};
use std::ops::Range;
use std::sync::{Arc, LazyLock, Mutex};
use std::time::{Duration, Instant};

use davit_base::{Error, ErrorKind, Result};
use davit_oci::{Algorithm, Digest, MAX_MANIFEST, Manifest, Selector, is_tag, media};
use reqwest::header::{ACCEPT, ETAG, HeaderValue};
use reqwest::{Method, StatusCode};
use serde::Deserialize;

use crate::auth::{Access, Action};
use crate::config::NetworkConfig;
use crate::download::{self, Part};
use crate::endpoint::Endpoint;
use crate::error::{Attempt, Failure};
use crate::listing;
use crate::request::Request;
use crate::response::Response;
use crate::route_facts::RouteFacts;
use crate::sync::lock;

static MANIFEST_TYPES: LazyLock<String> =
    LazyLock::new(|| [media::INDEX_TYPES, media::MANIFEST_TYPES].concat().join(", "));

/// A snapshot saves about seven requests for each manifest of a copy, so it is worth a few pages and no more.
const SNAPSHOT_PAGE_SIZE: usize = 1000;
const MAX_SNAPSHOT_PAGES: usize = 5;

/// A host that served a manifest this recently may be one that serves tags alone. Its 404 stays a "not found", though
/// one in doubt.
const JUST_SERVED: Duration = Duration::from_secs(30);

pub(crate) struct RepositoryEndpoint {
    pub endpoint: Arc<Endpoint>,
    pub name: String,
    pub shared: Arc<Knowledge>,
    /// If set, a tag that is not in here counts as absent without a request.
    tag_snapshot: Option<BTreeSet<String>>,
}

/// What is known about a repository, which its tag snapshots share.
#[derive(Default)]
pub(crate) struct Knowledge {
    pub route_facts: RouteFacts,
    /// The sizes of the indexes that a `.nv2` tag was seen to hold as blobs.
    pub nv2_index_sizes: Mutex<HashMap<Digest, u64>>,
    liveness: Mutex<Liveness>,
}

/// The evidence by which to tell a missing manifest from a missing registry.
#[derive(Clone, Default)]
struct Liveness {
    /// A manifest that ought to be there.
    known_manifest: Option<Digest>,
    last_served: Option<Instant>,
    /// When the host last answered 404 to everything.
    last_in_doubt: Option<Instant>,
}

pub(crate) struct FetchedManifest {
    pub manifest: Manifest,
    /// Set only if the entity tag is strong, and so can be the condition of a write.
    pub etag: Option<HeaderValue>,
}

impl RepositoryEndpoint {
    pub fn new(endpoint: Arc<Endpoint>, name: String) -> Self {
        Self { endpoint, name, shared: Arc::default(), tag_snapshot: None }
    }

    /// The same repository with its tags listed now, or `None` if they are too many or cannot be listed.
    pub async fn with_tag_snapshot(&self) -> Option<Self> {
        let tags = self.list_tags(&format!("tags/list?n={SNAPSHOT_PAGE_SIZE}"), MAX_SNAPSHOT_PAGES).await.ok()?;
        // A last page that is full may come from a registry that sends no links.
        if tags.len().is_multiple_of(SNAPSHOT_PAGE_SIZE) {
            return None;
        }
        Some(Self {
            endpoint: Arc::clone(&self.endpoint),
            name: self.name.clone(),
            shared: Arc::clone(&self.shared),
            tag_snapshot: Some(tags.into_iter().collect()),
        })
    }

    /// Notes that the caller takes this manifest to exist.
    pub fn expect_manifest(&self, digest: &Digest) {
        lock(&self.shared.liveness).known_manifest.get_or_insert_with(|| digest.clone());
    }

    /// Whether a 404 since `start` may have come from a front end with no registry behind it.
    pub fn was_in_doubt_since(&self, start: Instant) -> bool {
        lock(&self.shared.liveness).last_in_doubt.is_some_and(|when| when >= start)
    }

    pub fn network(&self) -> &NetworkConfig {
        &self.endpoint.transport.network
    }

    /// A request for `path` under this repository.
    pub fn request(&self, method: Method, path: &str) -> Result<Request> {
        self.endpoint.request(method, &format!("{}/{path}", self.name))
    }

    pub fn access(&self, action: Action) -> Access<'_> {
        Access { repository: &self.name, action, mount_from: None }
    }

    /// Sends a request. Any status but 2xx is a failure.
    pub async fn send(&self, request: Request) -> Attempt<Response> {
        let action = if matches!(request.method, Method::GET | Method::HEAD) { Action::Pull } else { Action::Push };
        self.endpoint.send(request, &self.access(action)).await?.error_for_status().await
    }

    pub fn manifest_request(&self, method: Method, selector: &Selector) -> Result<Request> {
        match selector {
            Selector::Tag(tag) if !is_tag(tag) => Err(Error::usage(format!("`{tag:.140}` is not a tag"))),
            _ => self.request(method, &format!("manifests/{selector}")),
        }
    }

    pub async fn manifest(&self, selector: &Selector) -> Attempt<FetchedManifest> {
        if let (Selector::Tag(tag), Some(snapshot)) = (selector, &self.tag_snapshot)
            && !snapshot.contains(tag)
        {
            return Err(Error::not_found(format!("{}/{} has no tag {tag}", self.endpoint.host, self.name)).into());
        }
        match self.get_manifest(selector).await {
            Ok(fetched) => {
                let mut liveness = lock(&self.shared.liveness);
                liveness.known_manifest = Some(fetched.manifest.digest().clone());
                liveness.last_served = Some(Instant::now());
                Ok(fetched)
            }
            Err(failure) if failure.status() == Some(StatusCode::NOT_FOUND) && failure.code().is_none() => {
                Err(self.examine_bare_404(failure).await)
            }
            Err(failure) => Err(failure),
        }
    }

    /// A 404 with no error code may come from a registry of static files, or from an ingress whose registry is away.
    /// Only the first still serves `/v2/`, or a manifest that is known to exist.
    async fn examine_bare_404(&self, mut failure: Failure) -> Failure {
        let status = self.endpoint.ping().await.map(|response| response.status());
        if status.is_ok_and(|status| status != StatusCode::NOT_FOUND && !status.is_server_error()) {
            return failure;
        }
        let Liveness { known_manifest, last_served, .. } = lock(&self.shared.liveness).clone();
        if let Some(known) = &known_manifest
            && self.get_manifest(&Selector::Digest(known.clone())).await.is_ok()
        {
            return failure;
        }

        lock(&self.shared.liveness).last_in_doubt = Some(Instant::now());
        if let Some(http) = &mut failure.http {
            http.no_registry = true;
        }
        let failure =
            failure.map(|error| error.hint("the host does not serve /v2/ either: it is no registry, or is down"));
        if known_manifest.is_none() || last_served.is_some_and(|when| when.elapsed() < JUST_SERVED) {
            return failure;
        }
        let outage = failure.map(|error| error.with_kind(ErrorKind::Network));
        Failure { retryable: true, ..outage }
    }

    async fn get_manifest(&self, selector: &Selector) -> Attempt<FetchedManifest> {
        let request = self.manifest_request(Method::GET, selector)?;
        let mut response = self.send(request.header(ACCEPT, HeaderValue::from_static(&MANIFEST_TYPES))).await?;
        let bytes = response.read(MAX_MANIFEST).await?;

        let manifest = match selector {
            Selector::Digest(digest) => Manifest::parse_expecting(bytes, digest),
            // Parsed first: a schema 1 manifest has a digest of another kind, and deserves its own message.
            _ => Manifest::parse(bytes).and_then(|manifest| check_stated_digest(manifest, &response)),
        };
        let manifest = manifest.map_err(|error| error.context(&response.request))?;
        let etag = response.headers().get(ETAG).filter(|etag| etag.as_bytes().starts_with(b"\"")).cloned();
        Ok(FetchedManifest { manifest, etag })
    }

    /// The manifest at a tag that may well not exist. Artifactory answers 403 for such a tag, so after a refusal the
    /// list of tags decides.
    pub async fn optional_manifest(&self, tag: &str) -> Attempt<Option<FetchedManifest>> {
        match self.manifest(&Selector::Tag(tag.to_owned())).await {
            Err(failure) if failure.error.is_not_found() => Ok(None),
            Err(refusal) if refusal.status() == Some(StatusCode::FORBIDDEN) => match self.tags().await {
                Ok(tags) if !tags.iter().any(|listed| listed == tag) => Ok(None),
                _ => Err(refusal),
            },
            fetched => fetched.map(Some),
        }
    }

    pub async fn blob(&self, digest: &Digest, offset: u64) -> Attempt<Part> {
        let request = download::from_offset(self.request(Method::GET, &format!("blobs/{digest}"))?, offset);
        let response = self.endpoint.send(request, &self.access(Action::Pull)).await?;
        Part::new(response, offset).await
    }

    pub async fn blob_range(&self, digest: &Digest, range: &Range<u64>) -> Attempt<Response> {
        self.send(download::for_range(self.request(Method::GET, &format!("blobs/{digest}"))?, range)).await
    }

    /// The digest that a tag names. A response to HEAD has no error code, and some registries refuse HEAD or state no
    /// digest, so GET decides whenever HEAD does not.
    pub async fn resolve_tag(&self, tag: &str) -> Attempt<Digest> {
        let selector = Selector::Tag(tag.to_owned());
        let request = self.manifest_request(Method::HEAD, &selector)?;
        let stated = match self.send(request.header(ACCEPT, HeaderValue::from_static(&MANIFEST_TYPES))).await {
            Ok(response) => response.content_digest().filter(|digest| digest.algorithm() == Algorithm::Sha256),
            Err(failure) if failure.retryable || failure.status().is_none() => return Err(failure),
            Err(_) => None,
        };
        match stated {
            Some(digest) => Ok(digest),
            None => Ok(self.manifest(&selector).await?.manifest.digest().clone()),
        }
    }

    pub async fn tags(&self) -> Attempt<Vec<String>> {
        match &self.tag_snapshot {
            Some(snapshot) => Ok(snapshot.iter().cloned().collect()),
            None => self.list_tags("tags/list", listing::MAX_PAGES).await,
        }
    }

    async fn list_tags(&self, path: &str, max_pages: usize) -> Attempt<Vec<String>> {
        let first_page = self.send(self.request(Method::GET, path)?).await?;
        listing::read_pages(&self.endpoint, &self.access(Action::Pull), first_page, max_pages, parse_tags).await
    }

    pub async fn delete_manifest(&self, selector: &Selector) -> Attempt<()> {
        let request = self.manifest_request(Method::DELETE, selector)?;
        let asked = request.url.clone();
        let response = self.endpoint.send(request, &self.access(Action::Delete)).await?.error_for_status().await?;
        response.require_acknowledgement(&asked).map(drop)
    }
}

/// The registry may state a digest by another algorithm than the manifest's own.
fn check_stated_digest(manifest: Manifest, response: &Response) -> Result<Manifest> {
    if let Some(stated) = response.content_digest().filter(|stated| stated != manifest.digest()) {
        stated.check(manifest.bytes())?;
    }
    Ok(manifest)
}

fn parse_tags(page: &[u8]) -> serde_json::Result<Vec<String>> {
    #[derive(Deserialize)]
    struct Page {
        tags: Option<Vec<String>>,
    }
    Ok(davit_oci::json::from_slice::<Page>(page)?.tags.unwrap_or_default())
}
