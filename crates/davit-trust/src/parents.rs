//! Finds indexes that list a manifest which was asked for by digest, since often only the index is signed.
//!
//! A registry cannot be asked for them, so they are looked for behind the repository's tags. The tags are only
//! hints: an index counts because it lists the digest and is signed, whatever led to it.

use davit_base::{Error, ErrorKind, Result};
use davit_oci::{Digest, Manifest, Selector, Source, resolve};

/// Each tag costs a request, which some registries count against a quota.
const MAX_TAGS: usize = 64;

/// What is absent, denied or malformed gives no hint. A network or local failure may hide the signature, and stands.
fn ignore_unusable<T: Default>(outcome: Result<T>) -> Result<T> {
    match outcome {
        Err(cause) if cause.kind() == ErrorKind::Network || cause.is_local() => {
            Err(cause.context("cannot look for a signed index that lists it"))
        }
        other => Ok(other.unwrap_or_default()),
    }
}

/// The indexes behind `selector` that lead to `digest`, outermost first.
pub async fn leading_to(source: &dyn Source, selector: &Selector, digest: &Digest) -> Result<Vec<Manifest>> {
    let leaves = async { resolve::leaves(source, &source.manifest(selector).await?, |_| true).await };
    let lists_digest = |index: &Manifest| index.manifests().iter().any(|entry| entry.digest == *digest);
    for leaf in ignore_unusable(leaves.await)? {
        if let Some(last) = leaf.indexes.iter().position(lists_digest) {
            return Ok(leaf.indexes[..=last].to_vec());
        }
    }
    Ok(Vec::new())
}

/// Where in a repository to look for an index.
pub struct Candidates {
    /// The most likely one first.
    pub selectors: Vec<Selector>,
    /// Why the list is incomplete, if it is.
    pub gap: Option<Error>,
}

pub async fn candidates(source: &dyn Source, digest: &Digest) -> Candidates {
    let mut selectors: Vec<Selector> = match ignore_unusable(source.tags().await) {
        Ok(tags) => tags.into_iter().rev().map(selector_for).collect(),
        Err(gap) => return Candidates { selectors: Vec::new(), gap: Some(gap) },
    };
    selectors.retain(|selector| *selector != Selector::Digest(digest.clone()));
    selectors.dedup();
    selectors.sort_by_key(|selector| matches!(selector, Selector::Tag(_)));

    let gap = (selectors.len() > MAX_TAGS).then(|| {
        Error::verification(format!("only {MAX_TAGS} tags were searched for a signed index that lists it"))
            .hint("name the index by its tag, as in REPO:TAG@DIGEST")
    });
    selectors.truncate(MAX_TAGS);
    Candidates { selectors, gap }
}

/// A tag that holds signatures names a digest that is signed, which is a better candidate than any other tag.
fn selector_for(tag: String) -> Selector {
    match tag.trim_end_matches(".sig").replacen('-', ":", 1).parse() {
        Ok(signed) => Selector::Digest(signed),
        Err(_) => Selector::Tag(tag),
    }
}
