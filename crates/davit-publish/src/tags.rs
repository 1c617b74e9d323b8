//! What `tag` and `delete` must know before they change a repository.

use std::fmt;

use davit_base::{Error, ErrorKind, Result};
use davit_oci::{Digest, Location, Manifest, Selector, Source, is_attachment_tag, resolve};
use futures_util::{StreamExt, TryStreamExt, stream};

use crate::MAX_CONCURRENT_REQUESTS;

/// Tags that a message names before it counts the rest.
const MAX_NAMED_TAGS: usize = 10;

pub fn check_editable(location: &Location) -> Result<()> {
    if matches!(location, Location::DockerArchive(_)) {
        let error = Error::usage(format!("cannot change the tags of {location}"));
        return Err(error.hint("copy the image to a new archive under the name that it is to have"));
    }
    Ok(())
}

/// The tags that would suffer if a manifest were deleted.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Dependents {
    /// They name the manifest, and would go with it.
    pub tags: Vec<String>,
    /// They name an index that lists the manifest, and would lack a platform.
    pub indexes: Vec<String>,
}

enum Relation {
    Names,
    Lists,
    Unrelated,
}

impl Dependents {
    /// Reads the manifest of every tag but `except`.
    pub async fn find(source: &dyn Source, digest: &Digest, except: &str) -> Result<Self> {
        let mut tags = source.tags().await?;
        tags.retain(|tag| tag != except);
        tags.sort();
        let checks: Vec<_> = tags.iter().map(|tag| relation(source, tag, digest)).collect();
        let relations: Vec<Relation> = stream::iter(checks).buffered(MAX_CONCURRENT_REQUESTS).try_collect().await?;

        let mut dependents = Self::default();
        for (tag, relation) in tags.into_iter().zip(relations) {
            match relation {
                Relation::Names => dependents.tags.push(tag),
                Relation::Lists => dependents.indexes.push(tag),
                Relation::Unrelated => {}
            }
        }
        Ok(dependents)
    }

    pub fn is_empty(&self) -> bool {
        self.tags.is_empty() && self.indexes.is_empty()
    }
}

/// A clause that follows the manifest's name.
impl fmt::Display for Dependents {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut clauses = Vec::new();
        for (verb, tags) in [("is also tagged", &self.tags), ("is part of", &self.indexes)] {
            let (named, rest) = tags.split_at(tags.len().min(MAX_NAMED_TAGS));
            match (named, rest) {
                ([], _) => {}
                (_, []) => clauses.push(format!("{verb} {}", named.join(", "))),
                _ => clauses.push(format!("{verb} {} and {} more", named.join(", "), rest.len())),
            }
        }
        write!(f, "which {}", clauses.join(", and "))
    }
}

async fn relation(source: &dyn Source, tag: &str, digest: &Digest) -> Result<Relation> {
    let manifest = match source.manifest(&Selector::Tag(tag.to_owned())).await {
        // A manifest that davit cannot read, such as one of schema 1, is not the one that it could.
        Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::InvalidContent) => {
            return Ok(Relation::Unrelated);
        }
        manifest => manifest?,
    };
    if manifest.digest() == digest {
        return Ok(Relation::Names);
    }
    if !is_attachment_tag(tag) && lists(source, &manifest, digest).await? {
        return Ok(Relation::Lists);
    }
    Ok(Relation::Unrelated)
}

async fn lists(source: &dyn Source, index: &Manifest, digest: &Digest) -> Result<bool> {
    let leaves = resolve::leaves(source, index, |_| true).await?;
    Ok(leaves
        .iter()
        .any(|leaf| leaf.descriptor.digest == *digest || leaf.indexes.iter().any(|nested| nested.digest() == digest)))
}
