//! What refers to a manifest, in two kinds, each with a route and a tag that stands in where the route is missing.
//!
//! | Kind | Route | Tag |
//! |---|---|---|
//! | Manifests with a `subject` | `referrers/<digest>` | `sha256-<hex>` (distribution-spec, "Referrers Tag Schema") |
//! | Indexes with a `config` (Notary v2) | `manifests/<digest>/referrer-metadata` | `sha256-<hex>.nv2` |
//!
//! The second tag is davit's own, and `nv2_tag` has its format.

use std::collections::HashSet;
use std::sync::atomic::Ordering;

use davit_base::{Error, ErrorKind, Result};
use davit_oci::{Descriptor, Digest, Manifest, media};
use reqwest::{Method, header::CONTENT_TYPE};
use serde::{Deserialize, de::Error as _};
use serde_json::{Value, json};

use crate::auth::Action;
use crate::error::{Attempt, Failure, is_rejection};
use crate::repository_endpoint::RepositoryEndpoint;
use crate::response::Response;
use crate::sync::lock;
use crate::{listing, nv2_tag};

#[derive(Clone, Copy)]
pub(crate) enum ReferrerKind {
    Subject,
    Config,
}

impl ReferrerKind {
    pub fn tag(self, subject: &Digest) -> String {
        match self {
            Self::Subject => subject.fallback_tag(),
            Self::Config => format!("{}.nv2", subject.fallback_tag()),
        }
    }

    /// Whether this failure means that the registry has no such route. Few registries have the Notary route, and the
    /// rest reject it with all kinds of statuses.
    fn route_is_missing(self, failure: &Failure) -> bool {
        failure.status().is_some_and(|status| match self {
            Self::Subject => matches!(status.as_u16(), 400 | 404..=406 | 501),
            Self::Config => is_rejection(status) || status == 501,
        })
    }
}

pub(crate) async fn list(at: &RepositoryEndpoint, kind: ReferrerKind, subject: &Digest) -> Attempt<Vec<Descriptor>> {
    let parse = match kind {
        ReferrerKind::Subject => referrers_page,
        ReferrerKind::Config => metadata_page,
    };
    let mut listed = match ask_route(at, kind, subject).await {
        Ok(Some(first_page)) => listing::read_pages(&at.endpoint, &at.access(Action::Pull), first_page, parse).await?,
        Ok(None) => listed_at_tag(at, kind, subject).await?,
        // Some registries refuse a route that they do not know. The refusal stands unless the tag lists something.
        Err(refusal) if refusal.kind() == ErrorKind::Denied => match listed_at_tag(at, kind, subject).await? {
            listed if listed.is_empty() => return Err(refusal),
            listed => listed,
        },
        Err(failure) => return Err(failure),
    };

    let mut seen = HashSet::new();
    listed.retain(|entry| seen.insert(entry.digest.clone()));
    Ok(listed)
}

/// The first page, or `None` if the registry has no such route.
pub(crate) async fn ask_route(
    at: &RepositoryEndpoint,
    kind: ReferrerKind,
    subject: &Digest,
) -> Attempt<Option<Response>> {
    let (lacks_route, path) = match kind {
        ReferrerKind::Subject => (&at.lacks_referrers, format!("referrers/{subject}")),
        ReferrerKind::Config => (&at.lacks_referrer_metadata, format!("manifests/{subject}/referrer-metadata")),
    };
    if lacks_route.load(Ordering::Relaxed) {
        return Ok(None);
    }

    match at.send(at.request(Method::GET, &path)?).await {
        // A front end may answer any path with its web page.
        Ok(response) if response.header(CONTENT_TYPE).is_some_and(|kind| kind.starts_with("text/html")) => {}
        Ok(response) => return Ok(Some(response)),
        Err(failure) if !kind.route_is_missing(&failure) => return Err(failure),
        // The next push may create the repository or the manifest, so this answer is not remembered.
        Err(failure) if matches!(failure.code(), Some("NAME_UNKNOWN" | "MANIFEST_UNKNOWN")) => return Ok(None),
        Err(_) => {}
    }
    lacks_route.store(true, Ordering::Relaxed);
    Ok(None)
}

async fn listed_at_tag(at: &RepositoryEndpoint, kind: ReferrerKind, subject: &Digest) -> Attempt<Vec<Descriptor>> {
    let Some(fetched) = at.optional_manifest(&kind.tag(subject)).await? else { return Ok(Vec::new()) };
    match kind {
        ReferrerKind::Subject => Ok(fetched.manifest.manifests().to_vec()),
        ReferrerKind::Config => {
            let indexes = nv2_tag::indexes(&fetched.manifest);
            lock(&at.nv2_index_sizes).extend(indexes.iter().map(|index| (index.digest.clone(), index.size)));
            Ok(indexes)
        }
    }
}

fn referrers_page(page: &[u8]) -> serde_json::Result<Vec<Descriptor>> {
    #[derive(Deserialize)]
    struct Page {
        manifests: Option<Vec<Descriptor>>,
    }
    Ok(serde_json::from_slice::<Page>(page)?.manifests.unwrap_or_default())
}

/// The route lists plain indexes too, under their own media type, and manifests with a `subject`. Both are left out.
fn metadata_page(page: &[u8]) -> serde_json::Result<Vec<Descriptor>> {
    #[derive(Deserialize)]
    struct Page {
        references: Option<Vec<Entry>>,
    }
    #[derive(Deserialize)]
    struct Entry {
        digest: Digest,
        #[serde(rename = "mediaType")]
        media_type: String,
        /// The Notary document writes it as a string.
        size: Value,
        #[serde(rename = "config-mediaType")]
        config_type: Option<String>,
    }
    let entries = serde_json::from_slice::<Page>(page)?.references.unwrap_or_default().into_iter();
    let has_config = |entry: &Entry| entry.config_type.as_deref().is_some_and(|kind| !media::is_index(kind));
    let describe = |entry: Entry| {
        let size = entry.size.as_u64().or_else(|| entry.size.as_str()?.parse().ok());
        let size = size.ok_or_else(|| serde_json::Error::custom(format!("{} has no size", entry.digest)))?;
        Ok(Descriptor { artifact_type: entry.config_type, ..Descriptor::new(&entry.media_type, entry.digest, size) })
    };
    entries.filter(|entry| media::is_index(&entry.media_type) && has_config(entry)).map(describe).collect()
}

/// The index at a fallback tag with `entry` added, or `None` if it is there. Others' entries keep all their fields.
pub(crate) fn with_entry(index: Option<&Manifest>, entry: &Descriptor) -> Result<Option<Manifest>> {
    let mut content = match index {
        None => json!({"schemaVersion": 2, "mediaType": media::INDEX}),
        Some(index) if index.manifests().iter().any(|listed| listed.digest == entry.digest) => return Ok(None),
        Some(index) if index.is_index() => serde_json::from_slice(index.bytes()).map_err(Error::invalid)?,
        Some(other) => return Err(Error::invalid(format!("the referrers tag holds {}, no index", other.digest()))),
    };
    let fields = content.as_object_mut().ok_or_else(|| Error::invalid("the referrers tag holds no JSON object"))?;
    let mut listed = fields.get("manifests").and_then(Value::as_array).cloned().unwrap_or_default();
    listed.push(json!(entry));
    fields.insert("manifests".to_owned(), listed.into());
    Manifest::from_json(&content).map(Some)
}
