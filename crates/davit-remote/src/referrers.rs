//! What refers to a manifest, in two kinds, each with a route and a tag that stands in where the route is missing.
//!
//! | Kind | Route | Tag |
//! |---|---|---|
//! | Manifests with a `subject` | `referrers/<digest>` | `sha256-<hex>` (distribution-spec, "Referrers Tag Schema") |
//! | Indexes with a `config` (Notary v2) | `manifests/<digest>/referrer-metadata` | `sha256-<hex>.nv2` |
//!
//! The second tag is davit's own, and `carrier` has its format.

use std::collections::HashSet;
use std::sync::atomic::{AtomicBool, Ordering};

use bytes::Bytes;
use davit_base::{Error, ErrorKind, Result};
use davit_oci::{Descriptor, Digest, Manifest, media};
use reqwest::{Method, header::CONTENT_TYPE};
use serde::{Deserialize, de::Error as _};
use serde_json::{Value, json};

use crate::body::Answer;
use crate::failure::{Attempt, Failure, is_rejection};
use crate::{carrier, location::RepositoryEndpoint, lock};

#[derive(Clone, Copy)]
pub(crate) enum Kind {
    Subject,
    Config,
}

impl Kind {
    pub fn tag(self, subject: &Digest) -> String {
        match self {
            Self::Subject => subject.fallback_tag(),
            Self::Config => format!("{}.nv2", subject.fallback_tag()),
        }
    }

    /// Whether this answer means that the registry has no such route. Hardly any has the Notary one, and they turn
    /// it down in every way, so there a refusal says nothing about the content.
    fn is_missing(self, failure: &Failure) -> bool {
        failure.status.is_some_and(|status| match self {
            Self::Subject => matches!(status.as_u16(), 400 | 404..=406 | 501),
            Self::Config => is_rejection(status) || status == 501,
        })
    }
}

impl RepositoryEndpoint {
    pub async fn referrers(&self, kind: Kind, subject: &Digest) -> Attempt<Vec<Descriptor>> {
        let mut listed = match self.ask_route(kind, subject).await {
            Ok(Some(first)) => match kind {
                Kind::Subject => self.pages(first, referrers_page).await?,
                Kind::Config => self.pages(first, metadata_page).await?,
            },
            Ok(None) => self.listed_at_tag(kind, subject).await?,
            // Some registries refuse a route that they do not know. The refusal stands unless the tag does better.
            Err(refusal) if refusal.kind() == ErrorKind::Denied => match self.listed_at_tag(kind, subject).await? {
                none if none.is_empty() => return Err(refusal),
                listed => listed,
            },
            Err(failure) => return Err(failure),
        };
        let mut seen = HashSet::new();
        listed.retain(|entry| seen.insert(entry.digest.clone()));
        Ok(listed)
    }

    /// The first page, or `None` if the registry has no such route.
    pub async fn ask_route(&self, kind: Kind, subject: &Digest) -> Attempt<Option<Answer>> {
        let (lacks, path): (&AtomicBool, _) = match kind {
            Kind::Subject => (&self.lacks_referrers, format!("referrers/{subject}")),
            Kind::Config => (&self.lacks_referrer_metadata, format!("manifests/{subject}/referrer-metadata")),
        };
        if lacks.load(Ordering::Relaxed) {
            return Ok(None);
        }
        match self.send(self.request(Method::GET, &path)?).await {
            // A front end may answer any path with its web page.
            Ok(answer) if answer.header(CONTENT_TYPE).is_some_and(|kind| kind.starts_with("text/html")) => {}
            Ok(answer) => return Ok(Some(answer)),
            Err(failure) if !kind.is_missing(&failure) => return Err(failure),
            // That may change with the next push.
            Err(failure) if matches!(failure.code.as_deref(), Some("NAME_UNKNOWN" | "MANIFEST_UNKNOWN")) => {
                return Ok(None);
            }
            Err(_) => {}
        }
        lacks.store(true, Ordering::Relaxed);
        Ok(None)
    }

    async fn listed_at_tag(&self, kind: Kind, subject: &Digest) -> Attempt<Vec<Descriptor>> {
        let Some((list, _)) = self.tagged(&kind.tag(subject)).await? else { return Ok(Vec::new()) };
        Ok(match kind {
            Kind::Subject => list.manifests().to_vec(),
            Kind::Config => {
                let indexes = carrier::indexes(&list);
                lock(&self.carried).extend(indexes.iter().map(|index| (index.digest.clone(), index.size)));
                indexes
            }
        })
    }
}

fn referrers_page(page: Bytes) -> serde_json::Result<Vec<Descriptor>> {
    #[derive(Deserialize)]
    struct Page {
        manifests: Option<Vec<Descriptor>>,
    }
    Ok(serde_json::from_slice::<Page>(&page)?.manifests.unwrap_or_default())
}

/// The route lists plain indexes too, under their own media type, and manifests with a `subject`. Both are left out.
fn metadata_page(page: Bytes) -> serde_json::Result<Vec<Descriptor>> {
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
    let entries = serde_json::from_slice::<Page>(&page)?.references.unwrap_or_default().into_iter();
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
